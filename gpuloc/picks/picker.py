"""Picking the arrivals of a located event, near the times that its location predicts."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.event import Event, Pick
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.station import Station, StationPhase
from gpuloc.core.time import NS_PER_S, to_ns
from gpuloc.picks.aic import NOISE_PERIODS, Onset, OnsetWindow, find_onsets
from gpuloc.picks.cuts import Cut, cut, middle_period_s
from gpuloc.signal.channels import Patterns, phase_channels
from gpuloc.signal.filters import Band

_WAVE_PERIODS = 4.0
"""How much of a wave is set against the noise before it."""
_REACH_SHARE = 0.08
"""Of the travel time: what a model may be wrong by."""
_REACH_PERIODS = 3.0


class _Sought(NamedTuple):
    station: Station
    phase: str
    expected_ns: int
    waveform: Cut
    window: OnsetWindow


def pick_event(
    event: Event,
    station_phases: Sequence[StationPhase],
    travel_s: FloatArray,
    records: Mapping[Station, Sequence[Segment]],
    band_hz: Band,
    *,
    least_snr: float,
    patterns: Patterns | None = None,
) -> tuple[Pick, ...]:
    """Return the P and S onsets that stand above the noise. ``travel_s`` has one time a phase."""
    predicted: dict[Station, dict[str, float]] = {}
    for station_phase, time_s in zip(station_phases, np.asarray(travel_s).tolist(), strict=True):
        if station_phase.phase in ("P", "S") and math.isfinite(time_s):
            predicted.setdefault(station_phase.station, {})[station_phase.phase] = time_s
    sought, chosen = [], tuple((wave, tuple(own)) for wave, own in (patterns or {}).items())
    for station, times_s in predicted.items():
        segments = records.get(station, ())
        recorded = frozenset(segment.channel for segment in segments)
        for phase in times_s:
            channels = _channels(station, recorded, phase, chosen)
            if found := _seek(event, station, phase, times_s, segments, channels, band_hz):
                sought.append(found)
    onsets = zip(sought, find_onsets([each.window for each in sought]), strict=True)
    return tuple(_pick(each, onset) for each, onset in onsets if onset and onset.snr >= least_snr)


@lru_cache(maxsize=4096)
def _channels(
    station: Station,
    recorded: frozenset[ChannelId],
    phase: str,
    patterns: tuple[tuple[str, tuple[str, ...]], ...],
) -> list[ChannelId]:
    """Return `phase_channels`, which are the same for most events."""
    return phase_channels(sorted(recorded), phase, dict(patterns), station.orientations)


def _seek(
    event: Event,
    station: Station,
    phase: str,
    times_s: Mapping[str, float],
    segments: Sequence[Segment],
    channels: Sequence[ChannelId],
    band_hz: Band,
) -> _Sought | None:
    """Return the window of one phase. It keeps clear of the other: they meet half way."""
    period_s, time_s = middle_period_s(band_hz), times_s[phase]
    half_gap_s = abs(times_s.get("S", math.inf) - times_s.get("P", -math.inf)) / 2
    reach_s = _REACH_SHARE * time_s + _REACH_PERIODS * period_s
    reach_s = max(min(reach_s, half_gap_s), period_s / 2)
    wave_s, noise_s = _WAVE_PERIODS * period_s, NOISE_PERIODS * period_s
    if phase == "P":
        wave_s = max(min(wave_s, half_gap_s), period_s)
    else:
        noise_s = max(min(noise_s, 2 * half_gap_s - reach_s - period_s), period_s)
    expected_ns = event.time_ns + to_ns(time_s)
    span_ns = expected_ns - to_ns(reach_s + noise_s), expected_ns + to_ns(reach_s + wave_s)
    waveform = cut(segments, channels, expected_ns, span_ns, band_hz)
    if waveform is None:
        return None
    lengths_s = (expected_ns - waveform.start_ns) / NS_PER_S, reach_s, period_s, wave_s
    power = np.einsum("ct,ct->t", waveform.samples, waveform.samples)
    window = OnsetWindow(power, *(length_s * waveform.rate_hz for length_s in lengths_s))
    return _Sought(station, phase, expected_ns, waveform, window)


def _pick(sought: _Sought, onset: Onset) -> Pick:
    channels, start_ns, rate_hz, samples = sought.waveform
    time_ns = start_ns + to_ns(onset.sample / rate_hz)
    loudest = int(np.abs(samples).argmax()) // samples.shape[1] if len(channels) > 1 else 0
    return Pick(
        station=sought.station.name,
        phase=sought.phase,
        time_ns=time_ns,
        uncertainty_s=onset.uncertainty / rate_hz,
        snr=onset.snr,
        channel=channels[loudest].code,
        residual_s=(time_ns - sought.expected_ns) / NS_PER_S,
    )
