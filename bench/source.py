"""Magnitudes against a catalogue's, and mechanisms against known and published ones.

Name parts to run only those: magnitude, local, moment, brune_sources, clipping, synthetic, toc2me.
"""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np

import gpuloc
from bench.harness import Figure, data_folder, run_gpuloc, run_parts
from gpuloc.config.load import load_config
from gpuloc.config.magnitude import MagnitudeConfig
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
from gpuloc.source.screening import clipped
from gpuloc.source.tensor import Plane, double_couple, kagan_angle
from gpuloc.traveltime.models import Profile
from gpuloc.traveltime.straight import StraightTimes
from tests.source import brune

PUBLISHED: dict[str, Plane] = {
    "20161104064824.680": (25.6, 88.7, 177.8),
    "20161125094237.760": (203.1, 88.1, 177.0),
}
EVENTS = 40
DEAD_NORTH = ("CL.AGE", "CL.DIM", "CL.KOU")


def run(arguments: list[str]) -> Iterator[Figure]:
    parts = magnitude, local, moment, brune_sources, clipping, synthetic, toc2me
    yield from run_parts(arguments, {part.__name__: part for part in parts})


def magnitude(folder: Path) -> Iterator[Figure]:
    yield _scatter(folder, "iceland-dike", at_most=0.15)
    yield _scatter(folder, "alpine-fault", at_most=None)


def local(folder: Path) -> Iterator[Figure]:
    """ML from real responses, at gpuloc's own locations."""
    (preston,), (corinth,) = _located(folder, "preston"), _located(folder, "corinth")
    yield Figure("preston, ML less 2.9", _value(preston) - 2.9, at_least=-0.3, at_most=0.3)
    stations = corinth.magnitude.stations if corinth.magnitude else ()
    faulty = [s for s in stations if s.station in DEAD_NORTH]
    from_dead = sum("EHN" in s.channels for s in faulty) if len(faulty) == 3 else np.nan
    note = ", ".join(f"{s.station} from {s.channels or 'none'}" for s in faulty)
    yield Figure("corinth, stations with ML from a dead channel", from_dead, at_most=0, note=note)
    listed = {e.id: _value(e) for e in read_catalog(data_folder("grsn") / "reference.csv")}
    errors = [_value(event) - listed[event.id] for event in _located(folder, "grsn")]
    median, note = float(np.median(errors)), " ".join(f"{error:+.2f}" for error in errors)
    yield Figure("grsn, median of ML less the catalogue's", median, "", -0.4, 0.4, note)


def moment(folder: Path) -> Iterator[Figure]:
    config = load_config(data_folder("corinth") / "gpuloc.toml")
    wanted = config.model_copy(update={"magnitude": MagnitudeConfig(moment=True)})
    (event,) = gpuloc.locate(wanted, data_folder("corinth") / "catalog.csv", threads=1).events
    mw, corner_hz = (float(event.measures.get(k, np.nan)) for k in ("mw", "corner_frequency_hz"))
    yield Figure("corinth, Mw less SourceSpec's 2.63", mw - 2.63, at_least=-0.2, at_most=0.2)
    yield Figure("corinth, corner frequency", corner_hz, "Hz", note="SourceSpec gives 3")


def brune_sources(_: Path) -> Iterator[Figure]:
    """Three stress drops at each Mw, with random mechanisms, attenuation and noise."""
    errors, corners = [], []
    for seed, (true, stress_pa) in enumerate(product(range(6), (3e5, 3e6, 3e7)), 100):
        _, found = brune.measured(brune.observations(true, stress_pa, seed=seed, count=20))
        errors.append(found.get("mw", np.nan) - true)
        if corner := found.get("corner_frequency_hz"):
            corners.append(100 * abs(corner / brune.corner_hz(true, stress_pa) - 1))
    note = f"{len(errors)} events, 20 stations: " + " ".join(f"{error:+.2f}" for error in errors)
    worst = float(np.max(np.abs(errors)))
    yield Figure("Brune sources of Mw 0 to 5, worst error", worst, at_most=0.1, note=note)
    bias = float(np.abs(np.reshape(errors, (6, 3)).mean(axis=1)).max())
    yield Figure("Brune sources, worst mean error of one Mw", bias)
    note = f"the {len(corners)} that are reported"
    yield Figure("Brune sources, worst error of the corner", max(corners), "%", note=note)


def clipping(_: Path) -> Iterator[Figure]:
    """Real waveforms, clipped at five times their rate and then decimated, as a digitiser does."""
    import obspy
    from scipy.signal import resample_poly

    shares: dict[float, list[bool]] = {1: [], 1 / 2: [], 1 / 3: [], 1 / 6: []}
    for trace in obspy.read(data_folder("iceland-dike") / "waveforms" / "*"):
        for minute in np.array_split(trace.data - np.median(trace.data), len(trace) // 6000 or 1):
            peak = int(np.abs(minute).argmax())
            counts = minute[max(peak - 500, 0) : peak + 700]
            if np.ptp(counts) < max(3000, 5 * np.ptp(counts[:200])):
                continue
            fine = resample_poly(counts, 5, 1)
            for share, found in shares.items():
                rail = share * np.abs(fine).max()
                slow = np.append(resample_poly(fine.clip(-rail, rail), 1, 5).round(), 0)
                found.append(clipped(slow, np.array([0]), np.array([len(counts)]))[0])
    for share, found in shares.items():
        name = f"iceland-dike, cut off at {share:.0%} of the peak, called clipped"
        yield Figure(name, 100 * float(np.mean(found)), "%", note=f"{len(found)} waveforms")


def _value(event: Event) -> float:
    return np.nan if not event.magnitude or event.magnitude.value is None else event.magnitude.value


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
