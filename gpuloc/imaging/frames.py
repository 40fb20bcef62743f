"""Frames of a stream: samples go in once, and each frame comes out once, when it is complete.

Baker, Granat and Clayton, "Real-time Earthquake Location Using Kirchhoff Reconstruction", scatter
each sample into a ring of unfinished frames, at a fixed cost. Gathering a block of frames from the
last samples gives the same bits, needs no ring, and can be pruned.
"""

import logging
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from gpuloc.backends.scatter import Form, ring_bytes, room_bytes
from gpuloc.core.arrays import Float32Array
from gpuloc.core.device import padded_run
from gpuloc.core.errors import InputError
from gpuloc.core.stack import Backend
from gpuloc.imaging.search import Search, StackMaxima

logger = logging.getLogger(__name__)


class Frames(Protocol):
    @property
    def depth(self) -> int:
        """Sample ``i`` completes frame ``i - depth + 1``."""

    def push(self, samples: Float32Array, floor: Float32Array) -> StackMaxima:
        """Take the next samples (phases, k); return the maxima of k frames, where over a floor."""


def wants_ring(backend: Backend, form: Form | None) -> bool:
    """Tell whether the scatter form is asked for or, by default, the back end is a GPU."""
    return form == "scatter" if form else backend.name == "cuda"


def open_frames(search: Search, form: Form | None) -> Frames:
    """Return the frames of a search. Samples before the first count as zero.

    A ring that does not fit is an error only if it was asked for.
    """
    if not wants_ring(search.backend, form):
        return _Gathered(search)
    latest = search.stack.latest
    depth = int(latest.max()) + 1
    needed = ring_bytes(search.times.grid.size, len(latest), depth)
    if needed <= (room := room_bytes(search.backend) * (2 if form else 1)):
        return _Scattered(search)
    cause = (
        f"a ring of {depth:,} frames needs {needed / 1e9:.1f} GB, and there is room for "
        f"{room / 1e9:.1f} GB."
    )
    if form:
        raise InputError(
            cause, place="[live]", remedy='Set frames = "gather", or use a smaller grid.'
        )
    logger.info("Frames are gathered: %s", cause)
    return _Gathered(search)


def movie_frames(
    search: Search, rows: Float32Array, starts: range, form: Form
) -> Iterator[Float32Array]:
    """Yield each node's largest value in the origin times from each start to the next.

    Only a GPU's ring gives up whole frames, so any other back end gathers them.
    """
    stops = [*starts[1:], starts.stop]
    depth = int(search.stack.latest.max()) + 1 if form == "scatter" else 0
    n_sums = max(1, len(search.layout.groups))
    needed = ring_bytes(search.times.grid.size, len(rows), depth, n_sums)
    fits = (
        form == "scatter" and search.backend.name == "cuda" and needed <= room_bytes(search.backend)
    )
    ring = search.backend.frames(search.migration()) if fits else None
    if not (ring and (push_image := getattr(ring, "push_image", None))):
        yield from (search.image(rows, *ends) for ends in zip(starts, stops, strict=True))
        return
    lead = ring.depth - 1  # The frames that these samples finish began before the first start.
    ring.push(padded_run(rows, range(starts.start, starts.start + lead)))
    for start, stop in zip(starts, stops, strict=True):
        yield push_image(padded_run(rows, range(start + lead, stop + lead)))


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
        self._ring = search.backend.frames(search.migration())
        self.depth = int(search.stack.latest.max()) + 1

    def push(self, samples: Float32Array, floor: Float32Array) -> StackMaxima:
        value, node = self._ring.push(samples)
        return np.where(value > floor, value, -np.inf), np.where(value > floor, node, -1)
