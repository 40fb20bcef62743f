"""From raw segments to matched-filtered traces, whose noise has unit variance.

With X a channel's spectrum, N that of its noise, B the band-pass and W the band-passed wavelet,
the matched filter's output is X B W* / N. So a noisy frequency, like a pump's, counts for little.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from gpuloc.backends.numpy.fourier import HostFourier
from gpuloc.coherent.array import Array
from gpuloc.coherent.constants import COHERENT
from gpuloc.coherent.noise import noise_spectra
from gpuloc.coherent.traces import Traces
from gpuloc.coherent.wavelet import band_pass
from gpuloc.core.arrays import BoolArray, ComplexArray, Float32Array, FloatArray, IntArray
from gpuloc.core.fourier import Filters, Fourier
from gpuloc.core.records import Segment
from gpuloc.core.time import NS_PER_S, Clock
from gpuloc.signal.filters import HIGHEST_CORNER, Band

_LENGTH_STEP = 320
"""A multiple of this many samples is a whole number of them at the other usual rates too."""
_BATCH = 64
"""Channels that are whitened at once."""


def clock_for(least_rate_hz: float, recorded_rate_hz: float) -> Clock:
    """Return a clock at least so fast, whose period is whole eighths of the recorded one.

    >>> clock_for(190, 250).rate_hz
    200.0
    """
    eighths = max(1, math.floor(8 * recorded_rate_hz / least_rate_hz))
    return Clock.from_rate(8 * recorded_rate_hz / eighths)


def fast_length(least: int) -> int:
    """Return a number of samples that is quick to transform."""
    return _LENGTH_STEP * scipy.fft.next_fast_len(math.ceil(least / _LENGTH_STEP), real=True)


@dataclass(frozen=True, eq=False)
class Whitened:
    """The spectra X B / N of some channels, on one clock."""

    clock: Clock
    band_hz: Band
    start: int
    """The clock's sample from which times are counted."""
    firsts: IntArray
    """The first sample of each channel, after that."""
    spectra: ComplexArray
    """Shape (channels, frequencies)."""
    inverse_noise: Float32Array
    """1 / N in Hz / count², at even steps from zero to the clock's Nyquist frequency."""
    live: BoolArray
    """Where there are waveforms: shape (channels, samples)."""
    fourier: Fourier

    @classmethod
    def of(
        cls,
        segments: Sequence[Segment],
        array: Array,
        clock: Clock,
        start: int,
        length: int,
        fourier: Fourier | None = None,
    ) -> "Whitened":
        """Whiten a `fast_length` of an array's channels, each by its own noise then."""
        n_channels, frame = (
            len(array.channels),
            clock.samples(COHERENT.frame_periods / array.band_hz[0]),
        )
        whitened = cls(
            clock,
            array.band_hz,
            start,
            firsts=np.zeros(n_channels, int),
            spectra=np.zeros((n_channels, length // 2 + 1), np.complex64),
            inverse_noise=np.zeros((n_channels, frame // 2 + 1), np.float32),
            live=np.zeros((n_channels, length), bool),
            fourier=fourier or HostFourier(),
        )
        for rate_hz, by_channel in _by_rate(segments, array).items():
            numbers = list(by_channel)
            for batch in (numbers[at : at + _BATCH] for at in range(0, len(numbers), _BATCH)):
                whitened._fill(batch, [by_channel[number] for number in batch], rate_hz)
        return whitened

    @property
    def length(self) -> int:
        return self.live.shape[1]

    @property
    def noise_frequencies_hz(self) -> FloatArray:
        return np.linspace(0, self.clock.rate_hz / 2, self.inverse_noise.shape[1])

    def matched(self, array: Array, sources: IntArray | None = None) -> Traces:
        """Correlate each row's channel with its wavelet. ``sources`` numbers those channels here.

        A wavelet of unit size peaks at ∫|W|²/N df, and noise has the variance ∫|B W|²/N df.
        """
        sources = array.channel_of_row if sources is None else sources
        frequencies_hz = scipy.fft.rfftfreq(self.length, self.clock.period_s)
        coarse_hz = self.noise_frequencies_hz
        passed = np.abs(band_pass(self.band_hz, coarse_hz)) ** 2
        scales, sensitivities = np.zeros((2, len(array)))
        kinds, conjugates = np.zeros(len(array), int), []
        for kind, (phase, rows) in enumerate(array.rows_of_phase.items()):
            wavelet = array.wavelets[phase]
            power = 2 * coarse_hz[1] * np.abs(wavelet.spectrum(coarse_hz)) ** 2
            variances, peaks = (self.inverse_noise[sources[rows]] @ np.c_[power * passed, power]).T
            scales[rows] = np.divide(1, np.sqrt(variances), out=0 * peaks, where=variances > 0)
            sensitivities[rows], kinds[rows] = _capped(scales[rows] * peaks), kind
            conjugates.append(wavelet.spectrum(frequencies_hz).conj())
        gains = np.c_[scales, scales].astype(np.float32)
        filters = Filters(np.array(conjugates, np.complex64), kinds, gains)
        values = self.fourier.signals(self.spectra, sources, filters)
        firsts, live = self.firsts[sources], self.live[sources]
        return Traces(self.clock, self.start, firsts, _masked(values, live), live, sensitivities)

    def ringing(self, array: Array, lags_s: FloatArray) -> FloatArray:
        """Return what an arrival that peaks at one leaves in each matched row, each at its own lag.

        That is ∫|W|²/N cos(2π f τ) df over its value at zero. Against a machine that knocks, 1 / N
        is a comb, and every arrival gets an echo one knock before it and after. The sinc is that
        of the straight lines between the frequencies of N.
        """
        frequencies_hz, values = self.noise_frequencies_hz, np.zeros(len(array))
        for phase, rows in array.rows_of_phase.items():
            power = np.abs(array.wavelets[phase].spectrum(frequencies_hz)) ** 2
            weights = self.inverse_noise[array.channel_of_row[rows]] * power
            waves = np.cos(2 * np.pi * np.outer(lags_s[rows], frequencies_hz))
            values[rows] = np.sum(weights * waves, axis=1) / (weights.sum(axis=1) + 1e-300)
        return values * np.sinc(lags_s * frequencies_hz[1]) ** 2

    @cached_property
    def unmatched(self) -> Traces:
        """The channels as they are, in 1 / (count · s)."""
        channels, unit = np.arange(len(self.spectra)), _all_pass(*self.spectra.shape)
        values = _masked(self.fourier.signals(self.spectra, channels, unit), self.live)
        return Traces(self.clock, self.start, self.firsts, values, self.live, np.ones(len(values)))

    def cut(self, sources: IntArray, firsts: IntArray, length: int) -> "Whitened":
        """Return an even number of samples of some channels, each from a first of its own."""
        firsts = firsts.clip(0, self.length - length)
        values = sliding_window_view(self.unmatched.values, length, axis=1)[sources, firsts]
        live = sliding_window_view(self.live, length, axis=1)[sources, firsts]
        inverse_noise = self.inverse_noise[sources]
        return replace(
            self,
            firsts=firsts,
            spectra=self.fourier.spectra(values, _all_pass(len(values), length // 2 + 1)),
            inverse_noise=inverse_noise,
            live=live,
        )

    def _fill(self, numbers: list[int], records: list[list[Segment]], rate_hz: float) -> None:
        """Whiten some channels of one rate.

        Their first differences are transformed, so that an offset leaves no step at a gap. With
        D = 1 − exp(−2πi f / rate), that multiplies X by D and N by |D|².
        """
        duration_s = self.length * self.clock.period_s
        length = round(duration_s * rate_hz)
        start_ns = self.clock.time_ns(self.start)
        differences, live, late = _differences(records, start_ns, rate_hz, length, self.band_hz)
        nearest = np.arange(self.length) * length // self.length
        self.live[numbers] = True if live.all() else live.take(nearest, axis=1)

        coarse_hz = self.noise_frequencies_hz
        noise = noise_spectra(differences, live, rate_hz, coarse_hz, self.fourier)
        difference_power = 4 * np.sin(np.pi * coarse_hz / rate_hz) ** 2
        inverse_noise = np.divide(difference_power, noise, out=0 * noise, where=noise > 0)
        # Outside the band a digitiser's filter may leave no noise, and no signal either.
        in_band = (coarse_hz >= self.band_hz[0]) & (coarse_hz <= self.band_hz[1])
        quietest = inverse_noise[:, in_band].max(axis=1, keepdims=True)
        is_recorded = coarse_hz < HIGHEST_CORNER * rate_hz
        self.inverse_noise[numbers] = np.minimum(inverse_noise, quietest) * is_recorded

        count = min(length, self.length) // 2
        frequencies_hz = np.arange(1, count) / duration_s
        turn = -2j * np.pi * frequencies_hz / rate_hz
        response = band_pass(self.band_hz, frequencies_hz) / (1 - np.exp(turn))
        # Where the rates do not fit, the samples drift: they are right in the middle.
        late += (length - duration_s * rate_hz) / 2
        offsets, which = np.unique(late.round(2), return_inverse=True)
        responses = np.zeros((len(offsets), count), np.complex64)
        responses[:, 1:] = self.length / length * response * np.exp(turn * offsets[:, None])
        filters = Filters(
            responses, which, self.inverse_noise[numbers], 1 / (duration_s * coarse_hz[1])
        )
        self.spectra[numbers, :count] = self.fourier.spectra(differences, filters)


def _all_pass(n_rows: int, n_frequencies: int) -> Filters:
    responses = np.ones((1, n_frequencies), np.complex64)
    return Filters(responses, np.zeros(n_rows, int), np.ones((n_rows, 2), np.float32))


def _masked(values: Float32Array, live: BoolArray) -> Float32Array:
    """Put zeros in the gaps."""
    return values if live.all() else np.multiply(values, live, out=values)


def _by_rate(segments: Sequence[Segment], array: Array) -> dict[float, dict[int, list[Segment]]]:
    """Group segments by rate and by channel number. A channel keeps the rate of its longest."""
    by_channel = defaultdict(list)
    for segment in sorted(segments, key=lambda segment: -len(segment.data)):
        by_channel[segment.channel].append(segment)
    groups: dict[float, dict[int, list[Segment]]] = defaultdict(dict)
    for number, channel in enumerate(array.channels):
        if own := by_channel[channel]:
            rate_hz = own[0].rate_hz
            groups[rate_hz][number] = [each for each in own if each.rate_hz == rate_hz]
    return groups


def _differences(
    records: Sequence[Sequence[Segment]], start_ns: int, rate_hz: float, length: int, band_hz: Band
) -> tuple[Float32Array, BoolArray, FloatArray]:
    """Return each channel's first differences, where it has any, and how many samples late."""
    differences = np.zeros((len(records), length), np.float32)
    live, late = np.zeros(differences.shape, bool), np.zeros(len(records))
    ramp = (
        np.sin(np.linspace(0, np.pi / 2, round(COHERENT.ramp_periods * rate_hz / band_hz[0]))) ** 2
    )
    for row, segments in enumerate(records):
        places = [(each.start_ns - start_ns) / NS_PER_S * rate_hz for each in segments]
        late[row] = places[0] - round(places[0])
        for segment, place in zip(segments, places, strict=True):
            first = round(place - late[row])
            data = segment.data[max(0, -first) : max(0, length - first)]
            columns = slice(max(0, first) + 1, max(0, first) + max(1, len(data)))
            _taper(np.subtract(data[1:], data[:-1], differences[row, columns], dtype=float), ramp)
            live[row, columns] = True
    if not (is_number := np.isfinite(differences)).all():
        live &= is_number
        differences[~is_number] = 0
    return differences, live, late


def _taper(samples: Float32Array, ramp: FloatArray) -> None:
    """Fade both ends in place, over at most an eighth of the samples each."""
    if len(samples) >= 8:
        ramp = ramp[:: math.ceil(8 * len(ramp) / len(samples))]
        samples[: len(ramp)] *= ramp
        samples[-len(ramp) :] *= ramp[::-1]


def _capped(sensitivities: FloatArray) -> FloatArray:
    recording = sensitivities[sensitivities > 0]
    return np.minimum(
        sensitivities, COHERENT.most_sensitive * np.median(recording) if len(recording) else 0
    )
