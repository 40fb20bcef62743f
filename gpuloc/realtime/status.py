"""How a live run is going: status.json, and run.json."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

from gpuloc.core.station import Station
from gpuloc.core.time import NS_PER_S, format_time
from gpuloc.pipeline.engine import Engine
from gpuloc.project.inputs import Project
from gpuloc.realtime.buffer import NEVER, PacketBuffer
from gpuloc.realtime.state import FORMAT_VERSION
from gpuloc.runtime.log import RunLog
from gpuloc.runtime.manifest import RunRecord, versions

COUNTS = ("packets", "late", "repeated", "out_of_order", "wrong_clock", "missing_s")


def stream_status(
    buffer: PacketBuffer, listed: Sequence[Station], final_ns: int, progress: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the state of the stream and of each station, in JSON's own types.

    A station's delay is how far its latest packet is behind the median station's.
    """
    sending = {name.rpartition(".")[2].upper() for name in buffer.ends_ns}
    names = [*buffer.ends_ns, *(s.name for s in listed if s.code.upper() not in sending)]
    stations: dict[str, dict[str, Any]] = {}
    for name in sorted(names):
        counts: Mapping[str, float] = buffer.counts.get(name, {})
        is_timed = name in buffer.ends_ns and buffer.head_ns > NEVER
        delay_s = round((buffer.head_ns - buffer.ends_ns[name]) / NS_PER_S, 2) if is_timed else None
        stations[name] = {"delay_s": delay_s, **{k: round(counts.get(k, 0), 2) for k in COUNTS}}
    final_ns = min(final_ns, buffer.head_ns)
    return {
        "version": FORMAT_VERSION,
        "data_time": format_time(buffer.head_ns) if buffer.head_ns > NEVER else None,
        "final_time": format_time(final_ns) if final_ns > NEVER else None,
        "latency_s": buffer.latency_ns / NS_PER_S,
        **progress,
        "totals": {key: round(sum(own[key] for own in stations.values()), 2) for key in COUNTS},
        "stations": stations,
    }


def losses(status: Mapping[str, Any]) -> list[str]:
    """Return a warning that sums up what was lost, if anything was."""
    totals = status["totals"]
    parts = {
        f"{totals['missing_s']:g} s of channels' waveforms missing": totals["missing_s"],
        f"{totals['late']} packets late": totals["late"],
        f"{totals['wrong_clock']} packets with a wrong clock": totals["wrong_clock"],
        f"{status.get('damaged')} packets damaged": status.get("damaged"),
    }
    lost = [text for text, count in parts.items() if count]
    return [f"{', '.join(lost)}; status.json counts them by station."] if lost else []


def describe_run(
    project: Project,
    engine: Engine,
    log: RunLog,
    arguments: Mapping[str, Any],
    started_ns: int,
    status: Mapping[str, Any],
) -> RunRecord:
    """Return run.json as it stands, but for what only the folder knows."""
    stages_s = {**log.stages_s, "total": (time.time_ns() - started_ns) / NS_PER_S}
    return RunRecord(
        job="live",
        started=format_time(started_ns - started_ns % 1000),
        fingerprint={},
        config=project.config,
        arguments=arguments,
        choices=engine.plan.choices,
        backend={"name": engine.backend.name, "description": engine.backend.description},
        versions=versions(),
        stages_s={name: round(seconds, 3) for name, seconds in stages_s.items()},
        warnings=(*log.warnings, *losses(status)),
        dropped=engine.plan.dropped,
        projection=project.projection,
        grid=project.grid,
        stations=project.stations,
        files=(),
    )
