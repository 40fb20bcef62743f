"""What a job returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gpuloc.core.event import Event
from gpuloc.core.place import Projection


@dataclass(frozen=True)
class Result:
    """The events of a job, in the order of events.csv."""

    events: tuple[Event, ...]
    folder: Path | None = None
    """Where the results were written, if they were."""
    choices: Mapping[str, Any] = field(default_factory=dict)
    """The settings that were derived from the data."""
    warnings: tuple[str, ...] = ()
    projection: Projection | None = None
    """The coordinate system of the events' x, y and covariance."""

    def __repr__(self) -> str:
        where = f" in {self.folder}" if self.folder else ""
        return f"<Result: {len(self.events)} events, {len(self.warnings)} warnings{where}>"

    def to_obspy(self) -> Any:
        """Return the events as an ObsPy ``Catalog``."""
        from gpuloc.formats.events.quakeml import to_obspy

        return to_obspy(self.events, self.projection)
