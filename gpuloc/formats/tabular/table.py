"""The one reader of tables: station lists, models, catalogues and picks, as people save them."""

import csv
import logging
import math
import os
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.errors import InputError
from gpuloc.formats.atomic import atomic_path
from gpuloc.formats.tabular import cells
from gpuloc.formats.tabular.frames import FRAME, frame_text, is_frame
from gpuloc.formats.tabular.layout import TableLayout, split_table
from gpuloc.formats.text import read_text

Columns = Mapping[str, Sequence[str]]
"""The columns wanted, without units, and other names of each, the most telling first.

A column's own name is the most telling, unless it is listed among the others.
"""

logger = logging.getLogger(__name__)


def read_table(path: Any, columns: Columns, text: str | None = None) -> "Table":
    """Read a file with a header, or a DataFrame. ``text`` is the file's, if it has been read."""
    if is_frame(path):
        path, text = FRAME, frame_text(path)
    text = unicodedata.normalize("NFC", read_text(path) if text is None else text)
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    keys = {
        "".join(cells.words(name)): key
        for key, others in columns.items()
        for name in (others if key in others else (key, *others))
    }
    layout = split_table(text, keys, path)
    if layout is None:
        raise InputError(
            "no line names the columns." if text.strip() else "the file is empty.",
            file=path,
            remedy=f"Start it with a header of names such as {', '.join(list(columns)[:6])}.",
        )
    return Table(path, layout, keys)


def write_table(
    path: str | os.PathLike[str], header: Sequence[str], rows: Iterable[Sequence[str]]
) -> None:
    """Write CSV atomically. Pass any text that came from a user through `cells.protect`."""
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(chain([header], rows))


def or_none(values: FloatArray) -> list[float | None]:
    """Return a column's numbers, with None in place of NaN."""
    numbers: Any = values.astype(object)
    numbers[np.isnan(values)] = None
    return numbers.tolist()


class Table:
    """Cells by column. Asking for what is absent or unreadable raises InputError with the line.

    Wherever there is a ``default``, it stands for an empty cell and for an absent column.
    """

    def __init__(self, path: str | os.PathLike[str], layout: TableLayout, keys: Mapping[str, str]):
        self.path = path
        self.header = layout.header
        self._layout = layout
        self._found: dict[str, list[tuple[int, int, str]]] = {}
        for index, label in enumerate(layout.header):
            if known := cells.recognise(label, keys):
                name, unit = known
                self._found.setdefault(keys[name], []).append((list(keys).index(name), index, unit))
        self._check_widths()

    def __len__(self) -> int:
        return len(self._layout.lines)

    def __contains__(self, key: str) -> bool:
        return key in self._found

    def error(self, cause: str, row: int | None = None, remedy: str | None = None) -> InputError:
        """Return an error that names the file and a row's line, or else the header's."""
        line = self._layout.header_line if row is None else self.line(row)
        return InputError(cause, file=self.path, place=f"line {line}", remedy=remedy)

    def line(self, row: int) -> int:
        return self._layout.lines[row]

    def require(self, *keys: str) -> None:
        """Raise unless the table has these columns."""
        for key in keys:
            self._column(key)

    def label(self, key: str) -> str:
        """Return a column's heading as the file has it."""
        return self.header[self._column(key)[0]]

    def unit(self, key: str) -> str:
        """Return the unit in a column's heading, such as ``km`` or ``m/s``; empty if none."""
        return self._column(key)[1]

    def others(self) -> dict[str, list[str]]:
        """Return the cells of the columns that were not asked for, by heading."""
        used = {min(found)[1] for found in self._found.values()}
        labels = enumerate(self.header)
        return {label: self._cells(i) for i, label in labels if label and i not in used}

    def texts(self, key: str, default: str | None = None) -> list[str]:
        """Return a column as text: ``0012`` and ``NA`` are names like any other."""
        if default is not None and key not in self:
            return [default] * len(self)
        found = self._cells(self._column(key)[0])
        if "'" in (joined := "".join(found)) or "=" in joined:
            found = [cells.unprotect(cell) for cell in found]
        if default is None and "" in found:
            raise self.error(f"{self.label(key)} is empty.", found.index(""), "Fill it in.")
        return [text or default for text in found] if default else list(found)

    def numbers(self, key: str, default: float | None = None) -> FloatArray:
        """Return a column of finite numbers, as they are written."""
        if default is not None and key not in self:
            return np.full(len(self), default, dtype=float)
        found = self._cells(self._column(key)[0])
        if (values := self._plain_numbers(found, default)) is not None:
            return values
        return np.array([self._number(key, row, cell, default) for row, cell in enumerate(found)])

    def decimals(self, key: str) -> list[Decimal]:
        """Return a column of numbers with all their digits, which a float would not keep."""
        self.numbers(key)  # Names the line of any cell that is no number.
        return [Decimal(cells.plain_number(cell, self._mark)) for cell in self.texts(key)]

    def quantities(
        self,
        key: str,
        units: cells.Units,
        default: float | None = None,
        *,
        unit: str = "",
        plausible: tuple[float, float] = (-math.inf, math.inf),
    ) -> FloatArray:
        """Return a column in metres and seconds, converted from the unit that the file names.

        Where it names none, ``unit`` holds, for formats that fix one. Failing that, if just one
        usual unit puts all values in the ``plausible`` range it is taken, with a warning.
        """
        if default is not None and key not in self:
            return np.full(len(self), default, dtype=float)
        heading = self.unit(key)
        if heading and heading not in units.factors:
            raise self._unit_error(key, units, f"is in {heading!r}, which is not a unit of it")
        found, missing = self._cells(self._column(key)[0]), None if default is None else math.nan
        named = np.full(len(self), units.factors.get(heading or unit, math.nan))
        if (values := self._plain_numbers(found, missing)) is None:
            values = np.empty(len(self))
            for row, cell in enumerate(found):
                suffix = re.search(r"(?<=\d)\s*([a-z/]+)$", cell)
                own = (cells.unit_named(suffix[1]) or "") if suffix else ""
                number = cell[: suffix.start()] if suffix and own in units.factors else cell
                values[row] = self._number(key, row, number, missing)
                named[row] = units.factors.get(own or heading or unit, math.nan)
        bare = np.isnan(named) & ~np.isnan(values)
        named[bare] = self._only_factor(key, units, values[bare], plausible)
        scaled = np.round(values * named, 9)
        return scaled if default is None else np.where(np.isnan(values), default, scaled)

    def degrees(self, key: str, default: float | None = None) -> FloatArray:
        """Return latitudes or longitudes, north and east positive, also from ``17.1°W``."""
        if default is not None and key not in self:
            return np.full(len(self), default, dtype=float)
        heading = {"s": "deg s"}.get(self.unit(key), self.unit(key))
        if heading not in ("", "wgs84", "wgs 84") and not heading.startswith("deg"):
            raise self._unit_error(key, cells.ANGLE, f"is in {heading!r}, not in degrees")
        values = np.empty(len(self))
        for row, cell in enumerate(self._cells(self._column(key)[0])):
            marked = re.fullmatch(r"(.*\d)\s*(?:°|º|deg)?\s*([NSEW]?)", cell)
            number, side = marked.groups() if marked else (cell, "")
            values[row] = self._number(key, row, number, default)
            if side not in ("NS" if key == "latitude" else "EW"):
                cause = f"{self.label(key)} {cell} is no {key}."
                raise self.error(cause, row, "Are latitude and longitude swapped?")
            if side.lower() in ("s", "w") or (not side and heading in ("deg s", "deg w")):
                if values[row] < 0:
                    raise self.error(
                        f"{self.label(key)} {cell} is both negative and marked south or west.",
                        row,
                        "Keep the sign or the letter.",
                    )
                values[row] *= -1
        return values

    def _column(self, key: str) -> tuple[int, str]:
        if key not in self:
            raise self.error(
                f"no {key} column among {', '.join(filter(None, self.header))[:300]}.",
                remedy="Add one, or rename the column that holds it.",
            )
        (rank, index, unit), *rest = sorted(self._found[key])
        if rest and rest[0][0] == rank:
            both = f"{self.header[index]!r} and {self.header[rest[0][1]]!r}"
            raise self.error(f"{both} both give {key}.", remedy="Keep one.")
        return index, unit

    def _cells(self, index: int) -> list[str]:
        return self._layout.columns[index]

    @cached_property
    def _mark(self) -> str:
        if self._layout.separator == "," and self._layout.is_plain:
            return "."
        written = [*self._layout.columns, *self._layout.ragged.values()]
        shown = cells.decimal_mark(chain.from_iterable(written))
        return shown or {";": ",", ",": "."}.get(self._layout.separator, "")

    def _plain_numbers(self, found: list[str], default: float | None) -> FloatArray | None:
        """Read a whole column at once, if it is as a program writes it. If not, return None."""
        if self._mark != "." or not re.fullmatch(r"[-+.0-9eE]*", "".join(found)):
            return None
        try:
            filled = found if default is None or "" not in found else [c or default for c in found]
            values = np.fromiter(map(float, filled), float, len(found))
        except ValueError:
            return None
        return None if np.isinf(values).any() else values

    def _number(self, key: str, row: int, cell: str, default: float | None) -> float:
        if default is not None and cells.is_missing(cell):
            return default
        if not cell:
            raise self.error(f"{self.label(key)} is empty.", row, "Fill it in.")
        try:
            return float(cells.plain_number(cell, self._mark))
        except ValueError as error:
            remedy = "Write numbers as 1234.5."
            raise self.error(f"{self.label(key)} {error}.", row, remedy) from error

    def _only_factor(
        self, key: str, units: cells.Units, values: FloatArray, plausible: tuple[float, float]
    ) -> float:
        if len(units.usual) == 1 or not values.any():
            return units.factors[units.usual[0]]
        low, high = plausible
        fitting = [
            unit
            for unit in units.usual
            if low <= values.min() * units.factors[unit]
            and values.max() * units.factors[unit] <= high
        ]
        if len(fitting) != 1:
            raise self._unit_error(key, units, f"could be in {' or '.join(units.usual)}")
        logger.warning(
            "%s: %s names no unit. Read as %s, the only one that fits its values.",
            self.path,
            self.label(key),
            fitting[0],
        )
        return units.factors[fitting[0]]

    def _unit_error(self, key: str, units: cells.Units, problem: str) -> InputError:
        names = " or ".join(f"{key}_{unit.replace('/', '_')}" for unit in units.usual)
        return self.error(f"{self.label(key)} {problem}.", remedy=f"Name the column {names}.")

    def _check_widths(self) -> None:
        """Refuse a row whose cells may have slid into other columns."""
        width = max(index for index, label in enumerate(self.header) if label) + 1
        needed = max(index for found in self._found.values() for _, index, _ in found) + 1
        if self._layout.separator == " ":
            needed = width
        for row, found in self._layout.ragged.items():
            extra = [cell for cell in found[len(self.header) :] if cell]
            if len(found) < needed or (extra and not extra[0].startswith("#")):
                raise self.error(
                    f"{len(found)} cells under a header of {width}.",
                    row,
                    "Give each column one cell, quote any that holds the separator, "
                    "and start a remark with #.",
                )
