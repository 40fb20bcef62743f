"""What follows from the path of a fibre-optic cable: what it senses, and what it cannot locate."""

from collections.abc import Sequence

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray
from gpuloc.core.station import Station, positions

BROADSIDE = 0.3
"""What a fibre still senses where a straight ray would give nothing: real ones bend and scatter."""
_STRAIGHT = 0.01
"""Of a cable's length: bends smaller than this are lost in the error of any velocity model."""


def is_cable(stations: Sequence[Station]) -> bool:
    return len(stations) > 1 and all(station.cable_m is not None for station in stations)


def directions(stations: Sequence[Station]) -> FloatArray:
    """Return the unit vector along the cable at each station: shape (stations, 3)."""
    order = np.argsort([station.cable_m or 0.0 for station in stations])
    steps = np.gradient(positions(stations)[order], axis=0)[np.argsort(order)]
    return steps / np.linalg.norm(steps, axis=1, keepdims=True).clip(1e-30)


def sensitivity(cosines: FloatArray, is_s: BoolArray | bool) -> FloatArray:
    """Return the axial strain of a plane wave, as a share of the most that it can give.

    With θ between the ray and the fibre, that is cos²θ for P and |sin 2θ| for S (Benioff, 1935).

    >>> sensitivity(np.array([0.0, 0.5**0.5, 1.0]), is_s=True).round(3).tolist()
    [0.0, 1.0, 0.0]
    """
    squares = np.minimum(cosines**2, 1)
    return np.where(is_s, 2 * np.sqrt(squares * (1 - squares)), squares)


def straight_cable_measures(xyz_m: FloatArray, stations: Sequence[Station]) -> dict[str, float]:
    """Return how far along a straight cable a point is, and how far from it, as columns.

    Travel times to a line are the same all round it, so these two are all that it can give. There
    are none for a cable that bends, or for other stations.
    """
    if not is_cable(stations):
        return {}
    sites_m = positions(stations)
    middle_m = sites_m.mean(axis=0)
    axis = np.linalg.svd(sites_m - middle_m, full_matrices=False)[2][0]
    points_m = np.vstack([sites_m, xyz_m]) - middle_m
    along_m = points_m @ axis
    across_m = np.linalg.norm(points_m - along_m[:, None] * axis, axis=1)
    if across_m[:-1].max() > _STRAIGHT * np.ptp(along_m[:-1]):
        return {}
    # A fibre that runs down a well and up again passes the point twice: its first pass counts.
    cable_m = np.array([station.cable_m for station in stations], float)
    ends = sorted((along_m[:-1].argmin(), along_m[:-1].argmax()), key=lambda end: cable_m[end])
    first_pass = cable_m <= cable_m[ends[1]]
    nearest = np.where(first_pass, np.abs(along_m[:-1] - along_m[-1]), np.inf).argmin()
    sense = np.sign(along_m[ends[1]] - along_m[ends[0]])
    fibre_m = cable_m[nearest] + sense * (along_m[-1] - along_m[nearest])
    return {"along_cable_km": float(fibre_m) / 1000, "offset_km": float(across_m[-1]) / 1000}
