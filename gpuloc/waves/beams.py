"""Simplified Gaussian-beam time reversal, after Li and others.

Each cluster of M sensors finds its arrivals by beamforming, and each sensor sends its record back
along one beam in an arrival's direction. Inside the beam the cluster's image is
``(Σ_t Π_m |W_m|)^(1/M)``, and the image is the sum over clusters.

A small cluster tells direction but hardly range, so a beam also carries the origin time that each
of its nodes implies, and beams add at a node as far as those times agree.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray, Int32Array
from gpuloc.core.grid import Grid
from gpuloc.waves.beamform import Arrival, Beamformer
from gpuloc.waves.peaks import focus_at
from gpuloc.waves.rays import SmoothMedium, trace
from gpuloc.waves.scene import (
    FRAMES_PER_PERIOD,
    NODES_PER_WAVELENGTH,
    WATER_LEVEL,
    Focus,
    Gather,
    Scene,
)

_WAIST_RANGES = 8
"""The grid lies this many times as far as a beam stays near its waist: fronts there are round."""
_CORE = 0.25
"""A beam is imaged where ``ω Im T`` is under this: out to half its width."""
_GATE_PERIODS = 0.75
"""To each side of an arrival."""
_TOLERANCE_PERIODS = 0.25
"""How far origin times may differ and still agree."""
_SHIFTS = 8
"""Steps of delay in a frame."""
_CANDIDATES = 6
"""At each node, the origin times of this many of the strongest beams are tried."""


@dataclass(frozen=True, eq=False)
class BeamImage:
    """A cluster's image inside one beam."""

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


@dataclass(frozen=True, eq=False)
class Beams:
    """The method for one scene."""

    scene: Scene
    cluster_size: int = 6
    sources: int = 1

    @cached_property
    def lattice(self) -> Grid:
        """The nodes at which beams are imaged."""
        return self.scene.lattice(self.scene.shortest_wavelength_m / NODES_PER_WAVELENGTH)

    def check(self, span_s: float, memory_bytes: int | None) -> None:
        """Refuse too little memory."""
        self.scene.check_memory(
            self._bytes_needed, lambda lower: replace(self, scene=lower)._bytes_needed, memory_bytes
        )

    def split(self, gather: Gather) -> list[Gather]:
        return [part for part in gather.clusters(self.cluster_size) if len(part.traces) > 1]

    def propagate(self, gather: Gather, threads: int = 1) -> ClusterImage:
        """Return one cluster's beams."""
        scene = self.scene
        sensors_m = gather.positions_m[:, scene.axes]
        centre_m, slowness = sensors_m.mean(axis=0), float(self._medium.at(sensors_m)[0].mean())
        toward_m = (scene.grid.low_m + scene.grid.high_m)[scene.axes] / 2 - centre_m
        former = Beamformer(sensors_m, gather.traces, gather.rate_hz, scene.band_hz, slowness)
        low_m, high_m = (
            corner[scene.axes] - centre_m for corner in (scene.grid.low_m, scene.grid.high_m)
        )
        farthest_m = float(np.linalg.norm(np.maximum(-low_m, high_m)))
        window_s = gather.origins_s[0], gather.origins_s[1] + farthest_m / scene.slowest_m_s
        waist_range_m = max(farthest_m / 2, float(np.linalg.norm(toward_m))) / _WAIST_RANGES
        arrivals = former.arrivals(toward_m, window_s, self.sources)
        images = [self._image(gather, former, arrival, waist_range_m) for arrival in arrivals]
        return ClusterImage([image for image in images if len(image.nodes)])

    def focus(self, parts: Iterable[ClusterImage], gather: Gather) -> list[Focus]:
        """Find sources in turn, taking away the beams that each one explains."""
        clusters = list(parts)
        beams = [beam for cluster in clusters for beam in cluster.beams]
        tolerance_s, found = _TOLERANCE_PERIODS / self.scene.frequency_hz, []
        while beams and len(found) < self.sources:
            values, origins_s = _sum_in_time(beams, self.lattice.size, tolerance_s)
            node = int(values.argmax())
            found.append(
                focus_at(node, values / len(clusters), origins_s, self.lattice, self.scene.grid)
            )
            beams = [
                beam
                for beam in beams
                if not np.any(
                    abs(beam.origins_s[beam.nodes == node] - origins_s[node]) < 3 * tolerance_s
                )
            ]
        return found

    @property
    def _bytes_needed(self) -> float:
        beams = (self.sources + 1) * math.ceil(len(self.scene.sensors_m) / self.cluster_size)
        return (
            50.0 * self._mesh.size
            + (250.0 + 20 * self.cluster_size + 20 * beams) * self.lattice.size
        )

    @property
    def _mesh(self) -> Grid:
        """The nodes at which the model is sampled for smoothing."""
        cells = 8 if len(self.scene.axes) == 2 else 4
        return self.scene.surroundings(self.scene.wavelength_m / cells, margin=8)

    @cached_property
    def _medium(self) -> SmoothMedium:
        scene, mesh = self.scene, self._mesh
        slowness = scene.model.slowness(mesh.axes, scene.phase).squeeze()
        return SmoothMedium(slowness, mesh.low_m[scene.axes], mesh.spacing_m[0], scene.wavelength_m)

    @cached_property
    def _points_m(self) -> FloatArray:
        return np.ascontiguousarray(self.lattice.points()[:, self.scene.axes])

    def _image(
        self, gather: Gather, former: Beamformer, arrival: Arrival, waist_range_m: float
    ) -> BeamImage:
        sensors_m = gather.positions_m[:, self.scene.axes]
        starts_m = np.vstack([sensors_m.mean(axis=0), sensors_m])
        direction = arrival.slowness / np.linalg.norm(arrival.slowness)
        directions = np.broadcast_to(direction, starts_m.shape)
        middle, *beams = trace(self._medium, starts_m, directions, waist_range_m)

        omega = 2 * np.pi * self.scene.frequency_hz
        samples = middle.nearest(self._points_m)
        central_s = middle.complex_time(self._points_m, samples)
        origins_s = arrival.time_s - central_s.real
        inside = (
            (samples > 0) & (samples < len(middle.times_s) - 1) & (omega * central_s.imag < _CORE)
        )
        inside &= (origins_s >= gather.origins_s[0]) & (origins_s <= gather.origins_s[1])
        nodes = np.flatnonzero(inside).astype(np.int32)
        if not len(nodes):
            return BeamImage(nodes, *np.empty((2, 0), np.float32))
        points_m, samples = self._points_m[nodes], samples[nodes]
        times_s = np.array(
            [b.complex_time(points_m, b.nearest(middle.points_m)[samples]).real for b in beams]
        )
        mean_s = times_s.mean(axis=0)
        delays_s = times_s - mean_s
        values = self._product(gather, arrival.time_s + delays_s)
        values *= np.exp(-omega * central_s.imag[nodes])
        time_s = former.retimed(arrival, delays_s[:, values.argmax()])
        return BeamImage(nodes, values, (time_s - mean_s).astype(np.float32))

    def _product(self, gather: Gather, times_s: FloatArray) -> Float32Array:
        """Return ``(Σ_t Π_m |record m at times_s[m] + t|)^(1/M)``, with t over one pulse."""
        from scipy.interpolate import CubicSpline

        frame_s = 1 / (FRAMES_PER_PERIOD * self.scene.band_hz[1])
        reach = _SHIFTS * math.ceil(_GATE_PERIODS / self.scene.frequency_hz / frame_s)
        shifts = np.rint(times_s * (_SHIFTS / frame_s)).astype(int)
        first = shifts.min()
        wanted = np.arange(first - reach, shifts.max() + reach + 1) * (
            frame_s / _SHIFTS * gather.rate_hz
        )
        samples = np.arange(math.floor(wanted[0]) - 2, math.ceil(wanted[-1]) + 3)
        fine = CubicSpline(samples, gather.traces.take(samples, axis=1, mode="clip"), axis=1)(
            wanted
        )
        logs = np.log(np.abs(fine) + WATER_LEVEL).astype(np.float32)
        gates = np.lib.stride_tricks.sliding_window_view(logs, 2 * reach + 1, axis=1)[
            ..., ::_SHIFTS
        ]
        total = np.zeros((shifts.shape[1], gates.shape[-1]), np.float32)
        for gate, shift in zip(gates, shifts - first, strict=True):
            total += np.ascontiguousarray(gate).take(shift, axis=0)
        total = np.ascontiguousarray(total.T)
        peak = total.max(axis=0)
        return np.exp((peak + np.log(np.exp(total - peak).sum(axis=0))) / len(gates))


def _sum_in_time(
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
    return np.bincount(nodes, weights(best_time), size), best_time * tolerance_s
