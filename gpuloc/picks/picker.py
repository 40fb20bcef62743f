"""Picking the arrivals of a located event, near the times that its location predicts."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.event import Event, Pick
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.station import Station, StationPhase
from gpuloc.core.time import NS_PER_S, to_ns
from gpuloc.picks.aic import NOISE_PERIODS, find_onset
from gpuloc.picks.cuts import cut, middle_period_s
from gpuloc.signal.channels import Patterns, phase_channels
from gpuloc.signal.filters import Band

_WAVE_PERIODS = 4.0
"""How much of a wave is set against the noise before it."""
_REACH_SHARE = 0.08
"""Of the travel time: what a model may be wrong by."""
_REACH_PERIODS = 3.0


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
    picks = []
    for station, times_s in predicted.items():
        segments = records.get(station, ())
        recorded = sorted({segment.channel for segment in segments})
        for phase in times_s:
            channels = phase_channels(recorded, phase, patterns, station.orientations)
            pick = _pick(event, station, phase, times_s, segments, channels, band_hz)
            if pick and (pick.snr or 0) >= least_snr:
                picks.append(pick)
    return tuple(picks)


def _pick(
    event: Event,
    station: Station,
    phase: str,
    times_s: Mapping[str, float],
    segments: Sequence[Segment],
    channels: Sequence[ChannelId],
    band_hz: Band,
) -> Pick | None:
    """Pick one phase, keeping clear of the other: the two windows meet half way between them."""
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
    record = cut(segments, channels, expected_ns, span_ns, band_hz)
    if record is None:
        return None
    power, rate_hz = record.samples**2, record.rate_hz
    lengths_s = (expected_ns - record.start_ns) / NS_PER_S, reach_s, period_s, wave_s
    onset = find_onset(power.sum(axis=0), *(length_s * rate_hz for length_s in lengths_s))
    if onset is None:
        return None
    time_ns = record.start_ns + to_ns(onset.sample / rate_hz)
    return Pick(
        station=station.name,
        phase=phase,
        time_ns=time_ns,
        uncertainty_s=onset.uncertainty / rate_hz,
        snr=onset.snr,
        channel=record.channels[int(power.max(axis=1).argmax())].code,
        residual_s=(time_ns - expected_ns) / NS_PER_S,
    )
