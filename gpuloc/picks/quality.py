"""How well picks fit a hypocentre, and how well they hold it."""

from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.ellipsoid import error_measures
from gpuloc.core.grid import Grid
from gpuloc.core.stack import Norm
from gpuloc.picks.arrivals import Arrivals, centred, normal_matrix
from gpuloc.picks.geiger import DAMPING, count_unknowns, damped

_LEAST_FREEDOM = 4
_L1_VARIANCE = np.pi / 2
"""Of a median over that of a mean, for Gaussian errors."""


@dataclass(frozen=True, eq=False)
class Quality:
    """One entry for each event of a batch."""

    rms_s: FloatArray
    chi2: FloatArray
    freedom: FloatArray
    covariance_m2: FloatArray
    resolution: FloatArray
    aperture_deg: FloatArray

    def measures(self, row: int) -> dict[str, float | str]:
        """Return one event's figures as columns of the catalogue."""
        chi2, freedom = float(self.chi2[row]), int(self.freedom[row])
        resolution = self.resolution[row].round(4).tolist()
        return {
            **error_measures(self.covariance_m2[row]),
            "rms_s": float(self.rms_s[row]),
            "chi2": chi2,
            "degrees_of_freedom": freedom,
            **({"reduced_chi2": chi2 / freedom} if freedom > 0 else {}),
            "aperture_deg": float(self.aperture_deg[row]),
            **{
                f"resolution_{'xyz'[i]}{'xyz'[j]}": resolution[i][j]
                for i in range(3)
                for j in range(i, 3)
            },
        }


def assess(
    grid: Grid,
    arrivals: Arrivals,
    residuals_s: FloatArray,
    gradients: FloatArray,
    norm: Norm,
    rejected: IntArray,
) -> Quality:
    """Return the fit and the errors, given residuals and gradients at the hypocentres.

    With the origin time eliminated, the resolution matrix is (GᵀWG + λI)⁻¹ GᵀWG, and the
    covariance is s² (GᵀWG)⁻¹. s² is the least χ² per degree of freedom, so the picks' errors
    need only be right relative to each other. Where there are under four degrees of freedom,
    the stated errors stand in for the missing ones. Each ``rejected`` pick counts as a residual
    of 3 s, or dropping the worst of good picks would flatter the fit.
    """
    from scipy.special import chdtri, fdtri

    free = np.array(grid.shape) > 1
    used, weights = arrivals.precision > 0, arrivals.weights("l2")
    freedom = used.sum(axis=1) - count_unknowns(grid)
    design = centred(gradients, weights) * free
    normal = normal_matrix(design, weights)

    about_mean_s = residuals_s - np.average(residuals_s, axis=1, weights=weights, keepdims=True)
    right_side = np.einsum("er,erk->ek", weights * about_mean_s, design)
    gain = np.einsum("ek,ekl,el->e", right_side, formal_covariance(normal, grid), right_side)
    least_chi2 = np.maximum((weights * about_mean_s**2).sum(axis=1) - gain, 0)
    pooled = np.maximum(freedom, _LEAST_FREEDOM)
    scale = (least_chi2 + pooled - freedom) / pooled
    scale *= (pooled + 9 * rejected) / (pooled + rejected)
    # s² is itself uncertain: this makes the Gaussian 95% ellipsoid the one that Fisher's F gives.
    rank = max(1, free.sum())
    scale *= rank * fdtri(rank, pooled, 0.95) / chdtri(rank, 0.05)
    scale *= _L1_VARIANCE if norm == "l1" else 1.0

    return Quality(
        rms_s=np.sqrt(np.average(residuals_s**2, axis=1, weights=used)),
        chi2=(weights * residuals_s**2).sum(axis=1),
        freedom=freedom,
        covariance_m2=formal_covariance(normal / np.maximum(scale, 1e-12)[:, None, None], grid),
        resolution=np.linalg.solve(damped(normal, DAMPING), normal),
        aperture_deg=_aperture_deg(np.where(used[..., None], gradients, np.nan)),
    )


def formal_covariance(normal: FloatArray, grid: Grid) -> FloatArray:
    """Return (GᵀWG)⁻¹, with zeros for a fixed coordinate.

    Along a direction that the picks do not hold at all, the error is the size of the grid.
    """
    free = np.array(grid.shape) > 1
    size_m2 = float(np.sum((grid.high_m - grid.low_m) ** 2)) or 1.0
    values, vectors = np.linalg.eigh(normal * np.outer(free, free))
    variances = 1 / np.maximum(values, 1 / size_m2)
    return (vectors * variances[..., None, :]) @ np.swapaxes(vectors, -1, -2) * np.outer(free, free)


def _aperture_deg(gradients: FloatArray) -> FloatArray:
    """Return the range of take-off angles. A ray leaves its source against the gradient."""
    angles = np.arctan2(np.hypot(gradients[..., 0], gradients[..., 1]), -gradients[..., 2])
    return np.degrees(np.nanmax(angles, axis=1) - np.nanmin(angles, axis=1))
