"""The job that builds a project's travel times ahead of need, and exports them."""

import shutil
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

from gpuloc.core.errors import InputError
from gpuloc.core.place import Projection
from gpuloc.core.times import TravelTimes
from gpuloc.formats.models.nonlinloc import label_for, write_time_grid
from gpuloc.project.inputs import ConfigSource, Project
from gpuloc.runtime.progress import progress
from gpuloc.traveltime.straight import StraightTimes


@dataclass(frozen=True)
class BuiltTables:
    """A project's travel times, and where they are kept."""

    times: TravelTimes = field(repr=False)
    file: Path | None
    """None for a uniform model, whose times have a closed form."""


def tables(
    config: ConfigSource,
    *,
    stations: Any = None,
    waveforms: Any = None,
    nonlinloc: str | PathLike[str] | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
) -> BuiltTables:
    """Build the travel times of a project, unless they are stored and fresh.

    With ``nonlinloc``, also write the model's times as grids, ``nonlinloc.PHASE.STATION.time``.
    """
    project = Project.open(
        config, stations=stations, waveforms=waveforms, threads=threads, scheduler=scheduler
    )
    with suppress(InputError):  # Tables need no waveforms; with some, they take the grid of a scan.
        project = project.around_records()
    model = project.config.model
    root = None if nonlinloc is None else Path(nonlinloc)
    if root and model.nonlinloc and root.resolve() == model.nonlinloc.resolve():
        raise InputError("the export would overwrite the project's own time grids.", file=root)
    volume = replace(project.volume, needed=None)
    plain, times = volume.model_times, volume.times
    if root:
        _export(plain, project.projection, root)
    return BuiltTables(times, None if isinstance(plain, StraightTimes) else plain.tables.path)


def _export(times: TravelTimes, projection: Projection, root: Path) -> None:
    """Name each grid by its station's code, and its network too where codes repeat."""
    if root.is_dir():
        remedy = f"Add the start of the grids' names, as in {root / 'model'}."
        raise InputError("this is a folder.", file=root, remedy=remedy)
    try:
        root.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = f"the folder cannot be made ({error.strerror})."
        raise InputError(cause, file=root.parent) from error
    needed = 4 * times.grid.size * len(times.station_phases)
    free = shutil.disk_usage(root.parent).free
    if needed > free:
        cause = f"the grids take {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free."
        raise InputError(cause, file=root.parent)
    stations = {station_phase.station for station_phase in times.station_phases}
    uses = Counter(label_for(station.code) for station in stations)
    labels = {s: label_for(s.code if uses[label_for(s.code)] == 1 else s.name) for s in stations}
    label, count = Counter(labels.values()).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} stations would have grids named {label}.", remedy="Rename one.")
    with progress("NonLinLoc grids", len(times.station_phases)) as advance:
        for column, station_phase in enumerate(times.station_phases):
            cube, xyz = times.select([column]).nodes(), station_phase.station.place.xyz
            label = labels[station_phase.station]
            write_time_grid(root, label, station_phase.phase, xyz, times.grid, projection, cube)
            advance()
