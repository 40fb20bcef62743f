"""Real events, scaled down into noise: any number of faint events whose places are known."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bench.cases import Case
from bench.harness import data_folder
from gpuloc.core.time import format_time
from gpuloc.formats.events.catalog import read_catalog


@dataclass(frozen=True)
class Source:
    """How the events of a data set are cut out."""

    band_hz: tuple[float, float]
    lasts_s: float
    """From an origin time to the end of its coda. A cut holds half as much before, and after."""
    stations: int
    """How many of them, drawn at random, record an event."""
    radius_km: float
    """An event counts as located within this."""
    peak: float
    """The upper quartile of the channels' peaks over their noise's rms, within a factor of √2.

    It is set so that a quarter to a half of the events are not located.
    """


SOURCES = {
    "iceland-dike": Source((2, 16), 13, 9, 1.0, 5),
    "brady": Source((4, 32), 6, 5, 1.0, 7),
    "corinth": Source((3, 24), 24, 11, 2.0, 20),
}


def faint_cuts(name: str, folder: Path, count: int, seed: int) -> Case:
    """Write a project for `locate`, with a file for each faint copy of a data set's events."""
    from obspy import Stream, UTCDateTime, read

    data, source, rng = data_folder(name), SOURCES[name], np.random.default_rng(seed)
    records = sum(
        map(read, sorted(p for p in (data / "waveforms").rglob("*") if p.is_file())), Stream()
    )
    events = read_catalog(data / "reference.csv")
    sizes = [-event.magnitude.value if event.magnitude else 0 for event in events]
    clearest = [events[n] for n in np.argsort(sizes, kind="stable")[:10]]
    (folder / "waveforms").mkdir(parents=True)
    catalog, reference = ["event_id,time"], ["event_id,time,latitude,longitude,depth_km"]
    for number in range(count):
        event, time = clearest[number % len(clearest)], UTCDateTime(2020, 1, 1) + 300 * number
        origin, time = UTCDateTime(ns=event.time_ns), time + round(rng.random(), 2)
        traces = [
            t for t in records if t.stats.starttime < origin < t.stats.endtime - source.lasts_s
        ]
        codes = sorted({trace.stats.station for trace in traces})
        codes = rng.permutation(codes)[: source.stations]
        cut = _faint([t for t in traces if t.stats.station in codes], origin, source, rng)
        for trace in cut:
            trace.stats.starttime += time - origin
        Stream(cut).write(folder / "waveforms" / f"{number}.mseed", "MSEED", encoding="FLOAT32")
        place = event.place
        catalog.append(f"{number},{format_time(time.ns)[:19]}Z")
        reference.append(
            f"{number},{format_time(time.ns)},{place.latitude},{place.longitude},"
            f"{place.depth_m / 1000}"
        )
    (folder / "catalog.csv").write_text("\n".join(catalog) + "\n")
    (folder / "reference.csv").write_text("\n".join(reference) + "\n")
    text = re.sub(r"\[signal\][^\0]*", "", (data / "gpuloc.toml").read_text())
    text = re.sub(r'(?m)^(stations|file) = "', rf'\1 = "{data}/', text)
    (folder / "gpuloc.toml").write_text(f"{text}[signal]\nband_hz = {list(source.band_hz)}\n")
    return Case(folder, "locate", window_s=4, radius_km=source.radius_km)


def _faint(traces: list[Any], origin: Any, source: Source, rng: np.random.Generator) -> list[Any]:
    """Return cuts of noise, with the event at some origin time added at one small scale."""
    from obspy import Trace
    from scipy.signal import butter, sosfilt
    from scipy.signal.windows import tukey

    shares = {trace.stats.station: rng.random() for trace in traces}
    cuts, signals, peaks = [], [], []
    for trace in traces:
        rate_hz, (low, high) = trace.stats.sampling_rate, source.band_hz
        data = sosfilt(
            butter(2, low / 2, "highpass", fs=rate_hz, output="sos"), trace.data - trace.data[0]
        )
        first, half = (
            round(s * rate_hz) for s in (origin - trace.stats.starttime, source.lasts_s / 2)
        )
        signal = np.pad(data[first : first + 2 * half] * tukey(2 * half, 0.04), half)
        noise = _noise(data, first, len(signal), shares[trace.stats.station], rng)
        band = butter(3, (low, min(high, 0.45 * rate_hz)), "bandpass", fs=rate_hz, output="sos")
        peaks.append(np.abs(sosfilt(band, signal)).max() / (sosfilt(band, noise).std() + 1e-30))
        header = {key: trace.stats[key] for key in ("network", "station", "location", "channel")}
        start = trace.stats.starttime + (first - half) / rate_hz
        cuts.append(Trace(noise, {**header, "sampling_rate": rate_hz, "starttime": start}))
        signals.append(signal)
    scale = source.peak * 2 ** rng.uniform(-0.5, 0.5) / np.percentile(peaks, 75)
    for cut, signal in zip(cuts, signals, strict=True):
        cut.data = (cut.data + scale * signal).astype(np.float32)
    return cuts


def _noise(data: Any, event: int, length: int, share: float, rng: np.random.Generator) -> Any:
    """Return a piece of a long record, backwards; else noise with the spectrum before an event."""
    if len(data) > 6 * length:
        others = np.delete(data, np.s_[event : event + length])[::-1]
        return others[round(share * (len(others) - length)) :][:length]
    before = data[event // 8 : event]
    spectrum = np.abs(np.fft.rfft(before * np.hanning(len(before)), length))
    smooth = np.sqrt(np.convolve(spectrum**2, np.ones(25) / 25, "same") / (3 * len(before) / 8))
    return np.fft.irfft(smooth * np.fft.rfft(rng.standard_normal(length)), length)
