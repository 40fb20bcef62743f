"""The job `invert`: locate events from their picks."""

import os
from typing import Any, get_args

from gpuloc.core.errors import InputError
from gpuloc.formats.picks import read_picks
from gpuloc.picks.locator import Method
from gpuloc.pipeline.inversion import Inverter, batches, picked_times
from gpuloc.pipeline.misfits import save_slices, save_volumes
from gpuloc.project.inputs import ConfigSource, Project
from gpuloc.project.picked import at_depth, station_names, with_named_stations
from gpuloc.runtime.log import stage
from gpuloc.runtime.result import Result
from gpuloc.runtime.run import Run

_MOST_SLICED = 200
"""A larger catalogue gets no slices of misfit for the report: they cost more than locating."""


def invert(
    config: ConfigSource,
    picks: Any,
    *,
    method: Method = "l1",
    volumes: bool = False,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    stations: Any = None,
    backend: str = "auto",
    threads: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Locate events from ``picks``: a file, a run's folder or an ObsPy Catalog.

    ``l1`` and ``l2`` search every node, and ``geiger`` iterates and rejects outliers. With
    ``volumes``, each event's misfit volume and its contours are kept in ``out``/volumes.
    """
    if method not in get_args(Method):
        raise InputError(f"{method!r} is not a method.", remedy="Choose l1, l2 or geiger.")
    if volumes and out is None:
        raise InputError("misfit volumes need a folder.", remedy="Give out as well.")
    project = Project.open(config, stations=stations, threads=threads, scheduler=scheduler)
    arguments = {"method": method, "volumes": volumes}
    inputs = [picks, stations]
    with Run(
        "invert", project.config, out, overwrite=overwrite, arguments=arguments, inputs=inputs
    ) as run:
        with stage("read"):
            events = read_picks(picks)
        project = with_named_stations(project, station_names(events))
        grid, depth_m = project.grid, project.config.picks.fixed_depth_m
        if depth_m is not None:
            grid = at_depth(grid, depth_m, "[picks] fixed_depth_km")
        times, matched = picked_times(project, events)
        inverter = Inverter(
            times, grid, project.projection, project.config.picks, method, backend, threads
        )
        locator = inverter.locator
        parts = run.parts(
            inverter.compute,
            batches(events, matched, len(times.station_phases)),
            label="Locating",
            scheduler=scheduler,
        )
        events = [event for part in parts for event in part.events]
        if folder := run.staging:
            located = [pair for pair in zip(events, matched, strict=True) if pair[0].place]
            with stage("figures"):
                if len(located) <= _MOST_SLICED:
                    save_slices(folder, locator, located)
                if volumes:
                    save_volumes(folder, locator, located)
        return run.finish(
            events,
            stations=project.stations,
            projection=project.projection,
            grid=grid,
            backend=locator.backend,
        )
