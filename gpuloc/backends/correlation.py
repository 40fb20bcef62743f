"""The checks that every back end makes of a correlation's arguments."""

import numpy as np

from gpuloc.core.arrays import Float32Array, Int32Array
from gpuloc.core.errors import InputError


class CheckedCorrelator:
    """Holds the sizes of the waveforms, which templates must fit."""

    def __init__(self, waveforms: Float32Array, scales: Float32Array) -> None:
        fits = waveforms.ndim == scales.ndim == 2 and len(waveforms) == len(scales)
        if not (fits and 0 < scales.shape[1] <= waveforms.shape[1]):
            raise InputError(f"scales {scales.shape} do not fit waveforms {waveforms.shape}.")
        self._n_channels, self._n_lags = scales.shape
        self._length = waveforms.shape[1] - self._n_lags + 1

    def _checked(
        self, templates: Float32Array, channels: Int32Array
    ) -> tuple[Float32Array, Int32Array]:
        if channels.ndim != 2 or templates.shape != (*channels.shape, self._length):
            raise InputError(
                f"templates have shape {templates.shape}, not {(*channels.shape, self._length)}."
            )
        if channels.max(initial=-1) >= self._n_channels:
            raise InputError(f"there is no channel {channels.max()} among {self._n_channels}.")
        return np.ascontiguousarray(templates, np.float32), np.ascontiguousarray(channels, np.int32)
