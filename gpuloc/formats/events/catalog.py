"""Catalogues, from any file or object that holds events."""

import os
from pathlib import Path
from typing import Any

from gpuloc.core.event import Event
from gpuloc.formats import picks
from gpuloc.formats.events.ids import further_id, ids_from_times
from gpuloc.formats.events.table import (
    read_event_table,
    read_run_events,
    write_csv,
)

__all__ = ["further_id", "ids_from_times", "read_catalog", "write_csv"]


def read_catalog(source: Any, *, with_picks: bool = False) -> list[Event]:
    """Read a table, a file of picks with origins, a run's folder or an object. Times are enough.

    The picks of a run's folder are read only on request.
    """
    if not with_picks and isinstance(source, str | os.PathLike) and Path(source).is_dir():
        return read_run_events(Path(source))
    return picks.read_events(source, read_event_table, joins_run=with_picks)
