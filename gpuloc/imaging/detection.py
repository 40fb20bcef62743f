"""Events from evidence, strongest first, each taken out before the next is sought.

Taking an event's arrivals out removes its rings, its P stacked as S and its coda with it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import Float32Array
from gpuloc.imaging.assessment import Finding, assess
from gpuloc.imaging.evidence import Evidence
from gpuloc.imaging.hypocentre import Hypocentre, refine
from gpuloc.imaging.maxima import Maxima
from gpuloc.imaging.search import Search, StackMaxima

Thresholds = Callable[[int], Float32Array]
"""Gives the threshold for the evidence as it now is, once so many events have been found."""

_STEPS_DOWN = 5
_LEAST_STEP = 0.02


@dataclass(frozen=True, eq=False)
class Detector:
    """Finds events. Each is still in the evidence when it is yielded, and gone after."""

    search: Search
    """Sums the evidence, which is what thresholds are for."""
    focuser: Search
    """Places events. It may be the same search."""
    min_stations: int

    def step_down(
        self, evidence: Evidence, maxima: Maxima, threshold: Float32Array, thresholds: Thresholds
    ) -> Iterator[Finding]:
        """Yield the events above a threshold that falls as they are taken out.

        In a swarm, other events' arrivals are the main source of false peaks. Those that are
        explained no longer are, so weaker events become significant. ``threshold`` is lowered in
        place.
        """
        found = 0
        for steps_left in reversed(range(_STEPS_DOWN)):
            before = found
            for finding in self.above(evidence, maxima, threshold):
                found += 1
                yield finding
            if found == before or not steps_left:
                return
            lower = np.where(
                np.isfinite(threshold), np.minimum(threshold, thresholds(found)), np.inf
            )
            if not np.any(lower < (1 - _LEAST_STEP) * threshold):
                return
            threshold[:] = lower

    def above(
        self, evidence: Evidence, maxima: Maxima, threshold: Float32Array
    ) -> Iterator[Finding]:
        """Yield every event above a threshold.

        Each round takes the peaks that top all others with which they could share arrivals.
        """
        from scipy.ndimage import maximum_filter1d

        width, overlap = evidence.layout.width, evidence.layout.overlap
        while ((trace := maxima.above(threshold))[1] >= 0).any():
            value, taken = trace[0], -math.inf
            tops = np.isfinite(value) & (value == maximum_filter1d(value, 2 * overlap + 1))
            for peak in np.flatnonzero(tops).tolist():
                is_stale = maxima.now(np.array([peak]))[0] < 0.9 * value[peak]
                if peak - taken <= overlap or (is_stale and taken >= 0):
                    continue
                taken = peak
                finding = self._examine(evidence, trace, peak)
                if self._is_event(finding):
                    yield finding
                evidence.take_out(finding.focus.arrivals, finding.focus.tolerance)
                if is_stale or maxima.now(np.array([peak]))[0] > 0.9 * value[peak]:
                    maxima.give_up(peak - width, peak + width + 1)

    def strongest(
        self, evidence: Evidence, window: tuple[int, int], thresholds: Thresholds
    ) -> Iterator[Finding]:
        """Yield the best event in a window of origin times, then others while significant."""
        start, threshold = window[0], None
        while True:
            trace = self.focuser.highest(evidence, *window)
            peak = int(trace[0].argmax())
            xyz_m = evidence.layout.times.grid.positions(trace[1][peak])
            finding = assess(evidence, refine(evidence, xyz_m, start + peak), trace, peak, start)
            if threshold is not None:
                total = self.search.at(evidence, np.array([start + peak]), trace[1][[peak]])[0]
                if total <= threshold[start + peak] or not self._is_event(finding):
                    return
            yield finding
            evidence.take_out(finding.focus.arrivals, finding.focus.tolerance)
            threshold = thresholds(0)

    def _examine(self, evidence: Evidence, trace: StackMaxima, peak: int) -> Finding:
        layout, positions = evidence.layout, evidence.layout.times.grid.positions
        top = Hypocentre.at(layout, positions(trace[1][peak]), peak)
        if self.focuser is not self.search:
            start = max(0, peak - layout.slack)
            value, nodes = self.focuser.highest(evidence, start, peak + layout.slack + 1)
            best = Hypocentre.at(
                layout, positions(nodes[value.argmax()]), start + int(value.argmax())
            )
            # With other arrivals it is another event, whose turn will come.
            top = (
                best if np.median(np.abs(best.arrivals - top.arrivals)) <= 2 * layout.width else top
            )
        focus = refine(evidence, top.xyz_m, round(top.origin))
        return assess(evidence, focus, trace, peak)

    def _is_event(self, finding: Finding) -> bool:
        return finding.stations_hearing >= self.min_stations and not finding.is_spurious
