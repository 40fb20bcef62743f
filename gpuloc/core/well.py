"""The path of a well, from its deviation survey by the minimum-curvature method."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.place import Place, Projection


@dataclass(frozen=True, eq=False)
class Well:
    """A wellhead, and the direction of the hole at rising measured depths that start at zero."""

    head: Place
    measured_m: FloatArray
    inclinations_deg: FloatArray
    """From straight down."""
    azimuths_deg: FloatArray
    """Clockwise from true north, or from the y axis of a local project."""

    def places(self, measured_m: FloatArray) -> list[Place]:
        """Return the places at some measured depths, in the coordinates that the head has."""
        projection = Projection.around([self.head])
        points_m = projection.complete(self.head).xyz + self._offsets_m(measured_m)
        places = [projection.place(point_m) for point_m in points_m]
        if self.head.is_geographic:
            return [replace(place, x_m=np.nan, y_m=np.nan) for place in places]
        return places

    def _offsets_m(self, measured_m: FloatArray) -> FloatArray:
        """Return east, north and down from the head. Between survey points the hole is an arc."""
        starts, ends, lengths_m = self._tangents[:-1], self._tangents[1:], np.diff(self.measured_m)
        chords_m = _chords_m(starts, ends, lengths_m)
        arc = np.searchsorted(self.measured_m[1:-1], measured_m)
        passed_m = measured_m - self.measured_m[arc]
        tangents = _turned(starts[arc], ends[arc], passed_m / lengths_m[arc])
        before_m = np.cumsum(chords_m, axis=0) - chords_m
        return before_m[arc] + _chords_m(starts[arc], tangents, passed_m)

    @cached_property
    def _tangents(self) -> FloatArray:
        inclination, azimuth = np.radians([self.inclinations_deg, self.azimuths_deg])
        level = np.sin(inclination)
        return np.c_[level * np.sin(azimuth), level * np.cos(azimuth), np.cos(inclination)]


def _doglegs(starts: FloatArray, ends: FloatArray) -> FloatArray:
    """Return the angles between unit vectors, kept off zero so that they can divide."""
    return np.arccos(np.sum(starts * ends, axis=1).clip(-1, 1)).clip(1e-9)


def _chords_m(starts: FloatArray, ends: FloatArray, lengths_m: FloatArray) -> FloatArray:
    """Return the chords of arcs of length L that turn by β: (t₁ + t₂) (L / β) tan(β / 2)."""
    doglegs = _doglegs(starts, ends)
    return (starts + ends) * (lengths_m / doglegs * np.tan(doglegs / 2))[:, None]


def _turned(starts: FloatArray, ends: FloatArray, shares: FloatArray) -> FloatArray:
    """Return the tangents a share f along arcs: (t₁ sin (1 − f)β + t₂ sin fβ) / sin β."""
    doglegs = _doglegs(starts, ends)
    first, second = np.sin([(1 - shares) * doglegs, shares * doglegs]) / np.sin(doglegs)
    return first[:, None] * starts + second[:, None] * ends
