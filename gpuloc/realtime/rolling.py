"""The latest part of an endless series, in a fixed amount of memory."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray


class Rolling:
    """Holds at least the last ``length`` samples, along the last axis. The rest are ``blank``.

    >>> series = Rolling((), 3, start=10)
    >>> series.write(10, np.arange(3.0))
    >>> series.write(14, np.array([9.0]))
    >>> series.read(12, 16).tolist()
    [2.0, nan, 9.0, nan]
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        length: int,
        start: int,
        dtype: DTypeLike = float,
        blank: float = np.nan,
    ) -> None:
        self._length, self._start, self._blank = length, start, blank
        self._values = np.full((*shape, length + length // 2), blank, dtype)

    def write(self, at: int, values: NDArray[Any], row: int | slice | None = None) -> None:
        """Put values from a sample on, into one row of the first axis or into all."""
        size, stop = self._values.shape[-1], at + values.shape[-1]
        if stop > self._start + size:
            start = stop - self._length
            kept = max(0, size - (start - self._start))
            self._values[..., :kept] = self._values[..., size - kept :]
            self._values[..., kept:] = self._blank
            self._start = start
        if (first := max(at, self._start)) < stop:
            into = self._values if row is None else self._values[row]
            into[..., first - self._start : stop - self._start] = values[..., first - at :]

    def read(self, start: int, stop: int) -> NDArray[Any]:
        """Return a copy of a half-open run of samples."""
        *shape, size = self._values.shape
        values = np.full((*shape, stop - start), self._blank, self._values.dtype)
        low, high = max(start, self._start), min(stop, self._start + size)
        if low < high:
            held = self._values[..., low - self._start : high - self._start]
            values[..., low - start : high - start] = held
        return values
