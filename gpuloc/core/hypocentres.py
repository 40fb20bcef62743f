"""Maxima of the likelihood of peaks."""

from dataclasses import dataclass, fields

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Hypocentres:
    """Solutions along a first axis. Times are columns of the likelihood."""

    xyz_m: FloatArray
    origin: FloatArray
    delays: FloatArray
    """Travel times in samples: shape (events, rows), as are the next three."""
    residuals: FloatArray
    """Of each row's likeliest peak, in samples."""
    association: FloatArray
    """The probability that this peak is the arrival."""
    precision: FloatArray
    """The row's weight in the solution, in samples⁻²."""
    covariance: FloatArray
    """Of x, y, depth (m) and origin time (s): shape (events, 4, 4)."""
    log_bayes: FloatArray
    """The log of the likelihood ratio, averaged over the grid and integrated over seconds."""
    model_error: FloatArray

    def __len__(self) -> int:
        return len(self.origin)

    def __getitem__(self, index: int | IntArray | BoolArray | list[int] | None) -> "Hypocentres":
        return Hypocentres(*(getattr(self, field.name)[index] for field in fields(self)))

    @classmethod
    def joined(cls, parts: "list[Hypocentres]") -> "Hypocentres":
        names = (field.name for field in fields(cls))
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    @property
    def arrivals(self) -> FloatArray:
        """The predicted times."""
        return self.origin[..., None] + self.delays

    @property
    def is_associated(self) -> BoolArray:
        """Whether a row's peak is more likely than not the arrival."""
        return self.association > 0.5

    @property
    def observed(self) -> FloatArray:
        """The times of the peaks that are the arrivals, and the predicted ones where none is."""
        return self.arrivals + self.residuals * self.is_associated
