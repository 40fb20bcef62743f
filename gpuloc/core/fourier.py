"""Fourier transforms of many rows, as a back end is given them. Results agree to rounding."""

from dataclasses import dataclass
from typing import Protocol

from gpuloc.core.arrays import ComplexArray, Float32Array, IntArray


@dataclass(frozen=True, eq=False)
class Filters:
    """Row r is multiplied, at frequency number f, by responses[kinds[r], f] · gains[r, f · step].

    Gains are interpolated along straight lines, and keep their last value beyond their end.
    """

    responses: ComplexArray
    """Shape (kinds, frequencies), in complex64."""
    kinds: IntArray
    gains: Float32Array
    """Shape (rows, at least two)."""
    step: float = 0.0


class Fourier(Protocol):
    """Signs and scales are those of `numpy.fft`. Samples are float32, and spectra complex64."""

    def powers(self, samples: Float32Array, window: Float32Array, step: int) -> Float32Array:
        """Return |rfft|² of windowed frames, ``step`` apart: (rows, frames, frequencies)."""

    def spectra(self, samples: Float32Array, filters: Filters) -> ComplexArray:
        """Return the rfft of each row, filtered, at as many frequencies as the filters have."""

    def signals(self, spectra: ComplexArray, sources: IntArray, filters: Filters) -> Float32Array:
        """Return the irfft, of even length, of each of ``spectra[sources]`` after its filter."""
