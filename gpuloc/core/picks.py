"""An event's picks as columns, since a dense array gives thousands."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.event import Pick


@dataclass(frozen=True, eq=False)
class Picks(Sequence[Pick]):
    """An array for each field of `Pick`. Names are arrays of objects, and None is NaN."""

    station: NDArray[Any]
    phase: NDArray[Any]
    time_ns: IntArray
    uncertainty_s: FloatArray
    weight: FloatArray
    snr: FloatArray
    channel: NDArray[Any]
    residual_s: FloatArray
    polarity: IntArray

    @classmethod
    def of(cls, picks: Sequence[Pick]) -> "Picks":
        if isinstance(picks, Picks):
            return picks
        kinds = object, object, np.int64, float, float, float, object, float, np.int64
        columns = ([getattr(pick, name) for pick in picks] for name in _NAMES)
        return cls(*map(np.array, columns, kinds))

    def take(self, rows: Any) -> "Picks":
        """Return the picks that a mask, a slice or some numbers choose."""
        return Picks(*(getattr(self, name)[rows] for name in _NAMES))

    def __len__(self) -> int:
        return len(self.time_ns)

    def __iter__(self) -> Iterator[Pick]:
        for row in zip(*(getattr(self, name).tolist() for name in _NAMES), strict=True):
            values: list[Any] = [value if value == value else None for value in row]
            yield Pick(**dict(zip(_NAMES, values, strict=True)))

    @overload
    def __getitem__(self, index: int) -> Pick: ...

    @overload
    def __getitem__(self, index: slice) -> "Picks": ...

    def __getitem__(self, index: int | slice) -> "Pick | Picks":
        return self.take(index) if isinstance(index, slice) else next(iter(self.take([index])))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Picks | tuple) and tuple(self) == tuple(other)

    def __hash__(self) -> int:
        return hash(tuple(self))


_NAMES = tuple(field.name for field in fields(Pick))
