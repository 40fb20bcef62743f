"""Template matching: what it adds to a scan, how small and how well placed, and how fast.

Name parts to run only those: brady, backwards, iceland, scaled, speed, geophones.
"""

import compileall
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import obspy
from scipy import fft, optimize, signal

import gpuloc
from bench.dense_cases import write_array
from bench.harness import ROOT, Figure, best_time, data_folder, measure, run_parts, score_against
from bench.peers import Peer, released_python
from bench.speed import THREADS, compared, program_of
from gpuloc.backends import open_backend
from gpuloc.backends.host import host_backend
from gpuloc.core.event import Event
from gpuloc.formats.events.catalog import read_catalog
from gpuloc.pipeline.parameters import choose_band
from gpuloc.project.inputs import Project

EQCORRSCAN = Peer(
    "eqcorrscan",
    "0.5.2",
    needs=("setuptools<80", "wheel", "obspy", "h5py", "bottleneck"),
    # It lists modules of the standard library as packages that its build needs.
    options=("--no-build-isolation",),
)
SAME_S = 1.0
"""Origin times this close are of one event: brady's model is a guess."""
MAGNITUDES = np.arange(0.2, -2.3, -0.2)
SOURCES = "det452", "det445", "det425", "det404"
"""The largest of brady's reference, but for one that is ten times larger."""
GEOPHONE_RATIOS = 0.25, 0.35, 0.5, 0.7, 1, 1.4, 2, 2.8
SLOTS, SLOT_S, CUT_S, COPIES = 26, 5.0, (-0.5, 3.5), 3


def run(arguments: list[str]) -> Iterator[Figure]:
    parts = brady, backwards, iceland, scaled, speed, geophones
    yield from run_parts(arguments, {part.__name__: part for part in parts})


def brady(_: Path) -> Iterator[Figure]:
    scanned, matched = _scan("brady"), gpuloc.match(_config("brady"), _scan("brady").to_obspy())
    listed = [event.time_ns for event in read_catalog(data_folder("brady") / "matches.csv")]
    found, by_scan = (_count_found(listed, result.events) for result in (matched, scanned))
    yield Figure("brady, of matches.csv", found, at_least=len(listed), note=f"scan: {by_scan}")
    yield Figure("brady, events", len(matched.events), at_least=len(scanned.events) + 1)
    further, by_scan = (_count_further(listed, result.events) for result in (matched, scanned))
    yield Figure("brady, further events within 2 s of those", further, at_most=by_scan)
    passed = matched.choices["match"]["reversed_detections"]
    yield Figure("brady, reversed templates above the threshold", passed, at_most=0)


def backwards(_: Path) -> Iterator[Figure]:
    """Search records that run backwards, in which no detection is real.

    Unlike the reversed templates that set the threshold, these false events play no part in it.
    """
    forwards = obspy.read(data_folder("brady") / "waveforms" / "*")
    reversed_ = forwards.copy()
    for trace in reversed_:
        trace.data = trace.data[::-1].copy()
        trace.stats.starttime += 365 * 86400
    start = min(trace.stats.starttime for trace in reversed_)
    matched = gpuloc.match(
        _with_band("brady"), _scan("brady").to_obspy(), waveforms=forwards + reversed_, start=start
    )
    yield Figure("brady run backwards, events", matched.choices["match"]["new_events"], at_most=0)


def geophones(work: Path) -> Iterator[Figure]:
    """Time 5 minutes of 300 geophones against the last release, whose scan gives the templates."""
    compileall.compile_dir(ROOT / "gpuloc", quiet=1)  # As an installation does.
    write_array(work, GEOPHONE_RATIOS, 7, site=0, seed=0)
    config, options = work / "gpuloc.toml", ("--threads", str(THREADS), "--backend", "cpu")
    programs = {"old": program_of(released_python()), "new": program_of(sys.executable)}
    measure([*programs["old"], "scan", config, "--out", work / "scan", "--no-figures", *options])
    usage, found = {}, {}
    for name, program in programs.items():
        measure([*program, "tables", config])
        words = "match", config, "--templates", work / "scan", "--out", work / name
        usage[name] = measure([*program, *words, *options])
        catalogs = work / "reference.csv", work / name / "events.csv"
        found[name] = score_against(*catalogs, radius_km=0.15, window_s=0.1)["found"]
    name, new, old = "300 geophones", usage["new"], usage["old"]
    yield from compared(name, new, old, 3)
    note = f"{new.cpu_s:.1f} s against {old.cpu_s:.1f} s"
    yield Figure(f"{name}: CPU time", new.cpu_s / old.cpu_s, "×", note=note)
    yield Figure(f"{name}: true events found", found["new"], at_least=max(1, found["old"]))


def iceland(_: Path) -> Iterator[Figure]:
    scanned = _scan("iceland-dike")
    matched = gpuloc.match(_config("iceland-dike"), scanned.to_obspy())
    counts = len(scanned.events), len(matched.events)
    note = "{} become {}".format(*counts)
    yield Figure("iceland-dike, events over scan's", counts[1] / counts[0], "×", 7 / 6, note=note)
    passed = matched.choices["match"]["reversed_detections"]
    yield Figure("iceland-dike, reversed templates above the threshold", passed)


def scaled(_: Path) -> Iterator[Figure]:
    """Lay smaller, displaced copies of brady's events into its noise."""
    config, rng = _with_band("brady"), np.random.default_rng(0)
    project = Project.open(config)
    records = obspy.read(data_folder("brady") / "waveforms" / "*")
    reference = {e.id: e for e in read_catalog(data_folder("brady") / "reference.csv")}
    times = {name: obspy.UTCDateTime(ns=event.time_ns) for name, event in reference.items()}
    originals = sum((records.slice(times[n] - 20, times[n] + 10) for n in SOURCES), obspy.Stream())
    located = gpuloc.scan(config, waveforms=originals)
    sources = [
        min(located.events, key=lambda event: abs(event.time_ns - times[name].ns))
        for name in SOURCES
    ]

    cuts = [_cut(originals, source) for source in sources]
    wavelengths_m = [_wavelength_m(project, cut) for cut in cuts]

    # The noise follows the smallest events, once their coda has gone.
    wanted = [(n, m) for n in range(len(SOURCES)) for m in MAGNITUDES for _ in range(COPIES)]
    wanted = [wanted[n] for n in rng.permutation(len(wanted))]
    smallest = sorted(reference, key=lambda name: reference[name].magnitude.value)
    noise, truth = obspy.Stream(), []
    for name, first in zip(smallest, range(0, len(wanted), SLOTS), strict=False):
        quiet = records.slice(times[name] + 15, times[name] + 30 + SLOTS * SLOT_S).copy()
        for trace in quiet:
            trace.data = trace.data.astype(float)
        for slot, (n, magnitude) in enumerate(wanted[first : first + SLOTS]):
            time = times[name] + 25 + slot * SLOT_S
            xyz_m = sources[n].place.xyz + rng.uniform(-0.5, 0.5, 3) * wavelengths_m[n]
            xyz_m = np.clip(xyz_m, project.grid.low_m, project.grid.high_m)
            gain = 10 ** (magnitude - reference[SOURCES[n]].magnitude.value)
            _add_copy(project, quiet, cuts[n], sources[n], xyz_m, time, gain)
            truth.append((time.ns, magnitude, xyz_m, wavelengths_m[n], sources[n], gain))
        noise += quiet

    templates = replace(located, events=tuple(sources)).to_obspy()
    matched = gpuloc.match(config, templates, waveforms=originals + noise).events
    half = [
        _half_found(truth, own) for own in (gpuloc.scan(config, waveforms=noise).events, matched)
    ]
    note = "scan M {:.2f}, match M {:.2f}".format(*half)
    yield Figure("scaled, half are found lower by", half[0] - half[1], "M", at_least=0.5, note=note)
    errors = np.array(
        [
            (
                np.linalg.norm(event.place.xyz - xyz_m) / wavelength_m,
                np.linalg.norm(source.place.xyz - xyz_m) / wavelength_m,
                np.log10(event.measures["amplitude_ratio"] / gain),
            )
            for time_ns, _, xyz_m, wavelength_m, source, gain in truth
            for event in matched
            if abs(event.time_ns - time_ns) < SAME_S * 1e9
        ]
    )
    place, unmoved, size = np.median(np.abs(errors), axis=0)
    note = f"{len(errors)} events; the template's own place errs by {unmoved:.2f}"
    yield Figure("scaled, median error of place", place, "λ", at_most=0.2, note=note)
    yield Figure("scaled, within a fifth of a wavelength", 100 * np.mean(errors[:, 0] <= 0.2), "%")
    yield Figure("scaled, median error of magnitude", size, "M")


def speed(folder: Path) -> Iterator[Figure]:
    """Time the sums over channels of normalised correlations, with two threads."""
    rng, backend = np.random.default_rng(0), open_backend("cpu", 2)
    waveforms = rng.standard_normal((12, 2**16), np.float32)
    try:
        python = EQCORRSCAN.python()
    except gpuloc.GpulocError as error:
        print(f"EQcorrscan needs FFTW's headers, and is left out: {error}", file=sys.stderr)
        python = None
    for length in (200, 400):  # The windows that match chooses have up to about 370 samples.
        templates = rng.standard_normal((30, len(waveforms), length), np.float32)
        templates -= templates.mean(axis=-1, keepdims=True)
        templates /= np.linalg.norm(templates, axis=-1, keepdims=True)
        ours = partial(_correlate, backend, waveforms, templates)
        plain = partial(_correlate_with_scipy, waveforms, templates)
        ours_s, name = best_time(ours), f"templates of {length} samples, speed over"
        peers = {"SciPy's FFT": (best_time(plain, 2), plain(), None if python else 4)}
        if python:
            given, found = folder / "problem.npz", folder / "result.npz"
            np.savez(given, waveforms=waveforms, templates=templates, threads=2)
            measure([python, ROOT / "bench" / "drivers" / "peer_correlate.py", given, found])
            peers["EQcorrscan"] = float(np.load(found)["time_s"]), np.load(found)["value"], 2
        for peer, (time_s, value, least) in peers.items():
            # EQcorrscan also takes each window's mean out, which band-passed records hardly have.
            np.testing.assert_allclose(ours(), value, atol=0.05)
            note = f"{ours_s:.2f} s against {time_s:.2f} s"
            yield Figure(f"{name} {peer}", time_s / ours_s, "×", at_least=least, note=note)


def _correlate(backend, waveforms, templates):
    correlator = backend.correlator(
        waveforms, host_backend().inverse_norms(waveforms, templates.shape[-1])
    )
    return correlator.correlate(templates, np.indices(templates.shape[:2])[1])


def _correlate_with_scipy(waveforms, templates):
    scales = host_backend().inverse_norms(waveforms, templates.shape[-1])
    with fft.set_workers(2):
        products = (signal.oaconvolve(waveforms, t[:, ::-1], "valid", axes=1) for t in templates)
        return np.array([(scales * own).sum(axis=0) for own in products])


def _config(case: str) -> Path:
    return data_folder(case) / "gpuloc.toml"


def _with_band(case: str):
    """Return a case's configuration with the band that its own records give."""
    project = Project.open(_config(case))
    signal = project.config.signal.model_copy(update={"band_hz": choose_band(project)})
    return project.config.model_copy(update={"signal": signal})


@cache
def _scan(case: str) -> gpuloc.Result:
    return gpuloc.scan(_config(case))


def _count_found(times_ns: Sequence[int], events: Sequence[Event]) -> int:
    gaps_ns = np.abs(np.subtract.outer(times_ns, [event.time_ns for event in events]))
    return int((gaps_ns.min(axis=1) < SAME_S * 1e9).sum())


def _count_further(times_ns: Sequence[int], events: Sequence[Event]) -> int:
    gaps_ns = np.abs(np.subtract.outer(times_ns, [event.time_ns for event in events]))
    return int(((gaps_ns < 2e9).sum(axis=1) - 1).clip(0).sum())


def _half_found(truth: Sequence[tuple], events: Sequence[Event]) -> float:
    """Return the magnitude at which the share found, made monotonic, falls through a half."""
    by_size = ([own[0] for own in truth if own[1] == magnitude] for magnitude in MAGNITUDES)
    shares = [_count_found(times_ns, events) / len(times_ns) for times_ns in by_size]
    shares = optimize.isotonic_regression(shares, increasing=False).x
    at = int(np.argmax(shares < 0.5))
    return float(np.interp(0.5, shares[[at, at - 1]], MAGNITUDES[[at, at - 1]])) if at else np.nan


def _cut(records: obspy.Stream, source: Event) -> obspy.Stream:
    origin = obspy.UTCDateTime(ns=source.time_ns)
    return records.slice(origin + CUT_S[0], origin + CUT_S[1]).copy().detrend()


def _wavelength_m(project: Project, cut: obspy.Stream) -> float:
    """Return the wavelength of S at the median channel's root mean square frequency in the band."""
    low_hz, high_hz = project.config.signal.band_hz
    frequencies_hz = []
    for trace in cut:
        hz, power = signal.periodogram(trace.data, trace.stats.sampling_rate)
        frequencies_hz.append(
            np.average(hz**2, weights=power * (low_hz < hz) * (hz < high_hz)) ** 0.5
        )
    return project.config.model.vs_m_s / np.median(frequencies_hz)


def _add_copy(project, noise, cut, source, xyz_m, time, gain) -> None:
    """Add an event as if from another place: what precedes S and the rest move by straight rays."""
    model = project.config.model
    for trace in cut:
        (station,) = (s for s in project.stations if s.code == trace.stats.station)
        before_m, after_m = np.linalg.norm(
            np.array([source.place.xyz, xyz_m]) - station.place.xyz, axis=1
        )
        after_s = trace.times(reftime=obspy.UTCDateTime(ns=source.time_ns))
        is_s = np.clip((after_s - before_m / model.vs_m_s) / 0.05 + 1, 0, 1)
        data = trace.data * signal.windows.tukey(len(after_s), 0.1)
        for target in (own for own in noise if own.id == trace.id):
            rate_hz = target.stats.sampling_rate
            first, fraction = divmod((time + after_s[0] - target.stats.starttime) * rate_hz, 1)
            if 0 <= first <= len(target.data) - len(data):
                hz = fft.rfftfreq(len(data), 1 / rate_hz)
                for share, speed_m_s in ((1 - is_s, model.vp_m_s), (is_s, model.vs_m_s)):
                    delay_s = fraction / rate_hz + (after_m - before_m) / speed_m_s
                    moved = fft.rfft(data * share) * np.exp(-2j * np.pi * hz * delay_s)
                    target.data[int(first) :][: len(data)] += gain * fft.irfft(moved, len(data))
