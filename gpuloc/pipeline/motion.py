"""Measuring the directions in which an event's P and S move a project's sensors."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.line import SLENDER, Line
from gpuloc.core.records import Segment
from gpuloc.core.station import Station, StationPhase, positions
from gpuloc.core.time import to_ns
from gpuloc.core.times import TravelTimes
from gpuloc.picks.directions import Directions
from gpuloc.picks.polarisation import Triad, polarisations
from gpuloc.project.ground import ground_of
from gpuloc.project.inputs import Project
from gpuloc.signal.components import sensors
from gpuloc.signal.filters import Band
from gpuloc.source.radiation import sensor_axis
from gpuloc.traveltime.models import Profile, VelocityModel
from gpuloc.traveltime.ray_ends import RayEnds

_NOMINAL_AXES = np.array([[0.0, 0, -1], [1, 0, 0], [0, 1, 0]])
"""Up, north and east, in north, east and down."""
_NEIGHBOURS = 16
_MOST_SENSORS = 36
"""With more, the errors that they share would outweigh their own."""


class Motion(NamedTuple):
    """An event's clear arrivals."""

    directions: Directions
    ends: RayEnds
    triad: IntArray
    """The number of each one's sensor."""

    def log_likelihood(self, points_m: FloatArray) -> FloatArray:
        """Return the log odds of the motion for sources at some points (n, 3)."""
        return self.directions.log_likelihood(self.ends.p_motion(points_m))


@dataclass(frozen=True, eq=False)
class MotionMeter:
    """Three-component sensors, and what predicts the waves that reach them."""

    triads: tuple[Triad, ...]
    times: TravelTimes
    """P and then S at each of them."""
    model: VelocityModel
    band_hz: Band

    @classmethod
    def of(cls, project: Project, triads: Sequence[Triad], band_hz: Band) -> "MotionMeter":
        columns = {each: column for column, each in enumerate(project.times.station_phases)}
        triad_columns = [
            columns[StationPhase(triad.station, wave)] for triad in triads for wave in "PS"
        ]
        # At the surface only azimuths count, and those are the same in any rock.
        is_buried = any(triad.is_buried for triad in triads)
        model = project.model if is_buried else Profile.uniform(6000, 3500)
        return cls(tuple(triads), project.times.select(triad_columns), model, band_hz)

    @classmethod
    def for_location(cls, project: Project, band_hz: Band | None) -> "MotionMeter | None":
        """Return the meter of the sensors that are oriented or buried, if there are any."""
        useful = [triad for triad in triads(project) if triad.is_oriented or triad.is_buried]
        return cls.of(project, useful, band_hz) if useful and band_hz else None

    def evidence(
        self,
        xyz_m: FloatArray,
        covariance_m2: FloatArray,
        origin_ns: int,
        segments: Sequence[Segment],
    ) -> Callable[[FloatArray], FloatArray] | None:
        """Return the log-likelihood of positions by a detection's motion, if it can add anything.

        Surface stations are asked only about an event that times would leave ambiguous.
        """
        if min(self.times.grid.shape[:2]) == 1:  # The user has chosen the azimuth.
            return None
        distances_m = np.linalg.norm(self._sites_m - xyz_m, axis=1)
        far_m = CONSTANTS.ambiguous_error * np.median(distances_m)
        is_open = np.trace(covariance_m2[:2, :2]) > far_m**2
        if not (is_open or any(triad.is_buried for triad in self.triads)):
            return None
        order = np.argsort(distances_m, kind="stable").tolist()
        nearest = [number for number in order if self.triads[number].is_oriented][:_MOST_SENSORS]
        if (motion := self.measure(xyz_m, origin_ns, segments, nearest)) is None:
            return None
        errors_deg = [self.triads[number].station.orientation_error_deg for number in motion.triad]
        return motion._replace(directions=motion.directions.widened(errors_deg)).log_likelihood

    @cached_property
    def _sites_m(self) -> FloatArray:
        return positions([triad.station for triad in self.triads])

    def onsets_ns(self, xyz_m: FloatArray, origin_ns: int) -> IntArray:
        """Return the predicted arrivals of P and S: shape (triads, 2)."""
        travel_ns = [to_ns(time_s) for time_s in self.times.at(xyz_m[None])[0]]
        return origin_ns + np.reshape(travel_ns, (-1, 2))

    def measure(
        self,
        xyz_m: FloatArray,
        origin_ns: int,
        segments: Sequence[Segment],
        numbers: Iterable[int],
    ) -> Motion | None:
        """Return the motion at some of the sensors, if any is clear."""
        onsets_ns, found = self.onsets_ns(xyz_m, origin_ns), {}
        records = defaultdict(list)
        for segment in segments:
            records[segment.channel].append(segment)
        for number in numbers:
            triad = self.triads[number]
            onsets = sorted(onsets_ns[number].tolist())
            own = [segment for channel in triad.channels for segment in records[channel]]
            waves = polarisations(triad, own, onsets, self.band_hz)
            for is_s, wave in enumerate(waves[: 2 if triad.is_buried else 1]):
                if wave:
                    found[2 * number + is_s] = wave
        if not found:
            return None
        heard, phases = np.divmod(list(found), 2)
        axes, variances_rad2 = map(np.array, zip(*found.values(), strict=True))
        is_buried = np.array([self.triads[number].is_buried for number in heard])
        directions = Directions(axes, variances_rad2, phases == 1, is_buried)
        ends = RayEnds(self.times.select(list(found)), self.model, xyz_m)
        return Motion(directions, ends, heard)


def triads(project: Project) -> list[Triad]:
    """Return a three-component sensor of each station that has one."""
    complete = []
    for station, is_buried in zip(project.matched, _are_buried(project).tolist(), strict=True):
        if len(project.matched[station]) < 3:
            continue
        own = sensors(project.matched[station], station.orientations)
        if channels := next((each.channels for each in own if len(each.channels) == 3), None):
            listed = [sensor_axis(station, channel) for channel in channels]
            axes = np.array([axis for axis in listed if axis is not None])
            is_oriented = len(axes) == 3 and abs(np.linalg.det(axes)) > 0.5
            axes = (axes if is_oriented else _NOMINAL_AXES) @ compass(project, station)
            complete.append(Triad(station, tuple(channels), axes, is_oriented, is_buried))
    return complete


def compass(project: Project, station: Station) -> FloatArray:
    """Return north, east and down at a station, as rows in x, y and depth."""
    x, y = project.projection.north(station.place)
    return np.array([[x, y, 0], [y, -x, 0], [0, 0, 1]])


def _are_buried(project: Project) -> BoolArray:
    """Tell which stations are in wells or mines. The others may be at the surface.

    Those are on a line that lies within the grid and does not mark the ground, or have a neighbour
    steeply overhead, or their nearest one steeply below.
    """
    sites_m = positions(list(project.matched))
    is_buried = np.zeros(len(sites_m), bool)
    is_under_top = sites_m[:, 2].min() > project.grid.low_m[2] + project.grid.spacing_m[2]
    if is_under_top and Line.through(sites_m, SLENDER) and ground_of(project) is None:
        return np.ones(len(sites_m), bool)
    if project.is_downhole:
        from scipy.spatial import KDTree

        count = min(_NEIGHBOURS, len(sites_m))
        offsets_m = sites_m[KDTree(sites_m).query(sites_m, count)[1]] - sites_m[:, None]
        is_steep = np.abs(offsets_m[..., 2]) > np.linalg.norm(offsets_m[..., :2], axis=2)
        is_buried |= is_steep[:, 1] | (is_steep & (offsets_m[..., 2] < 0)).any(axis=1)
    return is_buried
