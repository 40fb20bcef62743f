"""A small network in a uniform medium, with arrivals in closed form."""

import numpy as np

from gpuloc.core.event import Event, Pick
from gpuloc.core.grid import Grid
from gpuloc.core.place import Place
from gpuloc.core.station import Station, StationPhase
from gpuloc.core.time import NS_PER_S, to_ns
from gpuloc.traveltime.models import Profile
from gpuloc.traveltime.straight import StraightTimes

SPEEDS = {"P": 6000.0, "S": 3500.0}
START_NS = 1_700_000_000 * NS_PER_S
ANGLES = np.radians(np.arange(0, 360, 45))
RADII_M = np.array([4000, 1500] * 4)
STATIONS_M = np.column_stack([RADII_M * np.sin(ANGLES), RADII_M * np.cos(ANGLES), np.zeros(8)])
STATIONS = [
    Station(code=f"S{i}", network="XX", place=Place(x_m=x, y_m=y, depth_m=z))
    for i, (x, y, z) in enumerate(STATIONS_M.tolist())
]
RAYS = tuple(StationPhase(station, phase) for station in STATIONS for phase in SPEEDS)
GRID = Grid.spanning([-3000, -3000, 0], [3000, 3000, 6000], 500)
TIMES = StraightTimes(GRID, RAYS, Profile.uniform(*SPEEDS.values()))


def travel_s(sources_m):
    distance_m = np.linalg.norm(np.asarray(sources_m)[:, None] - STATIONS_M, axis=-1)
    return (distance_m[..., None] / list(SPEEDS.values())).reshape(len(sources_m), -1)


def sources(count, spread_m=1000, seed=0):
    return (
        np.array([0, 0, 3000]) + np.random.default_rng(seed).uniform(-1, 1, (count, 3)) * spread_m
    )


def picked_events(times_s, places_m=None, apart_s=60):
    """Return an event for each row of travel times. NaN is no pick."""
    events = []
    for row, own in enumerate(times_s):
        time_ns = START_NS + row * apart_s * NS_PER_S
        picks = tuple(
            Pick(station=each.station.code, phase=each.phase, time_ns=time_ns + to_ns(seconds))
            for each, seconds in zip(RAYS, own, strict=True)
            if np.isfinite(seconds)
        )
        place = None
        if places_m is not None:
            place = Place(**dict(zip(("x_m", "y_m", "depth_m"), places_m[row], strict=True)))
        events.append(Event(id=f"e{row}", time_ns=time_ns, place=place, picks=picks))
    return events


def places_m(events):
    return np.array([event.place.xyz for event in events])


def relative_errors_m(found_m, true_m):
    offsets_m = found_m - true_m
    return np.linalg.norm(offsets_m - offsets_m.mean(axis=0), axis=1)


def write_project(folder, model="", more="", grid=True):
    rows = [f"XX,S{i},{x},{y},0" for i, (x, y, _) in enumerate(STATIONS_M)]
    (folder / "stations.csv").write_text("\n".join(["network,station,x_m,y_m,depth_m", *rows]))
    limits = "x_m = [-3000, 3000]\ny_m = [-3000, 3000]\ndepth_m = [0, 6000]\nspacing_m = 500"
    (folder / "gpuloc.toml").write_text(
        f'stations = "stations.csv"\n[model]\nvp_km_s = 6\nvs_km_s = 3.5\n{model}\n'
        + (f"[grid]\n{limits}\n" if grid else "")
        + more
    )
    return folder / "gpuloc.toml"
