"""The pulse that a phase has across an array, as it comes out of a causal band-pass."""

from dataclasses import dataclass

import numpy as np

from gpuloc.coherent.constants import COHERENT
from gpuloc.core.arrays import ComplexArray, FloatArray
from gpuloc.signal.filters import Band
from gpuloc.source.wavelet import FIRST_SWING

_ONSET = 0.25
"""The onset is where the first swing reaches this share of the least that it may have."""


def centre_period_s(band_hz: Band) -> float:
    return float(1 / np.sqrt(band_hz[0] * band_hz[1]))


def band_pass(band_hz: Band, frequencies_hz: FloatArray) -> ComplexArray:
    """Return the response of a third-order Butterworth band-pass, whatever the sampling rate.

    It acts twice, on the waveform and on the wavelet, so it is widened for the two to halve the
    power at the corners.

    >>> (np.abs(band_pass((10, 40), np.array([10.0, 20, 40]))) ** 2).round(3).tolist()
    [0.707, 1.0, 0.707]
    """
    low_hz, high_hz = band_hz
    frequencies_hz = np.maximum(frequencies_hz, 1e-3 * low_hz)
    s = 1j * (frequencies_hz - low_hz * high_hz / frequencies_hz) / (high_hz - low_hz)
    s *= (np.sqrt(2) - 1) ** (1 / 6)
    return 1 / ((s + 1) * (s * s + s + 1))


@dataclass(frozen=True, eq=False)
class Wavelet:
    samples: FloatArray
    start_s: float
    """The time of the first sample, after the arrival."""
    step_s: float

    @classmethod
    def of_impulse(cls, band_hz: Band) -> "Wavelet":
        """Return what the band makes of an impulse: the guess before any event has been seen."""
        step_s, length = 1 / (8 * band_hz[1]), 4096
        samples = np.fft.irfft(band_pass(band_hz, np.fft.rfftfreq(length, step_s)))
        return cls(samples / np.abs(samples).max(), 0.0, step_s).trimmed(0.0, band_hz)

    @property
    def times_s(self) -> FloatArray:
        return self.start_s + self.step_s * np.arange(len(self.samples))

    def spectrum(self, frequencies_hz: FloatArray) -> ComplexArray:
        """Return the Fourier transform, Δt Σ w(t) exp(−2πi f t), and zero above Nyquist."""
        turn = -2j * np.pi * frequencies_hz
        total = np.polyval(self.samples[::-1], np.exp(turn * self.step_s))
        is_sampled = frequencies_hz < 0.5 / self.step_s
        return self.step_s * total * np.exp(turn * self.start_s) * is_sampled

    def first_motion(self, noise: float = 0.0) -> tuple[float, float]:
        """Return the time of the onset, and the sign of the first swing.

        ``noise`` is the share of the peak that a swing may reach by chance.
        """
        shares = self.samples / np.abs(self.samples).max()
        first = int(np.argmax(np.abs(shares) >= np.clip(noise, FIRST_SWING, 1)))
        sign, level = float(np.sign(shares[first])), _ONSET * FIRST_SWING
        below = np.flatnonzero(sign * shares[:first] < level)
        rise = slice(below[-1], below[-1] + 2) if len(below) else slice(0, 1)
        return float(np.interp(level, sign * shares[rise], self.times_s[rise])), sign

    def trimmed(self, onset_s: float, band_hz: Band) -> "Wavelet":
        """Return the part round an onset, timed from it, and tapered over a period at each end."""
        periods = (self.times_s - onset_s) / centre_period_s(band_hz)
        inside = np.minimum(periods + COHERENT.lead_periods, COHERENT.tail_periods - periods)
        kept = inside > 0
        taper = np.sin(np.pi / 2 * np.minimum(inside[kept], 1)) ** 2
        start_s = float(self.times_s[kept][0]) - onset_s
        return Wavelet(self.samples[kept] * taper, start_s, self.step_s)

    def scaled(self, factor: float) -> "Wavelet":
        return Wavelet(factor * self.samples, self.start_s, self.step_s)
