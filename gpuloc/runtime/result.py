"""What a job returns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.core.place import Projection


@dataclass(frozen=True)
class Result:
    """The events of a job, in the order of events.csv. Any job takes it as a catalogue or picks."""

    events: tuple[Event, ...]
    folder: Path | None = None
    """Where the results were written, if they were."""
    choices: Mapping[str, Any] = field(default_factory=dict)
    """The settings that were derived from the data."""
    warnings: tuple[str, ...] = ()
    projection: Projection | None = None
    """The coordinate system of the events' x, y and covariance."""

    def __len__(self) -> int:
        return len(self.events)

    def __iter__(self) -> Iterator[Event]:
        return iter(self.events)

    def __getitem__(self, key: Any) -> Any:
        """Return the event with a number or an id; or a `Result` of a slice or a boolean mask."""
        import numpy as np

        if isinstance(key, str):
            return {event.id: event for event in self.events}[key]
        rows = np.arange(len(self))[key]
        if not np.ndim(rows):
            return self.events[rows]
        return replace(self, events=tuple(self.events[row] for row in rows), folder=None)

    def __repr__(self) -> str:
        where = f" in {self.folder}" if self.folder else ""
        return f"<Result: {len(self.events)} events, {len(self.warnings)} warnings{where}>"

    def _repr_html_(self) -> str:
        from gpuloc.formats.events.notebook import html_table

        return html_table(self.events, repr(self)[1:-1])

    def to_obspy(self) -> Any:
        """Return the events as an ObsPy ``Catalog``."""
        from gpuloc.formats.events.quakeml import to_obspy

        return to_obspy(self.events, self.projection)

    def to_dataframe(self, table: Literal["events", "picks"] = "events") -> Any:
        """Return a pandas ``DataFrame`` with the columns of events.csv or of picks.csv."""
        from gpuloc.formats.events.notebook import events_frame, picks_frame

        if table not in ("events", "picks"):
            raise InputError(f"the tables are 'events' and 'picks', not {table!r}.")
        return events_frame(self.events) if table == "events" else picks_frame(self.events)
