"""The travel times of trials, where their states are: kernels/cuda/times.cu."""

from dataclasses import dataclass
from typing import Protocol
from weakref import WeakKeyDictionary

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.device import Device, DeviceArray
from gpuloc.core.radial import RadialTable
from gpuloc.core.times import TravelTimes


class Lookup(Protocol):
    """Takes states (n, k) that begin with a point."""

    def __call__(self, states: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        """Return seconds (n, rows) and gradients (n, rows, 3)."""

    def times_s(self, states: DeviceArray) -> DeviceArray: ...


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
        gradients = self._device.empty((len(states), self._n_rows, 3), float)
        return self.times_s(states, gradients), gradients

    def times_s(self, states: DeviceArray, gradients: DeviceArray | None = None) -> DeviceArray:
        device, (count, stride), n_rows = self._device, states.shape, self._n_rows
        warps, times_s = device.warps(count, 4 * n_rows), device.empty((count, n_rows), float)
        given = states, stride, count, n_rows, *self._arguments
        device.run("times.radial_times", warps, *given, times_s, gradients)
        return times_s


@dataclass(frozen=True, eq=False)
class HostTimes:
    """A `Lookup` for any other travel times. The points come down, and their times go up."""

    device: Device
    times: TravelTimes

    def __call__(self, states: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        points_m, upload = points_of(self.device, states), self.device.upload
        times_s, gradients = self.times.at(points_m), self.times.gradient(points_m)
        return upload(np.asarray(times_s, float)), upload(np.asarray(gradients, float))

    def times_s(self, states: DeviceArray) -> DeviceArray:
        return self.device.upload(np.asarray(self.times.at(points_of(self.device, states)), float))


def points_of(device: Device, states: DeviceArray) -> FloatArray:
    return np.ascontiguousarray(device.download(states)[:, :3])
