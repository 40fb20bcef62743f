"""A made-up event with an image and traces, at any scale."""

import numpy as np

from gpuloc.config.root import Config
from gpuloc.core.event import Event, Magnitude, Mechanism, Pick, StationMagnitude
from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.core.station import Station, StationPhase
from gpuloc.core.time import to_ns
from gpuloc.pipeline.views import save_timeline, save_view
from gpuloc.plotting.view import EventView, PhaseTrace, Slices
from gpuloc.runtime.run import Run

ORIGIN_NS = 1_700_000_000_000_000_000
THRUST = Mechanism(tensor=(1, 0, -1, 0, 0, 0), planes_deg=((0, 45, 90), (180, 45, 90)), fit=0.8)


def made_up(size_m=30e3, n_stations=8, projection=Projection(), names=()):  # noqa: B008
    """Return stations, a grid, an event in it and the event's view."""
    rng = np.random.default_rng(1)
    grid = Grid.spanning([0, 0, 0], np.array([1, 0.8, 0.5]) * size_m, size_m / 40)
    sites = rng.uniform([-0.4, -0.2, 0], [1.2, 1.0, 0], (n_stations, 3)) * size_m
    codes = [*names, *(f"S{i:03d}" for i in range(len(names), n_stations))]
    stations = [
        Station(code=c, place=projection.place(p)) for c, p in zip(codes, sites, strict=True)
    ]
    xyz = np.array([0.6, 0.3, 0.2]) * size_m
    covariance = np.array([[2, 1, 0], [1, 1, 0], [0, 0, 6]]) * (size_m / 60) ** 2
    offsets = grid.points() - xyz
    image = 1 / (1 + np.sum(offsets @ np.linalg.inv(covariance) * offsets, axis=1) / 20)
    rate_hz = 3e6 / size_m
    time_s = np.arange(2000) / rate_hz
    traces, picks = [], []
    for station in stations:
        for phase, speed in (("P", 6000), ("S", 3500)):
            due_s = np.linalg.norm(station.place.xyz - xyz) / speed
            age = (time_s - due_s).clip(0) * rate_hz
            values = np.sin(age / 3) * np.exp(-age / 25) + 0.04 * rng.normal(size=age.size)
            traces.append(
                PhaseTrace(StationPhase(station, phase), ORIGIN_NS, rate_hz, values, due_s)
            )
            late_s = rng.normal() * 3 / rate_hz
            time_ns = ORIGIN_NS + to_ns(due_s + late_s)
            picks.append(
                Pick(station=station.name, phase=phase, time_ns=time_ns, residual_s=late_s)
            )
    sizes = tuple(StationMagnitude(station=s.name, value=1.2, amplitude=3.0) for s in stations)
    event = Event(
        id="quake-1",
        time_ns=ORIGIN_NS,
        place=projection.place(xyz),
        covariance_m2=covariance,
        picks=tuple(picks),
        magnitude=Magnitude(value=1.2, kind="ML", uncertainty=0.1, stations=sizes),
        mechanism=THRUST,
        measures={"gap_deg": 80.0},
    )
    view = EventView.of(event, Slices.through(image, grid, xyz), traces)
    return stations, grid, event, view


def write_run(folder, events, stations, projection, grid=None, views=(), blocks=(), dropped=None):
    """Write a run's folder the way a job does. ``views`` pairs events with their views."""
    config = Config.model_validate({"model": {"vp_km_s": 6.0, "vs_km_s": 3.5}})
    with Run("scan", config, folder) as run:
        for event, view in views:
            save_view(run.staging, event, view)
        for block in blocks:
            save_timeline(run.staging, block)
        run.finish(events, stations=stations, projection=projection, grid=grid, dropped=dropped)
    return folder
