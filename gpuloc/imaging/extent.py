"""A search volume and a node spacing that suit a station layout."""

import math

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.units import round_to_digits

DEEPEST_M = 40_000.0
"""A derived volume holds the crust. Deeper sources need limits of their own."""
_USUAL_NODES, _MOST_NODES = 120_000, 1_500_000


def enclosing_limits(stations_m: FloatArray, *, is_geographic: bool = True) -> FloatArray:
    """Return low and high limits (3, 2) of the volume in which stations can locate a source.

    The fewer the stations, the more of their sources lie beside them. An array on the ground or
    the sea floor sees over half its aperture down, and nothing above it. Sensors that spread in
    depth see the volume between them and beyond, on both sides if they lie in a plane. So does a
    level array that local coordinates put underground.
    """
    low, high = stations_m.min(axis=0), stations_m.max(axis=0)
    extent, beside = high - low, max(0.1, 0.6 / math.sqrt(len(stations_m)))
    aperture = math.hypot(*extent[:2])
    if extent[2] > 0.15 * aperture:
        margin = np.maximum(max(0.15, beside) * extent.max(), (extent.max() - extent) / 2)
        return np.stack([low - margin, high + margin], axis=1)
    margin = np.maximum(beside * aperture, (0.6 * aperture - extent) / 2)
    limits = np.stack([low - margin, high + margin], axis=1)
    top, reach = float(np.median(stations_m[:, 2])), min((0.5 + beside) * aperture, DEEPEST_M)
    is_buried = not is_geographic and low[2] > extent[2]
    limits[2] = max(0, top - reach) if is_buried else top, high[2] + reach
    return limits


def typical_distance(limits_m: FloatArray, stations_m: FloatArray) -> float:
    """Return the median distance from the middle of a volume to the stations."""
    return float(np.median(np.linalg.norm(stations_m - limits_m.mean(axis=1), axis=1)))


def node_spacing(limits_m: FloatArray, stations_m: FloatArray) -> float:
    """Return a spacing of 0.7 to 2.5% of the distance to the stations, if that is affordable.

    That is the size of a focus: a velocity model is seldom better, and the shortest wavelength
    that attenuation leaves is about as long.
    """
    extent = np.ptp(limits_m, axis=1)
    extent, distance = extent[extent > 0], typical_distance(limits_m, stations_m)
    if not extent.size:
        return 1.0
    usual, finest = ((extent.prod() / n) ** (1 / extent.size) for n in (_USUAL_NODES, _MOST_NODES))
    return round_to_digits(max(float(np.clip(usual, distance / 150, distance / 40)), finest))
