"""What records become before they are stacked."""

from dataclasses import dataclass

from gpuloc.core.arrays import BoolArray, Float32Array


@dataclass(frozen=True, eq=False)
class CharacteristicFunctions:
    """Evidence of arrivals, a row a station-phase, on a clock.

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
        return self.start + self.values.shape[1]

    def cut(self, start: int, stop: int) -> "CharacteristicFunctions":
        """Return a half-open run of samples that lies inside this one."""
        columns = slice(start - self.start, stop - self.start)
        return CharacteristicFunctions(start, self.values[:, columns], self.live[:, columns])
