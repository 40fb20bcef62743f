"""Catalogues written an event at a time, in several formats at once."""

import csv
import io
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import NamedTuple

from gpuloc.core.event import Event
from gpuloc.core.picks import Picks
from gpuloc.formats.atomic import atomic_path


class TextFormat(NamedTuple):
    head: str
    piece: Callable[[Event], str]
    tail: str = ""
    between: str = ""

    @classmethod
    def table(
        cls, header: Sequence[str], rows: Callable[[Event], Iterable[Sequence[str]]]
    ) -> "TextFormat":
        """Return CSV. Pass any text that came from a user through `cells.protect`."""
        return cls(_csv([header]), lambda event: _csv(rows(event)))


@dataclass
class Contents:
    """What any of some events has, which decides the files and their columns."""

    measures: dict[str, None] = field(default_factory=dict)
    """Their names, in order of first appearance."""
    mechanisms: bool = False
    picks: bool = False
    polarities: bool = False
    station_magnitudes: bool = False
    station_mw: bool = False

    @classmethod
    def of(cls, events: Iterable[Event]) -> "Contents":
        found = cls()
        for event in events:
            stations = event.magnitude.stations if event.magnitude else ()
            found.measures |= dict.fromkeys(event.measures)
            found.mechanisms |= event.mechanism is not None
            found.picks |= bool(event.picks)
            found.polarities = found.polarities or bool(Picks.of(event.picks).polarity.any())
            found.station_magnitudes |= bool(stations)
            found.station_mw |= any(at.mw is not None or at.mw_rejected for at in stations)
        return found


def write_formats(
    events: Iterable[Event], formats: Mapping[str | os.PathLike[str], TextFormat]
) -> None:
    """Write each file atomically, going through the events once."""
    with ExitStack() as exits:
        files = []
        for path, form in formats.items():
            temporary = exits.enter_context(atomic_path(path))
            file = exits.enter_context(temporary.open("w", encoding="utf-8", newline=""))
            file.write(form.head)
            files.append((file, form))
        for number, event in enumerate(events):
            for file, form in files:
                file.write(form.between if number else "")
                file.write(form.piece(event))
        for file, form in files:
            file.write(form.tail)


def _csv(rows: Iterable[Sequence[str]]) -> str:
    """Join the cells, unless that shows one to need quotes. The csv module is thrice as slow."""
    listed = list(rows)
    joined = "\n".join([*map(",".join, listed), ""])
    marks = joined.count(",") + joined.count("\n")
    if marks == sum(map(len, listed)) and '"' not in joined and "\r" not in joined:
        return joined
    text = io.StringIO(newline="")
    csv.writer(text, lineterminator="\n").writerows(listed)
    return text.getvalue()
