"""The job `check`: what imaging will use and leave out, and what it will cost."""

import math
import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpuloc.core.arrays import Float32Array
from gpuloc.core.grid import thinned
from gpuloc.core.records import ChannelId
from gpuloc.core.station import coverage
from gpuloc.core.time import NS_PER_S, format_time
from gpuloc.imaging.out_of_core import node_bytes
from gpuloc.imaging.search import Search
from gpuloc.pipeline.blocks import BlockReader
from gpuloc.pipeline.engine import Engine, Settings
from gpuloc.pipeline.feeds import recorded_spans
from gpuloc.pipeline.setup import plan_imaging, require_long_records, working_bytes
from gpuloc.project.inputs import ConfigSource, Project
from gpuloc.runtime.log import recording

_PROBE_ADDITIONS, _PROBE_SAMPLES = 1e9, 1024


@dataclass(frozen=True)
class Outlook:
    """What a scan of all the waveforms would use and need."""

    start: str
    end: str
    channels: Mapping[str, tuple[str, ...]] = field(repr=False)
    """By station, the channels in use."""
    availability: Mapping[str, float] = field(repr=False)
    """By station, the share of the network's recorded time that it has waveforms for."""
    dropped: Mapping[str, str]
    """By channel or station, why it is left out."""
    gap_deg: float
    """The azimuthal gap in the middle of the grid."""
    choices: Mapping[str, Any] = field(repr=False)
    seconds: tuple[float, float]
    """With everything pruned and with nothing pruned. Each event adds a little."""
    memory_bytes: int
    grid_depth_m: tuple[float, float] = (math.nan, math.nan)
    """The grid's top and bottom."""
    sensor_depth_m: tuple[float, float] = (math.nan, math.nan)
    """The highest and the lowest sensor in use."""
    warnings: tuple[str, ...] = ()
    """All that is doubtful in the metadata, the waveforms and the configuration."""


def check(
    config: ConfigSource,
    *,
    waveforms: Any = None,
    stations: Any = None,
    backend: str = "auto",
    threads: int | None = None,
) -> Outlook:
    """Validate a project, build its travel times and time a sample of the work."""
    with recording() as log:
        project = Project.open(config, waveforms=waveforms, stations=stations, threads=threads)
        outlook = _outlook(project.around_records(), Settings(backend, threads))
    return replace(outlook, warnings=tuple(log.warnings))


def _outlook(project: Project, settings: Settings) -> Outlook:
    plan, grid = plan_imaging(project, settings), project.grid
    engine = Engine(plan, settings, thins_time=True)
    require_long_records(project, plan)
    spans = recorded_spans(project, plan.cf_maker.channels)
    reader = BlockReader(plan, project.archive)
    blocks = reader.blocks(spans)

    began_s = time.perf_counter()
    (features,) = reader.read([blocks[len(blocks) // 2]])[1].values()
    search = engine.detector.search
    rows = search.likelihood(features).rows
    least_s = (time.perf_counter() - began_s) * len(blocks)
    samples = min(_duration_s(spans) * plan.clock.rate_hz, len(blocks) * reader.block)
    stack_s = samples * reader.length / reader.block * _seconds_a_sample(search, rows)

    delay_bytes = search.times.grid.size * node_bytes(len(rows), bool(search.weigh))
    by_name: dict[str, list[ChannelId]] = defaultdict(list)
    for station, used in plan.channels.items():
        by_name[station.name] += used
    depths_m = [station.place.depth_m for station in plan.channels]
    return Outlook(
        start=format_time(spans[0][0]),
        end=format_time(spans[-1][1]),
        channels={
            name: tuple(dict.fromkeys(c.code for c in used)) for name, used in by_name.items()
        },
        availability={
            name: _duration_s(recorded_spans(project, used)) / _duration_s(spans)
            for name, used in by_name.items()
        },
        dropped=plan.dropped,
        gap_deg=float(coverage((grid.low_m + grid.high_m) / 2, list(plan.channels))["gap_deg"]),
        choices=plan.choices,
        seconds=(least_s, least_s + stack_s),
        memory_bytes=working_bytes(plan, reader.length) + delay_bytes,
        grid_depth_m=(float(grid.low_m[2]), float(grid.high_m[2])),
        sensor_depth_m=(min(depths_m), max(depths_m)),
    )


def _duration_s(spans: list[tuple[int, int]]) -> float:
    return sum(end - start for start, end in spans) / NS_PER_S


def _seconds_a_sample(search: Search, rows: Float32Array) -> float:
    """Time an exhaustive stack over some of the nodes, and scale it to all."""
    grid = search.times.grid
    nodes = math.ceil(_PROBE_ADDITIONS / _PROBE_SAMPLES / len(rows))
    migration = search.migration(thinned(grid, nodes))
    stack = search.backend.stack(migration)
    rows = np.pad(rows, ((0, 0), (0, int(migration.delays.max()))))
    began_s = time.perf_counter()
    stack.maximum(rows, _PROBE_SAMPLES)
    samples = _PROBE_SAMPLES * search.time_stride
    return (time.perf_counter() - began_s) / samples * grid.size / len(migration.delays)
