"""The directions in which first arrivals reach their stations, and in which the ground moves."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray
from gpuloc.core.station import positions
from gpuloc.core.times import TravelTimes
from gpuloc.traveltime.anisotropy import Rock
from gpuloc.traveltime.models import Profile, VelocityModel


@dataclass(frozen=True, eq=False)
class RayEnds:
    """Rays to some station-phases from sources near a point. Vectors are in x, y and depth.

    A ray keeps its azimuth and its horizontal slowness, which is exact in a 1-D model.
    """

    times: TravelTimes
    model: VelocityModel
    near_m: FloatArray
    """Where rays are traced, to tell head waves and turning rays from direct ones."""

    def p_motion(self, points_m: FloatArray) -> FloatArray:
        """Return the unit vectors (points, station-phases, 3) along which P moves at its station.

        For S, they are the vectors to which its motion is at right angles.
        """
        return self._station_rock.p_motion(self.arriving_s_m(points_m))

    def motion_angles(self, points_m: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the angles of P's motion from straight down, at the sources and the stations."""
        sent = rock_at(self.model, points_m[:, None]).p_motion(-self.times.gradient(points_m))
        at_sources, at_stations = (
            np.arccos(motion[..., 2].clip(-1, 1)) for motion in (sent, self.p_motion(points_m))
        )
        return at_sources, at_stations

    def arriving_s_m(self, points_m: FloatArray) -> FloatArray:
        """Return the slowness vectors at the stations: shape (points, station-phases, 3)."""
        slowness = -self.times.gradient(points_m)
        source_rock = rock_at(self.model, points_m[:, None])
        for wave, own in self._waves:
            east, north, q = np.moveaxis(slowness[:, own], 2, 0)
            p = np.sqrt(east**2 + north**2)
            # A table's gradient has the right direction, but a length that is slightly out.
            scale = 1 / np.sqrt(source_rock.surface(wave).eigenvalue(p, q).clip(1e-30))
            station_rock = Rock(*(values[own] for values in self._station_rock))
            arriving_q = station_rock.surface(wave).crossing(scale * p)[0]
            down = np.copysign(arriving_q, np.where(self._turns[own], -q, q))
            slowness[:, own] = np.stack([scale * east, scale * north, down], axis=2)
        return slowness

    @cached_property
    def _waves(self) -> list[tuple[str, BoolArray]]:
        """P and S, each with its station-phases."""
        letters = np.array([each.phase[0] for each in self.times.station_phases])
        return [(wave, letters == wave) for wave in "PS"]

    @cached_property
    def _stations_m(self) -> FloatArray:
        return positions([each.station for each in self.times.station_phases])

    @cached_property
    def _station_rock(self) -> Rock:
        return rock_at(self.model, self._stations_m)

    @cached_property
    def _turns(self) -> BoolArray:
        """Whether each ray sets out downwards and arrives upwards, or the reverse."""
        leaving = -self.times.gradient(self.near_m[None])[0, :, 2]
        arriving = self._stations_m[:, 2] - self.near_m[2]
        if isinstance(self.model, Profile) and not self.model.is_uniform:
            for wave, own in self._waves:
                sources_m = np.broadcast_to(self.near_m, (own.sum(), 3))
                rays = self.model.slabs(wave).trace(sources_m, self._stations_m[own])
                arriving[own] = rays.arriving_s_m[:, 2]
        return leaving * arriving < 0


def rock_at(model: VelocityModel, points_m: FloatArray) -> Rock:
    """Return the rock of any model at some points (..., 3)."""
    if isinstance(model, Profile):
        return model.rock(points_m[..., 2])
    vp_m_s, vs_m_s = (model.velocity(points_m, wave) for wave in "PS")
    return Rock(vp_m_s, vs_m_s, *np.zeros((3, *vp_m_s.shape)))
