"""Differences of travel time between pairs of events."""

from dataclasses import dataclass, fields

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Delays:
    """One row for each pair of events and phase. Events and phases are numbered by the caller."""

    first: IntArray
    second: IntArray
    station_phase: IntArray
    delay_s: FloatArray
    """The first event's travel time less the second's, each from its catalogue origin time."""
    weight: FloatArray

    def __len__(self) -> int:
        return len(self.delay_s)

    def __getitem__(self, rows: BoolArray | IntArray) -> "Delays":
        return Delays(**{field.name: getattr(self, field.name)[rows] for field in fields(self)})

    @classmethod
    def join(cls, parts: "list[Delays]") -> "Delays":
        """Return the rows of all parts; no parts give no rows."""
        index, value = np.empty(0, np.int32), np.empty(0)
        parts = [cls(index, index, index, value, value), *parts]
        names = (field.name for field in fields(cls))
        return cls(**{name: np.concatenate([getattr(p, name) for p in parts]) for name in names})
