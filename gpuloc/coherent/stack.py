"""The score at every node of a grid, on a back end."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gpuloc.coherent.array import Array
from gpuloc.coherent.constants import COHERENT
from gpuloc.core.arrays import Float32Array, FloatArray, IntArray
from gpuloc.core.beams import Beams
from gpuloc.core.errors import InputError
from gpuloc.core.grid import Grid
from gpuloc.core.stack import Backend
from gpuloc.core.time import Clock
from gpuloc.source.image import orthonormal

_VALUES_AT_ONCE = 250_000
"""Pairs of a point and a row whose times or patterns are worked out together."""
_MOST_ENERGIES = 2**24
"""Values of the image that are held at once."""
_SLAB_BYTES = 2**30
"""The most that delays and patterns take with no limit on memory."""


@dataclass(frozen=True, eq=False)
class _Slab:
    """Some whole cells."""

    nodes: IntArray
    """Their numbers in the grid."""
    cell_starts: NDArray[np.int32]
    delays: NDArray[np.uint16]
    radiation: Float32Array


@dataclass(frozen=True, eq=False)
class CoherentStack:
    """Stacks traces (rows, samples) whose first columns are the origin times.

    Delays and patterns that fit in ``memory_bytes`` are kept. If they do not, they are made again
    for each call, a slab of the grid at a time.
    """

    backend: Backend
    array: Array
    grid: Grid
    clock: Clock
    memory_bytes: int | None = None

    def maxima(
        self, traces: Float32Array, sensitivities: FloatArray, n_origins: int
    ) -> tuple[Float32Array, IntArray]:
        """Return the highest score at each origin time, and its node."""
        best, best_node = np.zeros(n_origins, np.float32), np.zeros(n_origins, int)
        for slab in self._slabs():
            patterns = self._patterns(slab, sensitivities)
            beams = Beams(traces, slab.delays, patterns, slab.cell_starts, n_origins)
            score, node = self.backend.beam_maxima(beams)
            best_node = np.where(score > best, slab.nodes[node], best_node)
            best = np.maximum(best, score)
        return best, best_node

    def image(
        self, traces: Float32Array, sensitivities: FloatArray, start: int, stop: int
    ) -> Float32Array:
        """Return each node's highest score over a half-open run of origin times."""
        image = np.zeros(self.grid.size, np.float32)
        for slab in self._slabs():
            patterns, reach = self._patterns(slab, sensitivities), int(slab.delays.max())
            step = max(1, _MOST_ENERGIES // len(slab.nodes))
            for first in range(start, stop, step):
                count = min(step, stop - first)
                needed = np.ascontiguousarray(traces[:, first : first + count + reach])
                beams = Beams(needed, slab.delays, patterns, slab.cell_starts, count)
                highest = self.backend.beam_energies(beams).max(axis=1)
                image[slab.nodes] = np.maximum(image[slab.nodes], highest)
        return image

    def _patterns(self, slab: _Slab, sensitivities: FloatArray) -> Float32Array:
        scales = self.array.gains * sensitivities
        scales = (scales / (np.abs(scales).max() or 1)).astype(np.float32)
        return orthonormal(slab.radiation * scales[:, None])[0]

    def _slabs(self) -> Iterator[_Slab]:
        if len(self._parts) == 1:
            yield self._whole
        else:
            yield from map(self._slab, self._parts)

    @cached_property
    def _whole(self) -> _Slab:
        return self._slab(self._cells)

    @cached_property
    def _parts(self) -> list[list[IntArray]]:
        """The cells of each slab. A call holds patterns thrice, and the last slab's delays too."""
        cells, array = self._cells, self.array
        needed = len(array) * (2 * self.grid.size + 3 * 4 * len(array.basis) * len(cells))
        room = min(self.memory_bytes or _SLAB_BYTES, self.backend.memory_bytes or math.inf)
        count = len(cells) if needed <= room else max(1, int(len(cells) * room / needed / 2))
        return [cells[first : first + count] for first in range(0, len(cells), count)]

    @cached_property
    def _cells(self) -> list[IntArray]:
        """The nodes of each cell: boxes of nearly equal size."""
        grid, sites_m = self.grid, self.array.sites_m
        middle_m = (grid.low_m + grid.high_m) / 2
        near_m = np.percentile(np.linalg.norm(sites_m - middle_m, axis=1), 25)
        sizes = np.rint(COHERENT.cell_angle * near_m / np.array(grid.spacing_m)).clip(
            1, COHERENT.longest_cell
        )
        counts = np.ceil(grid.shape / sizes).astype(int)
        boxes = [np.arange(grid.size).reshape(grid.shape)]
        for axis, count in enumerate(counts):
            boxes = [part for box in boxes for part in np.array_split(box, count, axis)]
        return [box.ravel() for box in boxes]

    def _slab(self, cells: list[IntArray]) -> _Slab:
        nodes, array = np.concatenate(cells), self.array
        cell_starts = np.cumsum([0, *map(len, cells)], dtype=np.int32)
        points_m = self.grid.positions(nodes)
        centres_m = np.add.reduceat(points_m, cell_starts[:-1]) / np.diff(cell_starts)[:, None]
        delays = np.empty((len(nodes), len(array)), np.uint16)
        radiation = np.empty((len(cells), len(array), len(array.basis)), np.float32)
        step = max(1, _VALUES_AT_ONCE // len(array))
        for first in range(0, len(nodes), step):
            delays[first : first + step] = self._delays(points_m[first : first + step])
        step = max(1, step // 10)
        for first in range(0, len(cells), step):
            radiation[first : first + step] = array.radiation(centres_m[first : first + step])
        return _Slab(nodes, cell_starts, delays, radiation)

    def _delays(self, points_m: FloatArray) -> FloatArray:
        """Return samples with a half added, so that they round when they become integers."""
        samples = self.array.travel_s(points_m)
        samples *= self.clock.rate_hz
        samples += 0.5
        if not samples.max() < np.iinfo(np.uint16).max:
            raise InputError(
                "a travel time is too many periods long for the coherent stack.",
                remedy="Check the units of the speeds, or lower [signal] band_hz.",
            )
        return np.maximum(samples, 0, out=samples)
