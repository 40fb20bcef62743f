"""Records for the coherent stack's benchmarks. None is made with gpuloc."""

import csv
import shutil
from collections.abc import Sequence
from pathlib import Path
from unittest import mock

import numpy as np
import obspy

from bench.harness import data_folder, shared_script

_SURFACE_M_S = 1500.0


def write_array(
    folder: Path,
    ratios: Sequence[float],
    each: int,
    *,
    site: int,
    seed: int,
    statics: float = 0.0,
    s_share: float = 0.0,
    stations: int = 300,
) -> list[np.ndarray]:
    """Write a project of `dense_array.py`. Return its tensors, in north, east and down."""
    script, tensors = shared_script("dense_array"), []
    draw = script.double_couple

    def noted(rng: np.random.Generator) -> np.ndarray:
        tensors.append(draw(rng))
        return tensors[-1]

    with mock.patch.object(script, "double_couple", noted):
        script.write(folder, stations, ratios, each, statics, s_share, site, seed)
    return [tensor[np.ix_([1, 0, 2], [1, 0, 2])] for tensor in tensors]


def coherent_config(folder: Path, calibration: Path | None = None) -> Path:
    """Write a project's configuration again, with the coherent stack."""
    text = (folder / "gpuloc.toml").read_text() + '\n[imaging]\ncondition = "coherent"\n'
    path = folder / "coherent.toml"
    path.write_text(text + (f'calibration = "{calibration}"\n' if calibration else ""))
    return path


def disturb(folder: Path, site: int, seed: int, fade_m: float = 400, vehicle: bool = True) -> None:
    """Add bursts, a pump and a vehicle to a project of `write_array`, and reverse 5% of it.

    Sizes are in deviations of its noise. A burst of 10 to 100 comes every 10 s on average, at 3 to
    12 neighbouring stations. The pump hums at three harmonics, with 20 at 100 m and 5 at 1.6 km,
    and knocks twice a second. The vehicle keeps crossing the array at 15 m/s. Knocks and
    vehicle are 30 at 100 m, and fade by a factor e in every ``fade_m`` besides: 400 m is a Q of 20.
    """
    script, paths = shared_script("dense_array"), sorted((folder / "waveforms").iterdir())
    with (folder / "stations.csv").open() as file:
        sites_m = np.array([(float(r["x_m"]), float(r["y_m"])) for r in csv.DictReader(file)])
    ground, rng, rate_hz = np.random.default_rng(site), np.random.default_rng(seed), script.RATE_HZ
    signs = np.where(ground.permutation(len(paths)) < 0.05 * len(paths), -1, 1)
    pump_m, count = ground.uniform(-800, 800, 2), obspy.read(paths[0])[0].stats.npts
    samples = np.arange(count)
    times_s = samples / rate_hz
    hum = sum(np.sin(2 * np.pi * 14.6 * n * times_s) / n for n in (1, 2, 3))
    knocks = script.wavelet(times_s % 0.47) / 0.7
    rumble, vehicle_m = rng.standard_normal(count), 15 * times_s % 4000 - 2000
    bursts = [[] for _ in paths]
    for first in rng.integers(0, count - 2 * rate_hz, round(times_s[-1] / 10)):
        nearest = np.linalg.norm(sites_m - rng.choice(sites_m), axis=1).argsort()
        size, length = 10 ** rng.uniform(1, 2), rng.integers(rate_hz // 20, 2 * rate_hz)
        for station in nearest[: rng.integers(3, 13)]:
            bursts[station].append((first, size * np.hanning(length) * rng.normal(size=length)))

    def arriving(signal: np.ndarray, distance_m: np.ndarray, fade_m: float) -> np.ndarray:
        sent = samples - np.rint(rate_hz * distance_m / _SURFACE_M_S).astype(int)
        return signal[sent] * np.exp((100 - distance_m) / fade_m) * np.sqrt(100 / (distance_m + 1))

    for path, site_m, sign, own in zip(paths, sites_m, signs, bursts, strict=True):
        to_pump_m = np.linalg.norm(site_m - pump_m)
        added = 20 * arriving(hum, to_pump_m, np.inf) + 30 * arriving(knocks, to_pump_m, fade_m)
        if vehicle:
            added += 30 * arriving(rumble, np.hypot(vehicle_m - site_m[0], 500 - site_m[1]), fade_m)
        for first, burst in own:
            added[first : first + len(burst)] += burst
        [trace] = obspy.read(path)
        trace.data = (sign * (trace.data + script.NOISE * added)).round().astype("i4")
        trace.write(str(path), "MSEED")


def write_scaled_event(folder: Path, number: int, steps: Sequence[float], each: int) -> None:
    """Write a toc2me event again and again, so many magnitude units smaller, in its real noise.

    The noise is what was recorded before any arrival, repeated back and forth.
    """
    source = data_folder("toc2me")
    with (source / "reference.csv").open() as file:
        true = list(csv.DictReader(file))[number]
    origin, every_s = obspy.UTCDateTime(true["time"]), 4.1
    drops = np.random.default_rng(number).permutation(np.repeat(steps, each))
    (folder / "waveforms").mkdir(parents=True)
    stream = obspy.read(str(source / "waveforms" / true["event_id"] / "*"))
    for trace in stream.detrend("linear"):
        rate_hz = trace.stats.sampling_rate
        noise = trace.slice(endtime=origin + 0.1).data
        event = trace.slice(origin + 0.6, origin + 4).copy().taper(0.03)
        data = np.resize(np.r_[noise, noise[-2:0:-1]], round((len(drops) + 2) * every_s * rate_hz))
        for n, drop in enumerate(drops, 1):
            data[round(n * every_s * rate_hz) :][: len(event)] += 10**-drop * event.data
        trace.data, trace.stats.starttime = data.astype("f4"), event.stats.starttime - every_s
        trace.write(str(folder / "waveforms" / f"{trace.id}.mseed"), "MSEED")
    for name in ("stations.csv", "gpuloc.toml"):
        shutil.copyfile(source / name, folder / name)
    place = ",".join(true[key] for key in ("latitude", "longitude", "depth_km"))
    rows = (f"e{n},{origin + n * every_s},{place},{-drop}\n" for n, drop in enumerate(drops))
    header = "event_id,time,latitude,longitude,depth_km,magnitude\n"
    (folder / "reference.csv").write_text(header + "".join(rows))
