"""Short stretches of waveform, which a back end filters and reads the amplitudes of."""

from dataclasses import dataclass
from typing import NamedTuple

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.device import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Filtering:
    """Each array but the first two has an entry for each stretch. Lengths are in samples."""

    samples: FloatArray
    """The stretches, end to end."""
    transfers: FloatArray
    """Factors on the lines of spectra, end to end: the real parts of each, then the imaginary."""
    firsts: IntArray
    lengths: IntArray
    octaves: IntArray
    """Each is padded to two to this power."""
    first_factors: IntArray
    """Where its transfer function starts."""
    heads: FloatArray
    """So much of its start is tapered."""
    tails: FloatArray
    levelled: IntArray
    """A trend is taken off that runs from the first sample to the mean of those from here on."""
    windows: IntArray
    """Shape (stretches, 4): where the noise starts, the signal starts and stops, and the last
    half period starts."""

    @property
    def n_stretches(self) -> int:
        return len(self.lengths)


class Filtered(NamedTuple):
    """All is NaN for a stretch with samples that are not numbers, and zero in an empty window."""

    motions: Array
    """End to end, as the samples are."""
    peaks: FloatArray
    """Of the signal's motion."""
    noises: FloatArray
    """The root mean square of the noise's."""
    noise_ranges: FloatArray
    """Of the samples themselves, from trough to peak."""
    signal_ranges: FloatArray
    rising: FloatArray
    """One where the last half period holds the signal's least or greatest sample."""
