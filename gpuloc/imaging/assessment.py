"""A located event as a row of the catalogue: whether it is real, and how well it is placed."""

import math
from dataclasses import replace

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.cable import line_measures
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.ellipsoid import error_measures, standard_errors_m
from gpuloc.core.event import Event
from gpuloc.core.grid import Grid
from gpuloc.core.line import SLENDER
from gpuloc.core.place import Projection
from gpuloc.core.station import coverage
from gpuloc.imaging.detection import Detection, mean_stack, stations_associated
from gpuloc.imaging.layout import Layout
from gpuloc.imaging.posterior import Posterior
from gpuloc.imaging.threshold import log_prior_odds


def origin_ns(detection: Detection) -> int:
    """Return an origin time to the microsecond, or to the nanosecond on a fast clock."""
    likelihood = detection.image.likelihood
    clock = likelihood.layout.clock
    time_ns = clock.time_ns(likelihood.start, float(detection.hypocentre.origin))
    return round(time_ns, -3 if clock.rate_hz < 1e4 else 0)


def probability(detection: Detection, events_per_s: float) -> float:
    """Return the probability that a detection is real, where other events come at some rate."""
    log_bayes = float(detection.hypocentre.log_bayes) - detection.doubt
    log_odds = (log_bayes + log_prior_odds(events_per_s)) / CONSTANTS.chance_temperature
    return (1 + math.tanh(log_odds / 2)) / 2


def as_event(
    detection: Detection,
    posterior: Posterior,
    stacked: Grid,
    projection: Projection,
    event_id: str,
    events_per_s: float,
) -> Event:
    """Return a detection at its posterior's hypocentre, with its measures, flags and grade.

    The measures that thresholds are set on are those of the detection itself.
    """
    likelihood, hypocentre = detection.image.likelihood, posterior.hypocentre
    layout, xyz_m, covariance = likelihood.layout, hypocentre.xyz_m, hypocentre.covariance
    is_recorded = likelihood.is_recorded(hypocentre.arrivals)
    rows = np.flatnonzero(is_recorded if is_recorded.any() else ~is_recorded)
    numbers = np.flatnonzero(np.bincount(layout.station_of[rows]))
    stations = [layout.stations[number] for number in numbers.tolist()]
    stack = float(mean_stack(likelihood, detection.hypocentre))
    noise = math.sqrt(likelihood.stacked.mean_squares[rows].sum())
    residuals_s = hypocentre.residuals[hypocentre.is_associated] * layout.clock.period_s
    distance_m = float(np.median(layout.distances_m(xyz_m[None])[0, layout.station_of[rows]]))
    far_m = max(CONSTANTS.ambiguous_error * distance_m, 3 * max(layout.times.grid.spacing_m[:2]))
    errors_m = standard_errors_m(covariance[:3, :3])

    beside_line = {} if posterior.has_azimuth else line_measures(xyz_m, stations, SLENDER)
    flags = {
        "edge": _is_on_edge(layout, xyz_m) or _is_on_edge(layout, posterior.peak_m),
        "ambiguous": posterior.elsewhere > CONSTANTS.ambiguous_odds
        or errors_m[0] > far_m
        or _needs_no_delays(detection, rows, stack),
        "fixed_depth": layout.times.grid.shape[2] == 1,
        "no_azimuth": not posterior.has_azimuth,
    }
    good_m = min(CONSTANTS.good_error * distance_m, CONSTANTS.good_error_m)
    looseness = float(max(errors_m)) / good_m
    grade = "C" if flags["edge"] or looseness > 2 else "B" if looseness > 1 else "A"
    return Event(
        id=event_id,
        time_ns=origin_ns(replace(detection, hypocentre=hypocentre)),
        place=projection.place(xyz_m),
        covariance_m2=covariance[:3, :3],
        measures={
            "quality": "D" if flags["ambiguous"] else grade,
            **error_measures(covariance[:3, :3]),
            "time_error_s": math.sqrt(covariance[3, 3]),
            **coverage(xyz_m, stations),
            **beside_line,
            "stations_hearing": min(
                len(stations), int(stations_associated(layout, detection.hypocentre))
            ),
            **({"rms_s": math.sqrt(np.mean(residuals_s**2))} if len(residuals_s) else {}),
            "stack": round(stack, 3),
            "significance": round(stack * len(rows) / noise if noise else 0.0, 1),
            "persistence": round(_persistence(detection, stacked, far_m), 2),
            "rival": round(posterior.next_best, 2),
            "probability": round(probability(detection, events_per_s), 4),
            "log_bayes": round(float(hypocentre.log_bayes), 1),
            "model_error": round(float(hypocentre.model_error), 4),
        },
        flags=tuple(name for name, raised in flags.items() if raised),
    )


def _is_on_edge(layout: Layout, xyz_m: FloatArray) -> bool:
    """Tell whether a source may be outside the grid. It cannot be above a top at the ground."""
    grid, (x_m, y_m, depth_m) = layout.times.grid, xyz_m
    top_m, cell_m = grid.low_m[2], grid.spacing_m[2]
    if layout.ground and layout.ground.is_above(np.array([[x_m, y_m, top_m - cell_m / 2]]))[0]:
        depth_m = max(depth_m, top_m + cell_m / 2)
    return grid.on_edge(np.array([x_m, y_m, depth_m + 1e-9 * cell_m]))


def _needs_no_delays(detection: Detection, rows: IntArray, stack: float) -> bool:
    """Tell whether the rows stack higher as they are: a glitch, or a wave from far below."""
    likelihood, arrivals = detection.image.likelihood, detection.hypocentre.arrivals[rows]
    layout, first, last = likelihood.layout, int(arrivals.min()), int(arrivals.max())
    unshifted = likelihood.rows[:, max(0, first) : max(0, last) + 1]
    # On a fibre and in a well, P rows have the channels of S, and would count each peak again.
    if layout.is_s.any() and (layout.fibre is not None or layout.is_underground):
        unshifted = unshifted[layout.is_s]
    return bool(unshifted.sum(axis=0).max(initial=0) > stack * len(rows))


def _persistence(detection: Detection, stacked: Grid, far_m: float) -> float:
    """Return the share of the origin times round an event whose maximum is near its epicentre."""
    image, hypocentre = detection.image, detection.hypocentre
    column = round(float(hypocentre.origin)) - image.start
    half = image.likelihood.layout.peak_samples
    nodes = image.maxima[1][max(0, column - half) : max(0, column + half + 1)]
    offsets_m = stacked.positions(nodes[nodes >= 0]) - hypocentre.xyz_m
    return float(np.sum(np.hypot(*offsets_m.T[:2]) <= far_m) / max(1, len(offsets_m)))


def same_arrivals(event: Event, other: Event, layout: Layout) -> bool:
    """Tell whether two events are two solutions for one set of arrivals."""
    apart = (event.time_ns - other.time_ns) / layout.clock.period_ns
    if abs(apart) > 2 * layout.repeat_samples or event.place is None or other.place is None:
        return False
    residuals = apart + layout.delays(event.place.xyz) - layout.delays(other.place.xyz)
    return bool(np.median(np.abs(residuals)) <= layout.resolution_samples)
