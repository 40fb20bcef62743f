"""The channels in which each station-phase is sought, and when they recorded."""

from collections import defaultdict
from collections.abc import Container, Iterator, Sequence

import numpy as np

from gpuloc.core.records import ChannelId
from gpuloc.core.station import Station, StationPhase
from gpuloc.core.time import merge_spans
from gpuloc.project.inputs import Project
from gpuloc.signal.channels import phase_channels

_LEAST_COVERAGE = 0.95


def feed_of(
    project: Project,
    station_phase: StationPhase,
    unusable: Container[ChannelId] = (),
    sensor: Sequence[ChannelId] | None = None,
) -> tuple[ChannelId, ...]:
    """Return the channels of a station's usual sensor, or of another, that show a phase."""
    offered = sensor or project.matched.get(station_phase.station, ())
    usable = [channel for channel in offered if channel not in unusable]
    patterns, orientations = project.config.signal.patterns, station_phase.station.orientations
    if project.is_downhole and not patterns:  # Only near the ground do all rays come up steeply.
        return tuple(usable)
    return tuple(phase_channels(usable, station_phase.phase, patterns, orientations))


def other_sensors(
    project: Project, stations: Sequence[Station]
) -> Iterator[tuple[Station, list[ChannelId]]]:
    """Yield the sensors that were passed over, if they have as many components and as long."""
    passed_over = defaultdict(list)
    for channel in project.coverage:
        if "better sensor" in project.selection.dropped.get(str(channel), ""):
            passed_over[
                channel.station, channel.network, channel.location, channel.instrument
            ].append(channel)
    for (code, network, *_), channels in passed_over.items():
        for station in stations:
            usual = project.matched[station]
            is_here = (usual[0].station, usual[0].network) == (code, network)
            if is_here and len(channels) >= len(usual):
                usual_ns, other_ns = (
                    np.diff(recorded_spans(project, c)).sum() for c in (usual, channels)
                )
                if _LEAST_COVERAGE * usual_ns <= other_ns <= usual_ns / _LEAST_COVERAGE:
                    yield station, sorted(channels)


def recorded_spans(project: Project, channels: list[ChannelId]) -> list[tuple[int, int]]:
    """Return the sorted, disjoint times at which any of some channels has records."""
    return merge_spans({s for c in channels for s in project.coverage[c].spans_ns})


def usual_rate_hz(project: Project) -> float:
    coverage = project.coverage
    return float(np.median([coverage[channel].rate_hz for channel in project.channels]))
