"""The maximum-stack series, its threshold and the stations' availability, a block at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike

from gpuloc.core.arrays import BoolArray, Float32Array, FloatArray
from gpuloc.core.station import StationPhase
from gpuloc.core.time import Clock, merge_spans
from gpuloc.plotting import stored

MAX_BINS = 1000
"""In one block."""

Spans = list[tuple[int, int]]


@dataclass(frozen=True, eq=False)
class Timeline:
    """The greatest value and threshold in each bin of time; NaN where none was computed.

    A scan's ``threshold`` is the level above which peaks are refined, and decides no detection.
    """

    start_ns: int
    end_ns: int
    step_ns: int
    value: Float32Array
    threshold: Float32Array
    spans_ns: dict[str, Spans]
    """By station, the half-open times at which it had data."""

    @classmethod
    def of(
        cls,
        clock: Clock,
        first_sample: int,
        value: FloatArray,
        threshold: ArrayLike,
        station_phases: Sequence[StationPhase],
        present: BoolArray,
    ) -> "Timeline":
        """Reduce a run of samples. ``present`` (phases, samples) tells where there were data."""
        step = max(1, math.ceil(len(value) / MAX_BINS))
        bins = np.arange(0, len(value), step)

        def maxima(series: ArrayLike) -> Float32Array:
            samples = np.broadcast_to(np.asarray(series, dtype=np.float32), len(value))
            return np.fmax.reduceat(np.where(np.isfinite(samples), samples, np.nan), bins)

        start_ns, end_ns = clock.time_ns(first_sample), clock.time_ns(first_sample + len(value))
        names, present = [each.station.name for each in station_phases], present[:, : len(value)]
        spans_ns = {name: [(start_ns, end_ns)] for name in names}
        is_whole = present.all(axis=1)
        broken = set(names).difference(compress(names, np.ravel(is_whole)))
        spans_ns |= {name: [] for name in broken}
        rows = [row for row in np.flatnonzero(~is_whole).tolist() if names[row] in broken]
        changes = np.diff(present[rows], prepend=False, append=False)
        numbers, edges = np.divmod(np.flatnonzero(changes), changes.shape[1])
        spans = (start_ns + edges * clock.period_ns).reshape(-1, 2).tolist()
        for number, (start, end) in zip(numbers[::2].tolist(), spans, strict=True):
            spans_ns[names[rows[number]]].append((start, end))
        spans_ns |= {name: merge_spans(spans_ns[name]) for name in broken}
        step_ns = step * clock.period_ns
        return cls(start_ns, end_ns, step_ns, maxima(value), maxima(threshold), spans_ns)

    @classmethod
    def joined(cls, blocks: Sequence["Timeline"], max_bins: int) -> "Timeline":
        """Lay blocks on one axis of at most ``max_bins`` bins, from the first data to the last."""
        pooled: dict[str, Spans] = {}
        for block in blocks:
            for name, spans in block.spans_ns.items():
                pooled.setdefault(name, []).extend(spans)
        spans_ns = {name: merge_spans(spans) for name, spans in pooled.items()}
        covered = [span for spans in spans_ns.values() for span in spans]
        starts, ends = zip(*covered or [(p.start_ns, p.end_ns) for p in blocks], strict=True)
        start_ns, end_ns = min(starts), max(ends)
        step_ns = max(*(p.step_ns for p in blocks), -(-(end_ns - start_ns) // max_bins))
        value, threshold = np.full((2, -(-(end_ns - start_ns) // step_ns)), np.nan, np.float32)
        for block in blocks:
            bins = (
                block.start_ns - start_ns + block.step_ns * np.arange(len(block.value))
            ) // step_ns
            inside = (bins >= 0) & (bins < len(value))
            np.fmax.at(value, bins[inside], block.value[inside])
            np.fmax.at(threshold, bins[inside], block.threshold[inside])
        return cls(start_ns, end_ns, step_ns, value, threshold, spans_ns)

    def encode(self) -> bytes:
        """Return the stored form."""
        series = {name: stored.pack(getattr(self, name), "<f4") for name in ("value", "threshold")}
        return stored.encode("timeline", vars(self) | series)

    @classmethod
    def decode(cls, data: bytes) -> "Timeline":
        """Return the block that `encode` stored."""
        block = stored.decode("timeline", data)
        value, threshold = (stored.unpack(block[name], "<f4") for name in ("value", "threshold"))
        spans_ns = {name: [(a, b) for a, b in spans] for name, spans in block["spans_ns"].items()}
        return cls(block["start_ns"], block["end_ns"], block["step_ns"], value, threshold, spans_ns)
