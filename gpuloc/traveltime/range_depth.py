"""Travel times of a 1-D medium, looked up by range and depth.

What is interpolated is the apparent slowness ``T / R``, with ``R`` the straight distance. It is
smooth at the station, where ``T`` has a cone, and hardly changes from one node to the next.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray, IntArray
from gpuloc.core.grid import WHOLE, Box, Grid
from gpuloc.core.station import StationPhase, positions
from gpuloc.core.worker import Worker
from gpuloc.traveltime.lattice import bracket, cells
from gpuloc.traveltime.reflection import REFLECTIONS
from gpuloc.traveltime.store import Tables

_BATCH = 1 << 18
"""Values looked up at once."""


@dataclass(frozen=True, eq=False)
class Sheets(Worker):
    """The apparent slowness of stored sheets: a row for each sheet and range."""

    tables: Tables

    @property
    def lattice(self) -> Grid:
        return self.tables.plan.lattice

    def detour_m(self, phase: str) -> float:
        """Return a length that is added to ``R`` in quadrature: a reflection has no cone."""
        return self.lattice.high_m[0] / 4 if phase in REFLECTIONS else 0.0

    @cached_property
    def fine(self) -> Float32Array:
        """Return s/m at the sheets' own depths."""
        sources = self.tables.plan.sources
        ranges, _, depths = self.lattice.axes
        sheets = self.tables.read(range(len(sources)))[:, :, 0]
        near_m = self.lattice.spacing_m[0] / 4
        for sheet, source in zip(sheets, sources, strict=True):
            across = (depths - source.xyz_m[2]) ** 2 + self.detour_m(source.phase) ** 2
            distance = np.sqrt(ranges[:, None] ** 2 + across)
            sheet /= np.maximum(distance, near_m)
            sheet[0] = np.where(distance[0] < near_m, sheet[1], sheet[0])
        return sheets.reshape(-1, len(depths))

    @cached_property
    def on_grid(self) -> Float32Array:
        """Return s/m at the grid's depths."""
        above, below, share = bracket(self.lattice.axes[2], self.tables.plan.grid.axes[2])
        mixed = self.fine[:, above] * (1 - share) + self.fine[:, below] * share
        return np.ascontiguousarray(mixed, dtype=np.float32)


@dataclass(frozen=True, eq=False)
class SheetTimes:
    """Station-phases that each mix the two sheets of the nearest depths."""

    sheets: Sheets
    station_phases: tuple[StationPhase, ...]
    stations_m: FloatArray
    detours_m: FloatArray
    pairs: IntArray
    """The sheets of each station-phase: shape (2, station-phases)."""
    shares: FloatArray
    """Their weights."""

    @classmethod
    def open(
        cls,
        tables: Tables,
        station_phases: Sequence[StationPhase],
        stations_m: FloatArray | None = None,
    ) -> "SheetTimes":
        """Match station-phases to sheets: to their station's own if there is one, else by depth.

        ``stations_m`` replaces the positions of the station-phases' stations.
        """
        if stations_m is None:
            stations_m = positions([each.station for each in station_phases])
        ladders: dict[tuple[str, str], list[int]] = {}
        for index, source in enumerate(tables.plan.sources):
            ladders.setdefault((source.name, source.phase), []).append(index)
        depths_m = np.array([source.xyz_m[2] for source in tables.plan.sources])
        pairs, shares = (
            np.empty((2, len(station_phases)), np.intp),
            np.empty((2, len(station_phases))),
        )
        for column, station_phase in enumerate(station_phases):
            ladder = (
                ladders.get((station_phase.station.name, station_phase.phase))
                or ladders["", station_phase.phase]
            )
            above, below, share = bracket(depths_m[ladder], stations_m[column, 2])
            pairs[:, column] = ladder[above], ladder[below]
            shares[:, column] = 1 - share, share
        sheets = Sheets(tables)
        detours_m = np.array([sheets.detour_m(each.phase) for each in station_phases])
        return cls(sheets, tuple(station_phases), stations_m, detours_m, pairs, shares)

    @property
    def tables(self) -> Tables:
        return self.sheets.tables

    @property
    def grid(self) -> Grid:
        return self.tables.plan.grid

    def select(self, columns: Sequence[int]) -> "SheetTimes":
        chosen = list(columns)
        return replace(
            self,
            station_phases=tuple(self.station_phases[column] for column in chosen),
            stations_m=self.stations_m[chosen],
            detours_m=self.detours_m[chosen],
            pairs=self.pairs[:, chosen],
            shares=self.shares[:, chosen],
        )

    def nodes(self, box: Box = WHOLE) -> Float32Array:
        east2, north2, down2 = (
            (axis[part, None] - station) ** 2
            for axis, part, station in zip(self.grid.axes, box, self.stations_m.T, strict=True)
        )
        down2 = (down2 + self.detours_m**2).astype(np.float32)
        n_columns = len(east2) * len(north2)
        times = np.empty((n_columns, *down2.shape), np.float32)
        table = np.ascontiguousarray(self.sheets.on_grid[:, box[2]])
        batch = max(1, _BATCH // max(1, down2.size))
        for first in range(0, n_columns, batch):
            i, j = np.divmod(np.arange(first, min(first + batch, n_columns)), len(north2))
            range2 = east2[i] + north2[j]
            out = times[first : first + batch]
            np.add(range2.astype(np.float32)[:, None], down2, out=out)
            np.sqrt(out, out=out)
            out *= self._columns(table, np.sqrt(range2)).transpose(0, 2, 1)
        return times.reshape(n_columns * len(down2), len(self.station_phases))

    def _columns(self, table: Float32Array, range_m: FloatArray) -> Float32Array:
        """Return the apparent slowness under epicentres: shape (epicentres, phases, depths)."""
        from scipy.sparse import csr_array  # It mixes rows four times as fast as NumPy.

        rows, passed = self._rows(range_m)
        indices = np.empty((range_m.size, 4), np.int32)
        weights = np.empty((range_m.size, 4), np.float32)
        for sheet, (row, share) in enumerate(zip(rows, self.shares, strict=True)):
            for step, weight in enumerate((1 - passed, passed)):
                indices[:, 2 * sheet + step] = (row + step).ravel()
                weights[:, 2 * sheet + step] = (share * weight).ravel()
        starts = np.arange(0, indices.size + 1, 4, dtype=np.int32)
        mixing = csr_array((weights.ravel(), indices.ravel(), starts), (range_m.size, len(table)))
        return (mixing @ table).reshape(*range_m.shape, table.shape[1])

    def at(self, points_m: FloatArray) -> FloatArray:
        times = np.empty((len(points_m), len(self.station_phases)))
        for part in self._batches(len(points_m)):
            _, _, distance, slowness, _, _ = self._look_up(points_m[part])
            times[part] = distance * slowness
        return times

    def gradient(self, points_m: FloatArray) -> FloatArray:
        """Return ``s ∇R + R ∇s``, the exact derivative of `at`."""
        gradients = np.empty((len(points_m), len(self.station_phases), 3))
        for part in self._batches(len(points_m)):
            offset, range_m, distance, slowness, by_range, by_depth = self._look_up(points_m[part])
            radial = slowness / np.where(distance > 0, distance, np.inf)
            outward = radial + distance * by_range / np.where(range_m > 0, range_m, np.inf)
            gradients[part, :, :2] = offset[..., :2] * outward[..., None]
            gradients[part, :, 2] = offset[..., 2] * radial + distance * by_depth
        return gradients

    def _batches(self, n_points: int) -> list[slice]:
        size = max(1, _BATCH // (16 * max(1, len(self.station_phases))))
        return [slice(first, first + size) for first in range(0, n_points, size)]

    def _rows(self, range_m: FloatArray) -> tuple[IntArray, FloatArray]:
        """Return the row before each range in both sheets, and the share of the step passed."""
        lattice = self.sheets.lattice
        cell, passed = cells(0.0, lattice.spacing_m[0], lattice.shape[0], range_m)
        return self.pairs[:, None] * lattice.shape[0] + cell, passed

    def _look_up(self, points_m: FloatArray) -> tuple[FloatArray, ...]:
        """Return offset, range, ``R``, ``s``, ``∂s/∂range``, ``∂s/∂depth`` by point and phase."""
        lattice, table = self.sheets.lattice, self.sheets.fine.reshape(-1)
        (range_step, _, depth_step), n_depths = lattice.spacing_m, lattice.shape[2]
        offset = points_m[:, None] - self.stations_m
        range2 = offset[..., 0] ** 2 + offset[..., 1] ** 2
        range_m = np.sqrt(range2)
        distance = np.sqrt(range2 + offset[..., 2] ** 2 + self.detours_m**2)
        rows, out = self._rows(range_m)
        level, down = cells(lattice.origin_m[2], depth_step, n_depths, points_m[:, 2:])
        corners = np.array([0, 1, n_depths, n_depths + 1]).reshape(4, 1, 1, 1)
        values = table.take(rows * n_depths + level + corners)
        near, near_below, far, far_below = (values * self.shares[:, None]).sum(axis=1)
        near_slope, far_slope = near_below - near, far_below - far
        near = near + down * near_slope
        range_slope = far + down * far_slope - near
        depth_slope = near_slope + out * (far_slope - near_slope)
        # Off the sheet the apparent slowness stays as it is at the edge.
        by_range = range_slope * (range_m <= range_step * (lattice.shape[0] - 1)) / range_step
        below_top = points_m[:, 2:] - lattice.origin_m[2]
        within = (below_top >= 0) & (below_top <= depth_step * (n_depths - 1))
        by_depth = depth_slope * within / depth_step
        return offset, range_m, distance, near + out * range_slope, by_range, by_depth
