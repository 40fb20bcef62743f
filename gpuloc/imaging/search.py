"""One imaging condition on one back end, over the whole grid or a part of it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray, Int32Array, IntArray
from gpuloc.core.grid import WHOLE, Box, thinned
from gpuloc.core.stack import Backend, Migration, Stack
from gpuloc.imaging.conditions import CONDITIONS, ConditionName
from gpuloc.imaging.evidence import Evidence
from gpuloc.imaging.layout import Layout, Weighting
from gpuloc.imaging.out_of_core import GridStack, Weigh, open_stack

StackMaxima = tuple[Float32Array, Int32Array]
"""For each origin time, the image's largest value and its node: -inf and -1 below the floor."""

_SKETCH_NODES = 400
_KEPT_DELAYS = 8_000_000
_RIVAL_FLOOR = 0.7
"""A peak under this share of the highest is no rival to it."""


@dataclass(frozen=True, eq=False)
class Search:
    """Stacks evidence. Origin times are columns of the evidence; past its end lies a gap."""

    backend: Backend
    layout: Layout
    condition: ConditionName = "geometric"
    weighting: Weighting = "equal"
    prune: bool = True
    memory_bytes: int | None = None
    threads: int | None = None
    timer: Callable[[str], AbstractContextManager[object]] = nullcontext
    """Is entered, with a name, round each stage of the work."""

    @cached_property
    def stack(self) -> GridStack:
        with self.timer("delays"):
            return open_stack(
                self.backend,
                self.layout.times,
                self.layout.clock,
                condition=CONDITIONS[self.condition].combine,
                groups=self._groups,
                weigh=self._weigh,
                memory_bytes=self.memory_bytes,
                threads=self.threads,
            )

    def trace(self, evidence: Evidence, start: int, floor: Float32Array) -> StackMaxima:
        """Return the maxima above a floor, which has one entry for each origin time."""
        rows = self._rows(evidence, start, start + len(floor))
        with self.timer("stack"):
            return self.stack.maximum(rows, len(floor), floor=floor, prune=self.prune)

    def highest(self, evidence: Evidence, start: int, stop: int) -> StackMaxima:
        """Return the maxima over a run of origin times, as far as they rival the highest."""
        sketched = float(self.sketch(evidence, start, stop).max())
        floor = _RIVAL_FLOOR * sketched if sketched > 0 else -np.inf
        return self.trace(evidence, start, np.full(stop - start, floor, np.float32))

    def sketch(self, evidence: Evidence, start: int, stop: int) -> Float32Array:
        """Return the maxima over a few hundred nodes: a lower bound that costs next to nothing."""
        return self._sketch.maximum(self._rows(evidence, start, stop), stop - start)[0]

    def image(
        self, evidence: Evidence, start: int, stop: int, box: Box | None = None
    ) -> Float32Array:
        """Return the largest value over a run of origin times, at each node of a box or all."""
        stack = self.stack if box is None else self.backend.stack(self.migration(box))
        return stack.image(self._rows(evidence, start, stop), 0, stop - start)

    def at(self, evidence: Evidence, samples: IntArray, nodes: IntArray) -> FloatArray:
        """Return the sum of the evidence at pairs of an origin time and a node."""
        if not len(samples):
            return np.zeros(0)
        distinct, inverse = np.unique(nodes, return_inverse=True)
        points_m, wide = self.layout.times.grid.positions(distinct), evidence.wide
        delays = np.rint(self.layout.times.at(points_m) / self.layout.clock.period_s).astype(int)
        columns = (samples[:, None] + delays.clip(0)[inverse]).clip(0, wide.shape[1] - 1)
        terms = wide[np.arange(len(wide)), columns]
        return (terms * self._weigh(points_m)[inverse] if self._weigh else terms).sum(axis=1)

    def migration(self, box: Box = WHOLE) -> Migration:
        """Return the delays and weights of a box of nodes, as the whole stack has them."""
        grid = self.layout.times.grid
        x, y, z = (len(axis[part]) for axis, part in zip(grid.axes, box, strict=True))
        delays = self._delays(box) if self._kept is None else self._kept[box].reshape(x * y * z, -1)
        return Migration(
            np.ascontiguousarray(delays),
            (x, y, z),
            self._weigh(grid.points(box)) if self._weigh else None,
            CONDITIONS[self.condition].combine,
            self._groups,
        )

    def _delays(self, box: Box) -> Int32Array:
        samples = self.layout.times.nodes(box) / np.float32(self.layout.clock.period_s)
        return np.rint(samples, out=samples).clip(0).astype(np.int32)

    @cached_property
    def _kept(self) -> Int32Array | None:
        """The delays of a small grid, from which each event's slices are cut."""
        times = self.layout.times
        if times.grid.size * len(times.station_phases) > _KEPT_DELAYS or self.memory_bytes:
            return None
        return self._delays(WHOLE).reshape(*times.grid.shape, -1)

    def _rows(self, evidence: Evidence, start: int, stop: int) -> Float32Array:
        stop += int(self.stack.latest.max()) + 1
        rows = CONDITIONS[self.condition].rows(evidence, slice(start, stop))
        missing = stop - start - rows.shape[1]
        return np.pad(rows, ((0, 0), (0, missing))) if missing else rows

    @cached_property
    def _sketch(self) -> Stack:
        return self.backend.stack(self.migration(thinned(self.layout.times.grid, _SKETCH_NODES)))

    @property
    def _groups(self) -> tuple[int, ...]:
        return self.layout.groups if CONDITIONS[self.condition].combine == "product" else ()

    @property
    def is_weighted(self) -> bool:
        return self.weighting != "equal" or bool(self.layout.nearest)

    @property
    def _weigh(self) -> Weigh | None:
        return partial(self.layout.weights, weighting=self.weighting) if self.is_weighted else None
