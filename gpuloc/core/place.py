"""Positions on the globe and in the flat frame that all methods work in."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpuloc.core.arrays import FloatArray


@dataclass(frozen=True, kw_only=True)
class Place:
    """A point, with depth positive down from sea level.

    A file gives latitude and longitude, or x and y; `Projection.complete` adds the other pair.
    What is not known is NaN, as latitude and longitude stay in a local project.
    """

    depth_m: float
    latitude: float = math.nan
    longitude: float = math.nan
    x_m: float = math.nan
    y_m: float = math.nan

    @property
    def is_geographic(self) -> bool:
        return not math.isnan(self.latitude)

    @property
    def xyz(self) -> FloatArray:
        """Return x (east), y (north) and depth in metres."""
        return np.array([self.x_m, self.y_m, self.depth_m])


@lru_cache(maxsize=8)
def _proj(definition: str) -> Any:
    import pyproj

    return pyproj.Proj(definition)


@dataclass(frozen=True)
class Projection:
    """The map between the globe and the frame. With no definition, the project is local.

    ``definition`` is a PROJ string in metres. The frame's y axis points ``rotation_deg``
    clockwise from the projection's north.
    """

    _hashed_as = "Projection"
    definition: str = ""
    rotation_deg: float = 0.0

    @classmethod
    def centred(cls, latitude: float, longitude: float) -> "Projection":
        """Return a transverse Mercator projection with its origin at a point."""
        longitude = (longitude + 180) % 360 - 180
        return cls(f"+proj=tmerc +lat_0={latitude:.6f} +lon_0={longitude:.6f} +ellps=WGS84")

    @classmethod
    def around(cls, places: Iterable[Place]) -> "Projection":
        """Return a projection centred on some places, also across 180°; local if they are."""
        angles = np.array([(p.latitude, p.longitude) for p in places if p.is_geographic])
        if not angles.size:
            return cls()
        longitude = np.angle(np.exp(1j * np.radians(angles[:, 1])).mean(), deg=True)
        return cls.centred(float(angles[:, 0].mean()), float(longitude))

    @property
    def is_geographic(self) -> bool:
        return bool(self.definition)

    def to_xy(self, latitude: ArrayLike, longitude: ArrayLike) -> tuple[FloatArray, FloatArray]:
        """Return x and y in metres."""
        east, north = _proj(self.definition)(longitude, latitude)
        return _rotate(east, north, self.rotation_deg)

    def to_geographic(self, x_m: ArrayLike, y_m: ArrayLike) -> tuple[FloatArray, FloatArray]:
        """Return latitude and longitude in degrees."""
        east, north = _rotate(x_m, y_m, -self.rotation_deg)
        longitude, latitude = _proj(self.definition)(east, north, inverse=True)
        return np.asarray(latitude), np.asarray(longitude)

    def north(self, place: Place) -> tuple[float, float]:
        """Return the unit vector, in x and y, of true north at a place."""
        if not (self.is_geographic and place.is_geographic):
            return 0.0, 1.0
        latitude = min(place.latitude, 89.99)
        x_m, y_m = np.diff(self.to_xy([latitude, latitude + 1e-3], [place.longitude] * 2))[:, 0]
        return x_m / np.hypot(x_m, y_m), y_m / np.hypot(x_m, y_m)

    def place(self, xyz: ArrayLike) -> Place:
        """Return the place at x, y and depth in the frame."""
        x_m, y_m, depth_m = np.asarray(xyz, dtype=float).tolist()
        return self.complete(Place(x_m=x_m, y_m=y_m, depth_m=depth_m))

    def complete(self, place: Place) -> Place:
        """Return a place with both pairs of coordinates, as far as the project has them."""
        if not self.is_geographic:
            return place
        if place.is_geographic:
            x_m, y_m = self.to_xy(place.latitude, place.longitude)
            return replace(place, x_m=float(x_m), y_m=float(y_m))
        latitude, longitude = self.to_geographic(place.x_m, place.y_m)
        return replace(place, latitude=float(latitude), longitude=float(longitude))


def _rotate(x: ArrayLike, y: ArrayLike, angle_deg: float) -> tuple[FloatArray, FloatArray]:
    cos, sin = math.cos(math.radians(angle_deg)), math.sin(math.radians(angle_deg))
    x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    return cos * x - sin * y, sin * x + cos * y
