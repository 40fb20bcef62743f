"""The rupture of a large event, from the energy that each station records over time.

Frames of that energy show a peak that moves along the fault (Baker, Granat and Clayton, 2005).
But a source that keeps radiating also stacks at wrong places and times, so the peak slides on
towards the stations at the velocity of S, and outlasts the rupture. Following it therefore gives
only first guesses. Each is then moved until the energy that it predicts at every station,

    E(t) = noise + Σ_k (a δ(t - t_k - P_k) + b δ(t - t_k - S_k)) / r_k² ∗ blur ∗ coda,

fits the records in its logarithm. The points k lie along the trace and break at times t_k. The
gains a and b are each station's own, so neither the mechanism nor the sites need be known.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.errors import EventError
from gpuloc.core.grid import Grid
from gpuloc.core.station import positions
from gpuloc.core.times import TravelTimes

_POINTS = 41
_BLURS = (6.0, 1.5)
"""Samples: the search is blurred, and the last fit sharp."""
_RANGE = 1e-3
"""Energy under this share of a station's greatest is not fitted."""
_P_SHARE = 0.1
_TRIED = 3
_LEAST_GAIN = 0.1
"""The share of a point source's misfit that a line must remove."""
# The middle (x, y), half the chord (x, y), the first break's time and share of the way, the time
# from end to end, and the coda's share and log length. Lengths are in samples of S.
_LOW = np.array([*[-np.inf] * 5, 0, 0, 0, -1])
_HIGH = np.array([*[np.inf] * 5, 1, np.inf, 0.95, 4])
_SCALE = np.array([1, 1, 1, 1, 1, 0.05, 2, 0.1, 0.3])
_POINT, _LINE = [0, 1, 4, 7, 8], list(range(9))


@dataclass(frozen=True, eq=False)
class Envelopes:
    """The energy at some stations, over that of their noise. NaN marks a gap."""

    times: TravelTimes
    """P and then S, for each station in turn."""
    energy: FloatArray
    """Shape (stations, samples). Times count from the first sample."""
    period_s: float

    def frames(self, points_m: FloatArray, count: int) -> Float32Array:
        """Return the geometric mean of the energy, moved back as S: shape (count, points)."""
        shares = np.nan_to_num(self.energy / np.nanmax(self.energy, axis=1, keepdims=True))
        delays = np.rint(self.times.at(points_m)[:, 1::2] / self.period_s).astype(int).clip(0)
        rows = np.pad(shares, ((0, 0), (0, count + delays.max())))
        total = np.zeros((len(points_m), count), np.float32)
        for row, delay in zip(np.log(rows + 0.03, dtype=np.float32), delays.T, strict=True):
            total += np.lib.stride_tricks.sliding_window_view(row, count)[delay]
        return np.exp(total.T / len(rows))


@dataclass(frozen=True, eq=False)
class Rupture:
    """A straight trace, from the end that is nearer to where it began."""

    trace_m: FloatArray
    times_s: FloatArray
    """When each point broke."""
    velocity_m_s: float
    """Infinite if it cannot be told from all at once."""
    fit: float
    """The share of a point source's misfit that it removes."""

    @property
    def length_m(self) -> float:
        return float(np.linalg.norm(self.trace_m[-1] - self.trace_m[0]))


def image_rupture(
    envelopes: Envelopes,
    plane: Grid,
    frames: Float32Array,
    hypocentre: tuple[FloatArray, float],
    model_error: float,
) -> Rupture | None:
    """Return the rupture in the frames of a level plane, or None if a point fits about as well.

    A point that needs the longest coda allowed has not fitted, and then nothing can be said.
    """
    blurred, sharp = (_Model(envelopes, hypocentre[0], blur, model_error) for blur in _BLURS)
    guesses = sorted(_guesses(blurred, plane, frames, hypocentre[1]), key=blurred.cost)
    # Guesses of each kind are tried, for one kind may start better and end worse.
    moving, still = ([g for g in guesses if bool(g[6]) == moves] for moves in (True, False))
    tried = (blurred.fitted(guess, _LINE, 8) for guess in moving[:_TRIED] + still[:2])
    line = sharp.fitted(min(tried, key=sharp.cost), _LINE, 30)
    point = np.array([0, 0, 0, 0, hypocentre[1] / envelopes.period_s, 0, 0, 0.5, 2])
    point = sharp.fitted(point, _POINT, 20)
    gain = 1 - sharp.cost(line) / sharp.cost(point)
    if gain < _LEAST_GAIN or math.hypot(*line[2:4]) < _BLURS[-1]:
        if point[8] > _HIGH[8] - _SCALE[8]:
            raise EventError(
                "its records cannot tell a rupture from a point: they last longer than either "
                "explains."
            )
        return None

    trace_m, breaks = sharp.trace(line)
    order = slice(None, None, -1 if line[5] > 0.5 else 1)
    length_m = float(np.linalg.norm(trace_m[-1] - trace_m[0]))
    is_timed = np.ptp(breaks) > 2 * _BLURS[-1] and 3 * line[6] > length_m / sharp.unit_m
    velocity_m_s = length_m / (line[6] * envelopes.period_s) if is_timed else math.inf
    return Rupture(trace_m[order], breaks[order] * envelopes.period_s, velocity_m_s, gain)


def _guesses(model: "_Model", plane: Grid, frames: Float32Array, origin_s: float) -> FloatArray:
    """Return lines along the peak's path, through its brightest place, and from the hypocentre."""
    heights = frames.max(axis=1)
    path = (plane.positions(frames.argmax(axis=1)) - model.centre_m)[:, :2] / model.unit_m
    top, origin = int(heights.argmax()), origin_s / model.period_s
    first, last = np.flatnonzero(heights >= 0.7 * heights[top])[[0, -1]]
    middle, arm = (path[last] + path[first]) / 2, (path[last] - path[first]) / 2
    lines = [[*middle, *arm, first, 0, last - first]]
    for angle, half in product(np.radians(np.arange(0, 360, 30)), (3, 8, 20, 40)):
        arm = half * np.array([math.sin(angle), math.cos(angle)])
        lines += [[*arm, *arm, origin, 0, 2.5 * half]]
        if angle < np.pi:
            lines += [[0, 0, *arm, origin, 0.5, 2.5 * half], [0, 0, *arm, origin, 0.5, 0]]
            lines += [[*path[top], *arm, top, 0.5, 0]]
    return np.array([[*line, 0.3, 1] for line in lines], float)


class _Model:
    """The misfit of a rupture's parameters to the records, both blurred alike."""

    def __init__(
        self, envelopes: Envelopes, centre_m: FloatArray, blur: float, model_error: float
    ) -> None:
        from scipy.fft import next_fast_len
        from scipy.ndimage import gaussian_filter1d

        self._times, self.centre_m, self.period_s = envelopes.times, centre_m, envelopes.period_s
        self._sites_m = positions([each.station for each in self._times.station_phases[::2]])
        slowness = np.linalg.norm(self._times.gradient(centre_m[None])[0, 1::2], axis=1)
        self.unit_m = self.period_s / float(np.median(slowness))
        live = np.isfinite(envelopes.energy)
        energy, weight = (
            gaussian_filter1d(part, blur, mode="constant")
            for part in (np.nan_to_num(envelopes.energy), live.astype(float))
        )
        self._size = energy.shape[1]
        self._fitted = slice(0, self._size, math.ceil(blur))
        energy = (energy / np.maximum(weight, 1e-9))[:, self._fitted]
        self._live = live[:, self._fitted]
        self._peak = energy.max(axis=1, keepdims=True)
        self._floor = 1 + _RANGE * self._peak
        self._observed = np.log(np.maximum(energy, 1e-9) + self._floor - 1)

        self._length = next_fast_len(self._size + 64, real=True)
        self._omega = 2 * np.pi * np.fft.rfftfreq(self._length)
        sigmas = np.hypot(blur, model_error * self._times.at(centre_m[None])[0] / self.period_s)
        self._blur = np.exp(-0.5 * np.outer(sigmas, self._omega) ** 2, dtype=np.float32)

    def trace(self, line: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the points of a rupture, and the samples at which they break."""
        share, arm, grid = np.linspace(0, 1, _POINTS), line[2:4], self._times.grid
        xy = line[:2] + np.outer(2 * share - 1, arm)
        points_m = self.centre_m + self.unit_m * np.c_[xy, np.zeros(_POINTS)]
        return points_m.clip(grid.low_m, grid.high_m), line[4] + line[6] * np.abs(share - line[5])

    def cost(self, line: FloatArray) -> float:
        return float(np.sum(self._misfits(line) ** 2))

    def fitted(self, line: FloatArray, free: list[int], steps: int) -> FloatArray:
        from scipy.optimize import least_squares

        def whole(moves: FloatArray) -> FloatArray:
            moved = line.copy()
            moved[free] += (moves - 1) * _SCALE[free]
            return moved

        # Moves count from one, which sets the size of the first step and of the differences.
        bounds = [1 + ((limit - line) / _SCALE)[free] for limit in (_LOW - 1e-6, _HIGH + 1e-6)]
        found = least_squares(
            lambda moves: self._misfits(whole(moves)),
            np.ones(len(free)),
            bounds=bounds,
            diff_step=0.01,
            ftol=2e-3,
            max_nfev=steps,
        )
        return whole(found.x).clip(_LOW, _HIGH)

    def _misfits(self, line: FloatArray) -> FloatArray:
        """Return misfits whose squares add up to a robust sum, at each station's best gains."""
        waves = self._waves(line)
        waves *= (self._peak / (waves[:, 1].max(axis=1, keepdims=True) + 1e-30))[:, None]
        waves[:, 0] *= _P_SHARE
        logs = np.zeros((len(waves), 2, 1))
        for _ in range(3):
            parts = waves * np.exp(logs)
            total = parts.sum(axis=1) + self._floor
            shares, misfits = parts / total[:, None], (self._observed - np.log(total)) * self._live
            normal = shares @ shares.swapaxes(1, 2) + np.eye(2)
            logs += np.linalg.solve(normal, shares @ misfits[..., None] - logs).clip(-2, 2)
        total = (waves * np.exp(logs)).sum(axis=1) + self._floor
        misfits = ((self._observed - np.log(total)) * self._live).ravel()
        return misfits / (1 + misfits**2) ** 0.25

    def _waves(self, line: FloatArray) -> FloatArray:
        """Return the shapes of P and S at each station: (stations, 2, samples)."""
        from scipy.fft import irfft, rfft

        points_m, breaks = self.trace(line)
        n_phases, size = len(self._times.station_phases), self._size
        arrivals = breaks[:, None] + self._times.at(points_m) / self.period_s
        squares = np.sum((points_m[:, None] - self._sites_m) ** 2, axis=2) + self.unit_m**2
        strength = np.repeat(self.unit_m**2 / squares, 2, axis=1) * (
            (arrivals >= 0) & (arrivals < size)
        )
        whole, part = np.divmod(arrivals.clip(0, size), 1)
        cells = (whole.astype(int) + self._length * np.arange(n_phases)).ravel()
        spikes = sum(
            np.bincount(cells + shift, (strength * share).ravel(), n_phases * self._length)
            for shift, share in enumerate((1 - part, part))
        )
        fade = math.exp(-math.exp(-line[8]))
        coda = 1 - line[7] + line[7] * (1 - fade) / (1 - fade * np.exp(-1j * self._omega))
        spectra = rfft(np.reshape(spikes, (n_phases, -1)).astype(np.float32))
        spectra *= self._blur * coda.astype(np.complex64)
        waves = irfft(spectra, self._length)[:, self._fitted]
        return np.maximum(waves, 0, dtype=float).reshape(n_phases // 2, 2, -1)
