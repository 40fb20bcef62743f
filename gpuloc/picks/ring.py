"""The posterior of a source beside a line of sensors, such as one well.

Travel times fix its offset and its place along the line, and leave a ring. So the posterior is
sampled in those two and the azimuth, where it is compact, and is summed up in them too: the mean
of a ring in x and y would be its centre. Where the line is not vertical or not straight, the ring
is bent and parts of it fit better than others, so the times are fitted again at each azimuth.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.line import Line
from gpuloc.core.times import TravelTimes

Evidence = Callable[[FloatArray], FloatArray]
"""A log-likelihood of points (n, 3)."""

_FITTED_RAD, _FINE_RAD = (np.linspace(0, 2 * np.pi, n, endpoint=False) for n in (60, 720))
_STEPS = 3
_SAMPLES = 1024
_SECTOR_RAD = np.pi / 4
"""To each side of the likeliest azimuth: what lies beyond is another solution."""


class RingPosterior(NamedTuple):
    xyz_m: FloatArray
    covariance_m2: FloatArray
    elsewhere: float
    """The probability of azimuths far from this one."""

    @property
    def has_azimuth(self) -> bool:
        return self.elsewhere < 1 / 3


@dataclass(frozen=True, eq=False)
class Ring:
    """An event's arrivals at a line of sensors, and a point that fits them."""

    line: Line
    times: TravelTimes
    arrivals_s: FloatArray
    """One for each station-phase, from any instant."""
    weights: FloatArray
    """One over their variances."""
    start_m: FloatArray

    def posterior(self, evidence: Evidence | None = None) -> RingPosterior:
        """Return the posterior of the times, and of any other evidence, within the grid."""
        centres_m, roots_m, time_logs = self._slices()
        points_m = self._points_m(_FINE_RAD, centres_m)
        # Azimuths are drawn more widely than the centres suggest, and the draws are then weighed.
        drawn_logs = (time_logs + self._other_logs(points_m, evidence)) / 2
        slices, deviates = _draws(np.exp(drawn_logs - drawn_logs.max()))
        angles_rad = _FINE_RAD[slices]
        samples_m = centres_m[slices] + np.einsum("nkl,nl->nk", roots_m[slices], deviates)
        samples_m[:, 0] = np.abs(samples_m[:, 0])
        points_m = self._points_m(angles_rad, samples_m)
        logs = time_logs[slices] + self._other_logs(points_m, evidence) - drawn_logs[slices]
        shares = np.exp(logs - np.logaddexp.reduce(logs))

        likeliest_rad = _FINE_RAD[drawn_logs.argmax()]
        apart_rad = (angles_rad - likeliest_rad + np.pi) % (2 * np.pi) - np.pi
        near = shares * (np.abs(apart_rad) <= _SECTOR_RAD) + 1e-300
        mean = np.average(np.c_[apart_rad, samples_m], axis=0, weights=near)
        xyz_m = self._points_m(likeliest_rad + mean[:1], mean[None, 1:])[0]
        found = RingPosterior(xyz_m, np.zeros((3, 3)), float(1 - near.sum()))
        offsets_m, counted = points_m - xyz_m, near / near.sum() if found.has_azimuth else shares
        return found._replace(covariance_m2=offsets_m.T * counted @ offsets_m)

    def _slices(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the Gaussian of offset and place along the line, and its log mass, by azimuth.

        Each is a centre and the root of a covariance, by Geiger's method in its half-plane.
        """
        line, grid = self.line, self.times.grid
        start_m = line.offsets_m(self.start_m), line.along_m(self.start_m)
        centres_m = np.tile(start_m, (len(_FITTED_RAD), 1))
        axes = np.stack(np.broadcast_arrays(self._outwards(_FITTED_RAD), line.axis), axis=2)
        shares, loose = self.weights / self.weights.sum(), np.sum((grid.high_m - grid.low_m) ** 2)
        for step in range(_STEPS + 1):
            points_m = self._points_m(_FITTED_RAD, centres_m)
            residuals_s = self.arrivals_s - self.times.at(points_m)
            residuals_s -= residuals_s @ shares[:, None]  # The origin time is eliminated.
            design = self.times.gradient(points_m) @ axes
            design -= shares[None] @ design
            weighted = design.swapaxes(1, 2) * self.weights
            covariance_m2 = np.linalg.inv(weighted @ design + np.eye(2) / loose)
            if step < _STEPS:
                shifts_m = (covariance_m2 @ weighted @ residuals_s[..., None])[..., 0]
                reach = np.abs(shifts_m).max(axis=1, keepdims=True) / (start_m[0] / 4 + 1e-9)
                centres_m = centres_m + shifts_m / np.maximum(reach, 1)
        chi2 = residuals_s**2 @ self.weights
        # Residuals beyond their errors widen the errors.
        scale = max(chi2.min() / max(np.count_nonzero(self.weights) - 3, 1), 1)
        roots_m = np.linalg.cholesky(scale * covariance_m2)
        return _finer(centres_m), _finer(roots_m), _finer(-chi2 / (2 * scale))

    def _other_logs(self, points_m: FloatArray, evidence: Evidence | None) -> FloatArray:
        """Return the evidence beside that of times, with a prior that fades outside the grid."""
        grid = self.times.grid
        outside = (points_m - points_m.clip(grid.low_m, grid.high_m)) / grid.spacing_m
        return -2 * np.sum(outside**2, axis=1) + (evidence(points_m) if evidence else 0.0)

    def _outwards(self, angles_rad: FloatArray) -> FloatArray:
        """Return the unit vectors from the line at some angles from the start's."""
        line = self.line
        radius_m = line.radii_m(self.start_m)
        if not radius_m.any():
            radius_m = np.linalg.svd(line.axis[None])[2][1]
        return line.rotations(angles_rad) @ (radius_m / np.linalg.norm(radius_m))

    def _points_m(self, angles_rad: FloatArray, places_m: FloatArray) -> FloatArray:
        """Return x, y and depth from azimuths, and offsets and places along the line (n, 2)."""
        outwards_m = places_m[:, :1] * self._outwards(angles_rad)
        return self.line.middle_m + outwards_m + places_m[:, 1:] * self.line.axis


def _finer(values: FloatArray) -> FloatArray:
    from scipy.interpolate import CubicSpline

    closed = np.concatenate([values, values[:1]])
    return CubicSpline(np.r_[_FITTED_RAD, 2 * np.pi], closed, bc_type="periodic")(_FINE_RAD)


def _draws(odds: FloatArray) -> tuple[IntArray, FloatArray]:
    """Return evenly spread draws of a slice by its odds, each with two normal deviates."""
    from scipy.special import ndtri

    steps = np.arange(_SAMPLES) + 0.5
    slices = np.searchsorted(odds.cumsum(), steps / _SAMPLES * odds.sum())
    # Multiples of the plastic number's inverse powers fill a square evenly.
    return slices, ndtri(np.outer(steps, 1.324717957244746 ** -np.arange(1, 3)) % 1)
