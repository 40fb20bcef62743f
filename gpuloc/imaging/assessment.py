"""A detection as a row of the catalogue: whether it is real, and how well it is placed."""

import math

import numpy as np

from gpuloc.core.cable import straight_cable_measures
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.ellipsoid import error_measures, standard_errors_m
from gpuloc.core.event import Event
from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.core.station import coverage
from gpuloc.imaging.cable_errors import shared_covariance
from gpuloc.imaging.detection import Detection, mean_stack, stations_associated
from gpuloc.imaging.layout import Layout
from gpuloc.imaging.threshold import log_prior_odds


def origin_ns(detection: Detection) -> int:
    """Return an origin time to the microsecond, or to the nanosecond on a fast clock."""
    likelihood = detection.image.likelihood
    clock = likelihood.layout.clock
    time_ns = clock.time_ns(likelihood.start, float(detection.hypocentre.origin))
    return round(time_ns, -3 if clock.rate_hz < 1e4 else 0)


def probability(log_bayes: float, events_per_s: float) -> float:
    """Return the probability that a detection is real, where other events come at some rate."""
    return (1 + math.tanh((log_bayes + log_prior_odds(events_per_s)) / 2)) / 2


def as_event(
    detection: Detection, stacked: Grid, projection: Projection, event_id: str, events_per_s: float
) -> Event:
    """Return a detection on a grid of stacked nodes with its measures, its flags and its grade."""
    likelihood, hypocentre = detection.image.likelihood, detection.hypocentre
    layout, xyz_m = likelihood.layout, hypocentre.xyz_m
    covariance = hypocentre.covariance + shared_covariance(layout, hypocentre)
    recorded = likelihood.at(likelihood.live, hypocentre.arrivals) > 0
    rows = np.flatnonzero(recorded if recorded.any() else ~recorded)
    stations = list(dict.fromkeys(layout.times.station_phases[row].station for row in rows))
    stack, noise = (
        float(mean_stack(likelihood, hypocentre)),
        np.linalg.norm(likelihood.spreads[rows]),
    )
    residuals_s = hypocentre.residuals[hypocentre.association > 0.5] * layout.clock.period_s
    distance_m = float(np.median(layout.distances_m(xyz_m[None])[0, layout.station_of[rows]]))
    far_m = max(distance_m / 4, 3 * max(layout.times.grid.spacing_m[:2]))
    errors_m = standard_errors_m(covariance[:3, :3])

    # A glitch on all stations, a wave from far below and a change in the noise need no delays.
    first, last = (max(0, int(end)) for end in np.percentile(hypocentre.arrivals[rows], [0, 100]))
    flat = likelihood.rows[:, first : last + 1]
    if layout.fibre is not None and layout.is_s.any():  # Its P rows would count each peak again.
        flat = flat[layout.is_s]
    is_common = flat.sum(axis=0).max(initial=0) > stack * len(rows)
    is_split = detection.posterior.elsewhere > CONSTANTS.rival_odds
    beside_cable = straight_cable_measures(xyz_m, stations)
    flags = {
        "edge": layout.times.grid.on_edge(xyz_m),
        "ambiguous": is_split or is_common or errors_m[0] > far_m,
        "fixed_depth": layout.times.grid.shape[2] == 1,
        "no_azimuth": bool(beside_cable),
    }
    looseness = float(max(errors_m)) / (CONSTANTS.good_error * distance_m)
    grade = "C" if flags["edge"] or looseness > 2 else "B" if looseness > 1 else "A"
    return Event(
        id=event_id,
        time_ns=origin_ns(detection),
        place=projection.place(xyz_m),
        covariance_m2=covariance[:3, :3],
        measures={
            "quality": "D" if flags["ambiguous"] else grade,
            **error_measures(covariance[:3, :3]),
            "time_error_s": math.sqrt(covariance[3, 3]),
            **coverage(xyz_m, stations),
            **beside_cable,
            "stations_hearing": min(len(stations), int(stations_associated(layout, hypocentre))),
            **({"rms_s": math.sqrt(np.mean(residuals_s**2))} if len(residuals_s) else {}),
            "stack": round(stack, 3),
            "significance": round(float(stack * len(rows) / noise) if noise else 0.0, 1),
            "persistence": round(_persistence(detection, stacked, far_m), 2),
            "rival": round(detection.posterior.rival, 2),
            "probability": round(probability(float(hypocentre.log_bayes), events_per_s), 4),
            "log_bayes": round(float(hypocentre.log_bayes), 1),
            "model_error": round(float(hypocentre.model_error), 4),
        },
        flags=tuple(name for name, raised in flags.items() if raised),
    )


def _persistence(detection: Detection, stacked: Grid, far_m: float) -> float:
    """Return the share of the origin times round an event whose maximum is near its epicentre."""
    image, hypocentre = detection.image, detection.hypocentre
    column, half = (
        round(float(hypocentre.origin)) - image.start,
        image.likelihood.layout.peak_samples,
    )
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
