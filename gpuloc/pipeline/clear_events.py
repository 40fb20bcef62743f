"""The clearest events in a sample of the waveforms, which is the same wherever a scan starts."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuloc.backends.host import host_backend
from gpuloc.core.archive import Archive
from gpuloc.core.arrays import FloatArray
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.time import to_ns
from gpuloc.imaging.assessment import origin_ns
from gpuloc.imaging.detection import Detector
from gpuloc.imaging.layout import Layout
from gpuloc.imaging.search import Search
from gpuloc.signal.features import CfMaker

Span = tuple[int, int]

_WINDOW_TRAVEL_TIMES = 20


class ClearEvent(NamedTuple):
    log_bayes: float
    time_ns: int
    xyz_m: FloatArray


def clear_events(
    cf_maker: CfMaker, layout: Layout, archive: Archive, windows: Iterable[Span]
) -> list[ClearEvent]:
    """Search some windows until there are enough events.

    A burst counts only if it moves across the network as an event does.
    """
    detector = Detector(Search(host_backend(), layout, stride=layout.stride))
    clear, lead = list[ClearEvent](), layout.reach_samples
    for first_ns, last_ns in windows:
        start, stop = layout.clock.sample(first_ns) - lead, layout.clock.sample(last_ns) + 2 * lead
        segments = archive.read(*cf_maker.window_ns(start, stop), cf_maker.channels)
        likelihood = detector.search.likelihood(cf_maker.from_segments(segments, start, stop))
        per_hour = CONSTANTS.clear_chance * 3600 / likelihood.recorded_s
        strict = replace(detector, false_alarms_per_hour=per_hour)
        for event in strict.detect(likelihood, lead, stop - start - 2 * lead + 1, most=1).events:
            hypocentre = event.hypocentre
            clear.append(
                ClearEvent(float(hypocentre.log_bayes), origin_ns(event), hypocentre.xyz_m)
            )
        if len(clear) >= CONSTANTS.clear_events:
            break
    clear = sorted(clear, key=lambda event: -event.log_bayes)[: CONSTANTS.clear_events]
    return [e for e in clear if e.log_bayes >= CONSTANTS.clear_share * clear[0].log_bayes]


def spread_windows(spans_ns: Sequence[Span], travel_s: float, count: int) -> Iterator[Span]:
    """Yield runs of origin times, of which any first few are evenly spread."""
    length_ns = to_ns(_WINDOW_TRAVEL_TIMES * travel_s)
    counts = np.cumsum([-((start - end) // length_ns) for start, end in spans_ns])
    golden = (0.5 + np.arange(count) * (math.sqrt(5) - 1) / 2) % 1
    for number in dict.fromkeys((golden * counts[-1]).astype(int).tolist()):
        start, end = spans_ns[span := int(np.searchsorted(counts, number, side="right"))]
        last = end - int(counts[span] - number - 1) * length_ns
        yield max(start - length_ns // _WINDOW_TRAVEL_TIMES, last - length_ns), last
