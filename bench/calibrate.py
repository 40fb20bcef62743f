"""Calibration: velocities and depths on synthetic records, held-out residuals on real ones.

Parts: sequence, layered, records.
"""

import json
import runpy
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import gpuloc
from bench.harness import SHARED, Figure, data_folder, run_parts, score
from gpuloc.traveltime.models import Profile
from tests.traveltime.exact import layered_times

_TOPS_M, _VP_M_S, _VS_M_S = [0, 3000, 8000], [4800, 5700, 6300], [2700, 3300, 3650]
_START_MODELS = {
    "layered, from wrong layers": 'file = "start.csv"\ninterpolation = "layers"',
    "layered, from a uniform model": "vp_km_s = 5.4\nvs_km_s = 3.1",
}


def run(arguments: list[str]) -> Iterator[Figure]:
    parts = {"sequence": _sequence, "layered": _layered, "records": _records}
    yield from run_parts(arguments, parts)


def _sequence(folder: Path) -> Iterator[Figure]:
    """Straight rays at 6 and 3.5 km/s, from a start with Vp 10% and Vs 6% low."""
    write = runpy.run_path(str(SHARED / "sequence.py"))["write"]
    config = write(folder, stations=20, minutes=10, per_minute=10, seed=1) / "gpuloc.toml"
    config.write_text(config.read_text().replace("= 6.0", "= 5.4").replace("= 3.5", "= 3.29"))
    yield from _recovery("sequence", folder, Profile.uniform(6000, 3500))


def _layered(folder: Path) -> Iterator[Figure]:
    _write_layered(folder)
    (folder / "start.csv").write_text("depth_km,vp_km_s,vs_km_s\n0,5.2,2.9\n3,5.3,3.1\n8,5.8,3.4\n")
    for name, model in _START_MODELS.items():
        (folder / "gpuloc.toml").write_text(
            f'stations = "stations.csv"\nwaveforms = "records.mseed"\n[model]\n{model}\n'
            "[grid]\ndepth_km = [0, 20]\n"
        )
        yield from _recovery(name, folder, Profile.layered(_TOPS_M, _VP_M_S, _VS_M_S))


def _write_layered(folder: Path) -> None:
    """Write 60 events under 16 stations with delays of their own, with times in closed form."""
    from obspy import Stream, Trace, UTCDateTime

    rng, rate_hz, start = np.random.default_rng(0), 100, UTCDateTime(2024, 3, 1)
    wave = runpy.run_path(str(SHARED / "sequence.py"))["wave"]
    stations_m = rng.uniform([-20e3, -20e3, 0], [20e3, 20e3, 0], (16, 3))
    sources_m = rng.uniform([-12e3, -12e3, 1e3], [12e3, 12e3, 13e3], (60, 3))
    origins_s = 30 + 10 * np.arange(60) + rng.uniform(0, 2, 60)
    distances_m = np.linalg.norm(sources_m[:, None] - stations_m, axis=2)
    heights = 3e6 * 10 ** rng.exponential(1 / np.log(10), (60, 1)) / distances_m
    delays_s = rng.normal(0, 0.04, 16)
    p_s = layered_times(_TOPS_M, _VP_M_S, sources_m, stations_m) + delays_s
    s_s = layered_times(_TOPS_M, _VS_M_S, sources_m, stations_m) + 1.75 * delays_s
    stream = Stream()
    for number in range(16):
        for component, shares in {"Z": (0.5, 0.2), "N": (0.12, 1), "E": (0.12, 0.9)}.items():
            data = 10 * rng.standard_normal(670 * rate_hz)
            for travel_s, share in zip((p_s, s_s), shares, strict=True):
                firsts = np.rint((origins_s + travel_s[:, number]) * rate_hz).astype(int)
                for first, height in zip(firsts, heights[:, number], strict=True):
                    data[first : first + 8 * rate_hz] += share * height * wave(rng)
            codes = {"station": f"S{number}", "channel": f"HH{component}"}
            stream += Trace(data.astype("f4"), codes | {"starttime": start, "delta": 1 / rate_hz})
    stream.write(folder / "records.mseed", "MSEED")
    rows = (f"S{number},{x},{y},0\n" for number, (x, y, _) in enumerate(stations_m))
    (folder / "stations.csv").write_text("station,x_m,y_m,depth_m\n" + "".join(rows))
    rows = (
        f"e{number},{start + origins_s[number]},{x},{y},{depth / 1000}\n"
        for number, (x, y, depth) in enumerate(sources_m)
    )
    (folder / "reference.csv").write_text("event_id,time,x_m,y_m,depth_km\n" + "".join(rows))


def _recovery(name: str, folder: Path, truth: Profile) -> Iterator[Figure]:
    """Scan, calibrate, and scan again with the configuration that this wrote."""
    first = gpuloc.scan(folder, out=folder / "first", overwrite=True, figures=False)
    choices = gpuloc.calibrate(folder, first.folder, out=folder / "fit", overwrite=True).choices
    second = gpuloc.scan(folder / "fit", out=folder / "second", overwrite=True, figures=False)

    model, errors = choices["model"], {True: [], False: []}
    tops_m = 1000 * np.array(model["depth_km"])
    within_m = np.linspace(tops_m, np.r_[tops_m[1:], tops_m[-1] + 1], 100, endpoint=False)
    for phase in "PS":
        # A fitted layer that straddles an interface is held to the mean slowness in it.
        slowness = (1 / truth.at_depth(within_m, phase)).mean(axis=0)
        percent = 100 * np.abs(1000 * np.array(model[f"v{phase.lower()}_km_s"]) * slowness - 1)
        for error, resolved in zip(percent, model["resolved"], strict=True):
            errors[phase in resolved].append(error)
    note = (
        f"{len(errors[True])} of {2 * len(tops_m)}; the rest {max(errors[False], default=0):.1f}%"
    )
    worst = max(errors[True], default=np.nan)
    yield Figure(f"{name}: worst resolved velocity", worst, "%", at_most=2, note=note)

    before, after = (_scores(folder, run) for run in ("first", "second"))
    note = f"was {before['depth_p50_km']:.2f}; {after['found']} of {after['reference']} found"
    yield Figure(f"{name}: median depth error", after["depth_p50_km"], "km", at_most=0.4, note=note)
    yield Figure(f"{name}: held-out residuals fall", 100 * choices["held_out"]["fall"], "%")
    suggests = [any("calibrate" in text for text in run.warnings) for run in (first, second)]
    yield Figure(f"{name}: only the first scan suggests it", suggests == [True, False])


def _scores(folder: Path, run: str) -> dict[str, float]:
    files = SHARED / "score.py", folder / "reference.csv", folder / run / "events.csv"
    return json.loads(subprocess.check_output([sys.executable, *files]))


def _records(folder: Path) -> Iterator[Figure]:
    """Calibrate on the picks of `locate`, or the analysts', and locate again in the same way."""
    for case, picks in (("brady", ""), ("alpine-fault", ""), ("alpine-fault", "picks.csv")):
        data, name = data_folder(case), f"{case}, {'analysts’' if picks else 'own'} picks"
        _locate(data, data, picks, folder / "first")
        source = data / picks if picks else folder / "first"
        held = gpuloc.calibrate(data, source, out=folder / "fit", overwrite=True).choices[
            "held_out"
        ]
        note = "± {fall_error:.0%}; {picks} picks, {before_s:.3f} to {after_s:.3f} s".format(**held)
        yield Figure(f"{name}: held-out residuals fall", 100 * held["fall"], "%", 25, note=note)
        _locate(folder / "fit", data, picks, folder / "second")
        before, after = (score(case, folder / run / "events.csv") for run in ("first", "second"))
        for key in ("epicentre_p50_km", "depth_p50_km"):
            yield Figure(f"{name}: {key}", after[key], "km", note=f"was {before[key]:.2f}")


def _locate(config: Path, data: Path, picks: str, out: Path) -> None:
    if picks:
        gpuloc.invert(config, data / picks, out=out, overwrite=True)
    else:
        gpuloc.locate(config, data / "catalog.csv", out=out, overwrite=True, figures=False)
