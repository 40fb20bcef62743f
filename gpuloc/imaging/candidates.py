"""The arrivals that an event may have: its peaks, and its onsets where those are clear."""

from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.hypocentres import Hypocentres
from gpuloc.core.model import NEAR_PEAKS
from gpuloc.core.peaks import at_times
from gpuloc.imaging.layout import Layout
from gpuloc.imaging.likelihood import Likelihood


@dataclass(frozen=True, eq=False)
class Candidates:
    """Arrays have the shape (candidates, rows), and are in samples of the likelihood."""

    times: FloatArray
    errors: FloatArray
    periods: FloatArray
    """How seldom each is matched by chance."""

    @classmethod
    def of(cls, likelihood: Likelihood, hypocentre: Hypocentres) -> "Candidates":
        """Return the peaks round each predicted arrival."""
        peaks = likelihood.peaks
        near = peaks.near(hypocentre.arrivals, NEAR_PEAKS).T.copy()
        return cls(*(each.take(near) for each in (peaks.times, peaks.errors, likelihood.periods)))

    def with_onsets(
        self, times: FloatArray, errors: FloatArray, snr: FloatArray, layout: Layout
    ) -> "Candidates":
        """Return them with an onset for each row, which counts where it is clear.

        It times the rarest peak near it, with the weight 1 / σ² against the peak's. The usual lag
        behind such onsets is first taken off all the peaks of their wave.
        """
        leads = times - self.times
        apart = np.abs(leads) / layout.short_samples
        nearby = self.periods * (apart <= CONSTANTS.onset_windows) / (1 + apart**2)
        is_timed = (nearby == nearby.max(axis=0)) & (nearby > 0) & (snr >= CONSTANTS.clear_snr)
        of_p, of_s = (_usual(leads[is_timed & wave]) for wave in (~layout.is_s, layout.is_s))
        peak_times = self.times + np.where(layout.is_s, of_s, of_p)
        peak_weights, onset_weights = self.errors**-2.0, is_timed * errors**-2.0
        total = peak_weights + onset_weights
        moved = peak_times + (times - peak_times) * onset_weights / total
        return Candidates(moved, total**-0.5, self.periods)


def _usual(leads: FloatArray) -> float:
    """Return the median, drawn towards zero if there are few."""
    count = len(leads)
    return float(np.median(leads)) * count / (count + CONSTANTS.few_onsets) if count else 0.0


def is_explained(likelihood: Likelihood, times: FloatArray) -> BoolArray:
    """Tell which of some onsets, one for each row, belong to an event that has been subtracted.

    Those are in its coda, and their nearest peak is not one that it has left, or is far off.
    """
    peaks = likelihood.peaks
    near = peaks.near(times, 2)
    apart = np.abs(peaks.times.take(near) - times[:, None])
    is_left = peaks.unexplained.take(near) & (apart <= likelihood.layout.short_samples)
    is_nearest_left = np.take_along_axis(is_left, apart.argmin(axis=1)[:, None], axis=1)[:, 0]
    return (at_times(peaks.in_coda, times) > 0) & ~is_nearest_left
