"""Peaks, their return periods and the rows that are stacked: kernels/cuda/{peaks,rows}.cu."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.device import Device, DeviceArray

_RANGE = 32
"""A row's histogram reaches this far either side of zero: exp(32) samples are never held."""


@dataclass(frozen=True, eq=False)
class DevicePeaks:
    """The arrays of `imaging.peaks.Peaks` and `imaging.likelihood.Likelihood`. Flags are uint8."""

    device: Device
    short: int
    resolution: int
    live: DeviceArray
    in_coda: DeviceArray
    times: DeviceArray
    heights: DeviceArray
    errors: DeviceArray
    ownership: DeviceArray
    rising: DeviceArray
    unexplained: DeviceArray

    @classmethod
    def of(
        cls,
        device: Device,
        values: DeviceArray,
        live: DeviceArray,
        short: int,
        *,
        rivals: IntArray,
        trailing: float,
        resolution: int | None = None,
    ) -> "DevicePeaks":
        """Find peaks. Each row has a rival row or -1."""
        n_rows, length = values.shape
        if (live.shape, len(rivals)) != (values.shape, n_rows):
            raise ValueError("the functions do not fit the station-phases")
        teams = device.teams(n_rows, length)
        flags, counts = device.empty(values.shape, np.uint8), device.empty(n_rows, np.int32)
        resolution = resolution or short
        half = max(1, resolution // 2)
        device.run("peaks.flag_peaks", teams, values, n_rows, length, half, flags, counts)
        width = int(device.download(counts).max()) + 1
        kinds = float, float, float, float, np.int32, np.uint8
        arrays = [device.empty((n_rows, width), kind) for kind in kinds]
        device.run(
            "peaks.list_peaks",
            teams,
            *(values, flags, n_rows, length, width, device.upload(rivals.astype(np.int32))),
            *(short, float(trailing), float(CONSTANTS.timing)),
            *(device.empty((teams, width), np.uint64), *arrays),
        )
        return cls(device, short, resolution, live, device.zeros(values.shape, np.uint8), *arrays)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of rows, samples and peaks."""
        return self.live.shape[0], self.live.shape[1], self.times.shape[1]

    @cached_property
    def periods(self) -> DeviceArray:
        device, (n_rows, _, width) = self.device, self.sizes
        teams, periods = device.teams(n_rows, 4 * width), device.empty((n_rows, width), float)
        device.run(
            "rows.return_periods",
            teams,
            *(self.times, self.heights, self.ownership, self.rising, self.unexplained, self.live),
            *(self.in_coda, *self.sizes, self.short, float(CONSTANTS.sharpness)),
            *(float(CONSTANTS.rank_power), float(CONSTANTS.clear_windows), float(CONSTANTS.hidden)),
            *(device.empty((teams, 6, width), float), periods),
        )
        return periods

    def rows(
        self, sigmas: FloatArray, steps: int, tilts: tuple[float, ...], bins: int
    ) -> tuple[DeviceArray, FloatArray]:
        """Return the centred rows, and (rows, 2 + tilts) of their statistics.

        These are the mean that was taken off, the mean square, and the means of exp(tilt × row)
        from a histogram with ``bins`` to a unit.
        """
        device, (n_rows, length, _) = self.device, self.sizes
        radii = np.ceil(4 * sigmas).astype(np.int32)
        teams, pad, n_bins = device.teams(n_rows, length), int(radii.max()) + 8, 2 * _RANGE * bins
        rows = device.empty((n_rows, length), np.float32)
        statistics = device.empty((n_rows, 2 + len(tilts)), float)
        device.run(
            "rows.likelihood_rows",
            teams,
            *(self.times, self.periods, self.live, *self.sizes, device.upload(sigmas)),
            *(device.upload(radii), pad, CONSTANTS.seen / (1 - CONSTANTS.seen), float(steps)),
            *(device.upload(_tilted(tilts, bins)), len(tilts), n_bins, float(bins)),
            device.empty((teams, length + 6 * pad), float),
            *(device.empty((teams, n_bins), np.int32), rows, statistics),
        )
        return rows, device.download(statistics)

    def without(self, arrivals: FloatArray, codas: IntArray) -> "DevicePeaks":
        """Take out the peaks of arrivals (rows, n), and add codas (rows, events, 2)."""
        device, (n_rows, length, width) = self.device, self.sizes
        unexplained, in_coda = (device.empty((n_rows, n), np.uint8) for n in (width, length))
        device.run(
            "peaks.explain_peaks",
            device.teams(n_rows, width),
            *(self.times, self.live, *self.sizes, device.upload(arrivals), arrivals.shape[1]),
            *(device.upload(codas.clip(0, length).astype(np.int32)), codas.shape[1]),
            *(
                2 * math.ceil(CONSTANTS.recent_windows),
                self.resolution,
                CONSTANTS.recent_windows / 2,
            ),
            *(self.unexplained, self.in_coda, unexplained, in_coda),
        )
        return replace(self, unexplained=unexplained, in_coda=in_coda)


@lru_cache(4)
def _tilted(tilts: tuple[float, ...], bins: int) -> FloatArray:
    return np.exp(np.outer(tilts, np.arange(-_RANGE * bins, _RANGE * bins) / bins))
