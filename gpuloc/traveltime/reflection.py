"""Reflections in a 1-D model, which no first-arrival solver gives."""

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.traveltime.models import Profile

REFLECTIONS = ("PmP", "SmS")

_SLABS = 300


def reflected_times(
    model: Profile,
    phase: str,
    reflector_m: float,
    station_m: float,
    ranges_m: FloatArray,
    depths_m: FloatArray,
) -> FloatArray:
    """Return the times (ranges, depths) of the ray that turns back at a depth.

    Where the reflector is not under both ends, there is no reflection and the ray goes straight
    through.
    """
    ends_m = np.array([station_m, reflector_m, depths_m[0], depths_m[-1]])
    knots_m = np.clip(model.depths_m, ends_m.min(), ends_m.max())
    edges_m = np.unique([*np.linspace(ends_m.min(), ends_m.max(), _SLABS), *knots_m, *ends_m])
    slabs = model.slabs(phase, edges_m)
    turns_m = np.maximum(depths_m, max(reflector_m, station_m))
    # A path with both ends at the turn needs a slab to run in.
    legs_m = slabs.thickness_m(np.minimum(station_m, turns_m - 1e-6), turns_m)
    return slabs.fan_times(legs_m + slabs.thickness_m(depths_m, turns_m), ranges_m)
