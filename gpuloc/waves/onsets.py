"""Picks first arrivals at many nodes as a simulation runs, holding only a moment of it."""

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray

THRESHOLD = 0.01
"""The share of an arrival's peak at which it is picked."""


def ricker(periods: FloatArray) -> FloatArray:
    """Return ``(1 - 2 π² t²) exp(-π² t²)``, with t in dominant periods from the peak."""
    square = np.square(np.pi * periods)
    return (1 - 2 * square) * np.exp(-square)


def ricker_onset() -> float:
    """Return the periods by which a Ricker wavelet's pick precedes its peak.

    >>> round(ricker_onset(), 3)
    0.854
    """
    periods = np.linspace(2, 0.5, 3001)
    return float(np.interp(THRESHOLD, -ricker(periods), periods))


class Picker:
    """Finds when each node first exceeds 1% of the peak of the arrival that then begins.

    That peak is the largest amplitude within one chunk's length, so chunks are all as long as an
    arrival takes to rise. Amplitudes under a node's ``floor`` are not arrivals.
    """

    def __init__(self, floor: FloatArray) -> None:
        self.frames = np.full(len(floor), np.nan)
        """Each node's pick so far, in frames from the first."""
        self._open, self._floor = np.arange(len(floor)), floor.astype(np.float32)
        self._held = np.zeros((1, len(floor)), np.float32)
        self._first = -1

    @property
    def is_done(self) -> bool:
        return not len(self._open)

    def push(self, chunk: Float32Array) -> None:
        """Take the next frames (frames, nodes), and pick in the chunk before them."""
        size = np.abs(chunk[:, self._open])
        held, count = self._held, len(self._held) - 1  # Its first row is one frame earlier.
        waiting = np.ones(len(self._open), bool)
        if count:
            live = np.flatnonzero(held.max(axis=0) > self._floor[self._open])
            before, after = held[:, live], size[:, live]
            peak = np.maximum(
                np.maximum.accumulate(before[:0:-1])[::-1], np.maximum.accumulate(after)
            )
            level = np.maximum(THRESHOLD * peak, self._floor[self._open[live]])
            above = before[1:] > level
            found = np.flatnonzero(above.any(axis=0))
            row = above.argmax(axis=0)[found]
            part = _crossing(before[row, found], before[row + 1, found], level[row, found])
            self.frames[self._open[live[found]]] = self._first + row + part
            waiting[live[found]] = False
        self._held = np.concatenate([held[-1:], size])[:, waiting]
        self._open, self._first = self._open[waiting], self._first + count


def _crossing(low: FloatArray, high: FloatArray, level: FloatArray) -> FloatArray:
    """Return how far between two frames a level is reached. An onset grows exponentially."""
    low = np.clip(low, high / 30, 0.999 * high)
    return np.clip(np.log(level / low) / np.log(high / low), 0, 1)
