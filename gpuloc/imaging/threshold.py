"""The level that chance alone seldom reaches.

If stations were unrelated, the stack would be a sum of independent terms, one a station, each
distributed as that station's own evidence is: quiet, spiky or full of other events. Chernoff's
bound then gives the level that the sum exceeds with probability exp(-L):

    threshold = min over λ of (L + Σ log E exp(λ term)) / λ

No stacking is involved, so the threshold cannot depend on the back end or on what is pruned.
"""

import math

import numpy as np

from gpuloc.core.arrays import BoolArray, Float32Array, FloatArray
from gpuloc.core.grid import thinned
from gpuloc.imaging.evidence import Evidence
from gpuloc.imaging.layout import Layout, Weighting

_DRAWS = 4096
_SLACK = 12
"""By about this factor the bound overstates a probability: it lacks the term √(4πL)."""
_NODES = 64
_LEAST_SHARE = 0.05
"""With less of a station's time left between located events, those events count again."""
_TILTS = np.geomspace(0.03, 10, 18)
"""Values of λ, in units of one over the spread of a station's term."""


def automatic_threshold(
    evidence: Evidence, weighting: Weighting, chance_s: float, n_samples: int
) -> Float32Array:
    """Return, for each origin time, the level that chance reaches once in ``chance_s`` seconds.

    Only stations that have records then are counted. With none, the threshold is infinite.
    """
    layout = evidence.layout
    terms = _draw_terms(evidence, weighting)
    recorded = np.count_nonzero(terms, axis=1) > 0
    tilts = _TILTS / (math.sqrt(np.mean(terms[recorded] ** 2)) if recorded.any() else 1.0)
    top = terms.max(axis=1, keepdims=True)
    means = np.array([np.exp(np.float32(tilt) * (terms - top)).mean(axis=1) for tilt in tilts])
    cumulants = np.maximum(np.log(means) + np.outer(tilts, top), 0)

    present = np.zeros((len(terms), n_samples), bool)
    for station, row in zip(layout.station_of, _contributing(evidence, n_samples), strict=True):
        present[station] |= row
    present &= recorded[:, None]
    starts = np.flatnonzero(np.r_[True, np.any(present[:, 1:] != present[:, :-1], axis=0)])
    bounds = (_surprise(layout, chance_s) + cumulants @ present[:, starts]) / tilts[:, None]
    levels = np.where(present[:, starts].any(axis=0), bounds.min(axis=0), np.inf)
    return np.repeat(levels, np.diff(starts, append=n_samples)).astype(np.float32)


def fixed_threshold(evidence: Evidence, mean: float, n_samples: int) -> Float32Array:
    """Return the threshold at which the phases that have records average a given evidence."""
    count = _contributing(evidence, n_samples).sum(axis=0)
    return np.where(count > 0, mean * count, np.inf).astype(np.float32)


def _surprise(layout: Layout, duration_s: float) -> float:
    """Return L: the logarithm of the number of separate peaks that an image has in a time."""
    cells = min(1.0, float(np.median(layout.crossing)) / layout.width)
    places = math.prod(max(1.0, count * cells) for count in layout.times.grid.shape)
    moments = duration_s / (layout.width * layout.clock.period_s)
    return max(1.0, math.log(places * moments / _SLACK))


def _contributing(evidence: Evidence, n_samples: int) -> BoolArray:
    """Tell for each phase and origin time whether some node's arrival falls in its records."""
    held = np.zeros((len(evidence.live), evidence.live.shape[1] + 1), np.int32)
    np.cumsum(evidence.live, axis=1, out=held[:, 1:])
    origins = np.arange(n_samples)
    return np.array(
        [
            row.take(origins + latest + 1, mode="clip") > row.take(origins + earliest, mode="clip")
            for row, earliest, latest in zip(held, *evidence.layout.limits, strict=True)
        ]
    )


def _draw_terms(evidence: Evidence, weighting: Weighting) -> FloatArray:
    """Return terms (stations, draws) at spread times and nodes: zeros where there are no records.

    A station's phases are drawn together, because one event raises them all. The time that
    located events take up is passed over.
    """
    layout, length = evidence.layout, evidence.wide.shape[1]
    box = thinned(layout.times.grid, _NODES)
    delays = np.rint(layout.times.nodes(box) / layout.clock.period_s).astype(int)
    weights = layout.weights(layout.times.grid.points(box), weighting)
    nodes = np.arange(_DRAWS) % len(delays)
    held = np.flatnonzero(evidence.live.any(axis=0))
    times = held[np.arange(_DRAWS) * len(held) // _DRAWS] if len(held) else 0 * nodes
    terms = np.zeros((len(layout.sites_m), _DRAWS), np.float32)
    for station in range(len(terms)):
        rows = np.flatnonzero(layout.station_of == station)
        columns = times + ((delays[:, rows] - delays[:, rows[:1]]) % length).T.take(nodes, axis=1)
        cells = columns - length * (columns >= length) + length * rows[:, None]
        recorded = evidence.live.take(cells)
        is_recorded = recorded.any(axis=0)
        usable = is_recorded & (evidence.untouched.take(cells) == recorded).all(axis=0)
        source = evidence.wide
        if usable.sum() < _LEAST_SHARE * is_recorded.sum():
            source, usable = evidence.original, is_recorded
        if usable.any():
            drawn = source.take(cells) * weights[:, rows].T.take(nodes, axis=1)
            terms[station] = np.resize(drawn.sum(axis=0)[usable], _DRAWS)
    return terms
