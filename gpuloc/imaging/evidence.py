"""Features made ready to stack: balanced among rays, and widened by the travel times' errors."""

import math
from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray, IntArray
from gpuloc.core.features import Features
from gpuloc.imaging.layout import Layout
from gpuloc.imaging.tun import P

_STEPS = 256
"""Stacked values are multiples of one over this, which float32 adds exactly in any order."""
_REACH = 2.5
"""Tolerances beyond which a widened arrival is cut off."""


def compress(values: FloatArray) -> Float32Array:
    """Return features from zero up, growing ever more slowly, so that no loud ray can steer."""
    return (P["cap"] * np.log1p(np.maximum(values + P["lo"], 0) / P["cap"])).astype(np.float32)


def widen(rows: Float32Array, tolerance: FloatArray) -> Float32Array:
    """Return ``max over u of rows[t + u] * exp(-u² / 2σ²)``, with a σ in samples for each row.

    An arrival that the model mistimes by about σ still counts, and keeps its height.

    >>> widen(np.float32([[0, 0, 1, 0, 0]]), np.array([1.0])).round(1).tolist() == np.float32(
    ...     [[0.1, 0.6, 1, 0.6, 0.1]]).tolist()
    True
    """
    wide = rows.copy()
    for shift in range(1, min(rows.shape[1], math.ceil(_REACH * tolerance.max()) + 1)):
        near = shift <= np.ceil(_REACH * tolerance)
        faded = rows * np.float32(np.exp(-0.5 * (shift / tolerance) ** 2) * near)[:, None]
        np.maximum(wide[:, shift:], faded[:, :-shift], out=wide[:, shift:])
        np.maximum(wide[:, :-shift], faded[:, shift:], out=wide[:, :-shift])
    return wide


@dataclass(frozen=True, eq=False)
class Balance:
    """For each ray, the level that it has between events, and its weight in the stack."""

    baseline: FloatArray
    gain: FloatArray

    @classmethod
    def of(cls, features: Features, layout: Layout) -> "Balance":
        """Weigh each ray down by its restlessness, against the other rays of its phase."""
        live, count = features.live, np.maximum(features.live.sum(axis=1), 1)
        wide = widen(compress(features.values) * live, layout.tolerance)
        baseline = wide.sum(axis=1, where=live, dtype=float) / count
        spread = np.sqrt(np.square(wide - baseline[:, None]).sum(axis=1, where=live) / count)
        gain = np.ones(len(spread))
        for rows in (layout.is_s, ~layout.is_s):
            if (rows := rows & (spread > 0)).any():
                gain[rows] = np.clip(
                    (np.median(spread[rows]) / spread[rows]) ** P["nstd"], 0.25, 1.4
                )
        return cls(baseline, gain * layout.phase_weight)


class Evidence:
    """A run of features from which located events can be taken out, one after another.

    Columns count from ``start``. A gap is zero, which is also each row's mean.
    """

    def __init__(self, features: Features, layout: Layout, balance: Balance | None = None) -> None:
        self.start, self.live = features.start, features.live
        self.layout, self.balance = layout, balance or Balance.of(features, layout)
        self.remaining = features.values.copy()
        """The features, less the arrivals taken out."""
        self.wide = self._stackable(slice(None))
        """What is stacked."""

    def around(self, columns: IntArray, offsets: IntArray) -> FloatArray:
        """Return the remaining features near a column of each row: shape (rays, offsets)."""
        wanted = columns[:, None] + offsets
        there = np.clip(wanted, 0, self.remaining.shape[1] - 1)
        return np.take_along_axis(self.remaining, there, axis=1) * (there == wanted)

    def heard(self, arrivals: FloatArray) -> IntArray:
        """Return the rays that have records at their arrival, given as a column of each."""
        columns = np.clip(np.rint(arrivals).astype(int), 0, self.live.shape[1] - 1)
        return np.flatnonzero(self.live[np.arange(len(columns)), columns])

    def take_out(self, arrivals: FloatArray, tolerance: FloatArray) -> None:
        """Remove an event from each row: the row's own phase, and the station's others too.

        What goes is the hump nearest to each arrival, down both flanks for as long as they fall.
        A later arrival on a flank stays, by as much as it rises above it.
        """
        layout = self.layout
        half = math.ceil(3 * tolerance.max()) + 2 * int(layout.short.max())
        offsets = np.arange(-half, half + layout.long + 1)
        rows = np.broadcast_to(np.arange(len(arrivals))[:, None], (len(arrivals), len(offsets)))
        for others in layout.siblings[: P["sib"]]:
            columns = np.rint(arrivals[others]).astype(int)
            values = self.around(columns, offsets)
            sigma = np.hypot(P["gate"] * tolerance[others], layout.short / 2)[:, None]
            prior = np.exp(-0.5 * (offsets / sigma) ** 2)
            top = offsets[np.argmax(np.maximum(values, 0) * prior + 1e-6 * prior, axis=1)]
            lowered = values - _hump(values, offsets - top[:, None], layout.short)
            wanted = columns[:, None] + offsets
            inside = (wanted >= 0) & (wanted < self.remaining.shape[1])
            self.remaining[rows[inside], wanted[inside]] = lowered[inside]

        reach = math.ceil(_REACH * layout.tolerance.max()) + 1
        low = max(0, int(arrivals.min()) - half - reach)
        high = max(low, int(arrivals.max()) + int(offsets[-1]) + reach + 1)
        first = max(0, low - reach)
        self.wide[:, low:high] = self._stackable(slice(first, high + reach))[
            :, low - first : high - first
        ]

    def _stackable(self, columns: slice) -> Float32Array:
        live = self.live[:, columns]
        wide = widen(compress(self.remaining[:, columns]) * live, self.layout.tolerance)
        wide -= np.float32(self.balance.baseline)[:, None]
        wide *= np.float32(self.balance.gain * _STEPS)[:, None]
        return np.rint(wide, out=wide) * live / np.float32(_STEPS)


def _hump(values: FloatArray, from_top: IntArray, short: IntArray) -> FloatArray:
    """Return the positive part of each row that is joined to its top without rising."""
    positive = np.maximum(values, 0)
    core = np.abs(from_top) <= P["core"] * short[:, None]
    after = np.minimum.accumulate(np.where((from_top < 0) | core, np.inf, positive), axis=1)
    before = np.minimum.accumulate(np.where((from_top > 0) | core, np.inf, positive)[:, ::-1], 1)
    return np.minimum(positive, np.minimum(after, before[:, ::-1]))
