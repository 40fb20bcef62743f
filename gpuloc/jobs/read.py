"""The job `read`: a stored run as the `Result` that its job returned."""

import os
from dataclasses import replace
from pathlib import Path

from gpuloc.formats.picks import read_run
from gpuloc.runtime.manifest import read_record
from gpuloc.runtime.result import Result


def read(folder: str | os.PathLike[str]) -> Result:
    """Return the events of a job's output folder, with their picks and stations' magnitudes.

    Values are rounded as in events.csv, and rows that were deleted from it are left out.
    """
    folder = Path(folder).expanduser().absolute()
    record = read_record(folder)
    has_events = (folder / "events.csv").is_file()
    events = [
        replace(event, place=event.place and record.projection.complete(event.place))
        for event in (read_run(folder) if has_events else ())
    ]
    return Result(events, folder, record.choices, record.warnings, record.projection)
