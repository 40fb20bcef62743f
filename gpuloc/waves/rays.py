"""Gaussian beams: kinematic and dynamic ray tracing in a smoothed model, in 2-D or 3-D.

With ``u`` the slowness and ``dσ = ds/u`` along a ray, position x and slowness vector p follow
``dx/dσ = p`` and ``dp/dσ = ∇u²/2``. Their complex derivatives across the beam follow
``dQ/dσ = P`` and ``dP/dσ = (∇∇u²/2) Q``. At an offset d from the ray the beam is ``A exp(iωT)``,
with ``T = τ + p·d + d·(P Q⁻¹)d/2`` and ``A = (det Q)^(-1/2)``.
"""

import math
from dataclasses import dataclass, fields
from itertools import pairwise

import numpy as np

from gpuloc.core.arrays import BoolArray, ComplexArray, Float32Array, FloatArray, IntArray


class SmoothMedium:
    """Half the squared slowness and its derivatives, from slowness on cubic cells."""

    def __init__(
        self, slowness: FloatArray, low_m: FloatArray, cell_m: float, smoothing_m: float
    ) -> None:
        from scipy.ndimage import gaussian_filter

        self.step_m = smoothing_m / 2
        """Between the samples of a ray."""
        skip = max(1, int(self.step_m / cell_m))
        kept = (slice(None, None, skip),) * slowness.ndim
        half_square = gaussian_filter(slowness, smoothing_m / cell_m, mode="nearest")[kept] ** 2 / 2
        self._low_m, self._cell_m = low_m, cell_m * skip
        self._rough, self._rough_cell_m = slowness, cell_m
        self._last = np.array(half_square.shape) - 1.000001
        gradient = np.gradient(half_square, self._cell_m)
        hessian = [part for slope in gradient for part in np.gradient(slope, self._cell_m)]
        self._table = np.stack([half_square, *gradient, *hessian], -1).reshape(half_square.size, -1)
        self._corners = np.indices((2,) * slowness.ndim).reshape(slowness.ndim, -1).T
        self._strides = np.cumprod([1, *half_square.shape[:0:-1]])[::-1]

    def at(self, points_m: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return ``u``, ``∇u²/2`` and ``∇∇u²/2`` at points (n, axes)."""
        cells = np.minimum(np.maximum((points_m - self._low_m) / self._cell_m, 0), self._last)
        nodes = cells.astype(int)[:, None] + self._corners
        weights = (1 - np.abs(nodes - cells[:, None])).prod(axis=-1)
        values = (weights[:, None] @ self._table[nodes @ self._strides])[:, 0]
        axes = points_m.shape[1]
        hessian = values[:, 1 + axes :].reshape(-1, axes, axes)
        return np.sqrt(2 * values[:, 0]), values[:, 1 : 1 + axes], hessian

    def holds(self, points_m: FloatArray) -> BoolArray:
        """Tell which of some points are inside."""
        cells = (points_m - self._low_m) / self._cell_m
        return np.all((cells >= 0) & (cells <= self._last), axis=-1)

    def time_along(self, paths_m: FloatArray) -> FloatArray:
        """Return the time to each sample of paths (n, samples, axes) in the unsmoothed model."""
        from scipy.ndimage import map_coordinates

        moves_m, slowness = np.diff(paths_m, axis=1), np.zeros(())
        for share in (1 / 6, 1 / 2, 5 / 6):
            cells = (paths_m[:, :-1] + share * moves_m - self._low_m) / self._rough_cell_m
            slowness = (
                slowness
                + map_coordinates(self._rough, np.moveaxis(cells, -1, 0), order=1, mode="nearest")
                / 3
            )
        return np.cumsum(
            np.pad(slowness * np.linalg.norm(moves_m, axis=-1), ((0, 0), (1, 0))), axis=1
        )

    @property
    def diagonal_m(self) -> float:
        return float(np.linalg.norm(self._last)) * self._cell_m


@dataclass(frozen=True, eq=False)
class Beam:
    """Samples along the central ray of one beam."""

    points_m: FloatArray
    slowness: FloatArray
    """The vector p, in s/m."""
    times_s: FloatArray
    curvature: ComplexArray
    """``P Q⁻¹``, in s/m²."""
    log_amplitude: ComplexArray
    """Its imaginary part is the phase, continuous through caustics."""

    def nearest(self, points_m: FloatArray) -> IntArray:
        """Return the sample of the ray that is nearest to each point."""
        ray = (self.points_m - self.points_m[0]).astype(np.float32)
        blocks = pairwise([*range(0, len(points_m), 4096), len(points_m)])
        offsets, halves = (
            (points_m - self.points_m[0]).astype(np.float32),
            np.square(ray).sum(1) / 2,
        )
        return np.concatenate([(offsets[a:b] @ ray.T - halves).argmax(axis=1) for a, b in blocks])

    def complex_time(self, points_m: FloatArray, samples: IntArray) -> ComplexArray:
        """Return T at points (n, axes), each expanded about its own sample of the ray."""
        offsets = (points_m - self.points_m.take(samples, axis=0)).T
        total = self.times_s.take(samples).astype(complex)
        for i, offset in enumerate(offsets):
            factor = (
                self.slowness[:, i].take(samples)
                + (self.curvature[:, i, i] / 2).take(samples) * offset
            )
            for j in range(i):
                factor += self.curvature[:, i, j].take(samples) * offsets[j]
            total += factor * offset
        return total

    def field(self, points_m: FloatArray, frequency_hz: float) -> ComplexArray:
        """Return ``A exp(iωT)`` at points; nothing behind the start."""
        samples = self.nearest(points_m)
        phase = 2j * np.pi * frequency_hz * self.complex_time(points_m, samples)
        return np.exp(self.log_amplitude[samples] + phase) * (samples > 0)


def trace(
    medium: SmoothMedium, starts_m: FloatArray, directions: FloatArray, waist_range_m: float
) -> list[Beam]:
    """Follow beams from points (n, axes) along unit vectors until all have left the medium.

    A beam starts at its waist, and in a uniform medium is √2 times as wide ``waist_range_m`` on.
    Steps are leapfrog, of one length along each ray.
    """
    x, (u, force, bending) = starts_m, medium.at(starts_m)
    p, time = u[:, None] * directions, np.zeros(len(x))
    turn = _first_curvature(u, force, directions, waist_range_m)
    spread = np.zeros_like(turn) + np.eye(x.shape[1])
    samples = [(x, p, time, spread, turn)]
    for count in range(math.ceil(1.5 * medium.diagonal_m / medium.step_m)):
        half = (medium.step_m / 2 / u)[:, None]
        p, turn = p + half * force, turn + half[..., None] * (bending @ spread)
        x, spread, before = x + 2 * half * p, spread + 2 * half[..., None] * turn, u
        u, force, bending = medium.at(x)
        time = time + half[:, 0] * (before**2 + u**2)
        p, turn = p + half * force, turn + half[..., None] * (bending @ spread)
        p *= (u / np.sqrt(np.square(p).sum(axis=1)))[:, None]
        samples.append((x, p, time, spread, turn))
        if count % 4 == 3 and not medium.holds(x).any():
            break
    points_m, slowness, times_s, spreads, turns = (
        np.stack(part, axis=1) for part in zip(*samples, strict=True)
    )
    size, curvature = np.linalg.det(spreads), turns @ np.linalg.inv(spreads)
    log_amplitude = -(np.log(np.abs(size)) + 1j * np.unwrap(np.angle(size))) / 2
    return list(map(Beam, points_m, slowness, times_s, curvature, log_amplitude))


def _first_curvature(
    slowness: FloatArray, force: FloatArray, directions: FloatArray, waist_range_m: float
) -> ComplexArray:
    """Return a plane front with a Gaussian profile, plus terms set by the eikonal equation."""
    u, along = slowness[:, None, None], directions[:, :, None] * directions[:, None]
    mixed = force[:, :, None] * directions[:, None]
    fixed = mixed + mixed.swapaxes(1, 2) - np.trace(mixed, axis1=1, axis2=2)[:, None, None] * along
    return fixed / u + 1j * u / waist_range_m * (np.eye(directions.shape[1]) - along)


def green(
    medium: SmoothMedium,
    source_m: FloatArray,
    points_m: FloatArray,
    frequency_hz: float,
    waist_range_m: float,
) -> ComplexArray:
    """Return the Green's function of ``∇² + ω²u²`` at points, as a sum of beams in all directions.

    A beam that stands for an angle ``dΩ`` has the weight ``i dΩ/4π`` in 2-D, and
    ``i ω u dΩ/8π²`` in 3-D.
    """
    wavenumber = 2 * np.pi * frequency_hz * float(medium.at(source_m[None])[0][0])
    directions = _all_round(len(source_m), 1 / math.sqrt(wavenumber * waist_range_m))
    weight = 0.5j if len(source_m) == 2 else 0.5j * wavenumber / np.pi
    beams = trace(medium, np.broadcast_to(source_m, directions.shape), directions, waist_range_m)
    return weight * np.mean([beam.field(points_m, frequency_hz) for beam in beams], axis=0)


def fan_times(medium: SmoothMedium, source_m: FloatArray, points_m: FloatArray) -> Float32Array:
    """Return the time to each point by the nearest of a fan of beams in all directions.

    Smoothing moves a ray a little, which by Fermat's principle hardly changes its time, so the
    time along it is taken in the unsmoothed model.
    """
    from scipy.spatial import KDTree

    directions = _all_round(len(source_m), math.radians(1 if len(source_m) == 2 else 5))
    starts_m = np.broadcast_to(source_m, directions.shape)
    beams = trace(medium, starts_m, directions, medium.step_m / 10)
    parts = {
        part.name: np.array([vars(beam)[part.name] for beam in beams]) for part in fields(Beam)
    }
    parts["times_s"] = medium.time_along(parts["points_m"])
    kept = np.logical_and.accumulate(medium.holds(parts["points_m"]), axis=1) & (
        parts["times_s"] > 0
    )
    fan = Beam(**{name: values[kept] for name, values in parts.items()})
    samples = KDTree(fan.points_m, balanced_tree=False, compact_nodes=False).query(points_m)[1]
    times_s = fan.complex_time(points_m, samples).real
    # Far from any ray, and at caustics, the expansion is held to what a straight path allows.
    leeway_s = np.linalg.norm(points_m - fan.points_m[samples], axis=1) * medium.at(points_m)[0]
    on_ray_s = fan.times_s[samples]
    return np.clip(times_s, on_ray_s - leeway_s, on_ray_s + leeway_s).astype(np.float32)


def _all_round(axes: int, apart: float) -> FloatArray:
    """Return unit vectors that are some radians apart, on a circle or a Fibonacci sphere."""
    if axes == 2:
        angles = np.linspace(0, 2 * np.pi, math.ceil(2 * np.pi / apart), endpoint=False)
        return np.stack([np.cos(angles), np.sin(angles)], axis=1)
    index = np.arange(math.ceil(4 * np.pi / apart**2)) + 0.5
    down, angles = 1 - 2 * index / len(index), np.pi * (1 + math.sqrt(5)) * index
    across = np.sqrt(1 - down**2)
    return np.stack([across * np.cos(angles), across * np.sin(angles), down], axis=1)
