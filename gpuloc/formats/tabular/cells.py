"""What one cell of a table says: a column's name and unit, a number, or a user's text."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache


@dataclass(frozen=True)
class Units:
    """The units of one quantity, as multiples of the one used inside."""

    factors: Mapping[str, float]
    usual: tuple[str, ...]
    """What a column that names no unit could be in."""


LENGTH = Units({"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048}, ("m", "km"))
VELOCITY = Units({"m/s": 1.0, "km/s": 1e3, "ft/s": 0.3048}, ("m/s", "km/s"))
DURATION = Units({"s": 1.0, "ms": 1e-3, "us": 1e-6}, ("s",))
ANGLE = Units({"deg": 1.0}, ("deg",))

_SPELLINGS = {
    "m": "m metre metres meter meters masl m_asl m_a_s_l m_amsl m_above_sea_level mbsl m_bsl",
    "km": "km kilometre kilometres kilometer kilometers km_asl km_bsl",
    "cm": "cm",
    "mm": "mm",
    "ft": "ft feet",
    "m/s": "m_s mps m_sec m_per_s m_s_1",
    "km/s": "km_s kms kmps km_sec km_per_s km_s_1",
    "ft/s": "ft_s",
    "s": "s sec secs second seconds",
    "ms": "ms msec",
    "us": "us μs",
    "deg": "deg degree degrees dd decimal_degrees",
    "deg n": "deg_n degrees_north n north",
    "deg s": "deg_s degrees_south south",
    "deg e": "deg_e degrees_east e east",
    "deg w": "deg_w degrees_west w west",
    "utc": "utc gmt ut z",
}
_UNIT_OF = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--"}
# What a spreadsheet would run, and what `read_table` would trim or skip as a comment.
_UNSAFE = re.compile(r"'*(?:[=+\-@#%\s]|//)")
_GROUPED = {
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?"),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
    " ": re.compile(r"[+-]?[1-9]\d{0,2}(?:[ '’]\d{3})+(?:[.,]\d*)?"),
}
_NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


def words(label: str) -> list[str]:
    """Return the words of a heading, in small letters.

    >>> words("Vp [km/s]"), words("depthKm"), words("Lat (°N)")
    (['vp', 'km', 's'], ['depth', 'km'], ['lat', 'deg', 'n'])
    """
    plain = unicodedata.normalize("NFKC", label.replace("º", "°")).replace("°", " deg ")
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", plain).lower())


def unit_named(text: str) -> str | None:
    """Return the one spelling used here of a unit, or None if the text is no unit."""
    return _UNIT_OF.get("_".join(words(text)).removeprefix("in_"))


def recognise(label: str, keys: Mapping[str, str]) -> tuple[str, str] | None:
    """Return the name that a heading spells, with no spaces, and its unit.

    >>> recognise("Elev. (metres)", {"elev": "elevation"}), recognise("elev_error", {"elev": ""})
    (('elev', 'm'), None)
    """
    parts = words(label)
    for count in range(len(parts), 0, -1):
        name, rest = "".join(parts[:count]), "_".join(parts[count:])
        if name in keys and (not rest or unit_named(rest)):
            return name, unit_named(rest) or ""
    bracket = re.fullmatch(r"(.*?)[(\[](.*)[)\]]", label)
    if bracket and (name := "".join(words(bracket[1]))) in keys:
        return name, bracket[2].strip().lower()
    return None


def is_missing(cell: str) -> bool:
    """Tell whether a cell that should hold a number or a time says that there is none."""
    return cell.lower() in _MISSING


def whole_ids(cells: list[str]) -> list[str]:
    """Undo what pandas does to a column of whole numbers when one is missing.

    >>> whole_ids(["12.0", "", "-1.0"]), whole_ids(["12.0", "12.5"])
    (['12', '', '-1'], ['12.0', '12.5'])
    """
    if all(is_missing(cell) or re.fullmatch(r"-?\d+\.0", cell) for cell in cells):
        return [cell.removesuffix(".0") for cell in cells]
    return cells


def decimal_mark(cells: Iterable[str]) -> str:
    """Return the decimal mark that some cell shows beyond doubt; empty if none does.

    >>> decimal_mark(["1,500", "64,6836"]), decimal_mark(["1,500", "2"])
    (',', '')
    """
    shown = ""
    for cell in cells:
        if "," in cell and _NUMBER.fullmatch(cell) and not _GROUPED[","].fullmatch(cell):
            return ","
        if not shown and "." in cell and _NUMBER.fullmatch(cell):
            shown = "" if _GROUPED["."].fullmatch(cell) else "."
    return shown


def plain_number(cell: str, mark: str = ".") -> str:
    """Respell a finite number, given the table's decimal mark, or raise ValueError with the cause.

    >>> plain_number("1,381"), plain_number("1,381", ","), plain_number("−1 381,5", ",")
    ('1381', '1.381', '-1381.5')
    """
    text = cell
    if not cell.isascii():
        text = re.sub("[−–]", "-", unicodedata.normalize("NFKC", cell))
    if _GROUPED[" "].fullmatch(text):
        text = re.sub("[ '’]", "", text)
    for group, point in (",.", ".,"):
        if group != mark and _GROUPED[group].fullmatch(text):
            if point in text or text.count(group) > 1 or mark == point == ".":
                text = text.replace(group, "")
                break
            if mark or group == ",":
                raise ValueError(f"{cell!r} could be a decimal or have a thousands separator")
    text = text.replace(",", ".")
    if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
        raise ValueError(f"{cell!r} is not a number")
    return text


@lru_cache(maxsize=2**16)  # The names of a dense array come again with every event.
def protect(text: str) -> str:
    """Return a user's text so that a spreadsheet does not run it as a formula.

    >>> protect("=1+1"), protect("01-0411-15L")
    ("'=1+1", '01-0411-15L')
    """
    return f"'{text}" if _UNSAFE.match(text) else text


def unprotect(cell: str) -> str:
    """Undo `protect`, and the ``="0012"`` with which spreadsheets keep leading zeros."""
    if cell.startswith("'") and _UNSAFE.match(cell):
        return cell[1:]
    return cell[2:-1] if re.fullmatch(r'="[^"]*"', cell) else cell
