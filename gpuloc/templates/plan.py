"""What all templates of a run share: the band, the clock, the channels and the windows."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuloc.backends.host import host_backend
from gpuloc.core.archive import Archive
from gpuloc.core.arrays import Float32Array, FloatArray, Int32Array, IntArray
from gpuloc.core.records import ChannelId
from gpuloc.core.time import Clock, to_ns
from gpuloc.core.times import TravelTimes
from gpuloc.signal.filters import Band
from gpuloc.signal.resampling import SETTLING_PERIODS, resampled

LEAD_PERIODS = 2.0
"""How long before its arrival a window starts, in periods at the middle of the band."""
_APART_PERIODS = 12.0


@dataclass(frozen=True, eq=False)
class MatchPlan:
    """It holds no waveforms, so it can be sent to workers."""

    band_hz: Band
    clock: Clock
    times: TravelTimes
    """Of P at each station, and then of S at each."""
    channels: tuple[ChannelId, ...]
    components: Int32Array
    """The channels of each station, by number, filled up with -1: shape (stations, components)."""
    radius_m: float | None
    """How far from a template events are sought. Absent, it follows the wavelength."""
    min_snr: float
    min_stations: int
    lengths: tuple[int, int] = (0, 0)
    """The samples in a window of P and of S, once it is tuned. That of P is no longer."""
    whitening: FloatArray | None = None
    """Each channel's filter, once it is tuned: shape (channels, taps)."""

    @cached_property
    def period(self) -> float:
        """The samples in a period at the middle of the band."""
        return self.clock.rate_hz / math.sqrt(math.prod(self.band_hz))

    @property
    def lead(self) -> int:
        return round(LEAD_PERIODS * self.period)

    @property
    def apart(self) -> int:
        """The fewest samples between the arrivals of two events."""
        return min(round(_APART_PERIODS * self.period), self.lengths[1])

    def stations_of(self, columns: IntArray) -> IntArray:
        """Return the number of the station of some station-phases."""
        return columns % len(self.components)

    def phases_of(self, columns: IntArray) -> IntArray:
        """Return 0 for P and 1 for S."""
        return columns // len(self.components)

    def lengths_of(self, columns: IntArray) -> IntArray:
        return np.take(self.lengths, self.phases_of(columns))

    def read(self, archive: Archive, start: int, stop: int) -> Float32Array:
        """Return a half-open run of samples (channels, samples), with NaN in gaps."""
        if self.whitening is not None:
            start -= self.whitening.shape[1] - 1
        start_ns = self.clock.time_ns(start - 1) - to_ns(2 * SETTLING_PERIODS / self.band_hz[0])
        segments = archive.read(start_ns, self.clock.time_ns(stop + self.lead), self.channels)
        host, filters = host_backend(), self.whitening
        samples = resampled(segments, self.channels, self.band_hz, self.clock, start, stop, host)
        return samples if filters is None else host.convolve_rows(samples, filters)
