"""Error ellipses, beachballs and units, free of any plotting library."""

import math

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.event import Mechanism
from gpuloc.core.place import Place


def ellipse(covariance: FloatArray, probability: float) -> FloatArray:
    """Return points (n, 2) round the region of a 2-D Gaussian that holds a probability.

    >>> ellipse(np.eye(2), 0.95).max().round(2).item()
    2.45
    """
    variances, axes = np.linalg.eigh(covariance)
    radii = np.sqrt(-2 * math.log(1 - probability) * variances.clip(0))
    angles = np.linspace(0, 2 * np.pi, 73)
    return (np.column_stack([np.cos(angles), np.sin(angles)]) * radii) @ axes.T


def first_motion(mechanism: Mechanism, east: FloatArray, north: FloatArray) -> FloatArray:
    """Return the P amplitude at points of the unit disc: the lower hemisphere, in equal area."""
    rr, tt, pp, rt, rp, tp = mechanism.tensor
    radius2 = east**2 + north**2
    stretch = np.sqrt((2 - radius2).clip(0))
    r, t, p = radius2 - 1, -north * stretch, east * stretch
    return rr * r * r + tt * t * t + pp * p * p + 2 * (rt * r * t + rp * r * p + tp * t * p)


def axis_names(place: Place | None) -> tuple[str, str, str]:
    """Return what the grid's axes are called in the project that a place belongs to."""
    return ("East", "North", "Depth") if place and place.is_geographic else ("x", "y", "Depth")


def length_unit(length_m: float) -> tuple[str, float]:
    """Return the unit that suits a length, and the metres in it.

    >>> length_unit(0.15), length_unit(800), length_unit(5e5)
    (('mm', 0.001), ('m', 1.0), ('km', 1000.0))
    """
    return ("km", 1e3) if length_m >= 2e3 else ("m", 1.0) if length_m >= 2 else ("mm", 1e-3)


def time_unit(duration_s: float) -> tuple[str, float]:
    """Return the unit that suits a duration, and the seconds in it."""
    return ("s", 1.0) if duration_s >= 0.5 else ("ms", 1e-3) if duration_s >= 1e-3 else ("µs", 1e-6)
