"""Pg and Sg (Lg). Past the crossover distance they carry the energy, and Pn and Sn come first."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.grid import WHOLE, Box, Grid, thinned
from gpuloc.core.station import StationPhase
from gpuloc.core.times import TravelTimes
from gpuloc.project.inputs import Project
from gpuloc.traveltime.delayed import with_station_delays
from gpuloc.traveltime.depth_levels import plan_tables
from gpuloc.traveltime.eikonal import RangeDepthSolver
from gpuloc.traveltime.joined import JoinedTimes
from gpuloc.traveltime.models import Profile
from gpuloc.traveltime.range_depth import RangeDepthTimes

_MANTLE_M_S = 7600.0
"""The P velocity that defines the Moho."""


def with_crustal_phases(project: Project) -> TravelTimes:
    """Return a project's times, and those through the crust alone where they come clearly later.

    That needs a 1-D model with a mantle. Times fitted to reference events are left as they are.
    """
    times, grid, config = project.times, project.grid, project.config.model
    if not config.file or config.reference or not isinstance(model := project.model, Profile):
        return times
    moho = int(np.argmax(model.velocities_m_s["P"] >= _MANTLE_M_S))
    first = [column for column, each in enumerate(times.station_phases) if each.phase in ("P", "S")]
    corners_m = np.array(list(product(*np.c_[grid.low_m, grid.high_m])))
    sites_m = np.array([times.station_phases[column].station.place.xyz for column in first])
    farthest_m = np.linalg.norm(corners_m[:, None] - sites_m, axis=2).max()
    if not moho or model.depths_m[moho] <= grid.low_m[2] or farthest_m < 3 * model.depths_m[moho]:
        return times

    vp_m_s, vs_m_s, *thomsen = (values[:moho] for values in model.knots)
    crust = Profile.linear(model.depths_m[:moho], vp_m_s, vs_m_s, thomsen)
    direct = tuple(times.station_phases[column] for column in first)
    cache = replace(project.volume.cache, named_file=None)
    tables = cache.open(
        plan_tables(crust, grid, project.projection, direct), RangeDepthSolver(crust, None)
    )
    crustal = with_station_delays(RangeDepthTimes.open(tables, direct))
    box = thinned(grid, 500)
    is_crustal = grid.points(box)[:, 2] < model.depths_m[moho]
    lateness = (
        crustal.nodes(box)[is_crustal] / times.nodes(box)[is_crustal][:, first].clip(1e-9) - 1
    )
    later = np.flatnonzero(lateness.max(axis=0, initial=0) > 2 * project.config.imaging.model_error)
    if not len(later):
        return times
    count = len(times.station_phases)
    names = (StationPhase(direct[column].station, direct[column].phase + "g") for column in later)
    firsts = np.array(first)[later].tolist()
    parts = (
        times,
        _WithinCrust(crustal.select(later.tolist()), times.select(firsts), model.depths_m[moho]),
    )
    return JoinedTimes(parts, np.arange(count + len(later)), (*times.station_phases, *names))


@dataclass(frozen=True, eq=False)
class _WithinCrust:
    """A source below the Moho has no Pg or Sg. Its first arrivals stand in their place."""

    crustal: TravelTimes
    first: TravelTimes
    moho_m: float

    @property
    def grid(self) -> Grid:
        return self.crustal.grid

    @property
    def station_phases(self) -> tuple[StationPhase, ...]:
        return self.crustal.station_phases

    def nodes(self, box: Box = WHOLE) -> Float32Array:
        is_below = self.grid.points(box)[:, 2:] > self.moho_m
        crustal = self.crustal.nodes(box)
        return np.where(is_below, self.first.nodes(box), crustal) if is_below.any() else crustal

    def at(self, points_m: FloatArray) -> FloatArray:
        times_s, is_below = self.crustal.at(points_m), points_m[:, 2] > self.moho_m
        times_s[is_below] = self.first.at(points_m[is_below])
        return times_s

    def gradient(self, points_m: FloatArray) -> FloatArray:
        slopes, is_below = self.crustal.gradient(points_m), points_m[:, 2] > self.moho_m
        slopes[is_below] = self.first.gradient(points_m[is_below])
        return slopes

    def select(self, columns: Sequence[int]) -> "_WithinCrust":
        return _WithinCrust(self.crustal.select(columns), self.first.select(columns), self.moho_m)
