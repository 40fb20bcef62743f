"""The rows that are stacked, and what a source at any point would leave in each."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuloc.coherent.wavelet import Wavelet
from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.grid import Grid
from gpuloc.core.records import ChannelId
from gpuloc.core.station import StationPhase, positions
from gpuloc.core.times import TravelTimes
from gpuloc.signal.filters import Band
from gpuloc.source.radiation import RayPaths

_REFERENCE_M = 1000.0
"""The distance at which spreading is one."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Array:
    """A row is one phase on one channel. A three-component station has up to six."""

    paths: RayPaths
    """A ray for each row, with the axis of that row's channel alone."""
    row_channels: tuple[ChannelId, ...]
    other_wave: TravelTimes
    """For each row, the times to its station of S if it is P, and of P if it is S."""
    basis: FloatArray
    """The elementary tensors: shape (tensors, 3, 3)."""
    band_hz: Band
    wavelets: Mapping[str, Wavelet]
    """By phase. Their sizes are those that one tensor gives them."""
    statics_s: FloatArray
    gains: FloatArray
    """Near 1, near −1 for a reversed channel, and near 0 for one that records no ground motion."""

    def __len__(self) -> int:
        return len(self.row_channels)

    @property
    def grid(self) -> Grid:
        return self.paths.times.grid

    @property
    def station_phases(self) -> tuple[StationPhase, ...]:
        return self.paths.times.station_phases

    @property
    def spread_m(self) -> FloatArray:
        """The deviation, along each axis, of a point that may be anywhere in the grid."""
        return np.multiply(self.grid.shape, self.grid.spacing_m) / np.sqrt(12)

    @cached_property
    def channels(self) -> list[ChannelId]:
        """Each channel once."""
        return list(dict.fromkeys(self.row_channels))

    @cached_property
    def channel_of_row(self) -> IntArray:
        numbers = {channel: number for number, channel in enumerate(self.channels)}
        return np.array([numbers[channel] for channel in self.row_channels])

    @cached_property
    def rows_of_phase(self) -> dict[str, IntArray]:
        phases = np.array([each.phase for each in self.station_phases])
        return {str(phase): np.flatnonzero(phases == phase) for phase in np.unique(phases)}

    @cached_property
    def sites_m(self) -> FloatArray:
        return positions([each.station for each in self.station_phases])

    def select(self, rows: IntArray) -> "Array":
        chosen = rows.tolist()
        return replace(
            self,
            paths=self.paths.select(chosen),
            row_channels=tuple(self.row_channels[row] for row in chosen),
            other_wave=self.other_wave.select(chosen),
            statics_s=self.statics_s[rows],
            gains=self.gains[rows],
        )

    def travel_s(self, points_m: FloatArray) -> FloatArray:
        """Return the times (points, rows), statics included."""
        return self.paths.times.at(points_m) + self.statics_s

    def derivatives(self, xyz_m: FloatArray) -> FloatArray:
        """Return the change of each arrival with x, y, depth and origin time: shape (rows, 4)."""
        return np.c_[self.paths.times.gradient(xyz_m[None])[0], np.ones(len(self))]

    def spreading(self, points_m: FloatArray) -> FloatArray:
        """Return 1 / distance (points, rows). No sensor counts as nearer than a cell."""
        offsets_m = (points_m[:, axis, None] - self.sites_m[:, axis] for axis in range(3))
        distances_m = np.sqrt(sum(offset_m**2 for offset_m in offsets_m))
        return _REFERENCE_M / np.maximum(distances_m, max(self.grid.spacing_m))

    def radiation(self, points_m: FloatArray) -> FloatArray:
        """Return G: the amplitude (points, rows, tensors) at unit gain, with spreading."""
        patterns = self.paths.patterns(points_m, self.basis.astype(np.float32))[:, :, 0]
        return patterns * self.spreading(points_m)[..., None]
