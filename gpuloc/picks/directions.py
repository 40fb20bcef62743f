"""Directions of motion as evidence: P moves along its ray, and S across it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from gpuloc.core.arrays import BoolArray, FloatArray
from gpuloc.core.columns import Columns

_SCATTERS_DEG = (1.0, 3.0, 10.0, 30.0, 90.0)
"""How far the rock and the sensors may turn motion from its ray. All are equally likely at first,
and the likelihood is their mean, so directions that disagree among themselves count for little."""
_SURFACE_DEG = 15.0
"""What the ground under a surface station adds to the error of an azimuth."""
_WILD = 0.1
"""The share of axes that have nothing to do with their rays."""


@dataclass(frozen=True, eq=False)
class Directions(Columns):
    """Measured axes of motion, a row for each arrival."""

    axes: FloatArray
    """Unit vectors in x, y and depth: shape (arrivals, 3)."""
    variances_rad2: FloatArray
    is_s: BoolArray
    is_buried: BoolArray
    """At the surface a wave mixes with its echo, and only the azimuth of P is kept."""

    def widened(self, errors_deg: ArrayLike) -> "Directions":
        """Return the axes with the errors of their sensors' orientations added."""
        return replace(self, variances_rad2=self.variances_rad2 + np.radians(errors_deg) ** 2)

    def log_likelihood(self, rays: FloatArray) -> FloatArray:
        """Return the log odds of the axes, against chance, for some sources.

        ``rays`` (sources, arrivals, 3) are the unit vectors of `RayEnds.p_motion`. An axis that is
        off by θ has the density exp(−k sin²θ) / Z(k), with k = 1 / 2σ² (Watson, 1965).
        """
        sines2, variances = self._misfits(rays)
        sides, logs = self._side_odds(rays), []
        for scatter_rad in np.radians(_SCATTERS_DEG):
            k = 1 / (2 * (variances + scatter_rad**2))
            odds = sides * np.exp(-k * sines2) / self._chance(k)
            logs.append(np.log(_WILD + (1 - _WILD) * odds).sum(axis=1))
        return np.logaddexp.reduce(logs) - np.log(len(logs))

    def _misfits(self, rays: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return sin²θ, shape (sources, arrivals), and the variance of θ that is measured."""
        cosines2 = np.einsum("sak,ak->sa", rays, self.axes) ** 2
        east, north, _ = self.axes.T
        level2 = np.maximum(east**2 + north**2, 1e-12)
        across = rays[..., 0] * north - rays[..., 1] * east
        azimuth_sines2 = across**2 / (level2 * np.maximum(1 - rays[..., 2] ** 2, 1e-12))
        azimuth_variances = self.variances_rad2 / level2 + np.radians(_SURFACE_DEG) ** 2
        return (
            np.where(self.is_buried, np.where(self.is_s, cosines2, 1 - cosines2), azimuth_sines2),
            np.where(self.is_buried, self.variances_rad2, azimuth_variances),
        )

    def _side_odds(self, rays: FloatArray) -> FloatArray:
        """Return the odds of each axis's slope. At the surface, P rises away from its source."""
        outward = np.einsum("sak,ak->sa", rays[..., :2], self.axes[:, :2])
        odds = 2 * np.where(outward * self.axes[:, 2] < 0, 1 - _WILD, _WILD)
        return np.where(self.is_buried, 1.0, odds)

    def _chance(self, k: FloatArray) -> FloatArray:
        """Return Z, the mean of exp(−k sin²θ) over all axes, or over all azimuths."""
        from scipy.special import dawsn, erf, i0e

        root = np.sqrt(k)
        along, across = dawsn(root) / root, np.sqrt(np.pi) / 2 * erf(root) / root
        return np.where(self.is_buried, np.where(self.is_s, across, along), i0e(k / 2))
