"""The travel times of trials, where their states are: kernels/cuda/times.cu."""

from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.device import Device, DeviceArray
from gpuloc.core.radial import RadialTable
from gpuloc.core.times import TravelTimes

Lookup = Callable[[DeviceArray], tuple[DeviceArray, DeviceArray]]
"""From states (n, k) that begin with a point: seconds (n, rows) and gradients (n, rows, 3)."""

_uploaded: WeakKeyDictionary[TravelTimes, dict[Device, Lookup]] = WeakKeyDictionary()


def lookup(device: Device, times: TravelTimes) -> Lookup:
    """Return a look-up on the device if the times have a table for it, and else on the host."""
    by_device = _uploaded.setdefault(times, {})
    if device not in by_device and (table := getattr(times, "point_table", None)):
        by_device[device] = DeviceTimes(device, *table)
    return by_device.get(device) or HostTimes(device, times)


class DeviceTimes:
    """A `Lookup` whose tables go up once."""

    def __init__(self, device: Device, table: RadialTable, added_s: FloatArray | None) -> None:
        self._device, self._n_rows = device, len(table.stations_m)
        self._arguments = (
            *map(device.upload, (table.stations_m, table.detours_m, table.shares)),
            device.upload(table.first_rows),
            device.upload(table.slowness_s_m) if table.slowness_s_m.size else None,
            *(table.slowness_s_m.shape[1], float(table.range_step_m), table.n_ranges),
            *(float(table.top_m), float(table.depth_step_m)),
            None if added_s is None else device.upload(np.asarray(added_s, float)),
        )

    def __call__(self, states: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        device, (count, stride), n_rows = self._device, states.shape, self._n_rows
        found = device.empty((count, n_rows), float), device.empty((count, n_rows, 3), float)
        teams = device.teams(count, 4 * n_rows)
        device.run(
            "times.radial_times", teams, states, stride, count, n_rows, *self._arguments, *found
        )
        return found


@dataclass(frozen=True, eq=False)
class HostTimes:
    """A `Lookup` for any other travel times. The points come down, and their times go up."""

    device: Device
    times: TravelTimes

    def __call__(self, states: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        points_m, upload = points_of(self.device, states), self.device.upload
        times_s, gradients = self.times.at(points_m), self.times.gradient(points_m)
        return upload(np.asarray(times_s, float)), upload(np.asarray(gradients, float))


def points_of(device: Device, states: DeviceArray) -> FloatArray:
    return np.ascontiguousarray(device.download(states)[:, :3])
