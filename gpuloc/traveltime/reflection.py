"""Reflections in a 1-D model, which no first-arrival solver gives.

The sums over layers and the delay time τ(p) are those of Shearer (2009), Introduction to
Seismology, chapter 4.
"""

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.traveltime.models import Profile

REFLECTIONS = ("PmP", "SmS")

_SLABS = 300
_RAYS = 300


def reflected_times(
    model: Profile,
    phase: str,
    reflector_m: float,
    station_m: float,
    ranges_m: FloatArray,
    depths_m: FloatArray,
) -> FloatArray:
    """Return the times (ranges, depths) of the ray that turns back at a depth.

    Through thin slabs of slowness ``u`` and thickness ``h``, a ray of horizontal slowness
    ``p`` goes ``X = Σ h p / √(u² − p²)`` in ``T = Σ h u² / √(u² − p²)``. Past the last such
    ray, the wave runs along the fastest slab. Where the reflector is not under both ends,
    there is no reflection and the ray goes straight through.
    """
    ends = np.array([station_m, reflector_m, depths_m[0], depths_m[-1]])
    knots = np.clip(model.depths_m, ends.min(), ends.max())
    edges = np.unique([*np.linspace(ends.min(), ends.max(), _SLABS), *knots, *ends])
    slowness = 1 / model.at_depth((edges[1:] + edges[:-1]) / 2, phase)
    sines = np.sin(np.linspace(0, np.pi / 2, _RAYS, endpoint=False))

    def crossed(first_m: float, second_m: float) -> FloatArray:
        return np.diff(np.clip(edges, min(first_m, second_m), max(first_m, second_m)))

    times = np.empty((len(ranges_m), len(depths_m)))
    for column, depth_m in enumerate(depths_m):
        turn_m = max(reflector_m, station_m, depth_m)
        thickness = crossed(station_m, turn_m) + crossed(depth_m, turn_m)
        u, h = slowness[thickness > 0], thickness[thickness > 0]
        least = u.min() if len(u) else 1 / model.at_depth(depth_m, phase)
        p = least * sines
        vertical = np.sqrt(u**2 - p[:, None] ** 2)
        offsets, intercepts = p * ((1 / vertical) @ h), vertical @ h
        # T = τ + p X is stationary in p, so it is exact to second order between two rays.
        ray = np.maximum(np.searchsorted(offsets, ranges_m, side="right") - 1, 0)
        mean_p = (p[ray] + np.interp(ranges_m, offsets, p)) / 2
        beyond_m = ranges_m - offsets[ray]
        times[:, column] = intercepts[ray] + p[ray] * offsets[ray] + mean_p * beyond_m
    return times
