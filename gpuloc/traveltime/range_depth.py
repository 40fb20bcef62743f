"""Travel times of a 1-D medium, looked up by range and depth.

What is interpolated is the apparent slowness ``T / R``, with ``R`` the straight distance. It is
smooth at the station, where ``T`` has a cone, and hardly changes from one node to the next.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuloc.backends.host import host_backend
from gpuloc.core.arrays import Float32Array, FloatArray, IntArray
from gpuloc.core.grid import WHOLE, Box, Grid
from gpuloc.core.radial import NodeTimes, RadialTable
from gpuloc.core.station import StationPhase, positions
from gpuloc.core.worker import Worker
from gpuloc.traveltime.lattice import bracket
from gpuloc.traveltime.reflection import REFLECTIONS
from gpuloc.traveltime.store import Tables
from gpuloc.traveltime.tabled import PointTable, radial_times, seconds


@dataclass(frozen=True, eq=False)
class SlownessTables(Worker):
    """The apparent slowness of stored tables: a row for each table and range."""

    tables: Tables

    @property
    def lattice(self) -> Grid:
        return self.tables.plan.lattice

    def detour_m(self, phase: str) -> float:
        """Return a length that is added to ``R`` in quadrature: a reflection has no cone."""
        return self.lattice.high_m[0] / 4 if phase in REFLECTIONS else 0.0

    @cached_property
    def fine(self) -> Float32Array:
        """Return s/m at the tables' own depths."""
        sources = self.tables.plan.sources
        ranges, _, depths = self.lattice.axes
        tables = self.tables.read(range(len(sources)))[:, :, 0]
        near_m = self.lattice.spacing_m[0] / 4
        for table, source in zip(tables, sources, strict=True):
            across = (depths - source.xyz_m[2]) ** 2 + self.detour_m(source.phase) ** 2
            distance = np.sqrt(ranges[:, None] ** 2 + across)
            table /= np.maximum(distance, near_m)
            table[0] = np.where(distance[0] < near_m, table[1], table[0])
        return tables.reshape(-1, len(depths))

    @cached_property
    def on_grid(self) -> Float32Array:
        """Return s/m at the grid's depths."""
        above, below, share = bracket(self.lattice.axes[2], self.tables.plan.grid.axes[2])
        mixed = self.fine[:, above] * (1 - share) + self.fine[:, below] * share
        return np.ascontiguousarray(mixed, dtype=np.float32)


@dataclass(frozen=True, eq=False)
class RangeDepthTimes(Worker):
    """Station-phases that each mix the two tables of the nearest depths."""

    slowness: SlownessTables
    station_phases: tuple[StationPhase, ...]
    stations_m: FloatArray
    detours_m: FloatArray
    pairs: IntArray
    """The tables of each station-phase: shape (2, station-phases)."""
    shares: FloatArray
    """Their weights."""

    @classmethod
    def open(
        cls,
        tables: Tables,
        station_phases: Sequence[StationPhase],
        stations_m: FloatArray | None = None,
    ) -> "RangeDepthTimes":
        """Match station-phases to tables: to their station's own if there is one, else by depth.

        ``stations_m`` replaces the positions of the station-phases' stations.
        """
        if stations_m is None:
            stations_m = positions([each.station for each in station_phases])
        by_source: dict[tuple[str, str], list[int]] = {}
        for index, source in enumerate(tables.plan.sources):
            by_source.setdefault((source.name, source.phase), []).append(index)
        depths_m = np.array([source.xyz_m[2] for source in tables.plan.sources])
        shape = 2, len(station_phases)
        pairs, shares = np.empty(shape, np.intp), np.empty(shape)
        for column, each in enumerate(station_phases):
            levels = by_source.get((each.station.name, each.phase)) or by_source["", each.phase]
            above, below, share = bracket(depths_m[levels], stations_m[column, 2])
            pairs[:, column] = levels[above], levels[below]
            shares[:, column] = 1 - share, share
        slowness = SlownessTables(tables)
        detours_m = np.array([slowness.detour_m(each.phase) for each in station_phases])
        return cls(slowness, tuple(station_phases), stations_m, detours_m, pairs, shares)

    @property
    def tables(self) -> Tables:
        return self.slowness.tables

    @property
    def grid(self) -> Grid:
        return self.tables.plan.grid

    def select(self, columns: Sequence[int]) -> "RangeDepthTimes":
        chosen = list(columns)
        return replace(
            self,
            station_phases=tuple(self.station_phases[column] for column in chosen),
            stations_m=self.stations_m[chosen],
            detours_m=self.detours_m[chosen],
            pairs=self.pairs[:, chosen],
            shares=self.shares[:, chosen],
        )

    @property
    def point_table(self) -> PointTable:
        return self._table, None

    def tabled(self, box: Box) -> NodeTimes:
        return radial_times(
            self._table._replace(slowness_s_m=self.slowness.on_grid), self.grid, box
        )

    def nodes(self, box: Box = WHOLE) -> Float32Array:
        return seconds(self.tabled(box))

    def at(self, points_m: FloatArray) -> FloatArray:
        return host_backend().radial_at(self._table, points_m)

    def gradient(self, points_m: FloatArray) -> FloatArray:
        return host_backend().radial_at(self._table, points_m, gradient=True)

    @cached_property
    def _table(self) -> RadialTable:
        lattice = self.slowness.lattice
        assert min(lattice.shape[0], lattice.shape[2]) > 1  # The kernels read both ends of a cell.
        return RadialTable(
            np.ascontiguousarray(self.stations_m, float),
            self.detours_m,
            np.ascontiguousarray(self.shares),
            np.ascontiguousarray(self.pairs * lattice.shape[0], np.int64),
            np.ascontiguousarray(self.slowness.fine, np.float32),
            lattice.spacing_m[0],
            lattice.shape[0],
            lattice.origin_m[2],
            lattice.spacing_m[2],
        )
