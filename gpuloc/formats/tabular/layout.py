"""Finding the separator, the header and the rows in the text of a table."""

import csv
import logging
import os
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from itertools import repeat
from typing import NamedTuple

from gpuloc.core.errors import InputError
from gpuloc.formats.tabular import cells

_SEPARATORS = (",", ";", "\t", "|", " ")
# A row that starts with a spreadsheet's error, such as #DIV/0!, is no comment.
_COMMENT = re.compile(r'\s*"?(?!#(?:[A-Z/0]+!|N/A|NAME\?))(?:#|%|//)+')
_RULE = re.compile(r"[-=_+|:,;\s\"]*|```.*")
_TOTAL = re.compile(r"(?i:(?:grand )?totals?:?)|Sum|Average")
_HEADER_WITHIN_LINES = 200
# In a table set out with spaces, these belong to the cell before: a unit, a time of day, a zone.
_CONTINUES = re.compile(
    r"[(\[].*[)\]]|\d\d?:\d\d(?::\d\d?(?:[.,]\d*)?)?(?:Z|[+-][\d:]+)?|[AP]M|UTC|GMT|[+-]\d\d:\d\d"
)
_ROWS_AT_ONCE = 1000

logger = logging.getLogger(__name__)


class TableLayout(NamedTuple):
    separator: str
    header_line: int
    header: list[str]
    lines: Sequence[int]
    """The number of each row's line."""
    columns: list[list[str]]
    """As many as the header has."""
    ragged: dict[int, list[str]]
    """The rows that have more cells or fewer, by their numbers."""
    is_plain: bool = False
    """Whether it is known that no cell holds the separator."""


def split_table(
    text: str, keys: Mapping[str, str], path: str | os.PathLike[str]
) -> TableLayout | None:
    """Return the table under the line that names the most known columns; None if none does."""
    lines = text.split("\n")
    top = [(n, line) for n, line in enumerate(lines[:_HEADER_WITHIN_LINES]) if line.strip()]
    best, found = (0.0, 0.0), None
    for index, (number, line) in enumerate(top):
        below = next((row for _, row in top[index + 1 :] if not _is_skipped(row)), "")
        for separator in _SEPARATORS:
            if separator != "," and separator not in line:
                continue
            score = _header_score(line, below, separator, keys)
            if score > best:
                best, found = score, (number, separator)
    if found is None:
        return None
    number, separator = found
    header = _split(_uncommented(lines[number]), separator)
    if plain := _plain_table(lines, number, separator, header):
        return plain
    rows = [row for row in _rows(lines, number + 1, separator, header, path) if row[1] != header]
    if rows and _is_units_row(rows[0][1]):
        units = dict(enumerate(rows.pop(0)[1]))
        header = [_with_unit(label, units.get(i, ""), keys) for i, label in enumerate(header)]
    if rows and _is_totals_row(rows[-1][1]):
        logger.warning("%s, line %d: skipped as a row of totals.", path, rows.pop()[0])
    columns = [[row[i] if i < len(row) else "" for _, row in rows] for i in range(len(header))]
    ragged = {index: row for index, (_, row) in enumerate(rows) if len(row) != len(header)}
    return TableLayout(separator, number + 1, header, [line for line, _ in rows], columns, ragged)


def _plain_table(
    lines: list[str], first: int, separator: str, header: list[str]
) -> TableLayout | None:
    """Split many rows at once, if they are as a program writes them. If not, return None.

    That is a cell for each column in every line, and no quotes, comments, units or totals.
    """
    body, width = lines[first + 1 : len(lines) - (not lines[-1])], len(header)
    if separator == " " or set(map(str.count, body, repeat(separator))) != {width - 1}:
        return None
    if not all(start.isalnum() for start in {line[:1] for line in body}):
        return None
    if _is_units_row(_split(body[0], separator)) or _is_totals_row(_split(body[-1], separator)):
        return None
    columns: list[list[str]] = [[] for _ in header]
    for start in range(0, len(body), _ROWS_AT_ONCE):
        if '"' in (text := separator.join(body[start : start + _ROWS_AT_ONCE])):
            return None
        found = text.split(separator)
        if text.split(maxsplit=1) != [text]:  # It has white space.
            found = list(map(str.strip, found))
        for index, column in enumerate(columns):
            own = found[index::width]
            column += [own[0]] * len(own) if own.count(own[0]) == len(own) else own  # Held once.
    if header[0] in columns[0]:
        return None
    return TableLayout(
        separator, first + 1, header, range(first + 2, first + 2 + len(body)), columns, {}, True
    )


def _header_score(
    line: str, below: str, separator: str, keys: Mapping[str, str]
) -> tuple[float, float]:
    """Rate a line as the header. Titles and comments may name columns too, but fit no row."""
    labels = _split(_uncommented(line), separator) if len(line) < 100_000 else []
    known = sum(cells.recognise(label, keys) is not None for label in labels)
    if not known:
        return 0, 0
    fits = len(labels) == len(_split(below, separator, len(labels)))
    return known + fits + (0 if _COMMENT.match(line) else 2), known / len(labels)


def _uncommented(line: str) -> str:
    return re.sub(r"^\s*(?:#|%|//)+ *", "", line)


def _is_skipped(line: str) -> bool:
    return bool(_COMMENT.match(line) or _RULE.fullmatch(line))


def _is_units_row(row: list[str]) -> bool:
    filled = [cell for cell in row if cells.words(cell)]
    units = sum(cells.unit_named(cell) is not None for cell in filled)
    return units > len(filled) / 2 and not any(char.isdigit() for char in "".join(filled))


def _is_totals_row(row: list[str]) -> bool:
    return bool(_TOTAL.fullmatch(next(filter(None, row), "")))


def _with_unit(label: str, cell: str, keys: Mapping[str, str]) -> str:
    """Add a unit from the row below to a heading. Two that disagree make one that is refused."""
    name, own = cells.recognise(label, keys) or ("", "")
    unit = cells.unit_named(cell)
    if not name or not cells.words(cell) or (own and own == unit):
        return label
    return f"{name} ({own} or {unit or cell})" if own else f"{label} ({cell.strip('()[]')})"


def _rows(
    lines: list[str], first: int, separator: str, header: list[str], path: str | os.PathLike[str]
) -> Iterator[tuple[int, list[str]]]:
    numbered = enumerate(lines[first:], first + 1)
    for number, line in numbered:
        if _COMMENT.match(line) or (_is_skipped(line) and not _has_open_quote(line, separator)):
            continue
        while separator != " " and _has_open_quote(line, separator):
            _, more = next(numbered, (0, None))
            if more is None or len(line) > 10_000:
                raise InputError("a quote is never closed.", file=path, place=f"line {number}")
            line = f"{line}\n{more}"
        yield number, _split(line, separator, len(header))


def _has_open_quote(line: str, separator: str) -> bool:
    mark = re.escape(separator)
    return line.count('"') % 2 == 1 and bool(re.search(f'(?:^|{mark}) *"(?:[^"]|"")*\\Z', line))


def _split(line: str, separator: str, width: int = 0) -> list[str]:
    if separator == " ":
        return _split_at_spaces(line, width)
    parts = line.split(separator)
    if '"' in line and len(line) < csv.field_size_limit():
        parts = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    if separator == "\t" and len(parts) > width > 0 and sum(map(bool, parts)) == width:
        parts = [part for part in parts if part]  # Tabs repeated to line the columns up.
    return [part.strip() for part in parts]


def _split_at_spaces(line: str, width: int) -> list[str]:
    """Split a header, or a row for a header of some width, keeping date and time together."""
    line = re.sub(r"\s#.*", "", line)
    parts = line.split()
    if '"' in line and line.count('"') % 2 == 0:
        lexer = shlex.shlex(line, posix=True)
        lexer.whitespace_split, lexer.quotes, lexer.escape, lexer.commenters = True, '"', "", ""
        parts = list(lexer)
    for index in range(len(parts) - 1, 0, -1):
        if len(parts) > width and _CONTINUES.fullmatch(parts[index]):
            parts[index - 1 : index + 1] = [f"{parts[index - 1]} {parts[index]}"]
    return parts
