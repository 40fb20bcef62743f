"""Maxima of the likelihood of peaks."""

from dataclasses import dataclass

from gpuloc.core.arrays import BoolArray, FloatArray
from gpuloc.core.columns import Columns


@dataclass(frozen=True, eq=False)
class Hypocentres(Columns):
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
