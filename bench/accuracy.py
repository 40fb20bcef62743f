"""Accuracy on real records and on sequences, false alarms and invariance.

Parts: records, dense, halves, sequences, faint, alarms, cuts, invariance, untuned, functions.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import gpuloc
from bench.cases import fainter, real, sequence, shifted
from bench.faint import SOURCES, faint_cuts
from bench.harness import Figure, data_folder, run_parts, shared_script
from gpuloc.core.time import format_time
from gpuloc.formats.events.catalog import read_catalog

TARGETS = {
    ("iceland-dike", "locate"): {"epicentre_p50_km": 0.3, "epicentre_p80_km": 0.5},
    ("iceland-dike", "scan"): {"found": 26, "epicentre_p50_km": 0.22, "depth_p50_km": 0.3},
    ("toc2me", "locate"): {"epicentre_p80_km": 0.09, "depth_p50_km": 0.35},
    ("alpine-fault", "locate"): {"epicentre_p50_km": 1.0, "epicentre_p80_km": 2.2},
    ("brady", "locate"): {"epicentre_p50_km": 0.3, "epicentre_p80_km": 0.6},
    ("brady", "scan"): {"found": 23, "repeats": 1},
    ("ridgecrest", "scan"): {"found": 68, "epicentre_p50_km": 1.1},
    ("ridgecrest-mainshock", "locate"): {"epicentre_p50_km": 2.0},
    ("grsn", "locate"): {"epicentre_p50_km": 15.0},
    ("ball-drop", "locate"): {"epicentre_p50_km": 6e-6, "depth_p50_km": 6e-6},
    ("corinth", "locate"): {},
    ("preston", "locate"): {},
}
_FAR_KM = 5.0
_SEEDS = 1, 2, 3
"""Of the sequences. Others were used to choose the constants."""


def run(arguments: list[str]) -> Iterator[Figure]:
    parts = {
        "records": _records,
        "dense": _dense,
        "halves": _halves,
        "sequences": _sequences,
        "faint": _faint,
        "alarms": _alarms,
        "cuts": _cuts,
        "invariance": _invariance,
        "untuned": _untuned,
        "functions": _functions,
    }
    yield from run_parts(arguments, parts)


def _scored(name: str, job: str, scores: dict[str, float], leeway: float = 1) -> Iterator[Figure]:
    for key, limit in TARGETS[name, job].items():
        bound = {"at_least": limit / leeway} if key == "found" else {"at_most": limit * leeway}
        yield Figure(f"{name} {job}: {key}", scores[key], **bound)


def _edited(name: str, folder: Path, pattern: str, replacement: str) -> Path:
    """Write a case's configuration elsewhere, with its paths kept and a change made."""
    text = (data_folder(name) / "gpuloc.toml").read_text()
    text = re.sub(r'(?m)^(stations|waveforms|file) = "', rf'\1 = "{data_folder(name)}/', text)
    (folder / "gpuloc.toml").write_text(re.sub(pattern, replacement, text))
    return folder / "gpuloc.toml"


def _records(folder: Path) -> Iterator[Figure]:
    inside = total = 0
    for name, job in TARGETS:
        case = real(name, job)
        result = case.run()
        scores = case.score(result.events, folder)
        yield from _scored(name, job, scores)
        band_hz = result.choices["signal"].get("band_hz")
        note = " ".join(f"{key}={value:g}" for key, value in scores.items() if key != "reported")
        yield Figure(f"{name} {job}: reported", scores["reported"], note=f"{band_hz} Hz {note}")
        if name == "alpine-fault":
            yield from _flags(name, case.found(result.events, folder))
        if job == "locate":
            inside, total = inside + scores["inside_95"], total + scores["reference"]
    note = f"{inside} of {total}"
    yield Figure("References inside the 95% ellipse", 100 * inside / total, "%", 85, note=note)

    case = replace(real("ball-drop", "locate"), config="both-sides.toml")
    pairs = case.found(case.run().events, folder)
    errors_km = [abs(b.depth_km - a.depth_km) for a, b in pairs]
    is_told = [
        "ambiguous" in b.row["flags"] or error_km <= 2 * float(b.row["erz_km"])
        for (_, b), error_km in zip(pairs, errors_km, strict=True)
    ]
    yield Figure("ball-drop on both sides: flagged or covered", sum(is_told), at_least=len(pairs))


def _flags(name: str, pairs: list[Any]) -> Iterator[Figure]:
    """An event that is far off must say so, and most of the others must not."""
    offset_km = shared_script("score").offset_km
    is_far = np.array([np.hypot(*offset_km(*pair)[:2]) > _FAR_KM for pair in pairs])
    is_flagged = np.array([bool(found.row["flags"]) for _, found in pairs])
    unflagged, note = int(np.sum(is_far & ~is_flagged)), f"{is_far.sum()} are that far"
    yield Figure(f"{name}: over 5 km off, no flag", unflagged, at_most=0, note=note)
    yield Figure(f"{name}: share of the rest flagged", is_flagged[~is_far].mean(), at_most=0.25)


def _dense(folder: Path) -> Iterator[Figure]:
    """Peaks of P trail their onsets by more than those of S, which would make depths shallow."""
    shared_script("dense_array").write(folder, 300, [2, 4, 12], 6, 0, 1, site=0, seed=0)
    found, offsets_m, errors_m = gpuloc.scan(folder / "gpuloc.toml").events, [], []
    for true in read_catalog(folder / "reference.csv"):
        event = min(found, key=lambda event: abs(event.time_ns - true.time_ns))
        offsets_m.append(event.place.depth_m - true.place.depth_m)
        errors_m.append(1000 * event.measures["erz_km"])
    note = f"scatter {np.std(offsets_m):.1f} m; ERZ {np.median(errors_m):.1f} m"
    yield Figure("Dense array: bias of depths", abs(np.mean(offsets_m)), "m", at_most=5, note=note)


def _halves(folder: Path) -> Iterator[Figure]:
    """The band is chosen afresh from each half of brady's files."""
    from obspy import Stream, read

    case, rng = real("brady", "scan"), np.random.default_rng(0)
    files = sorted((case.folder / "waveforms").iterdir())
    orders = {"": np.arange(18), "alternate ": np.r_[:18:2, 1:18:2], "random ": rng.permutation(18)}
    for label, order in orders.items():
        for number, half in enumerate(np.split(order, 2), 1):
            stream = sum((read(files[n]) for n in half), Stream())
            result = case.run(waveforms=stream)
            spans = {(t.stats.starttime.timestamp, t.stats.endtime.timestamp) for t in stream}
            reference = case.read(result.events, folder)[0]
            count = sum(any(a <= event.time <= b for a, b in spans) for event in reference)
            found = len(case.found(result.events, folder))
            note = f"{found} of {count}, in {result.choices['signal']['band_hz']} Hz"
            yield Figure(
                f"brady, {label}half {number}: found", 100 * found / count, "%", 95, note=note
            )


def _sequences(folder: Path) -> Iterator[Figure]:
    likely = []
    for per_minute, target in ((20, 85), (60, 40)):
        for seed in _SEEDS:
            case = sequence(folder / f"{per_minute}-{seed}", per_minute, seed)
            events, name = case.run().events, f"{per_minute} a minute, seed {seed}"
            found = {reported.id for _, reported in case.found(events, folder)}
            yield Figure(f"{name}: found", 10 * len(found) / per_minute, "%", at_least=target)
            yield Figure(f"{name}: false", 100 * (1 - len(found) / len(events)), "%", at_most=5)
            likely += [(e.measures["probability"] >= 0.9, e.id in found) for e in events]
            if seed == _SEEDS[0]:
                live = gpuloc.live(case.folder / case.config, replay=True, speed=0).events
                yield Figure(
                    f"{name}: live over scan",
                    len(case.found(live, folder)) / len(found),
                    at_least=0.9,
                )
    is_likely, is_real = np.array(likely).T
    yield Figure("Probability of 0.9 or more: real", 100 * is_real[is_likely].mean(), "%", 95)
    yield Figure("Real ones found that have it", 100 * is_likely[is_real].mean(), "%", 80)


def _faint(folder: Path) -> Iterator[Figure]:
    """Real events, scaled down and added to real noise and to each other."""
    for seed, apart_s in ((1, 20), (2, 6)):
        case, stream = fainter(folder / str(seed), seed, apart_s)
        scores = case.score(case.run(waveforms=stream).events, folder)
        note = f"of {scores['reference']}; {scores['reported'] - scores['found']} other events"
        yield Figure(f"Faint real events {apart_s} s apart: found", scores["found"], note=note)
    for name in SOURCES:
        case = faint_cuts(name, folder / name, 80, seed=1)
        scores = case.score(case.run().events, folder)
        note = f"of 80, within {case.radius_km:g} km; the median is {scores['epicentre_p50_km']} km"
        yield Figure(f"Faint events of {name}: located", scores["found"], note=note)


def _alarms(folder: Path) -> Iterator[Figure]:
    from obspy import Stream, Trace

    case, rng = real("iceland-dike", "scan"), np.random.default_rng(0)
    keys = ("network", "station", "location", "channel", "sampling_rate")
    headers = {t.id: {key: t.stats[key] for key in keys} for t in shifted(case.folder)}
    noise = [Trace(rng.standard_normal(360_000, np.float32), header) for header in headers.values()]
    yield Figure(
        "Events in an hour of noise", len(case.run(waveforms=Stream(noise)).events), at_most=1
    )
    for name in ("iceland-dike", "brady", "ridgecrest"):
        case = real(name, "scan")
        events, false = case.run().events, case.run(waveforms=shifted(case.folder, 1)).events
        likely = sum(event.measures["probability"] >= 0.9 for event in false)
        note = f"{len(false)} against {len(events)}; {likely} with a probability of 0.9"
        yield Figure(
            f"{name}, stations shifted: share", len(false) / len(events), at_most=0.1, note=note
        )
        highest = max((event.measures["probability"] for event in false), default=0)
        yield Figure(f"{name}, stations shifted: highest probability", highest, at_most=0.9)


def _cuts(folder: Path) -> Iterator[Figure]:
    """Scans that meet: at each of the faintest events, just after it, and at random."""
    case = real("iceland-dike", "scan")
    whole = case.run().events
    faintest = sorted(whole, key=lambda event: event.measures["log_bayes"])[:2]
    times_ns = [event.time_ns + after_ns for event in faintest for after_ns in (0, 2_000_000_000)]
    times_ns += np.random.default_rng(0).integers(whole[0].time_ns, whole[-1].time_ns, 2).tolist()
    differing = 0
    for time in map(format_time, times_ns):
        parts = case.run(end=time).events + case.run(start=time).events
        differing += _rows(parts) != _rows(whole)
    note = f"of {len(times_ns)}; {len(whole)} events"
    yield Figure("Pairs of scans that differ from one", differing, at_most=0, note=note)


def _rows(events: Any) -> list[Any]:
    return [(event.id, event.time_ns, event.place, event.measures) for event in events]


def _invariance(folder: Path) -> Iterator[Figure]:
    config = _edited("iceland-dike", folder, r"spacing_km.*", "spacing_km = 1.5")

    def catalogue(**options: Any) -> bytes:
        gpuloc.scan(config, out=folder / "out", overwrite=True, figures=False, **options)
        return (folder / "out" / "events.csv").read_bytes()

    usual = catalogue(backend="cpu", threads=2)
    for options in ({"chunk_s": 3600}, {"threads": 1}, {"backend": "numpy"}, {"exhaustive": True}):
        is_same = catalogue(**options) == usual
        yield Figure(f"The same events.csv with {options}", is_same, at_least=1)


def _untuned(folder: Path) -> Iterator[Figure]:
    """With [signal] and the spacing deleted, the targets hold within a quarter."""
    for name, job in TARGETS:
        if name in ("iceland-dike", "toc2me", "alpine-fault"):
            case = real(name, job)
            events = case.run(_edited(name, folder, r"spacing_km.*|\[signal\][^\0]*", "")).events
            for figure in _scored(name, job, case.score(events, folder), leeway=1.25):
                yield replace(figure, name=f"untuned {figure.name}")


def _functions(folder: Path) -> Iterator[Figure]:
    """The median epicentre error of each characteristic function: why `onset` is the default."""
    for name in ("iceland-dike", "alpine-fault", "toc2me"):
        for function in ("onset", "envelope", "kurtosis"):
            case = real(name, "locate")
            config = _edited(name, folder, r"\[signal\]", f'[signal]\nfunction = "{function}"')
            scores = case.score(case.run(config).events, folder)
            note = f"80%: {scores['epicentre_p80_km']:.2f}"
            yield Figure(f"{name}, {function}", scores["epicentre_p50_km"], "km", note=note)
