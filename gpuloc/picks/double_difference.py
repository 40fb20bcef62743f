"""Relative relocation: fit differences of travel time, in which shared path errors cancel."""

from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray
from gpuloc.core.delays import Delays
from gpuloc.core.times import TravelTimes
from gpuloc.picks.geiger import MAD_TO_SIGMA
from gpuloc.picks.normal_equations import Links, NormalEquations

UNKNOWNS = 4
_CAUCHY_SIGMAS = 2.4
_PICK_SHARE = 0.1
"""Scales the weight of differences of picks, each of which repeats in many pairs."""
_SEPARATION_BINS = 6
_DELAYS_PER_BIN = 200
_SCALE_SAMPLE = 50_000
_CELLS_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False)
class Relocation:
    """New hypocentres, and each delay's residual at the start and at the end."""

    points_m: FloatArray
    shifts_s: FloatArray
    """To add to the origin times."""
    covariance_m2: FloatArray | None
    """Relative to the master event or to the centre of the cluster: shape (events, 3, 3)."""
    cluster: IntArray
    """Numbered from zero by falling size. An event with no delay is a cluster of its own."""
    before_s: FloatArray
    after_s: FloatArray


def well_linked(delays: Delays, n_events: int, least: int) -> BoolArray:
    """Mark the delays that stay when every event with fewer than ``least`` rays is taken out."""
    keep = np.ones(len(delays), bool)
    while True:
        seen = np.zeros((n_events, delays.ray.max(initial=0) + 1), bool)
        for event in (delays.first, delays.second):
            seen[event[keep], delays.ray[keep]] = True
        enough = seen.sum(axis=1) >= least
        staying = keep & enough[delays.first] & enough[delays.second]
        if np.array_equal(staying, keep):
            return keep
        keep = staying


def double_difference(
    times: TravelTimes,
    start_m: FloatArray,
    delays: Delays,
    correlated: BoolArray,
    *,
    master: int | None = None,
    iterations: int = 12,
    bootstrap: int = 0,
) -> Relocation:
    """Move events until their predicted differences of travel time fit the delays.

    The residual of events a and b is r = delay - (Tₐ + τₐ - T_b - τ_b), with τ the change of
    origin time. Each iteration weighs the delays anew, by `_weights`. ``correlated`` marks the
    delays that come from waveforms and not from picks.
    """
    cluster = _clusters(delays, len(start_m))
    order, links, path_ray = _links(delays, correlated, len(times.rays))
    delays, correlated = delays[order], correlated[order]
    is_s = np.array([ray.phase == "S" for ray in times.rays])
    kind = 2 * correlated.astype(np.int8) + is_s[delays.ray]
    points, shifts = np.array(start_m, dtype=float), np.zeros(len(start_m))

    travel_s, gradients = _along_paths(times, points, links.event, path_ray)
    before_s = residual_s = delays.delay_s - links.differences(travel_s)
    for _ in range(iterations):
        weights = _weights(delays, kind, residual_s, points)
        weights[~correlated] *= _PICK_SHARE
        equations = NormalEquations(links, gradients, weights, cluster, master)
        step = equations.solve(links.totals(weights * residual_s)[:, None])[..., 0]
        points = np.clip(points + step[:, :3], times.grid.low_m, times.grid.high_m)
        shifts += step[:, 3]
        travel_s, gradients = _along_paths(times, points, links.event, path_ray)
        residual_s = delays.delay_s - links.differences(travel_s + shifts[links.event])

    covariance = _bootstrap(equations, links, weights, residual_s, bootstrap) if bootstrap else None
    given_order = np.empty_like(order)
    given_order[order] = np.arange(len(order))
    return Relocation(
        points, shifts, covariance, cluster, before_s[given_order], residual_s[given_order]
    )


def _clusters(delays: Delays, n_events: int) -> IntArray:
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    linked = (np.ones(len(delays), bool), (delays.first, delays.second))
    _, label = connected_components(sparse.csr_array(linked, shape=(n_events,) * 2), directed=False)
    return np.argsort(np.argsort(-np.bincount(label), kind="stable"))[label]


def _links(delays: Delays, correlated: BoolArray, n_rays: int) -> tuple[IntArray, Links, IntArray]:
    """Return the order that sorts delays by first path, the links so sorted, and each path's ray.

    A pick and a waveform of one ray are separate paths, since their errors are.
    """
    keys = [
        (event.astype(np.int64) * n_rays + delays.ray) * 2 + correlated
        for event in (delays.first, delays.second)
    ]
    exists = np.zeros(max(key.max() for key in keys) + 1, bool)
    exists[keys[0]] = exists[keys[1]] = True
    number = exists.cumsum(dtype=np.int32) - np.int32(1)
    order = np.argsort(keys[0], kind="stable")
    event, ray = np.divmod(np.flatnonzero(exists) // 2, n_rays)
    return order, Links(number[keys[0][order]], number[keys[1][order]], event), ray


def _along_paths(
    times: TravelTimes, points_m: FloatArray, event: IntArray, ray: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Return the travel time and its gradient for each path. Paths are sorted by event."""
    travel_s, gradients = np.empty(len(event)), np.empty((len(event), 3))
    step = max(1, _CELLS_AT_ONCE // len(times.rays))
    for start in range(0, len(points_m), step):
        paths = slice(*np.searchsorted(event, [start, start + step]))
        cells, some = (event[paths] - start, ray[paths]), points_m[start : start + step]
        travel_s[paths], gradients[paths] = times.at(some)[cells], times.gradient(some)[cells]
    return travel_s, gradients


def _weights(
    delays: Delays, kind: IntArray, residual_s: FloatArray, points_m: FloatArray
) -> FloatArray:
    """Return (w/σ)² / (1 + (w r / 2.4 σ)²): Cauchy's weight, which all but ignores outliers.

    σ is measured from the residuals for each kind of delay, as a function of the pair's
    separation. So waveform delays take over as the locations sharpen, and far pairs, whose
    paths differ, count for little.
    """
    separation_m = np.sqrt(
        sum((axis[delays.first] - axis[delays.second]) ** 2 for axis in points_m.T.copy())
    )
    size_s = np.abs(residual_s) * delays.weight
    sigma_s = np.empty(len(delays))
    for each in np.flatnonzero(np.bincount(kind)):
        rows = np.flatnonzero(kind == each)
        sample = rows[:: 1 + len(rows) // _SCALE_SAMPLE]
        curve = _scatter_by_separation(separation_m[sample], size_s[sample])
        sigma_s[rows] = np.interp(separation_m[rows], *curve)
    # A kind with so few delays that they fit exactly must not outweigh all the others.
    sigma_s = np.maximum(sigma_s, max(0.02 * sigma_s.mean(), 1e-12))
    return delays.weight**2 / (sigma_s**2 + (size_s / _CAUCHY_SIGMAS) ** 2)


def _scatter_by_separation(
    separation_m: FloatArray, size_s: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return some separations and the robust σ at each, which never falls with separation."""
    count = np.clip(len(size_s) // _DELAYS_PER_BIN, 1, _SEPARATION_BINS)
    bins = np.array_split(np.argsort(separation_m), count)
    sigma_s = MAD_TO_SIGMA * np.array([np.median(size_s[rows]) for rows in bins])
    middle_m = np.array([separation_m[rows[len(rows) // 2]] for rows in bins])
    return middle_m, np.maximum.accumulate(sigma_s)


def _bootstrap(
    equations: NormalEquations,
    links: Links,
    weights: FloatArray,
    residual_s: FloatArray,
    samples: int,
) -> FloatArray:
    """Return the covariance of the steps that residuals with random signs would cause.

    A bad pick spoils every delay that it is in. So residuals are split into a part for each
    path and a rest for each delay, and the two get their signs apart.
    """
    of_paths = np.zeros(len(links.event))
    total_weight = links.totals(weights, +1)
    rest_s = residual_s
    for _ in range(4):
        of_paths += 0.6 * links.totals(weights * rest_s) / total_weight
        rest_s = residual_s - links.differences(of_paths)

    random = np.random.default_rng(0)

    def flipped(values: FloatArray) -> FloatArray:
        return values * (2 * random.integers(2, size=len(values), dtype=np.int8) - 1)

    pulls = np.empty((len(of_paths), samples))
    for sample in range(samples):
        drawn_s = links.differences(flipped(of_paths)) + flipped(rest_s)
        pulls[:, sample] = links.totals(weights * drawn_s)
    steps = equations.solve(pulls)[:, :3]
    paths = np.bincount(links.event, minlength=len(steps))
    absorbed = paths / np.maximum(paths - UNKNOWNS, 1)
    return steps @ steps.transpose(0, 2, 1) * (absorbed / samples)[:, None, None]
