"""The choices that a configuration leaves open, derived from the geometry and the records."""

import numpy as np

from gpuloc.core.errors import InputError
from gpuloc.core.records import ChannelId
from gpuloc.core.time import Clock, merge_spans, to_ns
from gpuloc.core.times import TravelTimes, crossing_s
from gpuloc.core.units import round_to_digits, with_unit
from gpuloc.imaging.layout import near_time_s, typical_times_s
from gpuloc.project.inputs import Project
from gpuloc.signal.band import best_band, expected_band
from gpuloc.signal.features import CfSettings
from gpuloc.signal.filters import HIGHEST_CORNER, Band, passes
from gpuloc.signal.functions import FUNCTIONS

_SAMPLES_A_WINDOW = 5
_SAMPLE_WINDOWS = 8
_SAMPLE_STATIONS = 16
_WINDOW_TRAVEL_TIMES = 20


def choose_cf(project: Project, times: TravelTimes) -> CfSettings:
    """Return the configured recipe, with the windows and the rate derived from the band."""
    config = project.config.signal
    crossing = float(np.median(crossing_s(times)))
    error_s = project.config.imaging.model_error * near_time_s(times)
    if config.function == "as-is":
        band_hz, natural_s = None, max(crossing, error_s / 1.5)
    else:
        band_hz = choose_band(project)
        width_hz = min(band_hz[1], HIGHEST_CORNER * _usual_rate_hz(project)) - band_hz[0]
        # A window needs three independent samples, must not slip between two nodes, and must
        # hold an arrival that the rock has scattered about as much as it has delayed it.
        natural_s = max(3 / width_hz, crossing / 2, 1.3 * error_s)
    short_s = config.short_s or round_to_digits(natural_s)
    long_s = config.long_s or round_to_digits(FUNCTIONS[config.function].long_per_short * short_s)
    rate_hz = config.rate_hz or round_to_digits(
        min(_SAMPLES_A_WINDOW / short_s, _usual_rate_hz(project))
    )
    if band_hz and long_s < 2 * short_s:
        raise InputError(
            f"long_s, {with_unit(long_s, 's')}, is under twice short_s, {with_unit(short_s, 's')}.",
            place="[signal]",
            remedy="Lengthen it, or leave it out.",
        )
    return CfSettings(config.function, band_hz, Clock.from_rate(rate_hz), short_s, long_s)


def choose_band(project: Project) -> Band:
    """Return the configured band, or else the one in which arrivals stand out most."""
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
    is_s = [
        each.phase == "S" and each.station in project.matched
        for each in project.times.station_phases
    ]
    travel_s = float(np.median(typical_times_s(project.times)[is_s]))
    stations = list(project.matched.values())
    channels = [c for own in stations[:: -(-len(stations) // _SAMPLE_STATIONS)] for c in own]
    windows = _spread_windows(project, channels, to_ns(_WINDOW_TRAVEL_TIMES * travel_s))
    is_stored = project.waveforms.streamed is None
    samples = (project.archive.read(*window, channels) for window in windows if is_stored)
    low, high = best_band(samples, expected_band(travel_s, rate_hz), rate_hz)
    return round_to_digits(low), round_to_digits(high)


def recorded_spans(project: Project, channels: list[ChannelId]) -> list[tuple[int, int]]:
    """Return the sorted, disjoint times at which any of some channels has records."""
    return merge_spans({s for c in channels for s in project.coverage[c].spans_ns})


def _spread_windows(
    project: Project, channels: list[ChannelId], length_ns: int
) -> list[tuple[int, int]]:
    spans = recorded_spans(project, channels)
    counts = np.cumsum([-((start - end) // length_ns) for start, end in spans])
    windows = []
    for number in np.unique(np.linspace(0, counts[-1] - 1, _SAMPLE_WINDOWS).astype(int)):
        start, end = spans[span := int(np.searchsorted(counts, number, side="right"))]
        first = max(start, end - int(counts[span] - number) * length_ns)
        windows.append((first, first + length_ns))
    return windows


def _usual_rate_hz(project: Project) -> float:
    held = project.coverage
    return float(np.median([held[c].rate_hz for c in project.channels]))
