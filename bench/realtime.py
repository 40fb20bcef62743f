"""The real-time paper's experiments: live location on 113 stations and 225 × 200 × 5 nodes.

Give the names of parts to run only those: repeat, pair, forty, alerts, line, speed, scatter,
swarm, memory, iceland. Only speed, scatter and swarm are timed.
"""

import json
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

import gpuloc
from bench import trinet
from bench.harness import Figure, best_time, data_folder, run_parts, score
from gpuloc.core.event import Event
from gpuloc.core.records import Segment
from gpuloc.core.station import coverage, positions
from gpuloc.core.time import format_time
from gpuloc.formats.times import parse_time
from gpuloc.imaging.frames import open_frames
from gpuloc.pipeline.engine import Engine, Settings
from gpuloc.pipeline.plan import ImagingPlan
from gpuloc.project.inputs import Project
from gpuloc.signal.synthetic import SyntheticSource, random_double_couple
from tests.streams import as_stream

Figures = Iterator[Figure]
Messages = list[dict[str, Any]]

AMPLITUDE = 100.0
"""Of S at the median station, in standard deviations of the noise. The paper's were over M 4."""


def repeat(folder: Path) -> Figures:
    """One record laid on itself 10 s later, as in the paper."""
    source = SyntheticSource(trinet.SAN_FERNANDO_M, 40.0, AMPLITUDE)
    once = trinet.records([source], 190, seed=1)
    twice = [replace(s, data=s.data + np.roll(s.data, 200)) for s in once]
    events, messages = _replay(folder, twice)
    yield Figure("Repeated event: events", len(events), at_least=2, at_most=2)
    sources = [source, replace(source, time_s=50.0)]
    first, second = _partners(events, sources)
    frames = (
        (second.time_ns - first.time_ns) / 1e9 * trinet.RATE_HZ if first and second else math.nan
    )
    yield Figure("Repeated event: frames apart", frames, at_least=198, at_most=202)
    yield Figure("Repeated event: larger error", max(_errors_km(events, sources)), "km", at_most=1)
    yield Figure(
        "Repeated event: first alert", _alert_delays_s(messages, events, sources)[0], "s", at_most=2
    )


def pair(folder: Path) -> Figures:
    x_m, y_m, depth_m = trinet.SAN_FERNANDO_M
    tensor = random_double_couple(np.random.default_rng(2))
    places = (x_m, y_m, depth_m), (x_m + 46e3, y_m - 10e3, depth_m)
    sources = [SyntheticSource(place, 40.0, AMPLITUDE, tensor) for place in places]
    events, _ = _replay(folder, trinet.records(sources, 190, seed=2))
    yield Figure("Two at once: events", len(events), at_least=2, at_most=2)
    yield Figure("Two at once: larger error", max(_errors_km(events, sources)), "km", at_most=2)


def forty(folder: Path) -> Figures:
    """Events half a minute apart, anywhere that stations surround."""
    sources = _scattered(40 + 30 * np.arange(40), seed=3)
    events, messages = _replay(folder, trinet.records(sources, 1340, seed=3))
    errors_km, delays_s = _errors_km(events, sources), _alert_delays_s(messages, events, sources)
    note = f"median {np.median(errors_km):.2f} km; {len(events)} reported"
    yield Figure(
        "40 events: within 2 km", 100 * np.mean(errors_km <= 2), "%", at_least=80, note=note
    )
    name = "40 events: median first alert, after P at the sixth station"
    yield Figure(name, float(np.median(delays_s)), "s", at_most=2, note=_tally(messages, delays_s))


def alerts(folder: Path) -> Figures:
    """Events two minutes apart, so that each one's P waves find the network quiet."""
    sources = _scattered(40 + 120 * np.arange(12), seed=8)
    events, messages = _replay(folder, trinet.records(sources, 1500, seed=8))
    delays_s = _alert_delays_s(messages, events, sources)
    name = "12 events apart: latest first alert, after P at the sixth station"
    note = f"median {np.median(delays_s):.1f} s; {_tally(messages, delays_s)}"
    yield Figure(name, float(delays_s.max()), "s", at_most=2, note=note)


def line(folder: Path) -> Figures:
    """The paper's line, from (150, 250) to (250, 250) km east and south of the mesh's corner."""
    config = trinet.write_project(folder)
    for name, speed_m_s in (("at once", math.inf), ("spreading", 2500.0)):
        sources = trinet.line_of_sources((-74e3, -51e3, 10e3), 90, 60.0, speed_m_s, seed=4)
        start, end = (format_time(trinet.START_NS + n * 10**9) for n in (50, 110))
        stream = as_stream(trinet.records(sources, 300, seed=4))
        result = gpuloc.movie(
            config,
            start=start,
            end=end,
            step_s=10,
            rupture=True,
            out=folder / name,
            waveforms=stream,
        )
        found = result.events[0].measures
        strike, length, speed = (
            float(found.get(f"rupture_{key}", math.nan))
            for key in ("strike_deg", "length_km", "speed_km_s")
        )
        yield Figure(f"Line, {name}: error in strike", abs(strike - 90), "°", at_most=5)
        yield Figure(f"Line, {name}: error in length", abs(length - 100), "%", at_most=20)
        if math.isfinite(speed_m_s):
            note = f"towards {found.get('rupture_direction_deg')}°"
            yield Figure(
                f"Line, {name}: error in speed", abs(40 * speed - 100), "%", at_most=15, note=note
            )
        else:
            yield Figure(f"Line, {name}: speeds reported", math.isfinite(speed), at_most=0)


def speed(folder: Path) -> Figures:
    """Ten minutes, from packets to the written folder, but for the set-up."""
    for name, times_s in (("two events", [100, 400]), ("noise alone", [])):
        stages_s = _stages_s(folder, trinet.records(_scattered(times_s, seed=5), 600, seed=5))
        note = f"and {stages_s['set-up']:.1f} s to set up; {stages_s['events']} events written"
        yield Figure(
            f"Speed of live, {name}", 600 / stages_s["running"], "×", at_least=20, note=note
        )


def scatter(folder: Path) -> Figures:
    """Each form of the frames by itself, with every node stacked."""
    stream = as_stream(trinet.records([], 10, seed=6))
    project = Project.open(trinet.write_project(folder), waveforms=stream)
    search = Engine(ImagingPlan.of(project), Settings("cpu", 2, True)).detector.search
    station_phases = len(search.layout.times.station_phases)
    for form in ("gather", "scatter"):
        frames = open_frames(search, form)
        for count in (20, 256):
            samples = np.random.default_rng(6).integers(
                -99, 99, (station_phases, count)
            ) / np.float32(256)
            push = partial(frames.push, np.float32(samples), np.full(count, -np.inf, np.float32))
            times = count / trinet.RATE_HZ / best_time(push, repeats=2)
            yield Figure(
                f"Frames alone, {form}, {count} at a time",
                times,
                "×",
                note=f"{station_phases} station-phases",
            )


def swarm(folder: Path) -> Figures:
    """Aftershocks within 15 km of one place, of sizes that follow Gutenberg and Richter."""
    rng, duration_s = np.random.default_rng(7), 180
    sources = [
        SyntheticSource(
            tuple(trinet.SAN_FERNANDO_M + rng.uniform(-1, 1, 3) * [15e3, 15e3, 5e3]),
            rng.uniform(0, duration_s),
            5 / rng.uniform(0.005, 1),
        )
        for _ in range(100 * duration_s // 60)
    ]
    quiet = _stages_s(folder, trinet.records([], duration_s, seed=7), exhaustive=True)
    busy = _stages_s(folder, trinet.records(sources, duration_s, seed=7))
    name = "100 events a minute"
    stacking_s = [stages_s["frames"] + stages_s.get("stack", 0) for stages_s in (busy, quiet)]
    ratio = stacking_s[0] / stacking_s[1]
    yield Figure(f"{name}: all stacking, over the exhaustive with none", ratio, "×", at_most=1.5)
    note = f"{busy['events']:.0f} events written"
    yield Figure(
        f"{name}: speed of the whole", duration_s / busy["running"], "×", at_least=1, note=note
    )
    yield Figure(
        f"{name}: cost of the whole, over that with none", busy["running"] / quiet["running"], "×"
    )


def memory(folder: Path) -> Figures:
    """Six hours with an event every ten minutes, at every tenth station, on 29 × 26 × 5 nodes."""
    for hour in range(6):
        sources = _scattered(300 + 600 * np.arange(6), seed=hour)
        records = trinet.records(sources, 3600, seed=hour, start_s=3600 * hour, every=10)
        as_stream(records).write(folder / f"{hour}.mseed")
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        by_hour = pool.submit(_resident_mb, trinet.write_project(folder, spacing_km=16)).result()
    growth = 100 * (by_hour[-1] / by_hour[1] - 1)
    note = "MB by hour: " + ", ".join(f"{size:.0f}" for size in by_hour)
    yield Figure("Six hours: peak memory, last hour over second", growth, "%", -5, 5, note)


def iceland(folder: Path) -> Figures:
    from tests.realtime.server import Server, records_of, shuffled

    config = data_folder("iceland-dike") / "gpuloc.toml"
    messages: Messages = []
    replay = gpuloc.live(config, replay=True, speed=0, out=folder / "a", on_message=messages.append)
    found = score("iceland-dike", folder / "a" / "events.csv", radius_km=2)
    counts = Counter(message["type"] for message in messages)
    note = (
        f"{len(replay.events)} reported; {counts['retraction']} of {counts['alert']} alerts "
        "retracted"
    )
    yield Figure("iceland-dike replayed: found within 2 km", found["found"], at_least=26, note=note)

    archive = Project.open(config).archive
    records = records_of(archive.read(*archive.span_ns, archive.channels))
    records = shuffled(records, within_s=10)
    third = len(records) // 3
    with Server(records, hang_ups=[third], restarts=[2 * third], meanwhile=third // 4) as server:
        streamed = gpuloc.live(config, seedlink=server.address)
    rows = [
        {(event.id, round(event.time_ns, -7), *event.place.xyz.round(-1)) for event in run.events}
        for run in (replay, streamed)
    ]
    name = "iceland-dike by SeedLink, reordered, cut and restarted: differences"
    yield Figure(name, len(rows[0] ^ rows[1]), "events", at_most=0)


PARTS: dict[str, Callable[[Path], Figures]] = {
    part.__name__: part
    for part in (repeat, pair, forty, alerts, line, speed, scatter, swarm, memory, iceland)
}


def run(words: list[str]) -> Figures:
    return run_parts(words, PARTS)


def _replay(folder: Path, records: Sequence[Segment]) -> tuple[Sequence[Event], Messages]:
    messages: Messages = []
    config, stream = trinet.write_project(folder), as_stream(records)
    result = gpuloc.live(config, replay=True, speed=0, waveforms=stream, on_message=messages.append)
    return result.events, messages


def _stages_s(
    folder: Path, records: Sequence[Segment], exhaustive: bool = False
) -> dict[str, float]:
    """Replay on two threads. ``running`` is the wall time from the first packets to the end."""
    config, stream = trinet.write_project(folder), as_stream(records)
    started = time.perf_counter()
    result = gpuloc.live(
        config,
        replay=True,
        speed=0,
        waveforms=stream,
        out=folder / "out",
        overwrite=True,
        exhaustive=exhaustive,
        threads=2,
    )
    stages_s = json.loads((folder / "out" / "run.json").read_text())["stages_s"]
    set_up_s = stages_s["prepare"] + stages_s["delays"]
    running_s = time.perf_counter() - started - set_up_s
    return stages_s | {"set-up": set_up_s, "running": running_s, "events": len(result.events)}


def _resident_mb(config: Path) -> list[float]:
    import psutil

    by_hour, process = [0.0] * 6, psutil.Process()

    def note(status: dict[str, Any]) -> None:
        hour = (parse_time(status["data_time"]) - trinet.START_NS - 1) // (3600 * 10**9)
        by_hour[hour] = max(by_hour[hour], process.memory_info().rss / 1e6)

    files, out = config.with_name("*.mseed"), config.with_name("out")
    gpuloc.live(config, replay=True, speed=0, waveforms=files, out=out, on_status=note)
    return by_hour


def _scattered(times_s: Sequence[float], seed: int) -> list[SyntheticSource]:
    rng, stations, sources = np.random.default_rng(seed), trinet.stations(), []
    while len(sources) < len(times_s):
        xyz_m = rng.uniform([-224e3, -199e3, 3e3], [224e3, 199e3, 20e3])
        if float(coverage(xyz_m, stations)["gap_deg"]) < 180:
            sources.append(SyntheticSource(tuple(xyz_m), float(times_s[len(sources)]), AMPLITUDE))
    return sources


def _partners(events: Sequence[Event], sources: Sequence[SyntheticSource]) -> list[Event | None]:
    """Return for each source the nearest event within 3 s of it."""
    return [
        min(
            (e for e in events if abs((e.time_ns - trinet.START_NS) / 1e9 - source.time_s) < 3),
            key=lambda event: math.dist(event.place.xyz[:2], source.xyz_m[:2]),
            default=None,
        )
        for source in sources
    ]


def _errors_km(events: Sequence[Event], sources: Sequence[SyntheticSource]) -> np.ndarray:
    """Return each epicentre's error, which is infinite for a source that was missed."""
    pairs = zip(_partners(events, sources), sources, strict=True)
    return np.array(
        [math.dist(e.place.xyz[:2], s.xyz_m[:2]) / 1e3 if e else np.inf for e, s in pairs]
    )


def _alert_delays_s(
    messages: Messages, events: Sequence[Event], sources: Sequence[SyntheticSource]
) -> np.ndarray:
    """Return the data time from P at the sixth station to the alert that bears the final's id."""
    alerts = {m["event_id"]: parse_time(m["data_time"]) for m in messages if m["type"] == "alert"}
    sites_m, delays_s = positions(trinet.stations()), []
    for event, source in zip(_partners(events, sources), sources, strict=True):
        sixth_m = np.sort(np.linalg.norm(sites_m - source.xyz_m, axis=1))[5]
        alert_s = (alerts.get(event and event.id, math.inf) - trinet.START_NS) / 1e9
        delays_s.append(alert_s - source.time_s - sixth_m / trinet.MEDIUM.vp_m_s)
    return np.array(delays_s)


def _tally(messages: Messages, delays_s: np.ndarray) -> str:
    counts = Counter(message["type"] for message in messages)
    return (
        f"{np.sum(delays_s <= 2)} of {len(delays_s)} within 2 s, all in {delays_s.max():.1f} s; "
        f"{counts['retraction']} of {counts['alert']} alerts retracted"
    )
