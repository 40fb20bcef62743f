"""The correlation of templates with waveforms, as a back end offers it."""

from typing import Protocol

from gpuloc.core.arrays import Float32Array, Int32Array


class Correlator(Protocol):
    """Waveforms (channels, samples) made ready for many templates of one length.

    They come with ``scales`` (channels, lags), where ``lags = samples - length + 1``. With one
    over the norm of each window there, and templates of unit norm, the result is a coefficient.
    """

    def correlate(self, templates: Float32Array, channels: Int32Array) -> Float32Array:
        """Return the correlations (rows, lags) of templates (rows, components, length).

        ``channels`` (rows, components) gives the channel ``c`` of each, or -1 for none. A row is
        the sum over its components of ``scales[c, t] * Σ template[j] * waveforms[c, t + j]``.
        Each operation is rounded to float32, in order and never fused, so that all back ends
        give the same bits. Unlike an FFT's, the rounding of a loud sample stays in its window.
        """
