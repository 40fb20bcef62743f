"""Far-field radiation of each elementary tensor at each sensor (Aki and Richards, 2002, ch. 4)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from gpuloc.core.arrays import BoolArray, FloatArray
from gpuloc.core.records import ChannelId
from gpuloc.core.station import Station
from gpuloc.core.times import TravelTimes
from gpuloc.traveltime.models import Profile
from gpuloc.traveltime.ray_ends import RayEnds

_BY_LETTER = {"Z": (0.0, -90.0), "U": (0.0, -90.0), "N": (0.0, 0.0), "E": (90.0, 0.0)}


def sensor_axis(station: Station, channel: ChannelId) -> FloatArray | None:
    """Return the way a channel points, in north, east and down; None if nothing tells."""
    angles = station.orientations.get(channel.code) or _BY_LETTER.get(channel.component)
    if angles is None:
        return None
    azimuth, dip = np.radians(angles)
    return np.array([np.cos(dip) * np.cos(azimuth), np.cos(dip) * np.sin(azimuth), np.sin(dip)])


@dataclass(frozen=True, eq=False)
class RayPaths:
    """Rays from any point of the grid to the sensors that recorded an event."""

    times: TravelTimes
    axes: FloatArray
    """Of each ray's channels, in north, east and down; zero for none: shape (rays, 3, 3)."""
    receiver_velocities_m_s: FloatArray
    """NaN where the model is not known, which makes the ray straight."""
    north_deg: float
    """The direction of north, clockwise from the grid's y axis."""
    anisotropic: Profile | None = None
    """The model, if it is VTI. P then moves at an angle to ``g``, and S is SH alone."""

    @cached_property
    def is_s(self) -> BoolArray:
        return np.array([each.phase == "S" for each in self.times.station_phases])

    @cached_property
    def _depths_m(self) -> FloatArray:
        return np.array([each.station.place.depth_m for each in self.times.station_phases])

    def select(self, rays: list[int]) -> "RayPaths":
        """Return some of the rays."""
        return replace(
            self,
            times=self.times.select(rays),
            axes=self.axes[rays],
            receiver_velocities_m_s=self.receiver_velocities_m_s[rays],
        )

    def patterns(self, points_m: FloatArray, basis: FloatArray) -> FloatArray:
        """Return the amplitude (points, rays, channels, tensors), without spreading.

        With ``g`` the ray's direction at the source, a tensor ``M`` sends ``p·M·g`` along each
        polarisation ``p``: ``g`` itself for P, and the SH and SV directions for S. They turn with
        the ray, whose horizontal slowness is kept. The result has the precision of ``basis``.
        """
        slowness = -self.times.gradient(points_m)
        horizontal = np.hypot(slowness[..., 0], slowness[..., 1])
        azimuth = np.arctan2(slowness[..., 0], slowness[..., 1]) - np.radians(self.north_deg)
        leaving = np.arctan2(horizontal, slowness[..., 2])
        arriving = np.arcsin(np.minimum(horizontal * self.receiver_velocities_m_s, 1))
        rising = (self._depths_m <= points_m[:, 2:]) | (slowness[..., 2] < 0)
        arriving = np.where(rising, np.pi - arriving, arriving)
        arriving = np.where(np.isnan(arriving), leaving, arriving)

        sent = _triad(azimuth, leaving, basis.dtype)
        normal, s_waves = sent[0], [0, 1, 1]
        if self.anisotropic:
            ends = RayEnds(self.times, self.anisotropic, points_m.mean(axis=0))
            moving, arriving = ends.motion_angles(points_m)
            sent, s_waves = _triad(azimuth, moving, basis.dtype), [0, 0, 1]

        carried = np.where(self.is_s[:, None], s_waves, [1, 0, 0]).T > 0
        received = _triad(azimuth, arriving, basis.dtype) * carried[:, None, None]
        sensed = np.einsum("rci,winr->wcnr", self.axes.astype(basis.dtype), received)
        polarisation = np.einsum("wcnr,winr->icnr", sensed, sent)
        couples = polarisation[:, None] * normal[:, None]
        return np.tensordot(basis, couples, 2).transpose(2, 3, 1, 0)


def _triad(azimuth: FloatArray, from_down: FloatArray, dtype: DTypeLike) -> FloatArray:
    """Return the P, SV and SH directions of rays: shape (3, 3, ...), so that loops are long."""
    azimuth, from_down = azimuth.astype(dtype), from_down.astype(dtype)
    north, east = np.cos(azimuth), np.sin(azimuth)
    sin, cos = np.sin(from_down), np.cos(from_down)
    rows = sin * north, sin * east, cos, cos * north, cos * east, -sin, -east, north, 0 * sin
    return np.array(rows).reshape(3, 3, *azimuth.shape)
