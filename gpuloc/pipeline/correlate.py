"""Measuring delays between events from a project's records."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from itertools import compress

import numpy as np

from gpuloc.core.archive import Archive
from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.delays import Delays
from gpuloc.core.event import Event
from gpuloc.core.records import ChannelId
from gpuloc.core.station import StationPhase
from gpuloc.core.time import NS_PER_S, to_ns
from gpuloc.picks.correlation import CorrelationWindows, confirmed, correlate, window_layout
from gpuloc.picks.cuts import SETTLING_PERIODS, Cut, cut
from gpuloc.picks.matching import name_events
from gpuloc.picks.pairs import Observed
from gpuloc.picks.sites import Sites
from gpuloc.pipeline.following import FollowedArchive
from gpuloc.project.inputs import Project
from gpuloc.project.responses import load_responses
from gpuloc.runtime.progress import progress
from gpuloc.signal.channels import phase_channels
from gpuloc.signal.filters import Band

logger = logging.getLogger(__name__)


def measure_delays(
    project: Project,
    events: Sequence[Event],
    sites: Sites,
    observed: Observed,
    predicted_s: FloatArray,
    pairs: IntArray,
    band_hz: Band,
) -> Delays:
    """Correlate pairs of events at each site with waveforms, given their travel times."""
    station_phases, matched = project.times.station_phases, project.matched
    archive = FollowedArchive.of(
        project.archive, matched, sites.of_station, load_responses(project), band_hz
    )
    channels: dict[int, list[ChannelId]] = defaultdict(list)
    patterns = project.config.signal.patterns
    for column, station_phase in zip(sites.columns.tolist(), station_phases, strict=True):
        station, phase = station_phase.station, station_phase.phase
        if phase in ("P", "S") and (recorded_at := matched.get(station)):
            suited = phase_channels(recorded_at, phase, patterns, station.orientations)
            channels[column] += [channel for channel in suited if channel in archive.channels]
    arrivals_s = observed.likeliest_s(predicted_s)
    windows = _read_windows(archive, events, station_phases, channels, arrivals_s, band_hz)
    recorded = np.zeros(len(events), bool)
    for own_windows in windows.values():
        recorded |= own_windows.samples.any(axis=(1, 2))
    if absent := [event.id for event in compress(events, ~recorded)]:
        logger.warning("outside the records, so only picks are used: %s", name_events(absent))
    least, parts = project.config.relocate.min_correlation, []
    with progress("Correlating", len(windows)) as advance:
        for column, own_windows in windows.items():
            parts.append(correlate(own_windows, pairs, column, least))
            advance()
    delays = confirmed(sites.delays(Delays.join(parts)), predicted_s)
    if not len(delays) and len(events) - len(absent) > 1:
        logger.warning("no two events' records correlate at %g or more; only picks are used", least)
    return delays


def _read_windows(
    archive: Archive,
    events: Sequence[Event],
    station_phases: Sequence[StationPhase],
    channels: dict[int, list[ChannelId]],
    arrivals_s: FloatArray,
    band_hz: Band,
) -> dict[int, CorrelationWindows]:
    """Cut every event's windows. A station-phase's rate is that of its first."""
    windows: dict[int, CorrelationWindows] = {}
    if not channels:
        return windows
    layouts = {column: window_layout(station_phases[column].phase, band_hz) for column in channels}
    lead_s = max(layout.before_s for layout in layouts.values()) + SETTLING_PERIODS / band_hz[0]
    tail_s = max(layout.after_s for layout in layouts.values())
    wanted = {channel for listed in channels.values() for channel in listed}
    with progress("Cutting records", len(events)) as advance:
        for row, (event, times_s) in enumerate(zip(events, arrivals_s, strict=True)):
            span_s = times_s[list(channels)].min() - lead_s, times_s[list(channels)].max() + tail_s
            start_ns, end_ns = (event.time_ns + to_ns(time_s) for time_s in span_s)
            segments = archive.read(start_ns, end_ns, wanted)
            for column, listed in channels.items():
                layout, arrival_ns = layouts[column], event.time_ns + to_ns(times_s[column])
                span_ns = arrival_ns - to_ns(layout.before_s), arrival_ns + to_ns(layout.after_s)
                if record := cut(segments, listed, arrival_ns, span_ns, band_hz):
                    if column not in windows:
                        windows[column] = layout.empty(len(events), len(listed), record.rate_hz)
                    _store(windows[column], row, event, listed, record)
            advance()
    return windows


def _store(
    windows: CorrelationWindows, row: int, event: Event, channels: list[ChannelId], record: Cut
) -> None:
    length = windows.samples.shape[-1]
    if record.samples.shape[-1] >= length and abs(record.rate_hz / windows.rate_hz - 1) < 1e-4:
        components = [channels.index(channel) for channel in record.channels]
        samples = record.samples[:, :length]
        windows.samples[row, components] = samples / (np.abs(samples).max() or 1.0)
        windows.start_s[row] = (record.start_ns - event.time_ns) / NS_PER_S
