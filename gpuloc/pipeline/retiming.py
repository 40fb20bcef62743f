"""Sharpening an event's onsets at buried three-component sensors, by their S waves."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.records import Segment
from gpuloc.core.station import StationPhase
from gpuloc.core.time import NS_PER_S, to_ns
from gpuloc.picks.cuts import cut
from gpuloc.picks.picker import Onsets
from gpuloc.picks.s_minus_p import NOISE_PERIODS, PULSE_PERIODS, REACH_PERIODS, s_minus_p
from gpuloc.pipeline.motion import MotionMeter


def retimed(
    onsets: Onsets,
    station_phases: Sequence[StationPhase],
    travel_s: FloatArray,
    meter: MotionMeter,
    segments: Sequence[Segment],
) -> Onsets:
    """Return onsets in which P follows from a clear S, wherever their pulses match.

    Such a pair has the error of its lag, and no further one for the period of its waves.
    """
    buried = [triad for triad in meter.triads if triad.is_buried]
    if not buried:
        return onsets
    rows, records = {each: row for row, each in enumerate(station_phases)}, defaultdict(list)
    for segment in segments:
        records[segment.channel].append(segment)
    columns = onsets.times_s, onsets.errors_s, onsets.periods_s, onsets.snr
    times_s, errors_s, periods_s, snr = map(np.copy, columns)
    channels = onsets.channels.copy()
    for triad in buried:
        p, s = (rows.get(StationPhase(triad.station, wave)) for wave in "PS")
        if p is None or s is None or snr[s] < CONSTANTS.clear_snr:
            continue
        is_clear = snr[p] >= CONSTANTS.clear_snr
        guess_s = times_s[p] if is_clear else times_s[s] - (travel_s[s] - travel_s[p])
        first_s = guess_s - (NOISE_PERIODS + REACH_PERIODS) * periods_s[s]
        last_s = times_s[s] + 2 * PULSE_PERIODS[1] * periods_s[s]
        first_ns, s_ns, last_ns = (
            onsets.origin_ns + to_ns(t) for t in (first_s, times_s[s], last_s)
        )
        own = [segment for channel in triad.channels for segment in records[channel]]
        if not (waveform := cut(own, triad.channels, s_ns, (first_ns, last_ns), meter.band_hz)):
            continue
        start_s, rate_hz = (waveform.start_ns - onsets.origin_ns) / NS_PER_S, waveform.rate_hz
        samples = rate_hz * np.array([guess_s - start_s, times_s[s] - start_s, periods_s[s]])
        if lag := s_minus_p(waveform.samples, *samples):
            times_s[p], snr[p] = times_s[s] - lag.samples / rate_hz, lag.snr
            errors_s[[p, s]], periods_s[[p, s]] = lag.error / rate_hz, 0
            channels[p] = channels[p] or channels[s]
    return replace(
        onsets, times_s=times_s, errors_s=errors_s, periods_s=periods_s, snr=snr, channels=channels
    )
