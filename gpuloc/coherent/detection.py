"""From the peaks of the stack to events: each is fitted, and tested against what else it could be.

A peak is an event if it is
- significant: its score is above the threshold, in units of its own beam's noise;
- coherent: the tensor explains a fair share of the energy that comes with it. A side lobe, a
  glitch and a source at the surface line up at only some of the stations;
- sudden: it rises from its own beam, as a coda or a steady source does not;
- new: it does not need the arrivals of an event that was found before it, nor their echoes in the
  whitening filters.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpuloc.coherent.array import Array
from gpuloc.coherent.constants import COHERENT
from gpuloc.coherent.fit import Fit, fit_source
from gpuloc.coherent.traces import Traces
from gpuloc.core.arrays import BoolArray, Float32Array, FloatArray

_NULL_STEP = 3
"""Samples between the origin times that measure a beam's noise. Nearer ones tell little more."""
_NULL_CUT, _NULL_KEPT = 3.0, 0.9733
"""Deviations beyond which a beam is not noise, and the variance that a Gaussian has within them."""


@dataclass(frozen=True, eq=False)
class Detection:
    fit: Fit
    score: float
    """The fit's, over the variance of its beam in the noise."""
    coherence: float
    """The share of the energy that comes with the arrivals which the tensor explains."""
    is_event: bool


@dataclass(frozen=True, eq=False)
class Detector:
    """Judges the peaks of the stack of one block of traces."""

    array: Array
    traces: Traces
    period_s: float
    threshold: float
    ringing: Callable[[FloatArray], FloatArray]
    """Gives what an arrival that peaks at one leaves in each row, at some lags in seconds."""

    @cached_property
    def balanced(self) -> Float32Array:
        """What is stacked."""
        return self.traces.balanced(self.traces.clock.samples(2 * self.period_s))

    def detect(self, scores: Float32Array, points_m: FloatArray, first: int) -> list[Detection]:
        """Return the events among the stack's maxima, which begin at column ``first``."""
        events: list[Detection] = []
        for peak in self.peaks(scores, COHERENT.proposal_share * self.threshold):
            origin_s = (first + peak) * self.traces.clock.period_s
            usable = self._unclaimed(points_m[peak], origin_s, events)
            if usable.mean() < 0.5:
                continue
            fit = fit_source(
                self.array, self.traces, self.period_s, points_m[peak], origin_s, usable
            )
            is_new = self._unclaimed(fit.xyz_m, fit.origin_s, events).mean() >= 0.5
            if is_new and fit.score >= self.threshold and (judged := self.judge(fit)).is_event:
                echo = self._echo(fit, events)
                if echo < COHERENT.most_echo and (1 - echo) ** 2 * judged.score >= self.threshold:
                    events.append(judged)
        return events

    def peaks(self, scores: Float32Array, level: float) -> list[int]:
        """Return where scores are over a level, and the greatest within a period; highest first."""
        reach = self.traces.clock.samples(self.period_s)
        nearby = sliding_window_view(np.pad(scores, reach), 2 * reach + 1).max(axis=1)
        peaks = np.flatnonzero((scores == nearby) & (scores > level))
        return peaks[np.argsort(-scores[peaks], kind="stable")].tolist()

    def judge(self, fit: Fit) -> Detection:
        share, rise = surroundings(self.traces, fit, self.period_s)
        # The energy of N rows of noise scatters by √(2 N). Twice that is not held against a fit.
        doubt = 2 * np.sqrt(2 * np.count_nonzero(fit.weights))
        is_coherent = fit.score * (1 - share / COHERENT.least_coherence) <= share * doubt
        is_plausible = bool(is_coherent and rise >= COHERENT.least_rise)
        score = fit.score / self._null_variance(fit) if is_plausible else fit.score
        return Detection(fit, score, share, is_plausible and score >= self.threshold)

    def _unclaimed(
        self, xyz_m: FloatArray, origin_s: float, events: Sequence[Detection]
    ) -> BoolArray:
        """Mark the rows whose arrival is clear of the P and the S of some events."""
        arrivals_s = origin_s + self.array.travel_s(xyz_m[None])[0]
        clear, pulse_s = np.ones(len(arrivals_s), bool), COHERENT.pulse_periods * self.period_s
        for known in (event.fit for event in events):
            if abs(known.origin_s - origin_s) < 2 * np.max(arrivals_s - origin_s) + pulse_s:
                other_s = known.origin_s + self.array.other_wave.at(known.xyz_m[None])[0]
                clear &= np.abs(arrivals_s - [known.arrivals_s, other_s]).min(axis=0) > pulse_s
        return clear

    def _echo(self, fit: Fit, events: Sequence[Detection]) -> float:
        """Return the share of a fit's amplitude that is the filters' ringing from some events."""
        reach_s = COHERENT.frame_periods / self.array.band_hz[0] / 2
        rung = np.zeros(len(self.array))
        for known in (event.fit for event in events):
            if abs(known.origin_s - fit.origin_s) < reach_s:
                rung += known.predicted * self.ringing(fit.arrivals_s - known.arrivals_s)
        return max(0.0, float((fit.weights * fit.predicted) @ rung) / fit.score)

    def _null_variance(self, fit: Fit) -> float:
        """Return the variance of a fit's own beam over the whole block, and at least one.

        It is more than one where stations share noise that has this moveout and these signs.
        """
        travel = (fit.arrivals_s - fit.origin_s) * self.traces.clock.rate_hz
        delays, rows = np.rint(travel).astype(int).clip(0), np.arange(len(travel))
        count = self.balanced.shape[1] - int(delays.max())
        windows = sliding_window_view(self.balanced, count, axis=1)[..., ::_NULL_STEP][rows, delays]
        pattern = (fit.weights * fit.predicted).astype(np.float32)
        pattern /= np.linalg.norm(pattern)
        is_whole = self.traces.live.all() and self.traces.sensitivities.all()
        recorded = np.ones(windows.shape[1]) if is_whole else pattern**2 @ (windows != 0)
        is_recorded = recorded > 0.5 * recorded.max()
        energies = (pattern @ windows)[is_recorded] ** 2 / recorded[is_recorded]
        variance = float(np.median(energies)) / 0.455  # The median of χ² with one degree.
        variance = float(energies[energies <= _NULL_CUT**2 * variance].mean()) / _NULL_KEPT
        return max(1.0, variance)


def surroundings(traces: Traces, fit: Fit, period_s: float) -> tuple[float, float]:
    """Return a fit's coherence, and the ratio of its score to its beam's energy just before.

    A filter also rings ahead of a loud event. So if the beam is stronger just after, that counts.
    """
    if not fit.score:
        return 0.0, 0.0
    reach, own = (
        traces.clock.samples(n * period_s)
        for n in (COHERENT.surroundings_periods, COHERENT.pulse_periods)
    )
    gather = traces.gather(fit.arrivals_s, reach).astype(float)
    before = np.mean(
        gather[:, : reach - traces.clock.samples(COHERENT.window_periods * period_s)] ** 2, 1
    )
    usual = np.minimum(fit.weights * before, 1)
    unexplained = np.sum(fit.weights * (fit.observed - fit.predicted) ** 2 - usual)
    coherence = fit.score / (fit.score + max(0.0, float(unexplained)))

    energy = np.square((fit.weights * fit.predicted) @ gather) / fit.score
    earlier, later = energy[: reach - own], energy[reach + own :]
    background = later.mean() if later.max() > fit.score else earlier.mean()
    return coherence, fit.score / max(float(background), 1e-30)
