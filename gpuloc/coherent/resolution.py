"""How sharply an array focuses, and so how fine a grid it needs and how high noise reaches."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from gpuloc.coherent.array import Array
from gpuloc.coherent.constants import COHERENT
from gpuloc.coherent.wavelet import band_pass
from gpuloc.core.arrays import FloatArray
from gpuloc.core.grid import Grid, thinned

_SURVEY_NODES = 64

Survey = tuple[FloatArray, FloatArray]
"""The energy (points, rows) and slowness (points, rows, 3) of rays, whatever the calibration."""


def survey_of(array: Array) -> Survey:
    points_m = array.grid.points(thinned(array.grid, _SURVEY_NODES))
    return np.square(array.radiation(points_m)).sum(axis=2), array.paths.times.gradient(points_m)


@dataclass(frozen=True, eq=False)
class Resolution:
    """A source that is δ off along an axis, at its best origin time, loses a share (k δ)²."""

    period_s: float
    """At the root-mean-square frequency of the matched filter's output in white noise."""
    wavenumbers_per_m: FloatArray
    """k along x, y and depth."""
    extent_m: FloatArray
    n_tensors: int

    @classmethod
    def of(cls, array: Array, survey: Survey | None = None) -> "Resolution":
        """k² is ω² times the variance of the rows' slowness, each weighted by its energy."""
        frequencies_hz = np.linspace(0, 3 * array.band_hz[1], 256)
        passed = np.abs(band_pass(array.band_hz, frequencies_hz))
        radiated, slowness_s_m = survey or survey_of(array)
        energies = radiated * array.gains**2
        squared_hz = np.zeros(len(array))
        for phase, rows in array.rows_of_phase.items():
            power = np.abs(passed * array.wavelets[phase].spectrum(frequencies_hz)) ** 2
            energies[:, rows] *= power.sum()
            squared_hz[rows] = power @ frequencies_hz**2 / power.sum()
        shares = energies / energies.sum(axis=1, keepdims=True)
        weights = (shares * (2 * np.pi) ** 2 * squared_hz)[:, None]
        mean_s_m = weights @ slowness_s_m / weights.sum(axis=2, keepdims=True)
        squares = (weights @ (slowness_s_m - mean_s_m) ** 2)[:, 0]
        return cls(
            period_s=float(np.mean(shares @ squared_hz)) ** -0.5,
            wavenumbers_per_m=np.sqrt(squares.mean(axis=0)),
            extent_m=array.grid.high_m - array.grid.low_m,
            n_tensors=len(array.basis),
        )

    def grid(self, volume: Grid) -> Grid:
        """Return nodes across a volume, as far apart as the focus allows."""
        cells = np.ceil(self.extent_m * self.wavenumbers_per_m / math.sqrt(12 * COHERENT.cell_loss))
        spacing_m = np.where(cells > 0, self.extent_m / np.maximum(cells, 1), volume.spacing_m)
        return Grid.spanning(volume.low_m, volume.high_m, spacing_m)

    def chance_per_s(self, score: float) -> float:
        """Return how often the score of Gaussian noise has a peak above a high level u.

        The field is χ², and its peaks are counted by the Euler characteristic (Worsley, 1994):

            rate = P(χ² > u) · ω q · Π (1 + extent · k q),   q = √(u / 2π)
        """
        crossings = math.sqrt(max(score, self.n_tensors) / (2 * math.pi))
        places = np.prod(1 + self.extent_m * self.wavenumbers_per_m * crossings)
        tail = scipy.special.gammaincc(self.n_tensors / 2, score / 2)
        return float(tail * places * crossings * 2 * math.pi / self.period_s)

    def threshold(self, per_hour: float) -> float:
        """Return the score that Gaussian noise exceeds so often."""
        score = 50.0
        for _ in range(20):  # The rate falls nearly as exp(−u / 2).
            excess = math.log(3600 * self.chance_per_s(score) / per_hour)
            score = max(self.n_tensors, score + 2 * excess)
        return score
