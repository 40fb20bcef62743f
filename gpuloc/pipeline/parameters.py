"""The choices that a configuration leaves open, derived from the geometry and the records."""

from collections.abc import Container
from dataclasses import replace
from operator import attrgetter

import numpy as np

from gpuloc.core.constants import CONSTANTS
from gpuloc.core.errors import InputError
from gpuloc.core.records import ChannelId
from gpuloc.core.station import StationPhase
from gpuloc.core.time import Clock, merge_spans
from gpuloc.core.times import TravelTimes, crossing_s
from gpuloc.core.units import round_to_digits, with_unit
from gpuloc.imaging.layout import Layout, near_time_s, typical_times_s
from gpuloc.pipeline.band import best_band
from gpuloc.project.inputs import Project
from gpuloc.runtime.log import stage
from gpuloc.signal.band import candidate_bands
from gpuloc.signal.channels import phase_channels
from gpuloc.signal.features import CfMaker, CfSettings
from gpuloc.signal.filters import HIGHEST_CORNER, Band, passes
from gpuloc.signal.functions import FUNCTIONS

_SAMPLE_STATIONS, _SAMPLE_NODES = 12, 5000


def choose_cf(
    project: Project, times: TravelTimes, band_hz: Band | None, least_s: float = 0.0
) -> CfSettings:
    """Return the configured characteristic function, with windows and a rate that suit a band."""
    config, error = project.config.signal, project.config.imaging.model_error
    error_s = CONSTANTS.window_model_errors * error * near_time_s(times)
    if band_hz:
        width_hz = min(band_hz[1], HIGHEST_CORNER * _usual_rate_hz(project)) - band_hz[0]
        natural_s = max(CONSTANTS.window_cycles / width_hz, error_s)
    else:
        natural_s = max(float(np.median(crossing_s(times))), error_s)
    short_s = config.short_s or round_to_digits(max(natural_s, least_s))
    long_s = config.long_s or round_to_digits(FUNCTIONS[config.function].long_per_short * short_s)
    rate_hz = config.rate_hz or round_to_digits(
        min(CONSTANTS.window_samples / short_s, _usual_rate_hz(project))
    )
    if band_hz and long_s < 2 * short_s:
        raise InputError(
            f"long_s, {with_unit(long_s, 's')}, is under twice short_s, {with_unit(short_s, 's')}.",
            place="[signal]",
            remedy="Lengthen it, or leave it out.",
        )
    return CfSettings(config.function, band_hz, Clock.from_rate(rate_hz), short_s, long_s)


def choose_band(project: Project, times: TravelTimes | None = None) -> Band:
    """Return the configured band, or else the one in which events stand out most."""
    rate_hz = _usual_rate_hz(project)
    if band_hz := project.config.signal.band_hz:
        if not passes(band_hz, rate_hz):
            highest = with_unit(HIGHEST_CORNER * rate_hz, "Hz")
            raise InputError(
                f"band_hz starts at {with_unit(band_hz[0], 'Hz')}, too high for records at "
                f"{with_unit(rate_hz, 'Hz')}.",
                place="[signal]",
                remedy=f"Keep it below {highest}, or leave it out.",
            )
        return band_hz
    times = times or project.times
    is_s = [each.phase == "S" and each.station in project.matched for each in times.station_phases]
    travel_s = float(np.median(typical_times_s(times)[is_s if any(is_s) else ...]))
    fibre = project.waveforms.fibre
    bands = candidate_bands(travel_s, rate_hz, fibre.top_hz if fibre else np.inf)
    if project.waveforms.streamed is not None:
        return bands[0]
    spans_ns = recorded_spans(project, project.channels)
    recorded_ns = sum(
        np.diff(recorded_spans(project, own)).sum() for own in project.matched.values()
    )
    at_once = recorded_ns / np.diff(spans_ns).sum()
    sample = list(project.matched)[:: max(1, round(at_once / _SAMPLE_STATIONS))]
    feeds = {
        column: feed_of(project, each)
        for column, each in enumerate(times.station_phases)
        if each.station in sample
    }
    feeds = {column: feed for column, feed in feeds.items() if feed}
    if not feeds:
        return bands[0]
    sampled, error = times.select(list(feeds)), project.config.imaging.model_error

    usual = choose_cf(project, sampled, bands[0])

    def prepare(band: Band) -> tuple[CfMaker, Layout]:
        # A longer window would favour the few loud events that are tried, and lose the rest.
        cf = replace(
            min(choose_cf(project, sampled, band), usual, key=attrgetter("short_s")), band_hz=band
        )
        layout = Layout(sampled, cf.clock, cf.short("P"), error, most_nodes=_SAMPLE_NODES)
        return CfMaker(cf, sampled.station_phases, tuple(feeds.values())), layout

    with stage("band"):
        return best_band(bands, prepare, project.archive, spans_ns, travel_s)


def feed_of(
    project: Project, station_phase: StationPhase, unusable: Container[ChannelId] = ()
) -> tuple[ChannelId, ...]:
    """Return the channels in which a station-phase is sought."""
    own = [
        channel
        for channel in project.matched.get(station_phase.station, ())
        if channel not in unusable
    ]
    patterns, orientations = project.config.signal.patterns, station_phase.station.orientations
    if project.is_downhole and not patterns:  # Only near the ground do all rays come up steeply.
        return tuple(own)
    return tuple(phase_channels(own, station_phase.phase, patterns, orientations))


def recorded_spans(project: Project, channels: list[ChannelId]) -> list[tuple[int, int]]:
    """Return the sorted, disjoint times at which any of some channels has records."""
    return merge_spans({s for c in channels for s in project.coverage[c].spans_ns})


def _usual_rate_hz(project: Project) -> float:
    held = project.coverage
    return float(np.median([held[c].rate_hz for c in project.channels]))
