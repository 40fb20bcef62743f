"""Orienting a project's sensors by the waveforms of shots and other located events."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray
from gpuloc.core.errors import InputError
from gpuloc.core.line import SLENDER, Line
from gpuloc.core.station import positions
from gpuloc.core.time import to_ns
from gpuloc.core.units import few
from gpuloc.formats.stations.orientations import ChannelOrientation
from gpuloc.picks.directions import Directions
from gpuloc.picks.orientation import Orienter, Turns
from gpuloc.picks.polarisation import Triad
from gpuloc.pipeline.motion import Motion, MotionMeter, compass, triads
from gpuloc.pipeline.parameters import choose_band
from gpuloc.project.inputs import Project

logger = logging.getLogger(__name__)

_MOST_OTHERS = 40
"""Events beside the shots. With more, the shots' own error would still remain."""
_MARGIN_PERIODS = 12
"""Of the band's lower corner: what is read before and after the arrivals."""
_DOUBTFUL_DEG = 15.0


@dataclass(frozen=True, eq=False)
class ShotOrientation:
    """The motion of some events, shots first, at a project's three-component sensors."""

    project: Project
    triads: Sequence[Triad]
    orienter: Orienter
    is_shot: BoolArray

    @classmethod
    def measure(
        cls, project: Project, points_m: FloatArray, origins_ns: Sequence[int], n_shots: int
    ) -> "ShotOrientation | None":
        """Return None, and say why, if the project has waveforms that cannot orient anything."""
        if project.waveforms.source is None:
            return None
        try:
            if not (sensors := triads(project)):
                raise InputError("no station has three components.")
            meter = MotionMeter.of(project, sensors, choose_band(project))
        except InputError as error:
            logger.warning("no sensor is oriented: %s", error)
            return None
        count = min(len(points_m), n_shots + _MOST_OTHERS)
        measured = (_motion(project, meter, points_m[row], origins_ns[row]) for row in range(count))
        motions = {row: motion for row, motion in enumerate(measured) if motion}
        if min(motions, default=n_shots) >= n_shots:
            logger.warning("no sensor is oriented: the waveforms show no clear motion of a shot.")
            return None
        orienter = Orienter(
            Directions.joined([motion.directions for motion in motions.values()]),
            np.vstack([own.ends.p_motion(points_m[None, row])[0] for row, own in motions.items()]),
            np.repeat(list(motions), [len(motion.triad) for motion in motions.values()]),
            np.concatenate([motion.triad for motion in motions.values()]),
            np.array([triad.axes[0] for triad in sensors]),
            Line.through(positions(list(project.matched)), SLENDER),
        )
        return cls(project, sensors, orienter, np.arange(count) < n_shots)

    @cached_property
    def turns(self) -> Turns:
        return self.orienter.fit(self.is_shot)

    def channels(self) -> list[ChannelOrientation]:
        """Return the way each channel points, and name the sensors that stay in doubt."""
        rows, doubtful = [], []
        for triad, matrix, error_deg in zip(self.triads, *self.turns, strict=True):
            if not error_deg <= _DOUBTFUL_DEG:
                doubtful.append(triad.station.name)
            if np.isnan(error_deg):
                continue
            north, east, down = compass(self.project, triad.station) @ matrix @ triad.axes.T
            dips_deg = np.degrees(np.arctan2(down, np.hypot(north, east)))
            azimuths_deg = np.degrees(np.arctan2(east.round(9) + 0.0, north.round(9) + 0.0)) % 360
            rows += [
                ChannelOrientation(triad.station.name, channel.code, azimuth, dip, float(error_deg))
                for channel, azimuth, dip in zip(
                    triad.channels, azimuths_deg, dips_deg, strict=True
                )
            ]
        if doubtful:
            logger.warning("%s: too little clear motion to orient by.", few(doubtful))
        return rows

    def left_out(self, shot: int, point_m: FloatArray) -> FloatArray | None:
        """Return a shot's position by travel times, turned to the azimuth that its motion gives.

        The sensors are oriented without it. If that cannot be done, there is no azimuth.
        """
        orienter, others = self.orienter, self.is_shot & (np.arange(len(self.is_shot)) != shot)
        if orienter.line is None or shot not in orienter.event or not others[orienter.event].any():
            return None
        swing = orienter.swing(shot, orienter.fit(others))
        return orienter.line.middle_m + swing @ (point_m - orienter.line.middle_m)


def _motion(
    project: Project, meter: MotionMeter, xyz_m: FloatArray, origin_ns: int
) -> Motion | None:
    onsets_ns = meter.onsets_ns(xyz_m, origin_ns)
    margin_ns = to_ns(_MARGIN_PERIODS / meter.band_hz[0])
    span_ns = onsets_ns.min() - margin_ns, onsets_ns.max() + margin_ns
    channels = [channel for triad in meter.triads for channel in triad.channels]
    segments = project.archive.read(*span_ns, channels)
    return meter.measure(xyz_m, origin_ns, segments, range(len(meter.triads)))
