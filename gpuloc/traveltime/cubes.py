"""Travel times of a 3-D medium, read from a stored cube for each station-phase."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray, IntArray
from gpuloc.core.grid import WHOLE, Box, Grid
from gpuloc.core.radial import NodeTimes
from gpuloc.core.station import StationPhase
from gpuloc.core.worker import Worker
from gpuloc.traveltime.lattice import cells
from gpuloc.traveltime.store import BRICK, Tables
from gpuloc.traveltime.straight import direction
from gpuloc.traveltime.tabled import seconds

_KEPT_BYTES = 200_000_000
_BATCH = 1 << 15
_CORNERS = np.array(list(product((0, 1), repeat=3)))


@dataclass(frozen=True, eq=False)
class Bricks(Worker):
    """Scattered nodes of all cubes. The parts of the file read last stay in memory."""

    tables: Tables

    @cached_property
    def _brick(self) -> Callable[[int, int, int], Float32Array]:
        tables = self.tables
        n_cubes = len(tables.plan.sources)

        @lru_cache(max(8, _KEPT_BYTES // (4 * BRICK**3 * n_cubes)))
        def read(*corner: int) -> Float32Array:
            x, y, z = (slice(BRICK * index, BRICK * (index + 1)) for index in corner)
            return np.moveaxis(tables.read(range(n_cubes), (x, y, z)), 0, -1).copy()

        return read

    def gather(self, nodes: IntArray, cubes: IntArray) -> Float32Array:
        """Return the times (nodes, cubes) at nodes given by their indices (nodes, 3)."""
        bricks, inside = np.divmod(nodes, BRICK)
        numbers = np.ravel_multi_index(tuple(bricks.T), self.tables.plan.lattice.shape)
        times = np.empty((len(nodes), len(cubes)), np.float32)
        for number, first in zip(*np.unique(numbers, return_index=True), strict=True):
            here = numbers == number
            times[here] = self._brick(*bricks[first].tolist())[tuple(inside[here].T)][:, cubes]
        return times


@dataclass(frozen=True, eq=False)
class CubeTimes:
    """Between nodes, ``T = R I(T) / I(R)``: see `lattice.resample_times`."""

    bricks: Bricks
    station_phases: tuple[StationPhase, ...]
    cubes: IntArray
    stations_m: FloatArray

    @classmethod
    def open(cls, tables: Tables, station_phases: Sequence[StationPhase]) -> "CubeTimes":
        """Take the stored cubes to be those of the station-phases, in order."""
        stations_m = np.array([source.xyz_m for source in tables.plan.sources])
        return cls(
            Bricks(tables), tuple(station_phases), np.arange(len(station_phases)), stations_m
        )

    @property
    def tables(self) -> Tables:
        return self.bricks.tables

    @property
    def grid(self) -> Grid:
        return self.tables.plan.grid

    def select(self, columns: Sequence[int]) -> "CubeTimes":
        chosen = list(columns)
        station_phases = tuple(self.station_phases[column] for column in chosen)
        return replace(
            self,
            station_phases=station_phases,
            cubes=self.cubes[chosen],
            stations_m=self.stations_m[chosen],
        )

    def tabled(self, box: Box) -> NodeTimes:
        times_s = self.tables.read(self.cubes.tolist(), box)
        return NodeTimes(np.moveaxis(times_s, 0, -1), np.zeros(len(times_s), np.float32))

    def nodes(self, box: Box = WHOLE) -> Float32Array:
        return seconds(self.tabled(box))

    def at(self, points_m: FloatArray) -> FloatArray:
        times = np.empty((len(points_m), len(self.station_phases)))
        for part in self._batches(len(points_m)):
            weights, _, corner_s, corner_m = self._corners(points_m[part])
            slowness = _ratio(weights @ corner_s, weights @ corner_m)[:, 0]
            distance = np.linalg.norm(points_m[part, None] - self.stations_m, axis=-1)
            times[part] = distance * slowness
        return times

    def gradient(self, points_m: FloatArray) -> FloatArray:
        """Return ``s ∇R + R ∇s`` with ``s = I(T) / I(R)``, the exact derivative of `at`."""
        gradients = np.empty((len(points_m), len(self.station_phases), 3))
        for part in self._batches(len(points_m)):
            weights, slopes, corner_s, corner_m = self._corners(points_m[part])
            mean_m = weights @ corner_m
            slowness = _ratio(weights @ corner_s, mean_m)
            change = _ratio(slopes @ (corner_s - slowness * corner_m), mean_m).transpose(0, 2, 1)
            offset = points_m[part, None] - self.stations_m
            distance = np.linalg.norm(offset, axis=-1, keepdims=True)
            gradients[part] = slowness[:, 0, :, None] * direction(offset) + distance * change
        return gradients

    def _batches(self, n_points: int) -> list[slice]:
        size = max(1, _BATCH // max(1, len(self.station_phases)))
        return [slice(first, first + size) for first in range(0, n_points, size)]

    def _corners(self, points_m: FloatArray) -> tuple[FloatArray, ...]:
        """Describe the eight nodes round each point.

        Return their weights (n, 1, 8), the weights' gradients (n, 3, 8), and their times and
        distances from the stations (n, 8, station-phases).
        """
        low, spacing = self.grid.low_m, np.array(self.grid.spacing_m)
        shape = np.array(self.grid.shape)
        cell, passed = cells(low, spacing, shape, points_m)
        nodes = np.minimum(cell[:, None] + _CORNERS, shape - 1)
        factors = np.where(_CORNERS, passed[:, None], 1 - passed[:, None])
        others = np.roll(factors, 1, axis=-1) * np.roll(factors, 2, axis=-1)
        within = (points_m >= low) & (points_m <= low + spacing * (shape - 1))
        slopes = others * (2 * _CORNERS - 1) * (within / spacing)[:, None]
        times = self.bricks.gather(nodes.reshape(-1, 3), self.cubes).astype(float)
        offsets = (low + spacing * nodes)[:, :, None] - self.stations_m
        distances = np.sqrt(np.einsum("...k,...k", offsets, offsets))
        weights = factors.prod(axis=-1)[:, None]
        return weights, slopes.transpose(0, 2, 1), times.reshape(distances.shape), distances


def _ratio(above: FloatArray, below: FloatArray) -> FloatArray:
    return above / np.where(below > 0, below, np.inf)
