"""Raw samples to band-passed waveforms on one clock, as the host's back ends see it."""

from dataclasses import dataclass

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.block import Block

GLITCH_RATIO, GLITCH_JUMPS, GLITCH_REACH = 8.0, 3, 8
"""A glitch is a jump between samples that is so many times the median jump, and all but so many of
the jumps within so many samples."""
GLITCH_MEDIAN_JUMPS = 2000
"""The median is of about so many, evenly spread."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Resampling:
    """Each segment loses its glitches, is filtered, and is read off a cubic spline.

    Column ``k`` of the output is read at ``offset + step * k``, in the segment's samples. The
    filter starts as if the first sample had always been there. The spline's ends are mirrored.
    """

    block: Block
    sections: FloatArray
    """Shape (segments, 3, 6): a band-pass, as `gpuloc.core.powers.PowerRuns` has them."""
    offset: FloatArray
    step: FloatArray
    row: IntArray
    start: IntArray
    stop: IntArray
    """The half-open run of columns that each segment fills."""
    shape: tuple[int, int]
    """Of the output, which is float32, and NaN where no segment fills it."""

    def __post_init__(self) -> None:
        block, (n_rows, n_columns) = self.block, self.shape
        fits = (block.first >= 0) & (block.length > 1) & (self.row >= 0) & (self.row < n_rows)
        fits &= (block.first + block.length <= len(block.samples)) & (self.stop <= n_columns)
        fits &= (self.start >= 0) & (self.offset + self.step * self.start >= 0) & (self.step > 0)
        fits &= self.offset + self.step * (self.stop - 1) < block.length
        if not fits.all() or self.sections.shape != (len(block), 3, 6):
            raise ValueError("a segment does not fit its samples or the output")
