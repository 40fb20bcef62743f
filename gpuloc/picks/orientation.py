"""How each sensor is turned, from the motion of shots and of the events round them.

A sensor is rolled about its own vertical until its motion fits the rays. It is tilted too, or has
a channel reversed, only where rolling is clearly not enough. Shots give the absolute directions.
Other events then sharpen the differences between sensors; beside one well, each of those has an
azimuth of its own to be fitted.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray
from gpuloc.core.line import Line, rotations
from gpuloc.picks.directions import Directions

_ANGLES_RAD = np.radians(np.arange(0, 360, 0.5))
_TILTS_TRIED = 2000
_TILT_LOG_ODDS = 12.0
"""What a tilt must gain over the best roll."""
_LEAST_TILT_DEG = 10.0
"""A smaller tilt is more likely an error of the model's angles of incidence."""
_ROUNDS = 2


class Turns(NamedTuple):
    """For each sensor, what takes its nominal axes to its true ones."""

    matrices: FloatArray
    """Shape (sensors, 3, 3)."""
    errors_deg: FloatArray
    """The standard error of the roll. NaN for a sensor with no clear motion."""


@dataclass(frozen=True, eq=False)
class Orienter:
    """Arrivals of many events, with their motion in the sensors' nominal axes."""

    directions: Directions
    rays: FloatArray
    """As `Directions.log_likelihood` takes them for one source: shape (arrivals, 3)."""
    event: IntArray
    sensor: IntArray
    verticals: FloatArray
    """The nominal axis of each sensor's vertical channel: shape (sensors, 3)."""
    line: Line | None
    """That of the sensors, if travel times leave the azimuth round it open."""

    def fit(self, is_shot: BoolArray) -> Turns:
        """Return the sensors' turns, given which events are at known positions."""
        of_shots = is_shot[self.event]
        turns = self._turns(self.rays, of_shots)
        for _ in range(_ROUNDS):
            rays, used = self.rays.copy(), of_shots.copy()
            for event in np.unique(self.event[~of_shots]):
                own = self.event == event
                swings, logs = self._swings(event, turns)
                # An event that is misplaced, as at its mirror image by two wells, is left out.
                rays[own], used[own] = self.rays[own] @ swings[logs.argmax()].T, logs.max() > 0
            turns = self._turns(rays, used)
        if not self.line:
            return turns
        # Only shots can tell a turn of all sensors together about their line.
        by_shot = [self._swings(shot, turns)[1] for shot in np.unique(self.event[of_shots])]
        best, common_deg = _likeliest(np.sum(by_shot, axis=0))
        back = self.line.rotations(-_ANGLES_RAD[[best]])
        return Turns(back @ turns.matrices, np.hypot(turns.errors_deg, common_deg))

    def swing(self, event: int, turns: Turns) -> FloatArray:
        """Return the rotation about the line that best fits an event's rays to its motion."""
        swings, logs = self._swings(event, turns)
        return swings[logs.argmax()]

    def _swings(self, event: int, turns: Turns) -> tuple[FloatArray, FloatArray]:
        """Return the rotations that travel times leave open for an event, and their log odds."""
        own = (self.event == event) & np.isfinite(turns.errors_deg[self.sensor])
        directions, sensors = self.directions[own], self.sensor[own]
        axes = np.einsum("akl,al->ak", turns.matrices[sensors], directions.axes)
        turned = replace(directions, axes=axes).widened(turns.errors_deg[sensors])
        swings = self.line.rotations(_ANGLES_RAD) if self.line else np.eye(3)[None]
        return swings, turned.log_likelihood(self.rays[own] @ swings.swapaxes(1, 2))

    def _turns(self, rays: FloatArray, used: BoolArray) -> Turns:
        count = len(self.verticals)
        turns = Turns(np.tile(np.eye(3), (count, 1, 1)), np.full(count, np.nan))
        for sensor in np.unique(self.sensor[used]):
            own = used & (self.sensor == sensor)
            found = _turn(self.directions[own], rays[own], self.verticals[sensor])
            turns.matrices[sensor], turns.errors_deg[sensor] = found
        return turns


def _turn(
    directions: Directions, rays: FloatArray, vertical: FloatArray
) -> tuple[FloatArray, float]:
    """Return one sensor's likeliest turn, and the error of its roll in degrees."""
    turns = rotations(vertical, _ANGLES_RAD)
    logs = directions.log_likelihood(rays @ turns)
    if directions.is_buried.all():
        tilt, log = _free_turn(directions, rays)
        is_upright = vertical @ tilt @ vertical > np.cos(np.radians(_LEAST_TILT_DEG))
        if log > logs.max() + _TILT_LOG_ODDS and not is_upright:
            # Axes have no sign, so to be upside down is to be upright with a channel reversed.
            turns = np.sign(vertical @ tilt @ vertical) * tilt @ turns
            logs = directions.log_likelihood(rays @ turns)
    best, error_deg = _likeliest(logs)
    return turns[best], error_deg


def _likeliest(logs: FloatArray) -> tuple[int, float]:
    """Return the likeliest of `_ANGLES_RAD`, and the rms angle from it in degrees."""
    best = int(logs.argmax())
    apart_rad = (_ANGLES_RAD - _ANGLES_RAD[best] + np.pi) % (2 * np.pi) - np.pi
    variance = np.average(apart_rad**2, weights=np.exp(logs - logs[best]))
    return best, float(np.degrees(np.sqrt(variance + _ANGLES_RAD[1] ** 2 / 12)))


def _free_turn(directions: Directions, rays: FloatArray) -> tuple[FloatArray, float]:
    """Return the likeliest of all rotations, and its log odds."""
    from scipy.spatial.transform import Rotation

    rng = np.random.default_rng(0)
    turns = Rotation.from_quat(rng.standard_normal((_TILTS_TRIED, 4))).as_matrix()
    for reach_deg in (10, 4, 1.5, 0.5):
        best = turns[directions.log_likelihood(rays @ turns).argmax()]
        steps = np.radians(reach_deg) * np.r_[np.zeros((1, 3)), rng.standard_normal((100, 3))]
        turns = Rotation.from_rotvec(steps).as_matrix() @ best
    logs = directions.log_likelihood(rays @ turns)
    return turns[logs.argmax()], float(logs.max())
