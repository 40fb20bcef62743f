"""Synthetic downhole projects whose times and motions do not come from gpuloc's tables."""

from itertools import pairwise
from pathlib import Path

import numpy as np

from bench.harness import shared_script
from gpuloc.core.event import Event
from gpuloc.core.place import Place
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.station import Station
from gpuloc.core.time import to_ns
from gpuloc.formats.events.catalog import write_csv
from gpuloc.formats.waveforms.das import write_das
from gpuloc.formats.waveforms.writing import write_miniseed
from gpuloc.signal.synthetic import Medium, SyntheticSource, random_double_couple, synthesize
from gpuloc.signal.synthetic_fibre import synthesize_fibre
from tests.traveltime.vti import phase_velocity

START_NS = 1_709_251_200_000_000_000
TOPS_M = np.array([1500, 1780, 1900, 2040, 2180])
ROCKS = np.array(
    [
        (4300, 2500, 0.12, 0.05, 0.10),
        (4000, 2300, 0.20, 0.10, 0.20),
        (4200, 2450, 0.15, 0.05, 0.15),
        (3700, 2150, 0.28, 0.12, 0.25),
        (4500, 2600, 0.10, 0.05, 0.08),
    ]
)
"""Vp, Vs, ε, δ and γ. The layers differ in anisotropy, though `calibrate` fits it once for all."""
WELLS_M = np.array(
    [(x, y, z) for x, y in ((-300, 0), (250, 200), (200, -250)) for z in range(1680, 2011, 30)],
    float,
)
_ANGLES = np.linspace(0, np.pi / 2, 3001)


def layered_ray(source_m: np.ndarray, station_m: np.ndarray, phase: str) -> tuple[float, float]:
    """Return the time and the horizontal slowness of a first arrival, from phase velocities.

    The direct wave is the latest of all plane waves, and a head wave counts beyond its range.
    """
    speeds = np.array([phase_velocity(rock, phase, _ANGLES) for rock in ROCKS])
    across, down = np.sin(_ANGLES) / speeds, np.cos(_ANGLES) / speeds
    edges_m, range_m = np.r_[-np.inf, TOPS_M[1:], np.inf], np.hypot(*(source_m - station_m)[:2])
    upper_m, lower_m = sorted([source_m[2], station_m[2] + 1e-6])
    paths = [(np.diff(np.clip(edges_m, upper_m, lower_m)), None)]
    for layer, (top_m, base_m) in enumerate(pairwise(edges_m)):
        if top_m >= lower_m or base_m <= upper_m:
            detour_m = (lower_m, top_m) if top_m >= lower_m else (base_m, upper_m)
            paths.append((paths[0][0] + 2 * np.diff(np.clip(edges_m, *detour_m)), layer))
    arrivals = []
    for legs_m, refractor in paths:
        crossed = np.flatnonzero(legs_m)
        p = across[crossed[across[crossed, -1].argmin()] if refractor is None else refractor]
        if p[-1] <= across[crossed, -1].min():
            times_s = p * range_m + sum(
                legs_m[n] * np.interp(p, across[n], down[n]) for n in crossed
            )
            arrivals.append((times_s.max(), p[times_s.argmax()]))
    return min(arrivals)


def write_layered_shale(folder: Path, seed: int, events: int = 30, shots: int = 5) -> Path:
    """Write three wells of turned levels, a sonic log 3% out, and P at ratios of 4 to 20."""
    rng, wave, rate_hz = np.random.default_rng(seed), shared_script("single_well").wave, 1000
    lateral_m = np.linspace([-140, -100, 2090], [140, 100, 2090], shots)
    points_m = np.r_[lateral_m, rng.uniform([-150, -150, 2000], [150, 150, 2160], (events, 3))]
    times_s = 2 + np.arange(len(points_m)) + rng.random(len(points_m)) / 4
    data = rng.standard_normal((len(WELLS_M), 3, int(times_s[-1] + 2) * rate_hz))
    for number, (point_m, time_s) in enumerate(zip(points_m, times_s, strict=True)):
        tensor = random_double_couple(rng) + (number < shots) * np.eye(3)
        arrivals = {
            phase: [_arrival(point_m, site_m, phase, tensor) for site_m in WELLS_M]
            for phase in "PS"
        }
        p_rms = np.sqrt(np.mean([motion @ motion for _, motion in arrivals["P"]]))
        size = (15 if number < shots else 4 * 5 ** rng.random()) / p_rms
        for phase, gain in (("P", 1), ("S", 4)):
            for level, (travel_s, motion) in enumerate(arrivals[phase]):
                samples = int((time_s + travel_s) * rate_hz) + np.arange(250)
                after_s = samples / rate_hz - time_s - travel_s
                data[level][:, samples] += wave(rng, size * gain * motion, after_s)
    level = (data[:, 1] + 1j * data[:, 0]) * np.exp(2j * np.pi * rng.random((len(data), 1)))
    segments = [
        Segment(ChannelId("XX", f"L{n:02d}", "", f"GP{code}"), START_NS, rate_hz, row.astype("f4"))
        for code, rows in (("1", level.real), ("2", level.imag), ("Z", -data[:, 2]))
        for n, row in enumerate(rows)
    ]
    folder.mkdir(parents=True, exist_ok=True)
    write_miniseed(segments, folder / "records.mseed")
    _write_stations(folder / "stations.csv", "L", WELLS_M)
    sonic = np.c_[TOPS_M, ROCKS[:, :2] * (1 + 0.03 * rng.standard_normal((len(ROCKS), 2)))]
    np.savetxt(
        folder / "sonic.csv", sonic, "%.0f", ",", header="depth_m,vp_m_s,vs_m_s", comments=""
    )
    _write_events(folder / "shots.csv", lateral_m, np.floor(times_s[:shots]))
    _write_events(folder / "reference.csv", points_m[shots:], times_s[shots:])
    (folder / "gpuloc.toml").write_text(
        'stations = "stations.csv"\nwaveforms = "records.mseed"\n'
        '[model]\nfile = "sonic.csv"\ninterpolation = "layers"\n'
        "[grid]\nx_m = [-300, 300]\ny_m = [-300, 300]\ndepth_m = [1850, 2350]\nspacing_m = 20\n"
        "[signal]\nband_hz = [40, 250]\n"
    )
    return folder


def _arrival(
    source_m: np.ndarray, site_m: np.ndarray, phase: str, tensor: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the time and motion of P or SH. The radiation is that of a straight, isotropic ray."""
    time_s, p = layered_ray(source_m, site_m, phase)
    distance_m = np.linalg.norm(site_m - source_m)
    ray = (site_m - source_m) / distance_m
    radial = np.r_[ray[:2], 0] / np.hypot(*ray[:2])
    if phase == "S":
        across = np.cross(radial, [0, 0, 1])
        return time_s, across * (across @ tensor @ ray) / distance_m
    rock = ROCKS[np.searchsorted(TOPS_M[1:], site_m[2])]
    angle = np.interp(p, np.sin(_ANGLES) / phase_velocity(rock, "P", _ANGLES), _ANGLES)
    a33, a44, sin, cos = rock[0] ** 2, rock[1] ** 2, np.sin(angle), np.cos(angle)
    g13 = np.sqrt((a33 - a44) * (a33 - a44 + 2 * rock[3] * a33)) * sin * cos
    g11, g33 = a33 * (1 + 2 * rock[2]) * sin**2 + a44 * cos**2, a44 * sin**2 + a33 * cos**2
    level, vertical = np.abs(np.linalg.eigh([[g11, g13], [g13, g33]])[1][:, 1])
    motion = level * radial + [0, 0, np.sign(ray[2]) * vertical]
    return time_s, motion * (ray @ tensor @ ray) / distance_m


def write_fibre(folder: Path, geophones_m: np.ndarray, seed: int, events: int = 12) -> Path:
    """Write a vertical fibre of 800 m with some geophones, and events all round it."""
    rng, medium = np.random.default_rng(seed), Medium(4500, 2600, model_error=0.002, coda=0.15)
    offsets_m, azimuths = rng.uniform(150, 400, events), rng.uniform(0, 2 * np.pi, events)
    depths_m, times_s = (
        rng.uniform(1900, 2200, events),
        1 + np.arange(events) + rng.random(events) / 4,
    )
    points_m = np.c_[offsets_m * np.sin(azimuths), offsets_m * np.cos(azimuths), depths_m]
    sources = [
        SyntheticSource(tuple(point_m), time_s, 20, random_double_couple(rng))
        for point_m, time_s in zip(points_m, times_s, strict=True)
    ]
    sampling = {"duration_s": events + 2, "frequency_hz": 60, "seed": seed}
    folder.mkdir(parents=True, exist_ok=True)
    ends_m, distances_m = np.array([[0.0, 0, 1600], [0, 0, 2400]]), np.arange(1.0, 800, 2)
    section = synthesize_fibre(ends_m, distances_m, sources, medium, rate_hz=500, **sampling)
    write_das(section, distances_m, START_NS, 500, folder / "fibre.h5")
    stations = [
        Station(network="XX", code=f"G{n:02d}", place=Place(x_m=x, y_m=y, depth_m=z))
        for n, (x, y, z) in enumerate(geophones_m)
    ]
    segments = synthesize(stations, sources, medium, rate_hz=1000, start_ns=START_NS, **sampling)
    write_miniseed(segments, folder / "geophones.mseed")
    _write_stations(folder / "geophones.csv", "G", geophones_m)
    _write_events(folder / "reference.csv", points_m, times_s)
    (folder / "cable.csv").write_text("distance_m,x_m,y_m,depth_m\n0,0,0,1600\n800,0,0,2400\n")
    (folder / "gpuloc.toml").write_text(
        'stations = ["cable.csv", "geophones.csv"]\nwaveforms = ["fibre.h5", "geophones.mseed"]\n'
        "[model]\nvp_m_s = 4500\nvs_m_s = 2600\n[signal]\nband_hz = [20, 120]\n"
        "[grid]\nx_m = [-460, 460]\ny_m = [-460, 460]\ndepth_m = [1800, 2300]\nspacing_m = 20\n"
    )
    return folder


def _write_stations(path: Path, letter: str, sites_m: np.ndarray) -> None:
    rows = (f"XX,{letter}{n:02d},{x},{y},{z}\n" for n, (x, y, z) in enumerate(sites_m))
    path.write_text("network,station,x_m,y_m,depth_m\n" + "".join(rows))


def _write_events(path: Path, points_m: np.ndarray, times_s: np.ndarray) -> None:
    events = [
        Event(
            id=f"{path.stem}-{n}",
            time_ns=START_NS + to_ns(time_s),
            place=Place(x_m=x, y_m=y, depth_m=z),
        )
        for n, ((x, y, z), time_s) in enumerate(zip(points_m.tolist(), times_s, strict=True))
    ]
    write_csv(events, path)
