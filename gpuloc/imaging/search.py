"""One imaging condition on one back end, over the whole grid or a part of it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import cast

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray, Int32Array
from gpuloc.core.device import Resident, ResidentRows, padded_run
from gpuloc.core.features import CharacteristicFunctions
from gpuloc.core.grid import WHOLE, Box, thinned
from gpuloc.core.stack import Backend, Migration, Stack
from gpuloc.core.time import Clock
from gpuloc.core.times import TravelTimes
from gpuloc.imaging.conditions import CONDITIONS, ConditionName, Imaging, log_ratios
from gpuloc.imaging.layout import Layout
from gpuloc.imaging.likelihood import Likelihood
from gpuloc.imaging.out_of_core import GridStack, Weigh, open_stack
from gpuloc.imaging.weights import Weighting, is_weighted, weights
from gpuloc.traveltime.coarse import every

Rows = Float32Array | Resident
"""Shape (rows, samples), on the host or on the back end's device."""
StackMaxima = tuple[Float32Array, Int32Array]
"""For each origin time, the image's largest value and its node: -inf and -1 below the floor."""

_SKETCH_NODES = 400
_STENCIL = np.array(list(product((0, -1, 1), repeat=4)), float)


@dataclass(frozen=True, eq=False)
class Search:
    """Stacks rows (rows, samples). Origin times are their columns; past their end lies a gap."""

    backend: Backend
    layout: Layout
    condition: ConditionName = "geometric"
    weighting: Weighting = "equal"
    stride: int = 1
    """The whole stack is made on every so-manyth node."""
    prune: bool = True
    memory_bytes: int | None = None
    threads: int | None = None
    timer: Callable[[str], AbstractContextManager[object]] = nullcontext
    """Is entered, with a name, round each stage of the work."""
    time_stride: int = 1
    """Stacks are made at every so-manyth origin time, with delays rounded to as many samples."""

    @property
    def imaging(self) -> Imaging:
        return CONDITIONS[self.condition]

    @cached_property
    def times(self) -> TravelTimes:
        return every(self.layout.times, self.stride)

    @property
    def is_large(self) -> bool:
        """Whether a `sketch` costs next to nothing beside the whole stack."""
        return self.times.grid.size > 10 * _SKETCH_NODES

    @cached_property
    def stack(self) -> GridStack:
        with self.timer("delays"):
            return open_stack(
                self.backend,
                self.times,
                self._clock,
                condition=self.imaging.combine,
                groups=self._groups,
                weigh=self.weigh,
                memory_bytes=self.memory_bytes,
                threads=self.threads,
            )

    def likelihood(self, functions: CharacteristicFunctions) -> Likelihood:
        with self.timer("likelihood"):
            return Likelihood.of(self.backend.model, functions, self.layout)

    def rows(self, likelihood: Likelihood) -> Rows:
        """Return what the condition stacks, and leave it on the device if it was made there."""
        if self.imaging.rows is log_ratios:
            return likelihood.stacked.values
        return self.imaging.rows(likelihood)

    def maxima(self, rows: Rows, start: int, floor: Float32Array) -> StackMaxima:
        """Return the maxima above a floor, which has one entry for each origin time."""
        kept = floor[:: self.time_stride]
        rows, stack = self._cut(rows, start, len(kept)), self.stack
        with self.timer("stack"):
            found = stack.maximum(rows, len(kept), floor=kept, prune=self.prune)
        value, node = self._filled(found, len(floor))
        return np.where(value > floor, value, -np.inf), np.where(value > floor, node, -1)

    def sketch(self, rows: Rows, start: int, stop: int) -> Float32Array:
        """Return the maxima over a few hundred nodes, which are a lower bound."""
        count = len(range(start, stop, self.time_stride))
        found = self._sketch.maximum(self._cut(rows, start, count), count)
        return self._filled(found, stop - start)[0]

    def image(self, rows: Rows, start: int, stop: int, box: Box | None = None) -> Float32Array:
        """Return the largest value over a run of origin times, at each node of a box or all."""
        stack = self.stack if box is None else self.backend.stack(self.migration(box))
        count = len(range(start, stop, self.time_stride))
        return stack.image(self._cut(rows, start, count), 0, count)

    def top(self, rows: Float32Array, xyz_m: FloatArray, origin: float) -> FloatArray:
        """Return x, y, depth and origin time of the image's maximum near a point, off the grid."""
        grid, best = self.layout.times.grid, np.r_[xyz_m, origin]
        step, own = np.r_[self.times.grid.spacing_m, self.layout.peak_samples], np.arange(len(rows))
        for _ in range(16):
            trials = best + _STENCIL * step
            points_m = trials[:, :3] = trials[:, :3].clip(grid.low_m, grid.high_m)
            delays = self.layout.delays(points_m)
            trials[:, 3] += delays[0].mean() - delays.mean(axis=1)  # Depth trades against time.
            times = np.clip(trials[:, 3:] + delays, 0, rows.shape[1] - 1.001)
            columns = times.astype(int)
            early, late = rows[own, columns], rows[own, columns + 1]
            terms = early + (late - early) * (times - columns)
            terms *= self.weigh(points_m) if self.weigh else 1
            best, step = trials[self.imaging.value(terms, self._groups).argmax()], 0.75 * step
        return best

    def migration(self, box: Box = WHOLE) -> Migration:
        """Return the delays and weights of a box of nodes, as the whole stack has them."""
        grid = self.times.grid
        samples = self.times.nodes(box) / np.float32(self._clock.period_s)
        return Migration(
            np.rint(samples, out=samples).clip(0).astype(np.int32),
            grid.part(box).shape,
            self.weigh(grid.points(box)) if self.weigh else None,
            self.imaging.combine,
            self._groups,
        )

    def _cut(self, rows: Rows, start: int, count: int) -> Float32Array:
        """Return the columns that some stacked origin times need."""
        step = self.time_stride
        columns = range(start, start + (count + 1) * step + self.layout.reach_samples, step)
        if not isinstance(rows, Resident):
            return padded_run(rows, columns)
        if isinstance(rows.array, np.ndarray):
            return padded_run(rows.array, columns)
        return cast(Float32Array, ResidentRows(rows, columns))

    def _filled(self, stacked: StackMaxima, count: int) -> StackMaxima:
        """Return maxima at every origin time: values are interpolated, and nodes the nearest's."""
        (value, node), step = stacked, self.time_stride
        if step == 1:
            return stacked
        before, passed = np.divmod(np.arange(count), step)
        after = np.minimum(before + (passed > 0), len(value) - 1)
        share = np.where(passed > 0, passed / step, 0.5)  # Never zero, for values may be -inf.
        value = (1 - share) * value[before] + share * value[after]
        return value.astype(np.float32), node[np.where(share > 0.5, after, before)]

    @property
    def _clock(self) -> Clock:
        return Clock(self.layout.clock.period_ns * self.time_stride)

    @cached_property
    def _sketch(self) -> Stack:
        return self.backend.stack(self.migration(thinned(self.times.grid, _SKETCH_NODES)))

    @property
    def _groups(self) -> tuple[int, ...]:
        return self.layout.groups if self.imaging.combine == "product" else ()

    @property
    def weigh(self) -> Weigh | None:
        """Gives the weights at some points, unless all are one."""
        layout, weighting = self.layout, self.weighting
        return partial(weights, layout, weighting) if is_weighted(layout, weighting) else None
