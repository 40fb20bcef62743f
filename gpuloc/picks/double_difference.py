"""Double-difference relocation (Waldhauser and Ellsworth, 2000): shared path errors cancel.

Points are (events, 3) in metres. Residuals and weights have one entry a delay, in s and 1/s².
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray
from gpuloc.core.delays import Delays
from gpuloc.core.times import TravelTimes
from gpuloc.picks.arrivals import MAD_TO_SIGMA
from gpuloc.picks.normal_equations import Anchor, Graph, NormalEquations
from gpuloc.picks.paths import Paths

UNKNOWNS = 4
_CAUCHY_SIGMAS = 2.4
_MEDIAN_CHI2 = 3.357
"""With four degrees of freedom."""
_SEPARATION_BINS = 6
_DELAYS_PER_BIN = 200
_SCALE_SAMPLE = 50_000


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


@dataclass(frozen=True, eq=False)
class _Estimate:
    """What is known of each event's x, y, depth and change of origin time."""

    values: FloatArray
    precision: FloatArray
    """The inverse covariance, as if the other events were known: shape (events, 4, 4)."""
    errors: FloatArray
    """Bootstrap samples: shape (events, 4, samples)."""


def well_linked(delays: Delays, n_events: int, least: int) -> BoolArray:
    """Mark the delays that stay when every event with fewer than ``least`` phases is taken out."""
    keep = np.ones(len(delays), bool)
    while True:
        seen = np.zeros((n_events, delays.station_phase.max(initial=0) + 1), bool)
        for event in (delays.first, delays.second):
            seen[event[keep], delays.station_phase[keep]] = True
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
    covariance_m2: FloatArray | None = None,
    master: int | None = None,
    iterations: int = 8,
    bootstrap: int = 0,
) -> Relocation:
    """Move events until their predicted differences of travel time fit the delays.

    The residual of events 1 and 2 is r = delay - (T₁ + τ₁ - T₂ - τ₂), with τ the change of
    origin time. The delays of picks are fitted first, and give a cluster its overall shape.
    Their result is the prior for the ``correlated`` delays, which are far more precise but
    link only events that are close and alike. The catalogue's own ``covariance_m2``, zero where
    it has none, is the prior for the first fit.
    """
    random = np.random.default_rng(0)
    estimate = start = _catalogue(start_m, covariance_m2, bootstrap, random)
    anchor = Anchor.of(delays, len(start_m), master)
    # Far pairs of waveforms are few, and the model's errors along their paths do not average out.
    for rows, taper in ((~correlated, False), (correlated, True)):
        if rows.any():
            estimate = _fit(
                times, delays[rows], start_m, estimate, anchor, iterations, taper, random
            )
    paths = Paths.of(delays, len(times.station_phases))
    before_s, after_s = (_residuals(times, delays, paths, e.values)[0] for e in (start, estimate))
    errors_m, values = estimate.errors[:, :3], estimate.values
    spread_m2 = errors_m @ errors_m.transpose(0, 2, 1) / bootstrap if bootstrap else None
    return Relocation(values[:, :3], values[:, 3], spread_m2, anchor.cluster, before_s, after_s)


def _catalogue(
    points_m: FloatArray,
    covariance_m2: FloatArray | None,
    samples: int,
    random: np.random.Generator,
) -> _Estimate:
    precision, errors = np.zeros((len(points_m), 4, 4)), np.zeros((len(points_m), 4, samples))
    if covariance_m2 is not None:
        precision[:, :3, :3] = np.linalg.pinv(covariance_m2, rcond=1e-9, hermitian=True)
        variances, axes = np.linalg.eigh(covariance_m2)
        errors[:, :3] = (
            axes * np.sqrt(variances.clip(0))[:, None] @ random.normal(size=errors[:, :3].shape)
        )
    return _Estimate(np.pad(points_m, ((0, 0), (0, 1))), precision, errors)


def _fit(
    times: TravelTimes,
    delays: Delays,
    start_m: FloatArray,
    prior: _Estimate,
    anchor: Anchor,
    iterations: int,
    taper: bool,
    random: np.random.Generator,
) -> _Estimate:
    """Fit one kind of delay by least squares, with new weights at each iteration."""
    values = prior.values
    graph, paths = Graph.of(delays, len(values)), Paths.of(delays, len(times.station_phases))
    is_s = np.array([each.phase == "S" for each in times.station_phases])[delays.station_phase]
    phases = [rows for rows in (np.flatnonzero(~is_s), np.flatnonzero(is_s)) if rows.size]
    residual_s, gradients = _residuals(times, delays, paths, values)
    listed_m = graph.separations_m(start_m)
    for _ in range(iterations):
        # An event that bad picks push away must not lose the delays that would bring it back.
        separation_m = np.minimum(graph.separations_m(values[:, :3]), listed_m)
        weights = _weights(delays.weight, phases, residual_s, separation_m[graph.pair], taper)
        offsets = prior.values - values
        precision = _trusted(prior.precision, offsets)
        equations = NormalEquations(graph, paths.means(gradients), weights, precision)
        right_side = equations.right_side(residual_s)[..., None] + precision @ offsets[..., None]
        values = prior.values + anchor.held(equations.solve(right_side)[..., 0] - offsets)
        values[:, :3] = np.clip(values[:, :3], times.grid.low_m, times.grid.high_m)
        residual_s, gradients = _residuals(times, delays, paths, values)

    n_paths = np.bincount(paths.event, minlength=len(values))
    errors = prior.errors
    if samples := errors.shape[-1]:
        draws = _resampled(paths, weights, residual_s, samples, random)
        right_sides = np.stack([equations.right_side(drawn_s) for drawn_s in draws], axis=-1)
        # The fit has taken up a part of the errors, so residuals are smaller than they.
        right_sides *= np.sqrt(n_paths / np.maximum(n_paths - UNKNOWNS, 1))[:, None, None]
        right_sides += precision @ prior.errors
        errors = anchor.held(equations.solve(right_sides))
    # A path's time counts once, however many delays it is in, and has half of their variance.
    n_delays = np.bincount(paths.event, paths.totals(np.ones(len(delays)), +1), len(values))
    share = 2 * n_paths / np.maximum(n_delays, 1)
    return _Estimate(values, precision + equations.information * share[:, None, None], errors)


def _trusted(precision: FloatArray, offsets: FloatArray) -> FloatArray:
    """Return a prior weakened by how far the events have left it, all together and each alone.

    Picks have errors that their residuals do not show, such as being late for small events.
    """
    squares = np.einsum("ei,eij,ej->e", offsets, precision, offsets)
    usual = np.median(squares[squares > 0]) / _MEDIAN_CHI2 if np.any(squares > 0) else 1.0
    return precision / (max(usual, 1.0) + squares / (UNKNOWNS * _CAUCHY_SIGMAS**2))[:, None, None]


def _residuals(
    times: TravelTimes, delays: Delays, paths: Paths, values: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return each delay's residual, and each path's gradient."""
    travel_s, gradients = paths.traced(times, values[:, :3])
    return delays.delay_s - paths.differences(travel_s + values[paths.event, 3]), gradients


def _weights(
    given: FloatArray,
    phases: Sequence[IntArray],
    residual_s: FloatArray,
    separation_m: FloatArray,
    taper: bool,
) -> FloatArray:
    """Return (w/σ)² / (1 + (w r / 2.4 σ)²): Cauchy's weight, which all but ignores outliers.

    σ is measured from the residuals of each phase, as a function of the pair's separation d.
    With ``taper``, weights also fall as (d₀/d)⁴ beyond the d₀ that holds 90% of the delays.
    """
    size_s = np.abs(residual_s) * given
    sigma_s, scale = np.empty(len(given)), given.copy()
    for rows in phases:
        apart_m, stride = separation_m[rows], 1 + len(rows) // _SCALE_SAMPLE
        known_m, scatter_s = _scatter_by_separation(apart_m[::stride], size_s[rows[::stride]])
        sigma_s[rows] = np.interp(apart_m, known_m, scatter_s)
        if taper and (near_m := np.quantile(apart_m[::stride], 0.9)) > 0:
            scale[rows] /= np.maximum(1, apart_m / near_m) ** 2
    # A phase with so few delays that they fit exactly must not outweigh the other.
    sigma_s = np.maximum(sigma_s, max(0.05 * float(np.median(size_s[::7])), 1e-12))
    return scale**2 / (sigma_s**2 + (size_s / _CAUCHY_SIGMAS) ** 2)


def _scatter_by_separation(
    separation_m: FloatArray, size_s: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return some separations and the robust σ at each, which never falls with separation."""
    count = np.clip(len(size_s) // _DELAYS_PER_BIN, 1, _SEPARATION_BINS)
    bins = np.array_split(np.argsort(separation_m), count)
    sigma_s = MAD_TO_SIGMA * np.array([np.median(size_s[rows]) for rows in bins])
    middle_m = np.array([separation_m[rows[len(rows) // 2]] for rows in bins])
    return middle_m, np.maximum.accumulate(sigma_s)


def _resampled(
    paths: Paths,
    weights: FloatArray,
    residual_s: FloatArray,
    samples: int,
    random: np.random.Generator,
) -> Iterator[FloatArray]:
    """Yield the residuals with random signs: a wild bootstrap.

    A bad pick spoils every delay that it is in. So residuals are split into a part for each
    path and a rest for each delay, and the two get their signs apart.
    """
    of_paths, rest_s = np.zeros(len(paths.event)), residual_s
    total_weight = paths.totals(weights, +1)
    for _ in range(4):
        of_paths += 0.6 * paths.totals(weights * rest_s, -1) / total_weight
        rest_s = residual_s - paths.differences(of_paths)

    def flipped(values: FloatArray) -> FloatArray:
        return values * (2 * random.integers(2, size=len(values), dtype=np.int8) - 1)

    for _ in range(samples):
        yield paths.differences(flipped(of_paths)) + flipped(rest_s)
