"""Measuring delays between events from a project's records."""

import logging
from collections.abc import Sequence

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.delays import Delays
from gpuloc.core.event import Event
from gpuloc.core.records import ChannelId
from gpuloc.core.station import StationPhase
from gpuloc.core.time import NS_PER_S, to_ns
from gpuloc.picks.correlation import CorrelationWindows, confirmed, correlate, window_layout
from gpuloc.picks.cuts import SETTLING_PERIODS, Cut, cut
from gpuloc.picks.pairs import Observed
from gpuloc.project.inputs import Project
from gpuloc.runtime.progress import progress
from gpuloc.signal.channels import phase_channels
from gpuloc.signal.filters import Band

logger = logging.getLogger(__name__)


def measure_delays(
    project: Project,
    events: Sequence[Event],
    station_phases: Sequence[StationPhase],
    observed: Observed,
    predicted_s: FloatArray,
    pairs: IntArray,
    band_hz: Band,
) -> Delays:
    """Correlate pairs of events at each station-phase with waveforms, given their travel times."""
    patterns, matched = project.config.signal.patterns, project.matched
    channels = {
        column: own
        for column, each in enumerate(station_phases)
        if each.phase in ("P", "S") and (held := matched.get(each.station))
        if (own := phase_channels(held, each.phase, patterns, each.station.orientations))
    }
    windows = _read_windows(
        project, events, station_phases, channels, observed.likeliest_s(predicted_s), band_hz
    )
    least, parts = project.config.relocate.min_correlation, []
    with progress("Correlating", len(windows)) as advance:
        for column, own_windows in windows.items():
            parts.append(correlate(own_windows, pairs, column, least))
            advance()
    delays = confirmed(Delays.join(parts), predicted_s)
    if not len(delays):
        logger.warning("no two events' records correlate at %g or more; only picks are used", least)
    return delays


def _read_windows(
    project: Project,
    events: Sequence[Event],
    station_phases: Sequence[StationPhase],
    channels: dict[int, list[ChannelId]],
    arrivals_s: FloatArray,
    band_hz: Band,
) -> dict[int, CorrelationWindows]:
    """Cut every event's windows. A phase's rate is that of its first; other rates are left out."""
    windows: dict[int, CorrelationWindows] = {}
    if not channels:
        return windows
    layouts = {column: window_layout(station_phases[column].phase, band_hz) for column in channels}
    lead_s = max(layout.before_s for layout in layouts.values()) + SETTLING_PERIODS / band_hz[0]
    tail_s = max(layout.after_s for layout in layouts.values())
    wanted = {channel for own in channels.values() for channel in own}
    with progress("Cutting records", len(events)) as advance:
        for row, (event, times_s) in enumerate(zip(events, arrivals_s, strict=True)):
            span_s = times_s[list(channels)].min() - lead_s, times_s[list(channels)].max() + tail_s
            start_ns, end_ns = (event.time_ns + to_ns(time_s) for time_s in span_s)
            segments = project.archive.read(start_ns, end_ns, wanted)
            for column, own in channels.items():
                layout, arrival_ns = layouts[column], event.time_ns + to_ns(times_s[column])
                span_ns = arrival_ns - to_ns(layout.before_s), arrival_ns + to_ns(layout.after_s)
                if record := cut(segments, own, arrival_ns, span_ns, band_hz):
                    if column not in windows:
                        windows[column] = layout.empty(len(events), len(own), record.rate_hz)
                    _store(windows[column], row, event, own, record)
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
