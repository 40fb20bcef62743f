"""What records become before they are stacked."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuloc.core.arrays import BoolArray, Float32Array
from gpuloc.core.device import Device, DeviceArray, Resident


@dataclass(frozen=True, eq=False)
class CharacteristicFunctions:
    """Characteristic functions, a row a station-phase, on a clock.

    A value is the logarithm of a ratio to the background, so it is near zero in noise, and
    exactly zero in a gap.
    """

    start: int
    """The clock's sample at the first column."""
    values: Float32Array
    live: BoolArray
    """Where there were records."""

    @property
    def stop(self) -> int:
        return self.start + self.live.shape[1]

    def cut(self, start: int, stop: int) -> "CharacteristicFunctions":
        """Return a half-open run of samples that lies inside this one."""
        columns = slice(start - self.start, stop - self.start)
        return CharacteristicFunctions(start, self.values[:, columns], self.live[:, columns])

    def on(self, device: Device) -> tuple[DeviceArray, DeviceArray]:
        """Return the values, and as uint8 where they are live."""
        values = np.asarray(self.values, np.float32)
        return device.upload(values), device.upload(self.live.view(np.uint8))


class ResidentFunctions(CharacteristicFunctions):
    """Those that a device has made. Their values stay on it until they are read."""

    _values: Resident
    _live: Resident

    def __init__(self, start: int, values: Resident, live: Resident) -> None:
        vars(self).update(start=start, live=live.host.view(bool), _values=values, _live=live)

    @cached_property
    def values(self) -> Float32Array:
        return self._values.host

    def on(self, device: Device) -> tuple[DeviceArray, DeviceArray]:
        if device is self._values.device:
            return self._values.array, self._live.array
        return super().on(device)
