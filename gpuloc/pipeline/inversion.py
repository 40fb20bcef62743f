"""Locating events from their picks, in batches."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from gpuloc.backends import open_backend
from gpuloc.config.picks import PicksConfig
from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.core.times import TravelTimes
from gpuloc.picks.locator import Locator, Matched, Method
from gpuloc.picks.matching import match_picks
from gpuloc.project.inputs import Project
from gpuloc.runtime.log import stage
from gpuloc.runtime.parallel import Worker, threads_here
from gpuloc.runtime.part import Part

_BATCH_CELLS = 2**17
"""Events times station-phases in a batch."""


@dataclass(frozen=True)
class Batch:
    first: int
    events: Sequence[Event]
    picks: Sequence[Matched]

    def __repr__(self) -> str:
        """Return the key under which an unfinished run holds the batch's result."""
        return f"Batch(first={self.first})"


def batches(events: Sequence[Event], picks: Sequence[Matched], n_phases: int) -> list[Batch]:
    size = max(64, _BATCH_CELLS // n_phases)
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
    """Return the times of just the phases that are picked, and the picks by their numbers."""
    with stage("tables"):
        times = project.times
    matched = match_picks(events, times.station_phases)
    columns = sorted({column for picks in matched for column in picks})
    if not columns:
        raise InputError("no pick can be used.", remedy="The warnings above say why.")
    number = {column: index for index, column in enumerate(columns)}
    return times.select(columns), [{number[c]: p for c, p in own.items()} for own in matched]
