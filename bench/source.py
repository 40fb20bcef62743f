"""Magnitudes against a catalogue's, and mechanisms against known and published ones.

Name parts to run only those: magnitude, synthetic, toc2me.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bench.harness import Figure, data_folder, run_gpuloc, run_parts
from gpuloc.core.arrays import FloatArray
from gpuloc.core.event import Event
from gpuloc.core.grid import Grid
from gpuloc.core.place import Place
from gpuloc.core.station import Station, StationPhase
from gpuloc.core.time import to_ns
from gpuloc.formats.events.catalog import read_catalog
from gpuloc.signal.synthetic import Medium, SyntheticSource, random_double_couple, synthesize
from gpuloc.source.mechanism import TensorImager
from gpuloc.source.radiation import sensor_axis
from gpuloc.source.tensor import Plane, double_couple, kagan_angle
from gpuloc.traveltime.models import Profile
from gpuloc.traveltime.straight import StraightTimes

PUBLISHED: dict[str, Plane] = {
    "20161104064824.680": (25.6, 88.7, 177.8),
    "20161125094237.760": (203.1, 88.1, 177.0),
}
EVENTS = 40


def run(arguments: list[str]) -> Iterator[Figure]:
    yield from run_parts(arguments, {p.__name__: p for p in (magnitude, synthetic, toc2me)})


def magnitude(folder: Path) -> Iterator[Figure]:
    yield _scatter(folder, "iceland-dike", at_most=0.15)
    yield _scatter(folder, "alpine-fault", at_most=None)


def synthetic(_: Path) -> Iterator[Figure]:
    yield from _synthetic("12 three-component stations", 12, "ZNE", amplitude=4.0)
    yield from _synthetic("30 vertical stations", 30, "Z", amplitude=10.0)


def toc2me(folder: Path) -> Iterator[Figure]:
    for event in _located(folder, "toc2me", "--mechanism"):
        published, plane_deg, kagan_deg = double_couple(PUBLISHED[event.id]), np.nan, np.nan
        if event.mechanism:  # The sensors are reversed, and the configuration does not say so.
            found = -double_couple(event.mechanism.planes_deg[0])
            plane_deg, kagan_deg = _plane_error(found, published), kagan_angle(found, published)
        name = f"toc2me {event.id[:8]}"
        yield Figure(f"{name}, worse nodal plane", plane_deg, "°", at_most=20)
        yield Figure(f"{name}, Kagan angle", float(kagan_deg), "°")


def _located(folder: Path, case: str, *flags: str) -> list[Event]:
    data, out = data_folder(case), folder / case
    config, catalog = data / "gpuloc.toml", data / "catalog.csv"
    run_gpuloc("locate", config, "--catalog", catalog, "--out", out, "--no-figures", *flags)
    return read_catalog(out)


def _scatter(folder: Path, case: str, at_most: float | None) -> Figure:
    """Return the standard deviation of the relative magnitude less the reference's."""
    ours, theirs = (
        {e.id: e.magnitude.value for e in events if e.magnitude and e.magnitude.value is not None}
        for events in (_located(folder, case), read_catalog(data_folder(case) / "reference.csv"))
    )
    differences = [ours[name] - value for name, value in theirs.items() if name in ours]
    note = f"{len(differences)} of {len(theirs)} events, mean {np.mean(differences):+.2f}"
    scatter = float(np.std(differences, ddof=1))
    return Figure(f"{case}, magnitude scatter", scatter, at_most=at_most, note=note)


def _plane_error(one: FloatArray, other: FloatArray) -> float:
    """Return the greater angle between the nodal planes of two double couples, once paired."""
    normals = []
    for tensor in (one, other):
        pressure, _, tension = np.linalg.eigh(tensor)[1].T
        normals.append(np.array([tension + pressure, tension - pressure]) / np.sqrt(2))
    angles = np.degrees(np.arccos(np.abs(normals[0] @ normals[1].T).clip(0, 1)))
    return float(min(np.diag(angles).max(), np.diag(angles[::-1]).max()))


def _synthetic(name: str, count: int, components: str, amplitude: float) -> Iterator[Figure]:
    angles = np.array([_trial(seed, count, components, amplitude) for seed in range(EVENTS)])
    note = f"{EVENTS} events, S at {amplitude:g} times the noise, 3% model error"
    yield Figure(
        f"{name}, median Kagan angle", float(np.median(angles)), "°", at_most=15, note=note
    )
    yield Figure(f"{name}, over 30°", 100 * float(np.mean(angles > 30)), "%")


def _trial(seed: int, count: int, components: str, amplitude: float) -> float:
    """Return the error for a random double couple, given a hypocentre and time that are off."""
    rng = np.random.default_rng(1000 + seed)
    sites = enumerate(rng.uniform(-8e3, 8e3, (count, 2)))
    stations = [Station(code=f"S{i}", place=Place(x_m=x, y_m=y, depth_m=0)) for i, (x, y) in sites]
    xyz, tensor = rng.uniform([-2e3, -2e3, 3e3], [2e3, 2e3, 6e3]), random_double_couple(rng)
    medium = Medium(model_error=0.03)
    segments = synthesize(
        stations,
        [SyntheticSource(tuple(xyz), 5.0, amplitude, tensor)],
        medium,
        duration_s=14,
        rate_hz=100,
        frequency_hz=8,
        components=components,
        seed=seed,
    )
    records = {s: [g for g in segments if g.channel.station == s.code] for s in stations}
    grid = Grid.spanning([-5e3, -5e3, 0], [5e3, 5e3, 1e4], 250)
    station_phases = tuple(StationPhase(station, phase) for station in stations for phase in "PS")
    axes = {g.channel: sensor_axis(s, g.channel) for s in stations for g in records[s]}
    imager = TensorImager(
        times=StraightTimes(grid, station_phases, Profile.uniform(medium.vp_m_s, medium.vs_m_s)),
        axes={channel: axis for channel, axis in axes.items() if axis is not None},
        receiver_velocities_m_s=np.tile([medium.vp_m_s, medium.vs_m_s], count),
        north_deg=0,
        responses={},
        band_hz=(2, 20),
        model_error=0.02,
        radius_m=None,
        deviatoric=True,
    )
    found = imager.solve(to_ns(rng.normal(5, 0.05)), rng.normal(xyz, 100), records).mechanism
    to_north_east_down = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]])
    true = to_north_east_down @ tensor @ to_north_east_down.T
    return float(kagan_angle(true, double_couple(found.planes_deg[0])))
