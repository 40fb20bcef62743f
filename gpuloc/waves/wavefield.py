"""Time-reversal imaging with the acoustic wave equation.

Records are played backwards from their sensors, in K groups, each with a wavefield ``W``:

- ``maximum``: one group, and the image is ``max_t |W|``;
- ``clustered``: a group a cluster, and the image is ``(Σ_t Π |W|)^(1/K)``;
- ``geometric``: the same, with a group a sensor (Nakata and Beroza).

P and S have separate wavefields, so with both there are twice as many factors.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray, IntArray
from gpuloc.core.grid import Grid
from gpuloc.core.worker import Worker
from gpuloc.traveltime.lattice import distances
from gpuloc.waves import limits, schemes
from gpuloc.waves.engine import Simulation, Sources
from gpuloc.waves.peaks import focus_at, peak_near
from gpuloc.waves.scene import (
    BAND_KEY,
    NODES_PER_WAVELENGTH,
    WATER_LEVEL,
    Focus,
    ReceiverGather,
    Scene,
)

WaveCondition = Literal["maximum", "geometric", "clustered"]

USUAL_CELLS, FEWEST_CELLS = 4, 3
"""In the shortest wavelength."""
_SINC_CELLS = 3
_STEPS_PER_PERIOD = 15
"""At the top of the band: a step this short changes the velocity there by under 1%."""


@dataclass(frozen=True, eq=False)
class Wavefield(Worker):
    """The method for one scene. A cell or step that is left out follows from the band."""

    scene: Scene
    condition: WaveCondition
    cluster_size: int = 6
    sources: int = 1
    cell_m: float | None = None
    step_s: float | None = None

    @cached_property
    def mesh(self) -> Grid:
        cell_m = self.cell_m or self.scene.shortest_wavelength_m / USUAL_CELLS
        return self.scene.surroundings(cell_m, schemes.SPONGE + _SINC_CELLS + 2)

    @cached_property
    def lattice(self) -> Grid:
        """The nodes of the mesh at which the wavefield is imaged."""
        cell_m = self.mesh.spacing_m[0]
        widest_m = self.scene.shortest_wavelength_m / NODES_PER_WAVELENGTH
        return self.scene.lattice(cell_m * min(max(1, int(widest_m / cell_m)), schemes.SPONGE))

    def check(self, span_s: float, memory_bytes: int | None) -> None:
        """Refuse too coarse a mesh, too little memory or an unstable step."""
        scene, keys = self.scene, ("[reverse] cell_m", BAND_KEY)
        top_hz, cell_m = scene.band_hz[1], self.mesh.spacing_m[0]
        limits.check_sampling(cell_m, keys[0], scene.slowest_m_s, top_hz, FEWEST_CELLS, keys[1])
        scene.check_memory(
            self._bytes_needed(span_s),
            lambda lower: replace(self, scene=lower, cell_m=None)._bytes_needed(span_s),
            memory_bytes,
        )
        if self.step_s:
            stable_s = min(map(self._stable_step_s, scene.phases))
            limits.check_step(self.step_s, stable_s, "[reverse] step_s")
            signal_bytes = 24.0 * len(scene.sensors_m) * span_s / self.step_s
            remedy = "Lengthen [reverse] step_s, or leave it out."
            limits.check_memory(signal_bytes, memory_bytes, remedy)

    def split(self, gather: ReceiverGather) -> list[ReceiverGather]:
        size = {"maximum": len(gather.traces), "clustered": self.cluster_size, "geometric": 1}
        return [part for near in gather.clusters(size[self.condition]) for part in near.by_phase()]

    def propagate(self, gather: ReceiverGather, threads: int = 1) -> Float32Array:
        """Return the wavefield (frames, nodes) from the latest origin time back, less spreading."""
        phase, frame_s, axes = str(gather.phases[0]), self._frame_s, self.scene.axes
        step_s = self.step_of(phase)
        every, (earliest_s, latest_s) = round(frame_s / step_s), gather.origins_s
        frames = max(3, math.ceil((latest_s - earliest_s) / frame_s) + 1)
        unseen = max(1, math.ceil((gather.traces.shape[1] / gather.rate_hz - latest_s) / frame_s))
        times_s = latest_s + (unseen + 1) * frame_s - step_s * np.arange((unseen + frames) * every)

        shape = [self.mesh.shape[axis] for axis in axes]
        courant = self._velocities_m_s[phase].reshape(shape) * np.float32(
            step_s / self.mesh.spacing_m[0]
        )
        coefficients = {"stiffness": courant**2, **schemes.sponge(shape, float(courant.mean()))}
        probes = np.rint(self._in_cells(self.lattice.points())).astype(int)
        sources = self._sources(gather, times_s, courant)
        simulation = Simulation(schemes.acoustic, shape, coefficients, sources, probes, threads)
        simulation.advance(1, unseen * every)
        movie = simulation.advance(frames, every)
        movie /= self._spreading(gather.positions_m)
        return movie

    def focus(self, parts: Iterable[Float32Array], gather: ReceiverGather) -> list[Focus]:
        from scipy.ndimage import maximum_filter

        movie, count = _geometric_mean(parts)
        top = np.clip(movie.argmax(axis=0), 1, len(movie) - 2)
        offset, values = peak_near(movie, top)
        if self.condition != "maximum":
            values = movie.max(axis=0)
            movie /= values
            values = values * np.power(movie, count, out=movie).sum(axis=0) ** (1 / count)
        origins_s = gather.origins_s[1] - (top + offset) * self._frame_s

        scene, lattice = self.scene, self.lattice
        apart = math.ceil(scene.wavelength_m / lattice.spacing_m[0])
        highest = maximum_filter(values.reshape(lattice.shape), 2 * apart + 1).ravel()
        peaks = np.flatnonzero(values == highest)
        peaks = peaks[np.argsort(-values[peaks])][: self.sources]
        return [focus_at(node, values, origins_s, lattice, scene.grid) for node in peaks.tolist()]

    def step_of(self, phase: str) -> float:
        """Return the time step of a phase, in seconds. A whole number of them make a frame."""
        accurate_s = 1 / (_STEPS_PER_PERIOD * self.scene.band_hz[1])
        longest_s = self.step_s or min(0.95 * self._stable_step_s(phase), accurate_s)
        return self._frame_s / math.ceil(self._frame_s / longest_s - 1e-6)

    @property
    def _frame_s(self) -> float:
        frame_s = self.scene.frame_s
        return self.step_s * max(1, frame_s // self.step_s) if self.step_s else frame_s

    @cached_property
    def _velocities_m_s(self) -> dict[str, Float32Array]:
        model, axes = self.scene.model, self.mesh.axes
        return {p: (1 / model.slowness(axes, p)).astype(np.float32) for p in self.scene.phases}

    def _stable_step_s(self, phase: str) -> float:
        courant = schemes.stable_courant(len(self.scene.axes), staggered=False)
        return courant * self.mesh.spacing_m[0] / float(self._velocities_m_s[phase].max())

    def _bytes_needed(self, span_s: float) -> float:
        frames = span_s / self._frame_s + 2
        return 32.0 * self.mesh.size + (12.0 * frames + 100) * self.lattice.size

    def _in_cells(self, points_m: FloatArray) -> FloatArray:
        return ((points_m - self.mesh.low_m) / self.mesh.spacing_m)[:, self.scene.axes]

    def _sources(self, gather: ReceiverGather, times_s: FloatArray, courant: FloatArray) -> Sources:
        """Return sources that send out each record's own shape, as ``1/R`` or in 2-D ``1/√R``."""
        from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

        cells, cell_m = self._in_cells(gather.positions_m), self.mesh.spacing_m[0]
        local = courant[tuple(np.rint(cells).astype(int).T)][:, None]
        length = next_fast_len(2 * gather.traces.shape[1])
        spectra = rfft(gather.traces, length)
        if len(self.scene.axes) == 3:
            spectra = spectra / cell_m
        else:  # A line source half-integrates; time runs backwards, hence the minus.
            velocity_m_s = local * cell_m / (times_s[0] - times_s[1])
            spectra = spectra * np.sqrt(-1j * rfftfreq(length, 1 / gather.rate_hz) / velocity_m_s)
        finer = math.ceil(30 * self.scene.band_hz[1] / gather.rate_hz)
        traces = irfft(spectra, finer * length)[:, : finer * gather.traces.shape[1]]
        traces *= 4 * np.pi * local**2 * finer
        samples = times_s * gather.rate_hz * finer
        signals = [np.interp(samples, np.arange(len(trace)), trace, 0, 0) for trace in traces]
        nodes, weights = _sinc_stencils(cells)
        columns = np.repeat(np.arange(len(cells)), weights.shape[1])
        return Sources(
            nodes.reshape(len(columns), -1), weights.ravel(), columns, np.transpose(signals)
        )

    def _spreading(self, positions_m: FloatArray) -> FloatArray:
        """Return ``√(N Σ A²)``, where A is a record's amplitude at a node.

        Dividing by it gives one where N equal records agree, and ``1/√N`` beside one sensor.
        """
        scene, total = self.scene, np.zeros(self.lattice.shape)
        near_m = self.mesh.spacing_m[0] / 4
        for position_m in np.where(np.isin(range(3), scene.axes), positions_m, scene.grid.low_m):
            range_m = np.maximum(distances(self.lattice.axes, position_m), near_m)
            total += range_m ** (1.0 - len(scene.axes))
        return np.sqrt(len(positions_m) * total).ravel().astype(np.float32)


def _geometric_mean(movies: Iterable[Float32Array]) -> tuple[Float32Array, int]:
    """Return the geometric mean of some movies' magnitudes, and their number. It spoils them."""
    total, count = np.zeros((), np.float32), 0
    for count, movie in enumerate(movies, 1):
        size = np.abs(movie, out=movie if movie.flags.writeable else None)
        size += WATER_LEVEL
        np.log(size, out=size)
        total = size if count == 1 else np.add(total, size, out=total)
    total /= count
    return np.exp(total, out=total), count


def _sinc_stencils(cells: FloatArray) -> tuple[IntArray, FloatArray]:
    """Return nodes (points, taps, axes) and weights that stand for points between nodes (Hicks)."""
    axes = cells.shape[1]
    around = np.indices((2 * _SINC_CELLS,) * axes).reshape(axes, -1).T - _SINC_CELLS + 1
    nodes = np.floor(cells).astype(int)[:, None] + around
    away = nodes - cells[:, None]
    window = np.i0(4.5 * np.sqrt(np.maximum(1 - np.square(away / _SINC_CELLS), 0))) / np.i0(4.5)
    return nodes, (np.sinc(away) * window).prod(axis=-1)
