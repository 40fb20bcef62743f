"""Gaussian beams: kinematic and dynamic ray tracing in a smoothed model, in 2-D or 3-D.

With ``u`` the slowness and ``dσ = ds/u`` along a ray, position x and slowness vector p follow
``dx/dσ = p`` and ``dp/dσ = ∇u²/2``. Their complex derivatives across the beam follow
``dQ/dσ = P`` and ``dP/dσ = (∇∇u²/2) Q``. At an offset d from the ray the beam is ``A exp(iωT)``,
with ``T = τ + p·d + d·(P Q⁻¹)d/2`` and ``A = (det Q)^(-1/2)``.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.arrays import FloatArray, IntArray

ComplexArray = NDArray[np.complex128]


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

    def holds(self, points_m: FloatArray) -> bool:
        """Tell whether any of some points is inside."""
        cells = (points_m - self._low_m) / self._cell_m
        return bool(((cells >= 0) & (cells <= self._last)).all(axis=1).any())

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
    Steps are leapfrog.
    """
    x, (u, force, bending) = starts_m, medium.at(starts_m)
    p, time = u[:, None] * directions, np.zeros(len(x))
    spread, turn = (
        np.eye(x.shape[1]) + 0j * bending,
        _first_curvature(u, force, directions, waist_range_m),
    )
    samples = [(x, p, time, spread, turn)]
    step = medium.step_m / float(u.mean())
    for count in range(math.ceil(3 * medium.diagonal_m / medium.step_m)):
        p, turn = p + step / 2 * force, turn + step / 2 * (bending @ spread)
        x, spread, before = x + step * p, spread + step * turn, u
        u, force, bending = medium.at(x)
        time = time + step / 2 * (before**2 + u**2)
        p, turn = p + step / 2 * force, turn + step / 2 * (bending @ spread)
        samples.append((x, p, time, spread, turn))
        if count % 4 == 3 and not medium.holds(x):
            break
    x, p, time, spread, turn = (np.stack(part, axis=1) for part in zip(*samples, strict=True))
    size = np.linalg.det(spread)
    log_amplitude = -(np.log(np.abs(size)) + 1j * np.unwrap(np.angle(size))) / 2
    return [
        Beam(*parts)
        for parts in zip(x, p, time, turn @ np.linalg.inv(spread), log_amplitude, strict=True)
    ]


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
    apart = 1 / math.sqrt(wavenumber * waist_range_m)  # In radians: 0.7 of a beam's half-width.
    if len(source_m) == 2:
        angles = np.linspace(0, 2 * np.pi, math.ceil(2 * np.pi / apart), endpoint=False)
        directions, weight = np.stack([np.cos(angles), np.sin(angles)], axis=1), 0.5j
    else:
        index = np.arange(math.ceil(4 * np.pi / apart**2)) + 0.5
        down, angles = 1 - 2 * index / len(index), np.pi * (1 + math.sqrt(5)) * index
        across = np.sqrt(1 - down**2)
        directions = np.stack([across * np.cos(angles), across * np.sin(angles), down], axis=1)
        weight = 0.5j * wavenumber / np.pi
    beams = trace(medium, np.tile(source_m, (len(directions), 1)), directions, waist_range_m)
    return weight * np.mean([beam.field(points_m, frequency_hz) for beam in beams], axis=0)
