"""The step after locating a large event: its rupture's measures, its trace and its frames."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.errors import EventError
from gpuloc.core.event import Event
from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.core.records import Segment
from gpuloc.core.station import Station
from gpuloc.core.time import NS_PER_S, Clock, format_time, to_ns
from gpuloc.core.units import round_to_digits
from gpuloc.formats.atomic import atomic_path, safe_name
from gpuloc.formats.events.rows import significant
from gpuloc.formats.movie import write_movie
from gpuloc.formats.tabular.table import write_table
from gpuloc.pipeline.plan import ImagingPlan
from gpuloc.plotting.movie import Animation
from gpuloc.runtime.log import stage
from gpuloc.signal.meter import mean_powers
from gpuloc.source.rupture import Envelopes, Rupture, image_rupture
from gpuloc.source.screening import clipped

logger = logging.getLogger(__name__)

_MOST_STATIONS, _FEWEST_STATIONS = 60, 6
_SAMPLES_ON_THE_WAY = 40
"""Of energy, in the median travel time of S."""
_LEAD, _LONGEST = 40, 200
"""Samples of energy before the origin time, and that a rupture may last."""
_PLANE_NODES = 100
_LEAST_ENERGY = 10.0


def with_rupture(
    plan: ImagingPlan, event: Event, segments: Sequence[Segment], folder: Path | None
) -> Event:
    """Return an event with its rupture's measures, or else with a warning that says why not."""
    assert event.place
    hypocentre_m = event.place.xyz
    try:
        with stage("rupture"):
            start_ns, envelopes = _envelopes(plan, event, segments)
            plane = _plane(envelopes, hypocentre_m)
            frames = envelopes.frames(plane.points(), _LEAD + _LONGEST)
            hypocentre = hypocentre_m, (event.time_ns - start_ns) / NS_PER_S
            error = plan.config.imaging.model_error
            rupture = image_rupture(envelopes, plane, frames, hypocentre, error)
        if rupture is None:
            raise EventError("a point source fits its records about as well.")
    except EventError as error:
        logger.warning("no rupture is given for event %s: %s", event.id, error)
        return event
    if folder:
        with stage("pictures"):
            folder = folder / "ruptures" / safe_name(event.id)
            breaks_ns = [start_ns + to_ns(time_s) for time_s in rupture.times_s]
            _write_trace(folder / "trace.csv", rupture.trace_m, breaks_ns, plan.projection)
            frames = frames[: round(rupture.times_s.max() / envelopes.period_s) + _LEAD]
            times_ns = [start_ns + to_ns(n * envelopes.period_s) for n in range(len(frames))]
            trace = rupture.trace_m, breaks_ns
            save_movie(folder, plan, plane, times_ns, iter(frames), "energy", trace)
    return replace(event, measures={**event.measures, **_measures(rupture, plan.projection)})


def rupture_window_ns(plan: ImagingPlan, event: Event) -> tuple[int, int]:
    """Return the stretch of record that `with_rupture` can use."""
    _, clock, last_s = _nearest(plan, event)
    lead_ns = _LEAD * clock.period_ns + to_ns(plan.cf.long_s)
    return event.time_ns - lead_ns, event.time_ns + _LONGEST * clock.period_ns + to_ns(2 * last_s)


def save_movie(
    folder: Path,
    plan: ImagingPlan,
    grid: Grid,
    times_ns: Sequence[int],
    frames: Iterator[Float32Array],
    quantity: str,
    trace: tuple[FloatArray, Sequence[int]] | None = None,
) -> None:
    """Write frames as movie.h5 and movie.gif."""
    animation = Animation(grid, times_ns, quantity)
    watched = animation.watch(frames)
    write_movie(folder / "movie.h5", grid, plan.projection, times_ns, watched, quantity)
    with atomic_path(folder / "movie.gif") as temporary:
        animation.save(temporary, list(plan.channels), trace)


def _nearest(plan: ImagingPlan, event: Event) -> tuple[dict[Station, int], Clock, float]:
    """Return the nearest stations' numbers in the plan, a clock for energy, and the last S."""
    if plan.magnitudes is None:
        raise EventError('that needs ground motion, and function = "as-is" says there is none.')
    assert event.place
    travel_s = plan.magnitudes.times.at(event.place.xyz[None])[0, 1::2]
    numbers = [n for n, s in enumerate(plan.magnitudes.stations) if s in plan.channels]
    numbers = sorted(numbers, key=lambda number: travel_s[number])[:_MOST_STATIONS]
    period_s = float(np.median(travel_s[numbers])) / _SAMPLES_ON_THE_WAY
    clock = Clock(to_ns(max(period_s, plan.cf.short_s)))
    return {plan.magnitudes.stations[n]: n for n in numbers}, clock, float(travel_s[numbers[-1]])


def _envelopes(
    plan: ImagingPlan, event: Event, segments: Sequence[Segment]
) -> tuple[int, Envelopes]:
    """Return a first instant and, from then on, the energy at stations that show the event."""
    numbers, clock, _ = _nearest(plan, event)
    band_hz, window_ns = plan.cf.band_hz, rupture_window_ns(plan, event)
    assert plan.magnitudes and band_hz
    start = clock.sample(event.time_ns) - _LEAD
    length, rows, n_clipped = clock.sample(window_ns[1]) - start, dict[int, FloatArray](), 0
    for station, number in numbers.items():
        ratios, is_clipped = [], False
        for channel in plan.channels[station]:
            pieces = [s.within(*window_ns) for s in segments if s.channel == channel]
            is_clipped |= any(map(_is_clipped, pieces))
            powers = mean_powers(pieces, [channel], clock, [band_hz], [2], start, start + length)
            power = powers.ravel().astype(float)
            if len(before := power[:_LEAD][power[:_LEAD] > 0]) >= _LEAD / 8:
                ratios.append(power / np.median(before))
        if ratios and np.nan_to_num(energy := np.mean(ratios, axis=0)).max() >= _LEAST_ENERGY:
            n_clipped += is_clipped
            rows |= {} if is_clipped else {number: energy}
    if n_clipped > len(rows) or len(rows) < _FEWEST_STATIONS <= len(rows) + n_clipped:
        raise EventError(
            f"its records cannot tell a rupture from a point, for {n_clipped} of the "
            f"{len(rows) + n_clipped} stations are clipped. Use strong-motion channels."
        )
    if len(rows) < _FEWEST_STATIONS:
        raise EventError(
            f"that needs {_FEWEST_STATIONS} stations with noise before it and a clear signal, "
            f"and there are {len(rows)}."
        )
    times = plan.magnitudes.times.select([2 * number + wave for number in rows for wave in (0, 1)])
    energy = np.array([*rows.values()])
    last = np.flatnonzero(np.any(energy >= _LEAST_ENERGY, axis=0))[-1]
    return clock.time_ns(start), Envelopes(times, energy[:, : last + _LEAD], clock.period_s)


def _is_clipped(segment: Segment) -> bool:
    """Clipping flattens the very rise and fall that a rupture is read from."""
    counts = np.append(segment.data.astype(float), 0)
    return len(counts) > 2 and bool(clipped(counts, np.array([0]), np.array([len(counts) - 1]))[0])


def _plane(envelopes: Envelopes, hypocentre_m: FloatArray) -> Grid:
    """Return the level plane through a hypocentre, across the grid."""
    grid = envelopes.times.grid
    low_m, high_m = (np.r_[corner[:2], hypocentre_m[2]] for corner in (grid.low_m, grid.high_m))
    cells = np.clip(np.array(grid.shape) - 1, 1, _PLANE_NODES)
    return Grid.spanning(low_m, high_m, np.maximum((high_m - low_m) / cells, grid.spacing_m))


def _measures(rupture: Rupture, projection: Projection) -> dict[str, float | str]:
    east, north, _ = rupture.trace_m[-1] - rupture.trace_m[0]
    if projection.is_geographic:
        latitude, longitude = projection.to_geographic(*rupture.trace_m[[0, -1], :2].T)
        east = ((longitude[1] - longitude[0] + 180) % 360 - 180) * np.cos(
            np.radians(latitude.mean())
        )
        north = latitude[1] - latitude[0]
    azimuth_deg = math.degrees(math.atan2(east, north)) % 360
    measures = {"length_km": rupture.length_m / 1000, "strike_deg": azimuth_deg % 180}
    if math.isfinite(rupture.velocity_m_s):
        measures |= {
            "direction_deg": azimuth_deg,
            "speed_km_s": rupture.velocity_m_s / 1000,
            "duration_s": float(np.ptp(rupture.times_s)),
            "forward_share": 1 - float(rupture.times_s.argmin()) / (len(rupture.times_s) - 1),
        }
    measures["fit"] = rupture.fit
    return {f"rupture_{name}": round_to_digits(value, 4) for name, value in measures.items()}


def _write_trace(
    path: Path, trace_m: FloatArray, times_ns: Sequence[int], projection: Projection
) -> None:
    rows = []
    for place, time_ns in zip(map(projection.place, trace_m), times_ns, strict=True):
        values = place.latitude, place.longitude, place.depth_m / 1000, place.x_m, place.y_m
        numbers = (significant(value, 8) for value in values)
        rows.append([format_time(time_ns), *("" if n is None else repr(n) for n in numbers)])
    write_table(path, ["time", "latitude", "longitude", "depth_km", "x_m", "y_m"], rows)
