"""What a job returns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.core.place import Projection


class _Events:
    """A field that is given any sequence, and makes its tuple only when that is asked for."""

    def __get__(self, result: Any, kind: object = None) -> tuple[Event, ...]:
        if result is None:
            raise AttributeError("there is no default")
        state = vars(result)
        if "_given" in state:
            state["events"] = tuple(map(_with_plain_picks, state["_given"]))
            state.pop("_given", None)
        return state["events"]

    def __set__(self, result: Any, events: Sequence[Event]) -> None:
        vars(result)["_given"] = events


def _with_plain_picks(event: Event) -> Event:
    return event if isinstance(event.picks, tuple) else replace(event, picks=tuple(event.picks))


def stored_events(result: "Result") -> Sequence[Event]:
    """Return a result's events as the job left them: maybe on disk, and with picks as columns."""
    return vars(result).get("_given") or result.events


@dataclass(frozen=True)
class Result:
    """The events of a job, in the order of events.csv. Any job takes it as a catalogue or picks."""

    events: _Events = _Events()
    """A tuple. Those of a long run are read into memory when they are first used."""
    folder: Path | None = None
    """Where the results were written, if they were."""
    choices: Mapping[str, Any] = field(default_factory=dict)
    """The settings that were derived from the data."""
    warnings: tuple[str, ...] = ()
    projection: Projection | None = None
    """The coordinate system of the events' x, y and covariance."""

    def __len__(self) -> int:
        return len(stored_events(self))

    def __iter__(self) -> Iterator[Event]:
        return iter(self.events)

    def __contains__(self, event: object) -> bool:
        return any(event in (each, each.id) for each in self.events)

    def __getitem__(self, key: Any) -> Any:
        """Return the event with a number or an id; or a `Result` of several, a slice or a mask."""
        import numpy as np

        if np.ndim(key) == 0 and not isinstance(key, slice):
            return self.events[self._rows([key])[0]]
        return replace(self, events=tuple(self.events[row] for row in self._rows(key)), folder=None)

    def _rows(self, key: Any) -> list[int]:
        import numpy as np

        if hasattr(key, "sort_index") and key.dtype == bool and len(key) == len(self):
            # A mask from a sorted table names its events by its index, as it does in pandas.
            labels = set(key.index)
            if labels == set(range(len(self))) or labels == {event.id for event in self.events}:
                key = key.index[key]
        if not isinstance(key, slice) and all(isinstance(name, str) for name in key):
            by_id = {event.id: row for row, event in enumerate(self.events)}
            return [by_id[name] for name in key]
        return np.arange(len(self))[key if isinstance(key, slice) else np.asarray(key)].tolist()

    def __copy__(self) -> "Result":
        return replace(self)  # Events are equal only if they are the same objects.

    def __repr__(self) -> str:
        counts = (len(self), "event"), (len(self.warnings), "warning")
        words = ", ".join(f"{count} {word}{'s' * (count != 1)}" for count, word in counts)
        return f"<Result: {words}{f' in {self.folder}' if self.folder else ''}>"

    def _repr_html_(self) -> str:
        from gpuloc.formats.events.notebook import html_table

        return html_table(stored_events(self), repr(self)[1:-1])

    def to_obspy(self) -> Any:
        """Return the events as an ObsPy ``Catalog``."""
        from gpuloc.formats.events.quakeml import to_obspy

        return to_obspy(stored_events(self), self.projection)

    def to_dataframe(self, table: Literal["events", "picks"] = "events") -> Any:
        """Return a pandas ``DataFrame`` with the columns of events.csv or of picks.csv."""
        from gpuloc.formats.events.notebook import events_frame, picks_frame

        if table not in ("events", "picks"):
            raise InputError(f"the tables are 'events' and 'picks', not {table!r}.")
        return (events_frame if table == "events" else picks_frame)(stored_events(self))
