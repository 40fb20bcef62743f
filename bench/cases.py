"""Records with known answers: real ones, real events made fainter, and synthetic sequences."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import gpuloc
from bench.harness import data_folder, score_against, shared_script, write_sequence
from gpuloc.core.time import format_time
from gpuloc.formats.events.catalog import read_catalog, write_csv


@dataclass(frozen=True)
class Case:
    """A job on a project's folder, and how its events are paired with a reference's."""

    folder: Path
    job: str
    reference: str = "reference.csv"
    config: str = "gpuloc.toml"
    window_s: float = 2.0
    radius_km: float = 10.0

    def run(self, config: Path | None = None, **options: Any) -> gpuloc.Result:
        catalog = [self.folder / "catalog.csv"] if self.job == "locate" else []
        return getattr(gpuloc, self.job)(config or self.folder / self.config, *catalog, **options)

    def read(self, events: Sequence[gpuloc.Event], work: Path) -> tuple[list[Any], list[Any]]:
        """Return the reference and some events as the scoring script reads them."""
        write_csv(events, work / "scored.csv")
        read = shared_script("score").read_events
        return read(self.folder / self.reference), read(work / "scored.csv")

    def score(self, events: Sequence[gpuloc.Event], work: Path) -> dict[str, float]:
        write_csv(events, work / "scored.csv")
        limits = {"window_s": self.window_s, "radius_km": self.radius_km}
        return score_against(self.folder / self.reference, work / "scored.csv", **limits)

    def found(self, events: Sequence[gpuloc.Event], work: Path) -> list[tuple[Any, Any]]:
        """Return the pairs of a reference event and a reported one within the radius."""
        script = shared_script("score")
        pairs = script.pair(*self.read(events, work), self.window_s, self.radius_km)
        return [p for p in pairs if np.hypot(*script.offset_km(*p)[:2]) <= self.radius_km]


def real(name: str, job: str) -> Case:
    options = {
        ("iceland-dike", "scan"): {"radius_km": 2.0},
        ("brady", "scan"): {"reference": "matches.csv"},
        ("grsn", "locate"): {"radius_km": np.inf},
    }
    return Case(data_folder(name), job, **options.get((name, job), {}))


def sequence(folder: Path, per_minute: float, seed: int, minutes: float = 10) -> Case:
    """Write 20 stations over a sequence, made without gpuloc."""
    write_sequence(folder, 20, minutes, per_minute, seed)
    return Case(folder, "scan", window_s=0.5, radius_km=2.0)


def fainter(folder: Path, seed: int, apart_s: float) -> tuple[Case, Any]:
    """Return iceland-dike's clearest events, scaled down and added to its noise and to each other.

    The noise is the record itself run backwards, with each station shifted in time, so that it
    keeps its bursts and holds no event. The events are 0.2 to 1 times as large as they were, and
    come at random, about ``apart_s`` apart.
    """
    from obspy import UTCDateTime, read

    source, rng = data_folder("iceland-dike"), np.random.default_rng(seed)
    stream = read(source / "waveforms" / "*").merge(fill_value="interpolate")
    start, end = max(t.stats.starttime for t in stream), min(t.stats.endtime for t in stream)
    stream = stream.trim(start, end).detrend().filter("highpass", freq=0.7)
    sizes = {
        e.id: float(e.row["magnitude"] or "-inf")
        for e in shared_script("score").read_events(source / "reference.csv")
    }
    clearest = sorted(read_catalog(source / "reference.csv"), key=lambda e: -sizes[e.id])[:10]
    times_s = np.sort(rng.uniform(15, end - start - 25, round((end - start) / apart_s)))
    chosen = [clearest[n] for n in rng.integers(len(clearest), size=len(times_s))]
    shares = 0.2 ** rng.random(len(times_s))
    shifts = {trace.stats.station: rng.random() for trace in stream}
    for trace in stream:
        rate_hz, own = trace.stats.sampling_rate, trace.data.copy()
        trace.data = np.roll(own[::-1], round(shifts[trace.stats.station] * len(own))).copy()
        taper = np.sin(np.pi * np.linspace(0, 1, round(13 * rate_hz))) ** 0.3
        for event, time_s, size in zip(chosen, times_s, shares, strict=True):
            first = round((UTCDateTime(ns=event.time_ns) - start) * rate_hz)
            piece = own[first : first + len(taper)]
            trace.data[round(time_s * rate_hz) :][: len(piece)] += (
                size * piece * taper[: len(piece)]
            )
    rows = (
        f"{n},{format_time((start + time_s).ns)},{e.place.latitude},{e.place.longitude},"
        f"{e.place.depth_m / 1000}\n"
        for n, (e, time_s) in enumerate(zip(chosen, times_s, strict=True))
    )
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "reference.csv").write_text(
        "event_id,time,latitude,longitude,depth_km\n" + "".join(rows)
    )
    return Case(folder, "scan", config=str(source / "gpuloc.toml"), window_s=1, radius_km=2), stream


def shifted(folder: Path, seed: int = 0) -> Any:
    """Return a project's waveforms with each station's turned in a circle by its own lag."""
    from obspy import read

    stream, rng, shares = read(folder / "waveforms" / "*"), np.random.default_rng(seed), {}
    for trace in stream:
        share = shares.setdefault(
            (trace.stats.station, trace.stats.starttime.ns // 10**10), rng.random()
        )
        trace.data = np.roll(trace.data, round(share * len(trace.data)))
    return stream
