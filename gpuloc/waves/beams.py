"""Simplified Gaussian-beam time reversal.

It follows "Efficient Seismic Source Localization Using Simplified Gaussian Beam Time Reversal
Imaging".

Each cluster of M sensors finds its arrivals by beamforming, and each sensor sends its record back
along one beam in an arrival's direction. Inside the beam the cluster's image is
``(Σ_t Π_m |W_m|)^(1/M)``, and the image is the sum over clusters.

A small cluster tells direction but hardly range, so a beam also carries the origin time that each
of its nodes implies, and beams add at a node as far as those times agree. A cluster that no one
direction describes sends a fan of beams from each sensor instead.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.grid import Grid
from gpuloc.core.worker import Worker
from gpuloc.waves.beam_images import BeamImage, ClusterImage, multiply, sum_in_time
from gpuloc.waves.beamform import Arrival, Beamformer
from gpuloc.waves.peaks import focus_at
from gpuloc.waves.rays import SmoothMedium, fan_times, trace
from gpuloc.waves.scene import NODES_PER_WAVELENGTH, Focus, ReceiverGather, Scene

_WAIST_RANGES = 8
"""The grid lies this many times as far as a beam stays near its waist: fronts there are round."""
_CORE = 0.25
"""A beam is imaged where ``ω Im T`` is under this: out to half its width."""
_GATE_PERIODS = 0.75
"""To each side of an arrival."""
_TOLERANCE_PERIODS = 0.25
"""How far origin times may differ and still agree."""
_WIDEST_CLUSTER = 0.5
"""The radius, over the distance to the middle of the grid, up to which fronts are plane."""


@dataclass(frozen=True, eq=False)
class Beams(Worker):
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

    def split(self, gather: ReceiverGather) -> list[ReceiverGather]:
        return gather.clusters(self.cluster_size)

    def propagate(self, gather: ReceiverGather, threads: int = 1) -> ClusterImage:
        """Return one cluster's beams."""
        phases = gather.by_phase()
        if not all(self._sees_one_direction(part) for part in phases):
            return ClusterImage(list(self._fan_images(gather)))
        return ClusterImage([image for part in phases for image in self._steered_images(part)])

    def focus(self, parts: Iterable[ClusterImage], gather: ReceiverGather) -> list[Focus]:
        """Find sources in turn, taking away the beams that each one explains."""
        clusters = list(parts)
        beams = [beam for cluster in clusters for beam in cluster.beams]
        tolerance_s = _TOLERANCE_PERIODS / self.scene.frequency_hz
        found: list[Focus] = []
        while beams and len(found) < self.sources:
            values, origins_s = sum_in_time(beams, self.lattice.size, tolerance_s)
            node, values = int(values.argmax()), values / len(clusters)
            found.append(focus_at(node, values, origins_s, self.lattice, self.scene.grid))
            misses_s = [abs(b.origins_s[b.nodes == node] - origins_s[node]) for b in beams]
            beams = [b for b, s in zip(beams, misses_s, strict=True) if all(s > 3 * tolerance_s)]
        return found

    def _limits_from(self, gather: ReceiverGather) -> FloatArray:
        """Return the grid's low and high corner, from the centre of a cluster."""
        grid = self.scene.grid
        return (np.array([grid.low_m, grid.high_m]) - gather.positions_m.mean(axis=0))[
            :, self.scene.axes
        ]

    def _sees_one_direction(self, gather: ReceiverGather) -> bool:
        """Tell whether a cluster is small beside its range, and not a point or, in 3-D, a line."""
        offsets_m = (gather.positions_m - gather.positions_m.mean(axis=0))[:, self.scene.axes]
        squares = np.linalg.eigvalsh(offsets_m.T @ offsets_m)
        widest_m = _WIDEST_CLUSTER * np.linalg.norm(self._limits_from(gather).mean(axis=0))
        return bool(
            squares[1] > 0.01 * squares[-1] and np.linalg.norm(offsets_m, axis=1).max() < widest_m
        )

    def _steered_images(self, gather: ReceiverGather) -> Iterator[BeamImage]:
        """Yield an image for each arrival of one phase that leads back into the grid."""
        scene, sensors_m = self.scene, gather.positions_m[:, self.scene.axes]
        slowness = float(self._media[gather.phases[0]].at(sensors_m)[0].mean())
        former = Beamformer(sensors_m, gather.traces, gather.rate_hz, scene.band_hz, slowness)
        limits_m = self._limits_from(gather)
        toward_m, farthest_m = limits_m.mean(axis=0), np.linalg.norm(np.abs(limits_m).max(axis=0))
        window_s = gather.origins_s[0], gather.origins_s[1] + farthest_m / scene.slowest_m_s
        waist_range_m = float(max(farthest_m / 2, np.linalg.norm(toward_m))) / _WAIST_RANGES
        for arrival in former.arrivals(toward_m, window_s, self.sources):
            if image := self._image(gather, former, arrival, waist_range_m):
                yield image

    def _image(
        self, gather: ReceiverGather, former: Beamformer, arrival: Arrival, waist_range_m: float
    ) -> BeamImage | None:
        """Return the image along one arrival's direction, unless that misses the grid."""
        sensors_m = gather.positions_m[:, self.scene.axes]
        starts_m = np.vstack([sensors_m.mean(axis=0), sensors_m])
        direction = arrival.slowness / np.linalg.norm(arrival.slowness)
        directions = np.broadcast_to(direction, starts_m.shape)
        middle, *beams = trace(self._media[gather.phases[0]], starts_m, directions, waist_range_m)

        samples = middle.nearest(self._points_m)
        central_s = middle.complex_time(self._points_m, samples)
        decay = 2 * np.pi * self.scene.frequency_hz * central_s.imag
        earliest_s, latest_s = arrival.time_s - np.array(gather.origins_s[::-1])
        inside = (samples > 0) & (samples < len(middle.times_s) - 1) & (decay < _CORE)
        nodes = np.flatnonzero(
            inside & (central_s.real >= earliest_s) & (central_s.real <= latest_s)
        )
        if not len(nodes):
            return None
        points_m, samples = self._points_m[nodes], samples[nodes]
        times_s = np.array(
            [b.complex_time(points_m, b.nearest(middle.points_m)[samples]).real for b in beams]
        )
        mean_s = times_s.mean(axis=0)
        delays_s, gate_s = times_s - mean_s, _GATE_PERIODS / self.scene.frequency_hz
        values, _ = multiply(
            gather, arrival.time_s + delays_s, (-gate_s, gate_s), self.scene.frame_s
        )
        values *= np.exp(-decay[nodes])
        time_s = former.retimed(arrival, delays_s[:, values.argmax()])
        return BeamImage(nodes.astype(np.int32), values, (time_s - mean_s).astype(np.float32))

    def _fan_images(self, gather: ReceiverGather) -> Iterator[BeamImage]:
        """Yield an image for each source: what fades when the strongest arrivals are muted."""
        times_s = np.array(list(map(self._fan, gather.positions_m, gather.phases)))
        samples_s = np.arange(gather.traces.shape[1]) / gather.rate_hz
        values, origins_s = multiply(gather, times_s, gather.origins_s, self.scene.frame_s)
        for _ in range(self.sources - 1):
            arrivals_s = (origins_s + times_s)[:, values.argmax(), None]
            is_other = np.abs(samples_s - arrivals_s) > 1.5 / self.scene.frequency_hz
            gather = replace(gather, traces=gather.traces * is_other)
            rest = multiply(gather, times_s, gather.origins_s, self.scene.frame_s)
            nodes = np.flatnonzero(rest[0] < values / 2).astype(np.int32)
            if len(nodes):
                yield BeamImage(nodes, values[nodes], origins_s[nodes])
            values, origins_s = rest
        yield BeamImage(np.arange(len(values), dtype=np.int32), values, origins_s)

    def _fan(self, sensor_m: FloatArray, phase: str) -> Float32Array:
        key = phase, sensor_m.tobytes()
        if key not in self._fans:
            self._fans[key] = fan_times(
                self._media[phase], sensor_m[self.scene.axes], self._points_m
            )
        return self._fans[key]

    @cached_property
    def _fans(self) -> dict[tuple[str, bytes], Float32Array]:
        """The times from each sensor that has needed a fan: they serve every event."""
        return {}

    @cached_property
    def _media(self) -> dict[str, SmoothMedium]:
        scene, mesh = self.scene, self._mesh
        layout = mesh.low_m[scene.axes], mesh.spacing_m[0], scene.wavelength_m
        return {
            phase: SmoothMedium(scene.model.slowness(mesh.axes, phase).squeeze(), *layout)
            for phase in scene.phases
        }

    @property
    def _mesh(self) -> Grid:
        """The nodes at which the model is sampled for smoothing."""
        cells = 8 if len(self.scene.axes) == 2 else 4
        return self.scene.surroundings(self.scene.wavelength_m / cells, margin=8)

    @cached_property
    def _points_m(self) -> FloatArray:
        return np.ascontiguousarray(self.lattice.points()[:, self.scene.axes])

    @property
    def _bytes_needed(self) -> float:
        beams = (self.sources + 1) * math.ceil(len(self.scene.sensors_m) / self.cluster_size)
        a_node = 150.0 + 50 * self.cluster_size + 25 * beams
        return 50.0 * self._mesh.size + a_node * self.lattice.size
