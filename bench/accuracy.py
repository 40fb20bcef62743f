"""Accuracy on real records, false alarms and invariance.

Parts: records, untuned, alarms, invariance, functions.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import gpuloc
from bench.harness import Figure, data_folder, run_parts, score
from gpuloc.formats.events.catalog import read_catalog

_TARGETS = {
    ("iceland-dike", "locate"): {
        "epicentre_p50_km": 0.3,
        "epicentre_p80_km": 0.5,
        "depth_p50_km": 0.5,
    },
    ("iceland-dike", "scan"): {"found": 26, "reported": 100},
    ("toc2me", "locate"): {"epicentre_p80_km": 0.1},
    ("alpine-fault", "locate"): {"epicentre_p50_km": 1.0, "epicentre_p80_km": 2.5},
    ("ridgecrest", "scan"): {"found": 60, "reported": 500, "epicentre_p50_km": 1.3},
}
_FAR_M = 5000


def run(arguments: list[str]) -> Iterator[Figure]:
    parts = {
        "records": _records,
        "untuned": _untuned,
        "alarms": _alarms,
        "invariance": _invariance,
        "functions": _functions,
    }
    yield from run_parts(arguments, parts)


def _run(case: str, job: str, config: Path, out: Path, **options: Any) -> gpuloc.Result:
    catalog = [data_folder(case) / "catalog.csv"] if job == "locate" else []
    return getattr(gpuloc, job)(config, *catalog, out=out, overwrite=True, figures=False, **options)


def _scored(case: str, job: str, out: Path, leeway: float = 1.0) -> Iterator[Figure]:
    scores = score(case, out / "events.csv", 2 if (case, job) == ("iceland-dike", "scan") else 10)
    for key, limit in _TARGETS[case, job].items():
        bound = {"at_least": limit / leeway} if key == "found" else {"at_most": limit * leeway}
        yield Figure(f"{case} {job}: {key}", scores[key], **bound)


def _edited(case: str, folder: Path, pattern: str, replacement: str) -> Path:
    """Write a case's configuration elsewhere, with its paths kept and a change made."""
    text = (data_folder(case) / "gpuloc.toml").read_text()
    text = re.sub(r'(?m)^(stations|waveforms|file) = "', rf'\1 = "{data_folder(case)}/', text)
    (folder / "gpuloc.toml").write_text(re.sub(pattern, replacement, text))
    return folder / "gpuloc.toml"


def _records(folder: Path) -> Iterator[Figure]:
    for case, job in _TARGETS:
        result = _run(case, job, data_folder(case) / "gpuloc.toml", folder)
        yield from _scored(case, job, folder)
        if case == "alpine-fault":
            yield from _flags(case, result)


def _flags(case: str, result: gpuloc.Result) -> Iterator[Figure]:
    from pyproj import Geod

    reference = {
        event.id: event.place for event in read_catalog(data_folder(case) / "reference.csv")
    }
    pairs = [(event.place, reference[event.id]) for event in result.events]
    geod = Geod(ellps="WGS84")
    far = np.array(
        [geod.inv(a.longitude, a.latitude, b.longitude, b.latitude)[2] > _FAR_M for a, b in pairs]
    )
    flagged = np.array([bool(event.flags) for event in result.events])
    yield Figure(
        f"{case}: over 5 km off, no flag",
        np.sum(far & ~flagged),
        at_most=0,
        note=f"{far.sum()} are that far",
    )
    yield Figure(f"{case}: share of the rest flagged", np.mean(flagged[~far]), at_most=0.25)


def _untuned(folder: Path) -> Iterator[Figure]:
    """With [signal] and the spacing deleted, the targets hold within a quarter."""
    for case, job in _TARGETS:
        if case != "ridgecrest":
            config = _edited(case, folder, r"spacing_km.*|\[signal\][^\0]*", "")
            _run(case, job, config, folder / "out")
            for figure in _scored(case, job, folder / "out", leeway=1.25):
                yield Figure(**vars(figure) | {"name": f"untuned {figure.name}"})


def _functions(folder: Path) -> Iterator[Figure]:
    """The median epicentre error of each characteristic function: why `onset` is the default."""
    for case in ("iceland-dike", "alpine-fault", "toc2me"):
        for function in ("onset", "envelope", "kurtosis"):
            config = _edited(case, folder, r"\[signal\]", f'[signal]\nfunction = "{function}"')
            _run(case, "locate", config, folder / "out")
            scores = score(case, folder / "out" / "events.csv")
            note = f"80%: {scores['epicentre_p80_km']:.2f}"
            yield Figure(f"{case}, {function}", scores["epicentre_p50_km"], "km", note=note)


def _alarms(folder: Path) -> Iterator[Figure]:
    from obspy import Stream, Trace, read

    case, rng = data_folder("iceland-dike"), np.random.default_rng(0)
    config, stream = case / "gpuloc.toml", read(case / "waveforms" / "*")
    keys = ("network", "station", "location", "channel", "sampling_rate")
    headers = {trace.id: {key: trace.stats[key] for key in keys} for trace in stream}
    noise = [Trace(rng.standard_normal(360_000, np.float32), header) for header in headers.values()]
    found = gpuloc.scan(config, waveforms=Stream(noise)).events
    yield Figure("Events in an hour of noise", len(found), at_most=1)

    real = len(gpuloc.scan(config).events)
    names = sorted({trace.stats.station for trace in stream})
    lags_s = 25 * (1 + rng.permutation(len(names))) + rng.uniform(0, 5, len(names))
    start, end = min(t.stats.starttime for t in stream), max(t.stats.endtime for t in stream)
    for trace in stream:
        trace.stats.starttime += lags_s[names.index(trace.stats.station)]
    found = gpuloc.scan(config, waveforms=stream).events
    yield Figure("Stations shifted: share of the detections", len(found) / real, at_most=0.1)
    # What passes the end comes round to the start, so that all stations always have records.
    wrapped = stream.slice(end + 0.02).copy()
    for trace in wrapped:
        trace.stats.starttime -= end - start + 1
    found = gpuloc.scan(config, waveforms=stream.slice(None, end) + wrapped).events
    yield Figure("Stations shifted in a circle: share", len(found) / real, at_most=0.1)


def _invariance(folder: Path) -> Iterator[Figure]:
    config = _edited("iceland-dike", folder, r"spacing_km.*", "spacing_km = 1.5")

    def catalogue(**options: Any) -> bytes:
        _run("iceland-dike", "scan", config, folder / "out", **options)
        return (folder / "out" / "events.csv").read_bytes()

    usual = catalogue(backend="cpu", threads=2)
    for options in ({"chunk_s": 3600}, {"threads": 1}, {"backend": "numpy"}, {"exhaustive": True}):
        is_same = catalogue(**options) == usual
        yield Figure(f"The same events.csv with {options}", is_same, at_least=1)
