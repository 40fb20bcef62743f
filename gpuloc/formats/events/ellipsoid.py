"""A covariance as the confidence ellipse and ellipsoid of QuakeML."""

import math

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.place import Place, Projection

CONFIDENCE_PERCENT = 68.0
_CHI_SQUARED = {2: 2.278869, 3: 3.505882}
"""Its quantile at that confidence, by degrees of freedom."""


def north_east_down(
    covariance_m2: FloatArray, place: Place, projection: Projection | None
) -> FloatArray:
    """Turn a covariance from the grid's x, y and depth to true north, east and down."""
    east, north = projection.north(place) if projection else (0.0, 1.0)
    turn = np.array([[east, north, 0], [north, -east, 0], [0, 0, 1]])
    return np.asarray(turn @ covariance_m2 @ turn.T)


def ellipse(covariance_m2: FloatArray) -> tuple[float, ...]:
    """Return the minor and major semi-axes and the azimuth, from a north-east-down covariance.

    >>> round(ellipse(np.diag([1.0, 4.0, 9.0]))[2])
    90
    """
    (minor_m, major_m), axes = _axes(covariance_m2[:2, :2])
    return minor_m, major_m, math.degrees(math.atan2(axes[1, 1], axes[0, 1])) % 180


def ellipsoid(covariance_m2: FloatArray) -> tuple[float, ...]:
    """Return the major, minor and intermediate semi-axes, then plunge, azimuth and rotation.

    With no rotation about the major axis, the minor one is level.
    """
    (minor_m, intermediate_m, major_m), axes = _axes(covariance_m2)
    minor, major = axes[:, 0], axes[:, 2] * math.copysign(1, axes[2, 2])
    azimuth, plunge = math.atan2(major[1], major[0]), math.asin(min(major[2], 1))
    level = np.array([-math.sin(azimuth), math.cos(azimuth), 0])
    upright = np.array([-major[2] * level[1], major[2] * level[0], math.cos(plunge)])
    rotation = math.atan2(minor @ upright, minor @ level)
    angles = math.degrees(plunge), math.degrees(azimuth) % 360, math.degrees(rotation) % 180
    return major_m, minor_m, intermediate_m, *angles


def _axes(covariance_m2: FloatArray) -> tuple[list[float], FloatArray]:
    variances, axes = np.linalg.eigh(covariance_m2)
    return np.sqrt(variances.clip(0) * _CHI_SQUARED[len(variances)]).tolist(), axes
