"""The band in which events are found best.

A sample of the waveforms is searched for its clearest events. The band that gives those the
highest Bayes factor wins, so a burst counts only if it moves across the network as an event does.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from gpuloc.backends.host import host_backend
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.records import Archive
from gpuloc.core.time import NS_PER_S, to_ns
from gpuloc.imaging.assessment import origin_ns
from gpuloc.imaging.detection import Detector
from gpuloc.imaging.layout import Layout
from gpuloc.imaging.likelihood import Likelihood
from gpuloc.imaging.search import Search
from gpuloc.signal.features import CfMaker
from gpuloc.signal.filters import Band

Span = tuple[int, int]

_WINDOWS, _WINDOW_TRAVEL_TIMES, _EVENTS = 32, 20, 6


def best_band(
    bands: Sequence[Band],
    prepare: Callable[[Band], tuple[CfMaker, Layout]],
    archive: Archive,
    spans_ns: Sequence[Span],
    travel_s: float,
) -> Band:
    """Return the band whose events are clearest, or the first if no band shows an event."""
    trial = cache(lambda band: _Trial.of(*prepare(band), archive))
    windows = list(_spread_windows(spans_ns, to_ns(_WINDOW_TRAVEL_TIMES * travel_s)))
    found: list[tuple[float, int]] = []
    for band in bands[:3]:
        for window in windows[: _WINDOWS if band == bands[0] else _WINDOWS // 4]:
            if len(found) < _EVENTS:
                found = sorted(found + trial(band).events(*window))
        if found:
            break
    else:
        return bands[0]
    # Loud events are clear in any band, so fainter ones are tried too.
    times_ns = [time_ns for _, time_ns in found[:: -math.ceil(len(found) / _EVENTS)]]
    half_ns = to_ns(travel_s / 8)

    def clarity(band: Band) -> float:
        log_odds = [trial(band).log_odds(ns - half_ns, ns + half_ns) for ns in times_ns]
        return float(np.log1p(np.maximum(log_odds, 0)).mean()) - CONSTANTS.band_gain * (
            band != bands[0]
        )

    return max(bands, key=clarity)


@dataclass(frozen=True)
class _Trial:
    cf_maker: CfMaker
    detector: Detector
    archive: Archive

    @classmethod
    def of(cls, cf_maker: CfMaker, layout: Layout, archive: Archive) -> "_Trial":
        return cls(
            cf_maker, Detector(Search(host_backend(), layout, stride=layout.stride)), archive
        )

    def events(self, start_ns: int, end_ns: int) -> list[tuple[float, int]]:
        """Return the log Bayes factor and origin time of some clear events in a span."""
        run = self._run(start_ns, end_ns)
        chance = CONSTANTS.chance_rate * 3600 / run[0].recorded_s  # Even odds for the whole span.
        found = replace(self.detector, false_alarms_per_hour=chance).detect(*run, most=1).events
        return [(float(event.hypocentre.log_bayes), origin_ns(event)) for event in found]

    def log_odds(self, start_ns: int, end_ns: int) -> float:
        """Return the log odds that a span of origin times holds an event."""
        event = self.detector.strongest(*self._run(start_ns, end_ns))
        return float(event.hypocentre.log_bayes) - math.log((end_ns - start_ns) / NS_PER_S)

    def _run(self, start_ns: int, end_ns: int) -> tuple[Likelihood, int, int]:
        layout = self.detector.search.layout
        clock, lead = layout.clock, layout.reach_samples
        start, stop = clock.sample(start_ns) - lead, clock.sample(end_ns) + 2 * lead
        segments = self.archive.read(*self.cf_maker.window_ns(start, stop), self.cf_maker.channels)
        likelihood = Likelihood.of(self.cf_maker.from_segments(segments, start, stop), layout)
        return likelihood, lead, stop - start - 2 * lead + 1


def _spread_windows(spans_ns: Sequence[Span], length_ns: int) -> Iterator[Span]:
    """Yield runs of origin times, of which any first few are evenly spread."""
    counts = np.cumsum([-((start - end) // length_ns) for start, end in spans_ns])
    golden = (0.5 + np.arange(_WINDOWS) * (math.sqrt(5) - 1) / 2) % 1
    for number in dict.fromkeys((golden * counts[-1]).astype(int).tolist()):
        start, end = spans_ns[span := int(np.searchsorted(counts, number, side="right"))]
        last = end - int(counts[span] - number - 1) * length_ns
        yield max(start - length_ns // _WINDOW_TRAVEL_TIMES, last - length_ns), last
