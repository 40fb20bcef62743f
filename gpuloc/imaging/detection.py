"""Events from evidence, strongest first, each taken out before the next is sought.

Taking an event's arrivals out removes its rings, its P stacked as S and its coda with it.
"""

import math
from collections.abc import Iterator

import numpy as np

from gpuloc.core.arrays import BoolArray, Float32Array, IntArray
from gpuloc.imaging.assessment import Finding, assess
from gpuloc.imaging.evidence import Evidence
from gpuloc.imaging.hypocentre import refine
from gpuloc.imaging.search import Search, Trace
from gpuloc.imaging.tun import P


def detect(
    evidence: Evidence,
    trace: Trace,
    threshold: Float32Array,
    detector: Search,
    focuser: Search,
    min_stations: int,
) -> Iterator[Finding]:
    """Yield every event of a trace that was searched down to a threshold.

    ``detector`` made the trace. If ``focuser`` is another search, it places each event afresh.
    An event is still in the evidence when it is yielded.

    Taking arrivals out only lowers the image. So a peak that tops all that it could share an
    arrival with is safe to take, and only the times whose own maximum fell need stacking again.
    """
    from scipy.ndimage import maximum_filter1d

    value, node = (series.copy() for series in trace)
    width, reach = evidence.layout.width, evidence.layout.overlap
    while (node >= 0).any():
        before, taken = evidence.wide.copy(), -math.inf
        for peak in np.flatnonzero((node >= 0) & (value == maximum_filter1d(value, 2 * reach + 1))):
            if peak - taken <= reach:
                continue  # A tie, or a flat top.
            taken = peak
            finding = _examine(
                evidence, (value, node), int(peak), threshold[peak], detector, focuser
            )
            if _is_event(finding, min_stations):
                yield finding
            evidence.take_out(finding.focus.arrivals, finding.focus.tolerance)
            if not _fell(evidence, before, detector, np.array([peak]), node, 0.1 * value[peak]):
                beside = slice(max(0, peak - width), peak + width + 1)
                value[beside], node[beside] = -np.inf, -1

        stale = np.flatnonzero(node >= 0)
        stale = stale[_fell(evidence, before, detector, stale, node, None)]
        if len(stale):
            floor = np.full(stale[-1] + 1 - stale[0], np.inf, np.float32)
            floor[stale - stale[0]] = threshold[stale]
            fresh = detector.trace(evidence, int(stale[0]), floor)
            value[stale], node[stale] = (series[stale - stale[0]] for series in fresh)


def strongest(
    evidence: Evidence,
    window: tuple[int, int],
    threshold: Float32Array,
    search: Search,
    min_stations: int,
) -> Iterator[Finding]:
    """Yield the best event in a window of origin times, then each other one that is significant.

    An event is still in the evidence when it is yielded.
    """
    start, is_first = window[0], True
    while True:
        trace = search.highest(evidence, *window)
        peak = int(trace[0].argmax())
        xyz_m = search.layout.times.grid.positions(trace[1][peak])
        focus = refine(evidence, xyz_m, start + peak)
        finding = assess(evidence, focus, trace, peak, start, float(threshold[start + peak]))
        if not is_first and not (finding.significance > 1 and _is_event(finding, min_stations)):
            return
        yield finding
        evidence.take_out(focus.arrivals, focus.tolerance)
        is_first = False


def _examine(
    evidence: Evidence, trace: Trace, peak: int, threshold: float, detector: Search, focuser: Search
) -> Finding:
    grid, width = evidence.layout.times.grid, evidence.layout.width
    origin, node = peak, trace[1][peak]
    if focuser is not detector:
        start, stop = max(0, peak - 2 * width), min(len(trace[0]), peak + 2 * width + 1)
        value, nodes = focuser.highest(evidence, start, stop)
        origin, node = start + int(value.argmax()), nodes[value.argmax()]
    focus = refine(evidence, grid.positions(node), origin)
    return assess(evidence, focus, trace, peak, 0, float(threshold))


def _is_event(finding: Finding, min_stations: int) -> bool:
    return finding.stations_hearing >= min_stations and finding.persistence >= P["persist"]


def _fell(
    evidence: Evidence,
    before: Float32Array,
    search: Search,
    samples: IntArray,
    node: IntArray,
    by: float | None,
) -> BoolArray:
    """Tell for some origin times whether the image at their node has changed, or fallen so far."""
    layout = search.layout
    nodes, inverse = np.unique(node[samples], return_inverse=True)
    delays = layout.times.at(layout.times.grid.positions(nodes)) / layout.clock.period_s
    columns = (samples[:, None] + np.rint(delays).astype(int)[inverse]).clip(0, before.shape[1] - 1)
    rows = np.arange(columns.shape[1])
    drop = before[rows, columns] - evidence.wide[rows, columns]
    return drop.any(axis=1) if by is None else drop.sum(axis=1) >= by
