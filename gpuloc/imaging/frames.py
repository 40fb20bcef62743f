"""Frames of a stream: samples go in once, and each frame comes out once, when it is complete.

The paper scatters each sample into a ring of unfinished frames. Gathering a block of frames from
the last samples gives the same bits, needs no ring, and can be pruned.
"""

from typing import Literal, Protocol

import numpy as np

from gpuloc.core.arrays import Float32Array
from gpuloc.core.errors import InputError
from gpuloc.imaging.search import Search, StackMaxima

Form = Literal["gather", "scatter"]


class Frames(Protocol):
    @property
    def depth(self) -> int:
        """Sample ``i`` completes frame ``i - depth + 1``."""

    def push(self, samples: Float32Array, floor: Float32Array) -> StackMaxima:
        """Take the next samples (phases, k); return the maxima of k frames, where over a floor."""


def open_frames(search: Search, form: Form) -> Frames:
    """Return the frames of a search. Samples before the first count as zero."""
    return _Gathered(search) if form == "gather" else _Scattered(search)


class _Gathered:
    def __init__(self, search: Search) -> None:
        self._search = search
        self.depth = int(search.stack.latest.max()) + 1
        self._recent = np.zeros((len(search.stack.latest), self.depth - 1), np.float32)

    def push(self, samples: Float32Array, floor: Float32Array) -> StackMaxima:
        rows = np.concatenate([self._recent, samples], axis=1)
        self._recent = rows[:, len(floor) :]
        return self._search.stack.maximum(rows, len(floor), floor=floor, prune=self._search.prune)


class _Scattered:
    def __init__(self, search: Search) -> None:
        import psutil

        self.depth = int(search.stack.latest.max()) + 1
        needed = 5 * self.depth * search.layout.times.grid.size  # A ring has some slots to spare.
        room = search.backend.memory_bytes or psutil.virtual_memory().available
        if needed > room:
            raise InputError(
                f"a ring of {self.depth:,} frames needs {needed / 1e9:.1f} GB, and "
                f"{room / 1e9:.1f} GB are free.",
                place="[live]",
                remedy='Set frames = "gather", or use a smaller grid.',
            )
        self._ring = search.backend.frames(search.migration())

    def push(self, samples: Float32Array, floor: Float32Array) -> StackMaxima:
        value, node = self._ring.push(samples)
        return np.where(value > floor, value, -np.inf), np.where(value > floor, node, -1)
