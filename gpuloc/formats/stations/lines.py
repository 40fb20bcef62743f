"""Station lists with no header: NonLinLoc's GTSRCE statements and hypoDD's station.dat."""

import logging
import os
import re
from collections.abc import Callable, Iterator

from gpuloc.core.errors import InputError
from gpuloc.core.place import Place
from gpuloc.core.station import Station
from gpuloc.formats.stations.epochs import Listing
from gpuloc.formats.tabular.cells import plain_number
from gpuloc.formats.tabular.places import geographic, warn_of_kilometres

_Line = tuple[int, list[str]]
_ANGLE_WORDS = {"LATLON": 1, "LATLONDM": 3, "LATLONDS": 4}

logger = logging.getLogger(__name__)


def read_gtsrce(text: str, path: str | os.PathLike[str]) -> list[Listing]:
    """Return the stations in GTSRCE or LOCSRCE statements, such as those of a control file."""
    lines = [(n, words[1:]) for n, words in _lines(text) if words[0] in ("GTSRCE", "LOCSRCE")]
    return _listings(
        lines, _gtsrce_place, path, "Write GTSRCE label LATLON lat lon depth elevation."
    )


def read_hypodd(text: str, path: str | os.PathLike[str]) -> list[Listing]:
    """Return the stations in lines of a code, latitude, longitude and optional elevation in m."""
    lines = list(_lines(text))
    if not lines or not re.fullmatch(r"[^\s,;|]+( [-+−]?\d*[.,]?\d+){2,3}", " ".join(lines[0][1])):
        return []
    remedy = "Write code, latitude, longitude and elevation in metres, or add a header."
    if any(
        re.fullmatch(r"(?i)#.*\b(?:lat|lon|x)(?:\b|itude|g|_).*", line) for line in text.split("\n")
    ):
        return []  # A header that is a comment names the columns.
    listings = _listings(lines, _hypodd_place, path, remedy)
    logger.info("%s has no header: read as code, latitude, longitude and elevation in m.", path)
    warn_of_kilometres((each.station.place for each in listings), path)
    return listings


def _lines(text: str) -> Iterator[_Line]:
    for number, line in enumerate(text.split("\n"), 1):
        words = re.sub(r"(?:^|\s)#.*|^\*.*", "", line).split()
        if words:
            yield number, words


def _listings(
    lines: list[_Line],
    read_place: Callable[[list[str]], Place],
    path: str | os.PathLike[str],
    remedy: str,
) -> list[Listing]:
    listings = []
    for number, words in lines:
        try:
            place = read_place(words[1:])
        except ValueError as error:
            cause = re.sub(r"(?<![.?])$", ".", str(error))
            raise InputError(cause, file=path, place=f"line {number}", remedy=remedy) from error
        listings.append(Listing(Station(code=words[0], place=place), line=number))
    return listings


def _number(word: str) -> float:
    return float(plain_number(word, "," if "," in word else "."))


def _hypodd_place(words: list[str]) -> Place:
    if len(words) not in (2, 3):
        raise ValueError(f"{len(words)} values follow the code")
    latitude, longitude, elevation_m = map(_number, [*words, "0"][:3])
    return geographic(latitude, longitude, -elevation_m)


def _gtsrce_place(words: list[str]) -> Place:
    kind, *values = words or [""]
    if kind != "XYZ" and kind not in _ANGLE_WORDS:
        raise ValueError(f"{kind!r} is not XYZ, {', '.join(_ANGLE_WORDS)}")
    size = _ANGLE_WORDS.get(kind, 1)
    if len(values) != 2 * size + 2:
        raise ValueError(f"{kind} takes {2 * size + 2} values, not {len(values)}")
    depth_m = round((_number(values[-2]) - _number(values[-1])) * 1000, 9)
    if kind == "XYZ":
        x_m, y_m = (round(_number(value) * 1000, 9) for value in values[:2])
        return Place(x_m=x_m, y_m=y_m, depth_m=depth_m)
    return geographic(_degrees(values[:size], "NS"), _degrees(values[size:-2], "EW"), depth_m)


def _degrees(words: list[str], sides: str) -> float:
    """Return an angle given in degrees, or in degrees, minutes, perhaps seconds, and a side."""
    if len(words) == 1:
        return _number(words[0])
    *parts, side = words
    if side not in tuple(sides):
        raise ValueError(f"{side!r} is not {' or '.join(sides)}")
    size = sum(_number(part) / 60**index for index, part in enumerate(parts))
    return size if side == sides[0] else -size
