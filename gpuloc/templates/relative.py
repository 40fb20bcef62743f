"""A detection's place, origin time, picks and size, all relative to its template."""

import math
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.ellipsoid import error_measures
from gpuloc.core.event import Event, Magnitude, Pick
from gpuloc.core.place import Projection
from gpuloc.core.station import coverage
from gpuloc.core.time import to_ns
from gpuloc.templates.search import Correlations
from gpuloc.templates.template import noise_power, windows

_REFINEMENTS = 7
_STENCIL = np.array(list(product((0, -0.5, 0.5, -1, 1), repeat=4)))
_PICK_SIGMAS = 2.0
_PICK_PERIODS = 0.25
"""How far from the fitted arrival a window's own peak is sought."""


@dataclass(frozen=True, eq=False)
class RelativeHypocentre:
    xyz_m: FloatArray
    shift: float
    """Samples from the template's origin time to this one's."""
    lags: FloatArray
    """Where each window starts in the block, in samples."""
    image: FloatArray
    """At each node of the template's grid, the stack at the best origin time."""


def locate_relative(correlations: Correlations, origin: int) -> RelativeHypocentre:
    """Find the likeliest hypocentre near an origin sample, between nodes and between samples.

    Half the square of the stack is a log-likelihood. The prior is a Gaussian about the template,
    which only tells along an axis that the stations do not resolve.
    """
    template, block = correlations.template, correlations.block
    plan, grid, rows = block.plan, template.grid, np.arange(len(template.columns))
    times = plan.times.select(template.columns.tolist())

    def posterior(stack: FloatArray, points_m: FloatArray) -> FloatArray:
        distance = np.linalg.norm(points_m - template.xyz_m, axis=-1) / _prior_m(correlations)
        return np.maximum(stack, 0) ** 2 - distance**2

    origins = origin - block.start + np.arange(-plan.lead, plan.lead + 1)
    stacks = np.array(
        [correlations.values[rows, at + template.delays] @ correlations.weights for at in origins]
    )
    image = stacks.max(axis=0)
    node = int(posterior(image, grid.points()).argmax())
    xyz_m, at = grid.positions(node), float(origins[stacks[:, node].argmax()])

    def lags_at(point_m: FloatArray) -> FloatArray:
        own_s, moved_s = times.at(np.array([template.xyz_m, point_m]))
        return template.starts + np.nan_to_num(moved_s - own_s, posinf=0) * plan.clock.rate_hz

    # Steps in place keep the mean arrival, so that they do not trade off with the origin time.
    slowness = _slowness(correlations, xyz_m) * plan.clock.rate_hz
    mean = np.average(slowness, axis=0, weights=correlations.weights)
    for level in range(_REFINEMENTS):
        steps = _STENCIL * (*grid.spacing_m, 1) * 0.6**level
        points_m = np.clip(xyz_m + steps[:, :3], grid.low_m, grid.high_m)
        ats = at + steps[:, 3] - (points_m - xyz_m) @ mean
        lags = ats[:, None] + lags_at(xyz_m) + (points_m - xyz_m) @ slowness.T
        best = posterior(_between(correlations, lags) @ correlations.weights, points_m).argmax()
        xyz_m, at = points_m[best], float(ats[best])
    shift = block.start - template.origin + at
    return RelativeHypocentre(xyz_m, shift, at + lags_at(xyz_m), image)


def as_event(
    correlations: Correlations, found: RelativeHypocentre, projection: Projection, event_id: str
) -> Event:
    """Return a detection with its picks, its magnitude and the errors of its place."""
    template, plan = correlations.template, correlations.block.plan
    starts = np.rint(found.lags).astype(int)
    is_live = correlations.live(starts) > 0
    time_ns = template.event.time_ns + to_ns(found.shift * plan.clock.period_s)
    coefficients = np.where(is_live, _between(correlations, found.lags[None])[0], 0)
    covariance_m2 = _covariance_m2(correlations, found.xyz_m, coefficients)
    ratio, scatter = _amplitude_ratio(correlations, starts)
    stations = (plan.times.station_phases[c].station for c in template.columns[is_live])
    measures = {
        "offset_km": float(np.linalg.norm(found.xyz_m - template.xyz_m)) / 1000,
        "offset_error_km": math.sqrt(np.trace(covariance_m2)) / 1000,
        "amplitude_ratio": ratio,
        **coverage(found.xyz_m, list(dict.fromkeys(stations))),
    }
    if template.event.covariance_m2 is not None:
        covariance_m2 = covariance_m2 + template.event.covariance_m2
    return Event(
        id=event_id,
        time_ns=time_ns,
        place=projection.place(found.xyz_m),
        covariance_m2=covariance_m2,
        picks=_picks(correlations, found),
        magnitude=_magnitude(template.event.magnitude, ratio, scatter),
        measures=measures | error_measures(covariance_m2),
        flags=("edge",) if template.grid.on_edge(found.xyz_m) else (),
    )


def _prior_m(correlations: Correlations) -> float:
    grid = correlations.template.grid
    return float(max(*(grid.high_m - grid.low_m), *grid.spacing_m)) / 4


def _slowness(correlations: Correlations, xyz_m: FloatArray) -> FloatArray:
    gradient = correlations.block.plan.times.gradient(xyz_m[None])[0]
    return np.nan_to_num(gradient[correlations.template.columns], posinf=0, neginf=0)


def _between(correlations: Correlations, lags: FloatArray) -> FloatArray:
    """Return the coefficients at fractional lags (n, rows), by Lanczos interpolation."""
    values, whole = correlations.values, np.floor(lags).astype(int)
    taps = whole[..., None] + np.arange(-2, 4)
    kernel = np.sinc(lags[..., None] - taps) * np.sinc((lags[..., None] - taps) / 3)
    near = values[np.arange(len(values))[:, None], np.clip(taps, 0, values.shape[1] - 1)]
    return (near * kernel).sum(axis=-1) / kernel.sum(axis=-1)


def _timing_errors_s(correlations: Correlations, coefficients: FloatArray) -> FloatArray:
    """Return how far noise moves the peak of each row: its slope over the peak's curvature."""
    peak = np.clip(coefficients, 1e-3, 0.99)
    omega = 2 * np.pi * correlations.template.frequency_hz
    return np.sqrt(correlations.variances * (1 - peak**2)) / (peak * omega)


def _covariance_m2(
    correlations: Correlations, xyz_m: FloatArray, coefficients: FloatArray
) -> FloatArray:
    design = np.c_[_slowness(correlations, xyz_m), np.ones(len(coefficients))]
    design /= _timing_errors_s(correlations, coefficients)[:, None]
    prior = np.diag([1.0, 1.0, 1.0, 0.0]) / _prior_m(correlations) ** 2
    return np.linalg.inv(design.T @ design + prior)[:3, :3]


def _picks(correlations: Correlations, found: RelativeHypocentre) -> tuple[Pick, ...]:
    """Carry over the template's arrivals to the windows that have a clear peak of their own."""
    template, block = correlations.template, correlations.block
    plan, period_s = block.plan, block.plan.clock.period_s
    tried_s = np.linspace(-1, 1, 101) * _PICK_PERIODS / template.frequency_hz
    curves = _between(correlations, found.lags + tried_s[:, None] / period_s)
    best, peaks = curves.argmax(axis=0), curves.max(axis=0)
    is_clear = (best > 0) & (best < len(tried_s) - 1)
    is_clear &= peaks >= _PICK_SIGMAS * np.sqrt(correlations.variances)
    moves = block.start - template.origin + found.lags - template.starts
    times_s = template.arrivals_s + moves * period_s + tried_s[best]
    errors_s = _timing_errors_s(correlations, peaks)
    picks = []
    for row in np.flatnonzero(is_clear):
        station_phase = plan.times.station_phases[template.columns[row]]
        picks.append(
            Pick(
                station=station_phase.station.name,
                phase=station_phase.phase,
                time_ns=template.event.time_ns + to_ns(times_s[row]),
                uncertainty_s=float(errors_s[row]),
            )
        )
    return tuple(sorted(picks, key=lambda pick: (pick.station, pick.phase)))


def _amplitude_ratio(correlations: Correlations, starts: IntArray) -> tuple[float, float]:
    """Return the median ratio of amplitudes to the template's, and the scatter of its logarithm.

    An amplitude is from the power above the noise's. The part that correlates with the template
    would be too small for an unlike event, and serves as the least that it can be.
    """
    template, block = correlations.template, correlations.block
    plan, channels = block.plan, template.channels
    cut, power = windows(plan, block.samples, template.columns, channels, starts)
    travel_s = plan.times.at(template.xyz_m[None])[0]
    after_p_s = template.arrivals_s - travel_s[plan.stations_of(template.columns)]
    after_p = np.rint(after_p_s * plan.clock.rate_hz * plan.phases_of(template.columns))
    stops = np.maximum(starts - after_p.clip(0).astype(int), plan.lengths[1])
    noise = noise_power(plan, block.samples, channels, stops)
    alike = (cut * template.waveforms).sum(axis=-1) ** 2 / plan.lengths_of(template.columns)[
        :, None
    ]
    is_used = np.isfinite(power) & (alike > 0)
    logs = np.log10(np.fmax(power - noise, alike)[is_used] / template.amplitudes[is_used] ** 2) / 2
    weights = template.weights[is_used] ** 2
    low, middle, high = np.quantile(logs, [0.16, 0.5, 0.84], weights=weights, method="inverted_cdf")
    return float(10**middle), float(high - low) / 2


def _magnitude(known: Magnitude | None, ratio: float, scatter: float) -> Magnitude | None:
    """Return a magnitude on the template's scale. Amplitudes go as the moment, for small events."""
    if known is None or known.value is None:
        return None
    slope = 2 / 3 if known.kind.lower().startswith("mw") else 1.0
    return replace(
        known,
        value=known.value + slope * math.log10(ratio),
        uncertainty=math.hypot(known.uncertainty or 0, slope * scatter),
        stations=(),
    )
