"""The job `invert`: locate events from their picks."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, get_args

from gpuloc.backends import open_backend
from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.core.times import TravelTimes
from gpuloc.formats.picks import read_picks
from gpuloc.picks.locator import Locator, Matched, Method
from gpuloc.picks.matching import match_picks
from gpuloc.workflows.config.picks import PicksConfig
from gpuloc.workflows.journal import stage
from gpuloc.workflows.misfits import save_slices, save_volumes
from gpuloc.workflows.parallel import Worker, threads_here
from gpuloc.workflows.picked import at_depth, station_names, with_named_stations
from gpuloc.workflows.project import ConfigSource, Project
from gpuloc.workflows.run import Part, Result, Run

_BATCH_CELLS = 2**17
"""Events times rays in a batch."""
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
            batches(events, matched, len(times.rays)),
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


@dataclass(frozen=True)
class Batch:
    first: int
    events: Sequence[Event] = field(repr=False)
    picks: Sequence[Matched] = field(repr=False)


def batches(events: Sequence[Event], picks: Sequence[Matched], n_rays: int) -> list[Batch]:
    size = max(64, _BATCH_CELLS // n_rays)
    starts = range(0, len(events), size)
    return [Batch(i, events[i : i + size], picks[i : i + size]) for i in starts]


@dataclass
class Inverter(Worker):
    """Locates batches, here or on a worker, which opens its own back end."""

    times: TravelTimes
    grid: Grid
    projection: Projection
    config: PicksConfig
    method: Method
    backend: str
    threads: int | None

    @cached_property
    def locator(self) -> Locator:
        return Locator(
            backend=open_backend(self.backend, threads_here(self.threads)),
            times=self.times,
            grid=self.grid,
            projection=self.projection,
            method=self.method,
            model_error_s=self.config.model_error_s,
            outlier_sigmas=self.config.outlier_sigmas,
        )

    def compute(self, batch: Batch) -> Part:
        with stage("locate"):
            return Part(self.locator.locate(batch.events, batch.picks))


def picked_times(project: Project, events: Sequence[Event]) -> tuple[TravelTimes, list[Matched]]:
    """Return the times of just the rays that are picked, and the picks by their numbers."""
    with stage("tables"):
        times = project.times
    matched = match_picks(events, times.rays)
    columns = sorted({column for picks in matched for column in picks})
    if not columns:
        raise InputError("no pick can be used.", remedy="The warnings above say why.")
    number = {column: index for index, column in enumerate(columns)}
    return times.select(columns), [{number[c]: p for c, p in own.items()} for own in matched]
