"""The imaging condition of beams: a product within a cluster, and a sum over clusters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray, Int32Array
from gpuloc.waves.peaks import peak_near
from gpuloc.waves.scene import WATER_LEVEL, ReceiverGather

_SHIFTS = 8
"""Steps of delay in a frame."""
_BLOCK = 2**18
"""Nodes times frames that are multiplied at once."""
_CANDIDATES = 6
"""At each node, the origin times of this many of the strongest beams are tried."""


@dataclass(frozen=True, eq=False)
class BeamImage:
    """A cluster's image inside one beam, and the origin time that each node implies."""

    nodes: Int32Array
    values: Float32Array
    origins_s: Float32Array


@dataclass(frozen=True, eq=False)
class ClusterImage:
    """All that leaves a cluster."""

    beams: list[BeamImage]

    @property
    def nbytes(self) -> int:
        return sum(b.nodes.nbytes + b.values.nbytes + b.origins_s.nbytes for b in self.beams)


def multiply(
    gather: ReceiverGather, times_s: FloatArray, span_s: tuple[float, float], frame_s: float
) -> tuple[Float32Array, Float32Array]:
    """Return ``(Σ_t Π_m |record m at times_s[m] + t|)^(1/M)`` at each node, and the t of its peak.

    ``times_s`` has shape (sensors, nodes), and t runs over a span in frames.
    """
    from scipy.interpolate import CubicSpline

    frames = max(3, math.ceil((span_s[1] - span_s[0]) / frame_s) + 1)
    starts, phases = np.divmod(
        np.rint((times_s + span_s[0]) * (_SHIFTS / frame_s)).astype(int), _SHIFTS
    )
    first = starts.min()
    ticks = np.arange(first, starts.max() + frames) + np.arange(_SHIFTS)[:, None] / _SHIFTS
    wanted = ticks * frame_s * gather.rate_hz
    samples = np.arange(math.floor(wanted.min()) - 2, math.ceil(wanted.max()) + 3)
    spline = CubicSpline(samples, gather.traces.take(samples, axis=1, mode="clip"), axis=1)
    logs = np.log(np.abs(spline(wanted)) + WATER_LEVEL).astype(np.float32)
    windows = np.lib.stride_tricks.sliding_window_view(logs, frames, axis=-1)

    values, peaks_s = np.empty((2, times_s.shape[1]), np.float32)
    size = max(1, _BLOCK // frames)
    for block in (slice(at, at + size) for at in range(0, len(values), size)):
        rows = zip(windows, phases[:, block], starts[:, block] - first, strict=True)
        total = np.ascontiguousarray(
            np.transpose(sum(own[phase, start] for own, phase, start in rows))
        )
        peak, top = total.max(axis=0), np.clip(total.argmax(axis=0), 1, frames - 2)
        values[block] = np.exp((peak + np.log(np.exp(total - peak).sum(axis=0))) / len(windows))
        peaks_s[block] = span_s[0] + frame_s * (top + peak_near(total, top)[0])
    return values, peaks_s


def sum_in_time(
    beams: Sequence[BeamImage], size: int, tolerance_s: float
) -> tuple[FloatArray, FloatArray]:
    """Return ``max_t Σ_k I_k exp(-(t - t_k)²/2σ²)`` at each node, and the t that gives it."""
    nodes = np.concatenate([beam.nodes for beam in beams])
    values = np.concatenate([beam.values for beam in beams])
    times = np.concatenate([beam.origins_s for beam in beams]) / np.float32(tolerance_s)

    def weights(trial: FloatArray) -> FloatArray:
        return values * np.exp(-np.minimum(np.square(times - trial.take(nodes)) / 2, 50))

    best, best_time = np.zeros((2, size), np.float32)
    left = values.copy()
    for _ in range(min(len(beams), _CANDIDATES)):
        strongest = np.zeros(size, np.float32)
        np.maximum.at(strongest, nodes, left)
        chosen = (left == strongest.take(nodes)) & (left > 0)
        trial = best_time.copy()
        trial[nodes[chosen]] = times[chosen]
        left[np.abs(times - trial.take(nodes)) < 1] = 0
        total = np.bincount(nodes, weights(trial), size)
        best_time, best = np.where(total > best, trial, best_time), np.maximum(total, best)
        if not left.any():
            break
    for _ in range(3):  # Mean shift climbs to the top.
        shares = weights(best_time)
        total = np.maximum(np.bincount(nodes, shares, size), 1e-30)
        best_time = (np.bincount(nodes, shares * times, size) / total).astype(np.float32)
    return np.bincount(nodes, weights(best_time), size).astype(float), best_time * tolerance_s
