"""What a covariance says of a hypocentre's error."""

import numpy as np

from gpuloc.core.arrays import FloatArray


def standard_errors_m(covariance_m2: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return ERH, the longer half axis of the map's 1σ ellipse, and ERZ, the σ of depth.

    >>> [float(error) for error in standard_errors_m(np.diag([1.0, 4.0, 9.0]))]
    [2.0, 3.0]
    """
    xx, yy, xy = covariance_m2[..., 0, 0], covariance_m2[..., 1, 1], covariance_m2[..., 0, 1]
    return np.sqrt((xx + yy) / 2 + np.hypot((xx - yy) / 2, xy)), np.sqrt(covariance_m2[..., 2, 2])


def error_measures(covariance_m2: FloatArray) -> dict[str, float | str]:
    """Return ERH and ERZ as columns of the catalogue."""
    erh_m, erz_m = standard_errors_m(covariance_m2)
    return {"erh_km": float(erh_m) / 1000, "erz_km": float(erz_m) / 1000}
