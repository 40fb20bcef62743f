"""What the formats without a header share: lines of cells in a fixed order."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from gpuloc.core.errors import InputError
from gpuloc.core.event import Pick
from gpuloc.core.place import Place
from gpuloc.core.time import format_time, to_ns
from gpuloc.formats.tabular.cells import plain_number
from gpuloc.formats.tabular.places import geographic
from gpuloc.formats.times import parse_time

_DAY_S = 86_400


class Line(NamedTuple):
    """The cells of one line. Asking for what is not there raises InputError with the line."""

    path: Path
    number: int
    cells: list[str]

    def error(self, cause: str, remedy: str | None = None) -> InputError:
        return InputError(cause, file=self.path, place=f"line {self.number}", remedy=remedy)

    def require(self, count: int, layout: str) -> None:
        if len(self.cells) < count:
            raise self.error(f"only {len(self.cells)} of {count} cells.", f"Give: {layout}.")

    def value(self, index: int, name: str) -> float:
        cell = self.cells[index]
        try:
            if math.isfinite(value := float(cell)):
                return value
        except ValueError:
            pass
        try:
            return float(plain_number(cell, ","))
        except ValueError as error:
            raise self.error(f"{name} {error}.", "Write numbers as 1234.5.") from error

    def seconds(self, index: int, name: str) -> float:
        value = self.value(index, name)
        if abs(value) > _DAY_S:
            raise self.error(f"{name} {value:g} is more than a day.", "Give it in seconds.")
        return value

    def place(self, index: int) -> Place:
        """Return the place in three cells: latitude, longitude and depth in km."""
        angles = self.value(index, "latitude"), self.value(index + 1, "longitude")
        depth_m = self.value(index + 2, "depth") * 1000
        try:
            return geographic(*angles, depth_m)
        except ValueError as error:
            raise self.error(str(error)) from error

    def instant(self, minute: str, seconds_index: int) -> int:
        """Return the time that is some seconds after a minute. They may be 60 or more."""
        try:
            start_ns = parse_time(minute)
        except InputError as error:
            raise self.error(f"{minute!r} is not a date and time.") from error
        return start_ns + to_ns(self.seconds(seconds_index, "the second"))


def split_lines(text: str, path: Path) -> Iterator[Line]:
    """Yield every line, split at spaces and tabs. A leading ``#`` is a cell of its own."""
    for number, line in enumerate(text.split("\n"), 1):
        line = line.lstrip()
        yield Line(path, number, ["#", *line[1:].split()] if line[:1] == "#" else line.split())


def first_time_ns(picks: Sequence[Pick]) -> int:
    return min(pick.time_ns for pick in picks)


def time_parts(time_ns: int) -> list[str]:
    """Return the year, month, day, hour, minute and second of an instant.

    >>> time_parts(61_500_000_000)
    ['1970', '01', '01', '00', '01', '01.500000']
    """
    return re.split("[-T:]", format_time(time_ns).removesuffix("Z"))


def one_cell(name: str) -> str:
    """Return a name that stays one cell, and is no comment, in a file set out with spaces."""
    return re.sub(r"\s|^#", "_", name) or "?"
