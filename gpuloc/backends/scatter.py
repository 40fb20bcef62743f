"""Stacks in the scatter form: waveforms go through a ring of frames, and every node is visited.

This is the data-based form of Baker, Granat and Clayton, "Real-time Earthquake Location Using
Kirchhoff Reconstruction". A frame gets its terms in order of arrival, so it has the gather form's
bits where sums are exact in float32, and its value to rounding otherwise.
"""

import threading
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gpuloc.backends.arguments import checked_features, checked_floor, checked_migration
from gpuloc.backends.numpy.conditions import count_sums
from gpuloc.core.arrays import Float32Array, Int32Array
from gpuloc.core.form import Form as Form
from gpuloc.core.stack import Backend, FrameStack, Migration, Stack

_SPARE_SLOTS, _TERM_BYTES = 128, 12
"""Of a ring beyond its open frames, and of its tables for a node and a channel."""


def in_form(backend: Backend, form: Form, memory_bytes: int | None = None) -> Backend:
    """Return a back end whose stacks have a form. ``memory_bytes`` bounds delays and rings."""
    return backend if form == "gather" else _ScatterBackend(backend, memory_bytes)


def ring_bytes(n_nodes: int, n_channels: int, depth: int, n_sums: int = 1) -> int:
    """Return about what a ring of frames takes on any back end."""
    return n_nodes * (4 * n_sums * (depth + _SPARE_SLOTS) + _TERM_BYTES * n_channels)


def room_bytes(backend: Backend) -> int:
    """Return half of the free memory of a back end's device, or else of the host."""
    import psutil

    return backend.memory_bytes or psutil.virtual_memory().available // 2


class _ScatterBackend:
    """Gives half of the memory to the delays, and the other half to rings."""

    tabled_stack = None

    def __init__(self, backend: Backend, memory_bytes: int | None) -> None:
        self._backend, room = backend, room_bytes(backend)
        self.memory_bytes = min(room, memory_bytes or room) // 2

    def stack(self, migration: Migration) -> Stack:
        return RingStack(self._backend, migration, self.memory_bytes)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._backend, name)


class RingStack:
    """A `Stack` whose maxima come from a ring. Nodes whose ring would not fit are taken in turn."""

    def __init__(self, backend: Backend, migration: Migration, memory_bytes: int) -> None:
        self._backend, self._lock = backend, threading.Lock()
        self._migration, self._reach = checked_migration(migration)
        n_nodes, self._n_channels = self._migration.delays.shape
        each_bytes = ring_bytes(1, self._n_channels, self._reach + 1, count_sums(self._migration))
        self._step = max(1, memory_bytes // 2 // each_bytes)  # Half: other stacks may keep theirs.
        self._is_kept = 4 * n_nodes <= self._step

    def maximum(
        self,
        features: Float32Array,
        n_samples: int,
        *,
        floor: Float32Array | None = None,
        prune: bool = False,
    ) -> tuple[Float32Array, Int32Array]:
        features = checked_features(features, self._n_channels, stop=n_samples, reach=self._reach)
        best, node = checked_floor(floor, n_samples).copy(), np.full(n_samples, -1, np.int32)
        wanted = np.flatnonzero(best < np.inf)
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted) > self._reach + 1) + 1)
        for first in range(0, len(self._migration.delays) if len(wanted) else 0, self._step):
            with self._lock:
                ring = self._kept_ring if self._is_kept else self._ring(first)
                for times in (slice(run[0], run[-1] + 1) for run in runs):
                    # The frames that finish first began before these samples, and are dropped.
                    found = ring.push(features[:, times.start : times.stop + ring.depth - 1])
                    value, inner = (part[ring.depth - 1 :] for part in found)
                    wins = value > best[times]
                    best[times][wins], node[times][wins] = value[wins], first + inner[wins]
                del ring  # Before the next is made.
        best[node < 0] = -np.inf
        return best, node

    def image(self, features: Float32Array, start: int, stop: int) -> Float32Array:
        """Gather, for a ring gives only each frame's maximum."""
        return self._backend.stack(self._migration).image(features, start, stop)

    @cached_property
    def _kept_ring(self) -> FrameStack:
        return self._ring(0)

    def _ring(self, first: int) -> FrameStack:
        whole, nodes = self._migration, slice(first, first + self._step)
        weights = None if whole.weights is None else whole.weights[nodes]
        part = replace(whole, delays=whole.delays[nodes], weights=weights, shape=None)
        return self._backend.frames(part)
