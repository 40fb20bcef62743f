"""What the page's scripts are given: plain values, in metres and in seconds after a midnight."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.event import Event
from gpuloc.core.grid import Grid
from gpuloc.core.picks import Picks
from gpuloc.core.place import Projection
from gpuloc.core.station import Station, positions
from gpuloc.core.time import NS_PER_S, format_time
from gpuloc.core.units import round_to_digits
from gpuloc.plotting import stored
from gpuloc.plotting.timeline import Spans, Timeline
from gpuloc.plotting.view import LEVELS

_DAY_NS = 86_400 * NS_PER_S


@dataclass(frozen=True, kw_only=True)
class Summary:
    """All of a run but its events."""

    title: str
    job: str
    stations: Sequence[Station]
    projection: Projection
    grid: Grid | None
    timeline: Timeline | None
    warnings: Sequence[str]
    tables: Mapping[str, Mapping[str, str]]
    """By heading, names and values to list, such as the settings."""
    calibration_png: bytes | None = None
    wells_m: Sequence[FloatArray] = ()
    """Points (n, 3) along each well or cable."""
    shots: Sequence[Mapping[str, Any]] = ()
    """As `calibrate` reports them."""


def overview(summary: Summary, events: Sequence[Event]) -> dict[str, Any]:
    """Return what the map, the time line and the tables are drawn from."""
    timeline, grid = summary.timeline, summary.grid
    starts_ns = [event.time_ns for event in events] + ([timeline.start_ns] if timeline else [])
    zero_ns = min(starts_ns, default=0) // _DAY_NS * _DAY_NS
    names = dict.fromkeys(name for event in events for name in event.measures)
    return {
        "job": summary.job,
        "zero_s": zero_ns // NS_PER_S,
        "events": [_event(event, zero_ns, list(names)) for event in events],
        "measures": list(names),
        "stations": _stations(summary, events, zero_ns),
        "wells": [points_m.round(4).tolist() for points_m in summary.wells_m],
        "shots": [
            {"name": shot["shot"], "xyz": [shot["x_m"], shot["y_m"], shot["depth_m"]]}
            for shot in summary.shots
        ],
        "grid_m": grid and [grid.low_m.tolist(), grid.high_m.tolist()],
        "geographic": summary.projection.is_geographic,
        "graticule": _graticule(summary, events),
        "timeline": timeline and _timeline(timeline, zero_ns),
        "levels": LEVELS,
    }


def detail(event: Event) -> dict[str, Any]:
    """Return an event's mechanism, and the columns of its picks and station magnitudes."""
    picks, mechanism = Picks.of(event.picks), event.mechanism
    readings = event.magnitude.stations if event.magnitude else ()
    after_s = (picks.time_ns - event.time_ns) / NS_PER_S
    return {
        "picks": [
            picks.station.tolist(),
            picks.phase.tolist(),
            stored.pack(after_s, "<f8"),
            stored.pack(picks.residual_s, "<f8"),
        ],
        "magnitudes": [
            [reading.station for reading in readings],
            stored.pack(np.array([reading.value for reading in readings], float), "<f8"),
            [reading.rejected for reading in readings],
        ],
        "mechanism": mechanism and vars(mechanism) | {"fit": _number(mechanism.fit)},
    }


def _number(value: float | None, digits: int = 6) -> float | None:
    return round_to_digits(value, digits) if value is not None and math.isfinite(value) else None


def _event(event: Event, zero_ns: int, measures: Sequence[str]) -> dict[str, Any]:
    values = (event.measures.get(name) for name in measures)
    row: dict[str, Any] = {
        "id": event.id,
        "time": format_time(event.time_ns),
        "t": (event.time_ns - zero_ns) / NS_PER_S,
        "measures": [value if isinstance(value, str) else _number(value) for value in values],
        "flags": " ".join(event.flags),
        "reason": event.reason,
    }
    if place := event.place:
        row["xyz"] = [_number(value, 10) for value in place.xyz]
        row["latitude"], row["longitude"] = _number(place.latitude, 9), _number(place.longitude, 9)
    if event.covariance_m2 is not None and np.isfinite(event.covariance_m2).all():
        row["covariance"] = [[_number(value, 5) for value in line] for line in event.covariance_m2]
    if magnitude := event.magnitude:
        row |= {"magnitude": _number(magnitude.value), "kind": magnitude.kind}
        row["uncertainty"] = _number(magnitude.uncertainty)
    return row


def _stations(summary: Summary, events: Sequence[Event], zero_ns: int) -> list[dict[str, Any]]:
    """Return each station's position, availability, and how it differs from the others."""
    numbers = {name: n for n, name in enumerate(dict.fromkeys(s.name for s in summary.stations))}
    picks = [Picks.of(event.picks) for event in events] or [Picks.of(())]
    picked = Counter(name for own in picks for name in set(own.station))
    stations = np.array([numbers.get(name, -1) for own in picks for name in own.station], int)
    phases = np.concatenate([own.phase for own in picks])
    residuals_s = np.concatenate([own.residual_s for own in picks])
    quantiles = {
        phase: _quantiles(stations[phases == phase], residuals_s[phases == phase]) for phase in "PS"
    }
    measured, offsets = list[int](), [np.zeros(0)]
    for magnitude in (event.magnitude for event in events):
        if magnitude and magnitude.value is not None:
            measured += [numbers.get(reading.station, -1) for reading in magnitude.stations]
            values = np.array([reading.value for reading in magnitude.stations], float)
            offsets.append(values - magnitude.value)
    quantiles["magnitude"] = _quantiles(np.array(measured, int), np.concatenate(offsets))
    spans_ns, shares = _availability(summary.timeline, events)
    names, sites_m = [s.name for s in summary.stations], positions(summary.stations).tolist()
    return [
        {
            "name": name,
            "xyz": xyz,
            "available": shares.get(name, 0) if shares else None,
            "picked": picked[name],
            **{key: own.get(numbers[name]) for key, own in quantiles.items()},
            "spans": [
                [(time_ns - zero_ns) / NS_PER_S for time_ns in span]
                for span in spans_ns.get(name, ())
            ],
        }
        for name, xyz in zip(names, sites_m, strict=True)
    ]


def _quantiles(groups: IntArray, values: FloatArray) -> dict[int, list[float]]:
    """Return the 5, 25, 50, 75 and 95% points of each numbered group's values, but for NaN.

    >>> _quantiles(np.array([3, 1, 3, 3]), np.array([20.0, 7.0, np.nan, 0.0]))
    {1: [7.0, 7.0, 7.0, 7.0, 7.0], 3: [1.0, 5.0, 10.0, 15.0, 19.0]}
    """
    groups, values = groups[np.isfinite(values)], values[np.isfinite(values)]
    if not len(values):
        return {}
    order = np.lexsort((values, groups))
    found, firsts, counts = np.unique(groups[order], return_index=True, return_counts=True)
    ranks = firsts[:, None] + np.outer(counts - 1, [0.05, 0.25, 0.5, 0.75, 0.95])
    points = np.interp(ranks, np.arange(len(values)), values[order])
    scales = 10 ** (3 - np.floor(np.log10(abs(points).clip(1e-15)))).clip(0)  # For four digits.
    return dict(zip(found.tolist(), (np.rint(points * scales) / scales).tolist(), strict=True))


def _availability(
    timeline: Timeline | None, events: Sequence[Event]
) -> tuple[dict[str, Spans], dict[str, float]]:
    """Return, by station, when it had data and for what share of the run.

    With no timeline, that is the runs of events of which it has a pick or a magnitude.
    """
    if timeline:
        length_ns = timeline.end_ns - timeline.start_ns
        covered = {name: sum(b - a for a, b in own) for name, own in timeline.spans_ns.items()}
        return timeline.spans_ns, {name: ns / length_ns for name, ns in covered.items()}
    spans_ns, counts, before = defaultdict[str, Spans](list), Counter[str](), set[str]()
    located = sorted((event for event in events if event.place), key=lambda event: event.time_ns)
    for event in located:
        readings = event.magnitude.stations if event.magnitude else ()
        now = set(Picks.of(event.picks).station) | {
            s.station for s in readings if s.value is not None
        }
        for name in now:
            start_ns = spans_ns[name].pop()[0] if name in before else event.time_ns
            spans_ns[name].append((start_ns, event.time_ns))
        counts.update(now)
        before = now
    return spans_ns, {name: count / len(located) for name, count in counts.items()}


def _timeline(timeline: Timeline, zero_ns: int) -> dict[str, Any]:
    return {
        "start": (timeline.start_ns - zero_ns) / NS_PER_S,
        "end": (timeline.end_ns - zero_ns) / NS_PER_S,
        "step": timeline.step_ns / NS_PER_S,
        "value": stored.pack(timeline.value, "<f4"),
        "threshold": stored.pack(timeline.threshold, "<f4"),
    }


def _graticule(summary: Summary, events: Sequence[Event]) -> dict[str, Any] | None:
    """Return longitude and latitude as quadratics in x and y, if the map's edges can show them.

    They are fitted round the events, where the map is zoomed in the most.
    """
    projection = summary.projection
    hypocentres = [event.place.xyz for event in events if event.place]
    points = np.array(hypocentres) if hypocentres else positions(summary.stations)
    if not projection.is_geographic or projection.rotation_deg or not len(points):
        return None
    centre_m = np.median(points[:, :2], axis=0)
    reach_m = max(float(np.abs(points[:, :2] - centre_m).max()), 1000.0)
    u, v = (part.ravel() for part in np.meshgrid(*[np.linspace(-1, 1, 5)] * 2))
    latitude, longitude = projection.to_geographic(*(centre_m + reach_m * np.c_[u, v]).T)
    longitude = (longitude - longitude[12] + 180) % 360 - 180 + longitude[12]
    if not np.ptp(longitude) < 45:
        return None
    terms = np.column_stack([u**0, u, v, u * u, u * v, v * v])
    fitted = np.linalg.lstsq(terms, np.column_stack([longitude, latitude]))[0]
    return {"centre_m": centre_m.tolist(), "reach_m": reach_m, "coefficients": fitted.T.tolist()}
