"""One imaging condition on one back end, over the whole grid or a part of it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from gpuloc.core.arrays import Float32Array, Int32Array
from gpuloc.core.grid import Box
from gpuloc.core.stack import Backend, Migration, Stack
from gpuloc.imaging.conditions import CONDITIONS, ConditionName
from gpuloc.imaging.evidence import Evidence
from gpuloc.imaging.layout import Layout, Weighting, thinned
from gpuloc.imaging.streaming import GridStack, Weigh, open_stack

Trace = tuple[Float32Array, Int32Array]
"""For each origin time, the image's largest value and its node: -inf and -1 below the floor."""

_SKETCH_NODES = 400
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

    def trace(self, evidence: Evidence, start: int, floor: Float32Array) -> Trace:
        """Return the maxima above a floor, which has one entry for each origin time."""
        rows = self._rows(evidence, start, start + len(floor))
        with self.timer("stack"):
            return self.stack.maximum(rows, len(floor), floor=floor, prune=self.prune)

    def highest(self, evidence: Evidence, start: int, stop: int) -> Trace:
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
        stack = self.stack if box is None else self._part(box)
        return stack.image(self._rows(evidence, start, stop), 0, stop - start)

    def _rows(self, evidence: Evidence, start: int, stop: int) -> Float32Array:
        stop += int(self.stack.latest.max())
        rows = CONDITIONS[self.condition].rows(evidence, slice(start, stop))
        missing = stop - start - rows.shape[1]
        return np.pad(rows, ((0, 0), (0, missing))) if missing else rows

    @cached_property
    def _sketch(self) -> Stack:
        return self._part(thinned(self.layout.times.grid, _SKETCH_NODES))

    def _part(self, box: Box) -> Stack:
        times = self.layout.times
        delays = np.rint(times.nodes(box) / np.float32(self.layout.clock.period_s))
        return self.backend.stack(
            Migration(
                delays.clip(0, self.stack.latest).astype(np.int32),
                weights=self._weigh(times.grid.points(box)) if self._weigh else None,
                condition=CONDITIONS[self.condition].combine,
                groups=self._groups,
            )
        )

    @property
    def _groups(self) -> tuple[int, ...]:
        return self.layout.groups if CONDITIONS[self.condition].combine == "product" else ()

    @property
    def _weigh(self) -> Weigh | None:
        if self.weighting == "equal" and not self.layout.nearest:
            return None
        return partial(self.layout.weights, weighting=self.weighting)
