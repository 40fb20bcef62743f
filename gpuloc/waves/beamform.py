"""Frequency-domain beamforming: when, and from which direction, waves cross a cluster."""

import math
from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.signal.filters import Band
from gpuloc.waves.peaks import peak_near

_SPARE = 0.6
"""One arrival more than was asked for is kept, if it has this share of the last's amplitude."""
_MOST_STEPS = 40
"""Of slowness to each side, on each axis, in the first search."""


@dataclass(frozen=True, eq=False)
class Arrival:
    time_s: float
    """At the centre of the cluster."""
    slowness: FloatArray
    """In s/m, pointing back to the source."""
    amplitude: float
    """Of the envelope of the steered mean."""


class Beamformer:
    """The power ``|Σ_m X_m(f) exp(-2πi f p·r_m)|²`` of a cluster, resolved in time."""

    def __init__(
        self,
        positions_m: FloatArray,
        traces: FloatArray,
        rate_hz: float,
        band_hz: Band,
        slowness: float,
    ) -> None:
        from scipy.fft import next_fast_len, rfft, rfftfreq

        self._offsets_m, self._slowness = positions_m - positions_m.mean(axis=0), slowness
        self._period_s = 2 / sum(band_hz)
        radius_m = float(np.linalg.norm(self._offsets_m, axis=1).max())
        self._crossing = 2 * radius_m * slowness * band_hz[1]  # In periods.
        length = next_fast_len(traces.shape[1] + math.ceil(2 * radius_m * slowness * rate_hz))
        frequencies_hz = rfftfreq(length, 1 / rate_hz)
        kept = frequencies_hz <= 1.2 * band_hz[1]
        self._frequencies_hz = frequencies_hz[kept].astype(np.float32)
        self._spectra = (rfft(traces, length)[:, kept] * 2 / length / len(traces)).astype(
            np.complex64
        )
        self._samples = next_fast_len(3 * len(self._frequencies_hz))
        self._step_s = length / rate_hz / self._samples

    def arrivals(
        self, toward: FloatArray, window_s: tuple[float, float], count: int
    ) -> list[Arrival]:
        """Return the strongest arrivals in a window, the strongest first.

        A flat cluster cannot tell its two sides apart, and takes the one that ``toward`` is on.
        """
        told, rest = self._frame(toward)
        steps = int(np.clip(math.ceil(3 * self._crossing), 4, _MOST_STEPS))
        parts = _lattice(len(told), steps)
        parts = parts[np.linalg.norm(parts, axis=1) < 1]
        trials = [(part, side) for side in rest for part in parts]
        vectors = np.concatenate([self._vectors(parts, told, side) for side in rest])
        envelopes = self._envelopes(vectors @ self._offsets_m.T)
        times_s = self._step_s * np.arange(self._samples)
        envelopes[:, (times_s < window_s[0]) | (times_s > window_s[1])] = 0

        found: list[Arrival] = []
        while len(found) <= count and envelopes.any():
            row, sample = np.unravel_index(envelopes.argmax(), envelopes.shape)
            if len(found) == count and envelopes[row, sample] < _SPARE * found[-1].amplitude:
                break
            part, side = trials[row]
            near = part + _lattice(len(told), 4) / steps
            finer = self._vectors(near, told, side)
            best, time_s, amplitude = self._best(finer @ self._offsets_m.T, times_s[sample])
            found.append(Arrival(time_s, finer[best], amplitude))
            # Any direction that shares a sensor's pulse with this arrival would find it again.
            lags_s = (vectors - found[-1].slowness) @ self._offsets_m.T
            away_s = np.abs(times_s - found[-1].time_s - np.median(lags_s, axis=1)[:, None])
            alike = np.std(lags_s, axis=1) < 0.5 * self._period_s
            envelopes[alike[:, None] & (away_s < 2 * self._period_s)] = 0
        return found

    def retimed(self, arrival: Arrival, delays_s: FloatArray) -> float:
        """Return an arrival's time if its front is not plane, but has these delays."""
        return self._best(-delays_s[None], arrival.time_s)[1]

    def _frame(self, toward: FloatArray) -> tuple[FloatArray, list[FloatArray]]:
        """Return the axes along which slowness is searched, and the choices of the one left."""
        squares, axes = np.linalg.eigh(self._offsets_m.T @ self._offsets_m)
        normal = axes[:, 0] if axes[:, 0] @ toward >= 0 else -axes[:, 0]
        is_solid = squares[0] > 0.1 * squares[-1]
        return axes[:, 1:].T, [normal, -normal] if is_solid else [normal]

    def _vectors(self, parts: FloatArray, told: FloatArray, side: FloatArray) -> FloatArray:
        left = np.sqrt(np.maximum(1 - np.square(parts).sum(axis=1, keepdims=True), 0))
        vectors = parts @ told + left * side
        return self._slowness * vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    def _envelopes(self, leads_s: FloatArray) -> FloatArray:
        """Return the steered mean's envelopes (trials, samples), for leads (trials, sensors)."""
        from scipy.fft import ifft

        steered = np.zeros((len(leads_s), len(self._frequencies_hz)), np.complex64)
        for spectrum, lead_s in zip(self._spectra, leads_s.T.astype(np.float32), strict=True):
            angles = -2 * np.pi * np.outer(lead_s, self._frequencies_hz)
            steered += spectrum * (np.cos(angles) + 1j * np.sin(angles))
        return np.abs(ifft(steered, self._samples, norm="forward"))

    def _best(self, leads_s: FloatArray, about_s: float) -> tuple[int, float, float]:
        """Return the trial with the highest peak near a time, and that peak's time and height."""
        samples = round(about_s / self._step_s) + np.arange(-3, 4)
        near = self._envelopes(leads_s).take(samples, axis=1, mode="wrap").T
        top = 1 + near[1:-1].argmax(axis=0)
        offsets, heights = peak_near(near, top)
        best = int(heights.argmax())
        return best, float(samples[top[best]] + offsets[best]) * self._step_s, float(heights[best])


def _lattice(axes: int, steps: int) -> FloatArray:
    """Return points from -1 to 1 on each of some axes."""
    return np.indices((2 * steps + 1,) * axes).reshape(axes, -1).T / steps - 1
