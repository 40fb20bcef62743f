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
from gpuloc.core.arrays import FloatArray
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.records import Archive, Segment
from gpuloc.core.time import NS_PER_S, Clock, to_ns
from gpuloc.imaging.assessment import origin_ns
from gpuloc.imaging.detection import Detector
from gpuloc.imaging.layout import Layout
from gpuloc.imaging.likelihood import Likelihood
from gpuloc.imaging.search import Search
from gpuloc.signal.features import CfMaker
from gpuloc.signal.filters import Band

Span = tuple[int, int]

_WINDOWS, _WINDOW_TRAVEL_TIMES, _EVENTS = 32, 20, 6
_CLEAR = math.log(50)


def best_band(
    bands: Sequence[Band],
    prepare: Callable[[Band], tuple[CfMaker, Layout]],
    archive: Archive,
    spans_ns: Sequence[Span],
    travel_s: float,
) -> Band:
    """Return the band whose events are clearest, or the first if no band shows an event."""
    detectors: dict[tuple[Clock, int], Detector] = {}

    @cache
    def trial(band: Band) -> _Trial:
        cf_maker, layout = prepare(band)
        detector = Detector(Search(host_backend(), layout, stride=layout.stride))
        # Bands with one short window have one layout, and so share their delays.
        return _Trial(
            cf_maker, detectors.setdefault((layout.clock, layout.short_samples), detector)
        )

    def read(trials: Sequence[_Trial], span: Span) -> list[Segment]:
        starts, ends = zip(*(each.window_ns(span) for each in trials), strict=True)
        return archive.read(min(starts), max(ends), trials[0].cf_maker.channels)

    windows = list(_spread_windows(spans_ns, to_ns(_WINDOW_TRAVEL_TIMES * travel_s)))
    found: list[tuple[float, int]] = []
    for band in bands[:3]:
        for window in windows[: _WINDOWS if band == bands[0] else _WINDOWS // 4]:
            if len(found) < _EVENTS:
                found = sorted(found + trial(band).events(read([trial(band)], window), window))
        if found:
            break
    else:
        return bands[0]
    # Loud events are clear in any band, so fainter ones are tried too.
    times_ns = [time_ns for _, time_ns in found[:: -math.ceil(len(found) / _EVENTS)]]
    half_ns, trials = to_ns(travel_s / 8), [trial(band) for band in bands]

    def log_odds(time_ns: int) -> list[float]:
        segments = read(trials, span := (time_ns - half_ns, time_ns + half_ns))
        return [each.log_odds(segments, span) for each in trials]

    return bands[clearest(np.array([log_odds(time_ns) for time_ns in times_ns]))]


def clearest(log_odds: FloatArray) -> int:
    """Return the number of the best band, given the log odds (events, bands) of some events.

    An event that only one band shows may be chance, and would vote for the band that found it.
    """
    is_confirmed = np.sum(log_odds > _CLEAR, axis=1) >= 2
    clarity = np.log1p(log_odds[is_confirmed if is_confirmed.any() else ...].clip(0)).mean(axis=0)
    clarity[1:] -= CONSTANTS.band_gain
    return int(clarity.argmax())


@dataclass(frozen=True)
class _Trial:
    cf_maker: CfMaker
    detector: Detector

    def window_ns(self, span: Span) -> Span:
        """Return the time of the waveforms that a span of origin times needs."""
        return self.cf_maker.window_ns(*self._samples(span))

    def events(self, segments: Sequence[Segment], span: Span) -> list[tuple[float, int]]:
        """Return the log Bayes factor and origin time of some clear events in a span."""
        run = self._run(segments, span)
        chance = CONSTANTS.chance_rate * 3600 / run[0].recorded_s  # Even odds for the whole span.
        found = replace(self.detector, false_alarms_per_hour=chance).detect(*run, most=1).events
        return [(float(event.hypocentre.log_bayes), origin_ns(event)) for event in found]

    def log_odds(self, segments: Sequence[Segment], span: Span) -> float:
        """Return the log odds that a span of origin times holds an event."""
        event = self.detector.strongest(*self._run(segments, span))
        return float(event.hypocentre.log_bayes) - math.log((span[1] - span[0]) / NS_PER_S)

    def _samples(self, span: Span) -> tuple[int, int]:
        layout = self.detector.search.layout
        clock, lead = layout.clock, layout.reach_samples
        return clock.sample(span[0]) - lead, clock.sample(span[1]) + 2 * lead

    def _run(self, segments: Sequence[Segment], span: Span) -> tuple[Likelihood, int, int]:
        layout, (start, stop) = self.detector.search.layout, self._samples(span)
        lead = layout.reach_samples
        likelihood = self.detector.search.likelihood(
            self.cf_maker.from_segments(segments, start, stop)
        )
        return likelihood, lead, stop - start - 2 * lead + 1


def _spread_windows(spans_ns: Sequence[Span], length_ns: int) -> Iterator[Span]:
    """Yield runs of origin times, of which any first few are evenly spread."""
    counts = np.cumsum([-((start - end) // length_ns) for start, end in spans_ns])
    golden = (0.5 + np.arange(_WINDOWS) * (math.sqrt(5) - 1) / 2) % 1
    for number in dict.fromkeys((golden * counts[-1]).astype(int).tolist()):
        start, end = spans_ns[span := int(np.searchsorted(counts, number, side="right"))]
        last = end - int(counts[span] - number - 1) * length_ns
        yield max(start - length_ns // _WINDOW_TRAVEL_TIMES, last - length_ns), last
