"""What every source of travel times offers."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.grid import WHOLE, Box, Grid
from gpuloc.core.station import StationPhase


class TravelTimes(Protocol):
    """Seconds from sources in a grid along some station-phases, station delays included."""

    @property
    def grid(self) -> Grid: ...

    @property
    def station_phases(self) -> tuple[StationPhase, ...]: ...

    def nodes(self, box: Box = WHOLE) -> Float32Array:
        """Return the times from the nodes of a box, in C order: shape (nodes, station-phases)."""

    def at(self, points_m: FloatArray) -> FloatArray:
        """Return the times from points (n, 3) anywhere in the grid: shape (n, station-phases)."""

    def gradient(self, points_m: FloatArray) -> FloatArray:
        """Return the change of time with the source's position, in s/m: shape (n, phases, 3)."""

    def select(self, columns: Sequence[int]) -> "TravelTimes":
        """Return a view of some station-phases, in the order given."""


def slowness_s_m(times: TravelTimes) -> FloatArray:
    """Return each station-phase's slowness in the middle of the grid."""
    middle_m = (times.grid.low_m + times.grid.high_m) / 2
    return np.linalg.norm(times.gradient(middle_m[None])[0], axis=1)


def crossing_s(times: TravelTimes) -> FloatArray:
    """Return the time that each station-phase takes to cross a cell in the middle of the grid."""
    grid = times.grid
    spacings = [step for step, count in zip(grid.spacing_m, grid.shape, strict=True) if count > 1]
    return slowness_s_m(times) * float(np.mean(spacings or [0.0]))
