"""The likelihood on a back end's kernels. Its arrays come to the host only when they are read."""

import math
from collections.abc import Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from gpuloc.backends.fused.peaks import DevicePeaks
from gpuloc.backends.fused.times import DeviceTimes, HostTimes, Lookup
from gpuloc.core.arrays import BoolArray, Float32Array, FloatArray
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.device import Device, Resident
from gpuloc.core.features import CharacteristicFunctions
from gpuloc.core.times import TravelTimes
from gpuloc.imaging.layout import Layout
from gpuloc.imaging.likelihood import BINS, STEPS, TILTS, Likelihood
from gpuloc.imaging.peaks import Peaks
from gpuloc.traveltime.tabled import point_table

_uploaded: WeakKeyDictionary[TravelTimes, dict[Device, Lookup]] = WeakKeyDictionary()


def trial_times(device: Device, times: TravelTimes) -> Lookup:
    """Return a look-up on the device if the times have a table for it, and else on the host."""
    own = _uploaded.setdefault(times, {})
    if device not in own and (table := point_table(times)):
        own[device] = DeviceTimes(device, *table)
    return own.get(device) or HostTimes(device, times)


class FusedLikelihood(Likelihood):
    """It differs from its definition by the rounding of float64 alone."""

    held: DevicePeaks

    def __init__(
        self,
        layout: Layout,
        start: int,
        live: BoolArray,
        held: DevicePeaks,
        fitted_errors: tuple[float, ...] = (),
    ) -> None:
        vars(self).update(
            layout=layout, start=start, live=live, held=held, fitted_errors=fitted_errors
        )

    @classmethod
    def on(cls, device: Device, functions: CharacteristicFunctions, layout: Layout) -> Likelihood:
        rivals = np.full(len(layout.is_s), -1)
        for siblings in layout.siblings[1:] if layout.is_motion else ():
            rivals = np.where(layout.is_s[siblings] != layout.is_s, siblings, rivals)
        held = DevicePeaks.of(
            device,
            *functions.on(device),
            layout.short_samples,
            resolution=layout.resolution_samples,
            rivals=rivals,
            trailing=layout.is_motion * CONSTANTS.trailing,
        )
        return cls(layout, functions.start, functions.live, held)

    @cached_property
    def in_coda(self) -> BoolArray:
        return self.held.device.download(self.held.in_coda).view(bool)

    @cached_property
    def unexplained(self) -> BoolArray:
        return self.held.device.download(self.held.unexplained).view(bool)

    @cached_property
    def peaks(self) -> Peaks:
        held = self.held
        arrays = map(held.device.download, (held.times, held.heights, held.errors, held.ownership))
        times, heights, errors, ownership = arrays
        return Peaks(times, heights, errors, ownership, self.live.shape[1])

    @cached_property
    def periods(self) -> FloatArray:
        return self.held.device.download(self.held.periods)

    @property
    def rows(self) -> Float32Array:
        return self.resident_rows.host

    @property
    def resident_rows(self) -> Resident:
        return self._rows[0]

    @property
    def means(self) -> FloatArray:
        return self._rows[1][:, 0] + math.log1p(-CONSTANTS.seen)

    @cached_property
    def spreads(self) -> FloatArray:
        return np.sqrt(self._rows[1][:, 1])

    @cached_property
    def moments(self) -> FloatArray:
        return self._rows[1][:, 2:]

    @cached_property
    def _rows(self) -> tuple[Resident, FloatArray]:
        rows, statistics = self.held.rows(self.error_samples, STEPS, tuple(TILTS), BINS)
        return Resident(self.held.device, rows), statistics

    def without(
        self, origins: FloatArray, arrivals: FloatArray, errors: Sequence[float] = ()
    ) -> Likelihood:
        layout = self.layout
        of_station = arrivals[:, layout.siblings[: None if layout.is_motion else 1]]
        codas = np.array(self.codas(origins, arrivals)).T
        held = self.held.without(of_station.reshape(-1, len(layout.is_s)).T, codas)
        return FusedLikelihood(layout, self.start, self.live, held, (*self.fitted_errors, *errors))
