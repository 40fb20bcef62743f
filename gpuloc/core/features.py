"""What records become before they are stacked."""

from dataclasses import dataclass
from functools import cached_property

from gpuloc.core.arrays import BoolArray, Float32Array
from gpuloc.core.device import Array, Resident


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

    @property
    def arrays(self) -> tuple[Array, Array]:
        """The values and where they are live, wherever those are."""
        return self.values, self.live


class ResidentFunctions(CharacteristicFunctions):
    """Those that a device has made. Their values stay on it until they are read."""

    _values: Resident
    _live: Resident

    def __init__(self, start: int, values: Resident, live: Resident) -> None:
        vars(self).update(start=start, live=live.host.view(bool), _values=values, _live=live)

    @cached_property
    def values(self) -> Float32Array:
        return self._values.host

    @property
    def arrays(self) -> tuple[Array, Array]:
        return self._values, self._live
