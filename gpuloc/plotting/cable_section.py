"""An event's waveforms along a fibre-optic cable, as an image with the predicted arrivals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.time import NS_PER_S
from gpuloc.plotting import stored
from gpuloc.plotting.phase_trace import PhaseTrace

MAX_ROWS, MAX_COLUMNS = 200, 400
LEVELS = 15
"""Values run from minus this to this."""


@dataclass(frozen=True, eq=False)
class CableSection:
    """Even steps along the cable by even steps of time. Each row has a scale of its own."""

    distances_m: tuple[float, float]
    """Of the first row and the last."""
    times_s: tuple[float, float]
    """After the origin, of the first column and the last."""
    levels: NDArray[np.int8]
    """Shape (rows, columns)."""
    arrivals_s: Mapping[str, Sequence[float | None]]
    """By phase, the predicted time in each row; None where there is no station."""

    @classmethod
    def of(
        cls, traces: Sequence[PhaseTrace], origin_ns: int, span_s: tuple[float, float]
    ) -> "CableSection":
        """Give each row the trace of the nearest station, if there is one near.

        Of several cables, it is the one that the waves reach first.
        """
        cable = min(traces, key=lambda trace: trace.travel_time_s).station_phase.station.network
        traces = [trace for trace in traces if trace.station_phase.station.network == cable]
        by_distance: dict[float, dict[str, PhaseTrace]] = {}
        for trace in traces:
            station, phase = trace.station_phase.station, trace.station_phase.phase
            by_distance.setdefault(station.cable_m or 0.0, {})[phase] = trace
        stations_m = np.array(sorted(by_distance))
        step_m = float(np.median(np.diff(stations_m)))
        count = min(MAX_ROWS, round(np.ptp(stations_m) / step_m) + 1)
        apart_m = np.abs(np.linspace(stations_m[0], stations_m[-1], count)[:, None] - stations_m)
        rows = [
            by_distance[stations_m[own.argmin()]] if own.min() < 0.9 * step_m else {}
            for own in apart_m
        ]
        samples = int((span_s[1] - span_s[0]) * traces[0].rate_hz) + 1
        times_s = np.linspace(*span_s, min(MAX_COLUMNS, max(samples, 2)))
        values = np.zeros((count, len(times_s)))
        for row, own in zip(values, rows, strict=True):
            if own:
                row[:] = _extremes(next(iter(own.values())), origin_ns, times_s)
        scales = np.quantile(np.abs(values), 0.99, axis=1, keepdims=True)
        values /= np.where(scales > 0, scales, 1)
        levels = np.rint(LEVELS * values.clip(-1, 1)).astype(np.int8)
        arrivals_s = {
            phase: [
                float(f"{own[phase].travel_time_s:.5g}") if phase in own else None for own in rows
            ]
            for phase in sorted({trace.station_phase.phase for trace in traces})
        }
        return cls((float(stations_m[0]), float(stations_m[-1])), span_s, levels, arrivals_s)

    def packed(self) -> stored.Document:
        return vars(self) | {"levels": stored.pack(self.levels, "i1"), "rows": len(self.levels)}

    @classmethod
    def unpacked(cls, document: stored.Document) -> "CableSection":
        levels = stored.unpack(document["levels"], "i1").reshape(document["rows"], -1)
        limits = tuple(document["distances_m"]), tuple(document["times_s"])
        return cls(*limits, levels, document["arrivals_s"])


def shown_channels(along_m: FloatArray) -> IntArray:
    """Return the numbers of those distances along a cable that are nearest to a section's rows."""
    if len(along_m) <= MAX_ROWS:
        return np.arange(len(along_m))
    rows_m = np.linspace(along_m.min(), along_m.max(), MAX_ROWS)
    return np.unique(np.abs(rows_m[:, None] - along_m).argmin(axis=1))


def _extremes(trace: PhaseTrace, origin_ns: int, times_s: NDArray[Any]) -> NDArray[Any]:
    """Return the sample farthest from zero in each column, so that no arrival slips through."""
    own_s = (trace.start_ns - origin_ns) / NS_PER_S + np.arange(len(trace.values)) / trace.rate_hz
    columns = np.rint((own_s - times_s[0]) / (times_s[1] - times_s[0])).astype(int)
    inside = np.flatnonzero((columns >= 0) & (columns < len(times_s)) & np.isfinite(trace.values))
    low, high = np.zeros((2, len(times_s)))
    np.minimum.at(low, columns[inside], trace.values[inside])
    np.maximum.at(high, columns[inside], trace.values[inside])
    return np.where(high > -low, high, low)
