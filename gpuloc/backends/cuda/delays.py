"""Where the delays of a slab come from: the host's array, or travel-time tables on the device."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpuloc.backends.cuda.gpu import THREADS, DeviceArray, Gpu, Work
from gpuloc.backends.cuda.layout import Shape
from gpuloc.core.arrays import Float32Array, Int32Array
from gpuloc.core.radial import RadialNodes
from gpuloc.core.stack import Condition, Migration

OVERFLOWED = 2**31 - 1
"""The delay of a time that is not finite, or too long."""

DelayMaker = Callable[[Gpu, Work, slice], DeviceArray]
"""Queues the delays of a run of nodes: (nodes, channels), in uint16 or int32."""


@dataclass(frozen=True)
class DeviceMigration:
    """A checked `Migration` whose delays need not exist on the host."""

    delays: DelayMaker
    shape: Shape
    n_channels: int
    reach: int
    """The largest delay."""
    weights: Float32Array | None
    condition: Condition
    groups: tuple[int, ...]

    @classmethod
    def of(cls, checked: Migration, reach: int) -> "DeviceMigration":
        n_nodes, n_channels = checked.delays.shape
        return cls(
            lambda gpu, work, run: work.upload(checked.delays[run]),
            *(checked.shape or (1, 1, n_nodes), n_channels, reach),
            *(checked.weights, checked.condition, checked.groups),
        )


class RadialDelays:
    """A `DelayMaker` that uploads small tables once, and makes the delays from them."""

    def __init__(self, nodes: RadialNodes, added_s: Float32Array, period_s: float) -> None:
        self._nodes, self._period_s, table = nodes, np.float32(period_s), nodes.table
        self._phases = np.c_[table.stations_m[:, :2], table.shares.T, table.first_rows.T, added_s]
        self._uploaded: dict[Gpu, tuple[object, ...]] = {}

    def __call__(self, gpu: Gpu, work: Work, run: slice) -> DeviceArray:
        delays = work.empty((run.stop - run.start, len(self._phases)), np.int32)
        self._launch(gpu, work, run, delays, None)
        return delays

    def limits(self, gpu: Gpu, n_nodes: int) -> Int32Array:
        """Return the least and the greatest delay of each station-phase: shape (2, phases)."""
        with gpu.work() as work:
            limits = work.upload(
                np.array([[OVERFLOWED], [0]], np.int32).repeat(len(self._phases), 1)
            )
            self._launch(gpu, work, slice(0, n_nodes), None, limits)
        return work.download(limits)

    def _launch(self, gpu: Gpu, work: Work, run: slice, *results: DeviceArray) -> None:
        if gpu not in self._uploaded:
            table, (x_m, y_m, depths_m) = self._nodes.table, self._nodes.axes_m
            self._uploaded[gpu] = (
                *(
                    *work.upload_together(x_m.astype(float), y_m.astype(float)),
                    len(y_m),
                    len(depths_m),
                ),
                *(work.upload(self._nodes.down2()), work.upload(self._phases), len(self._phases)),
                work.upload(table.slowness_s_m) if len(table.slowness_s_m) else None,
                *(table.n_ranges, float(table.range_step_m), self._period_s),
            )
        n_nodes = run.stop - run.start
        blocks = gpu.blocks(n_nodes * len(self._phases), THREADS)
        arguments = *self._uploaded[gpu], run.start, n_nodes, *results
        work.launch(gpu.kernel("delays", "radial_delays"), blocks, THREADS, *arguments)
