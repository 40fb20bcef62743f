"""Which channels and phases of a project can be stacked coherently."""

import math
from collections import Counter

import numpy as np

from gpuloc.coherent.array import Array
from gpuloc.coherent.constants import COHERENT
from gpuloc.coherent.wavelet import Wavelet
from gpuloc.core.cable import is_cable
from gpuloc.core.records import ChannelId
from gpuloc.core.station import Station, StationPhase
from gpuloc.pipeline.magnitudes import channel_axes, receiver_velocities_m_s
from gpuloc.pipeline.plan import ImagingPlan
from gpuloc.project.inputs import Project
from gpuloc.signal.channels import matching
from gpuloc.source.radiation import RayPaths, sensor_axis
from gpuloc.source.tensor import BASIS


def obstacle(plan: ImagingPlan) -> str | None:
    """Return why a project's waveforms cannot be stacked coherently, if they cannot."""
    if plan.cf.band_hz is None:
        return 'function = "as-is" says that they are not ground motion'
    if is_cable(list(plan.channels)):
        return "a fibre measures strain, and the radiation patterns are those of motion"
    oriented = {station.name for station in plan.channels if _oriented(plan, station)}
    if len(oriented) < COHERENT.fewest_stations:
        return (
            f"that needs {COHERENT.fewest_stations} stations with a channel of known orientation, "
            f"and there are {len(oriented)}"
        )
    return None


def uncalibrated_array(project: Project, plan: ImagingPlan) -> Array:
    """Return P and S on every oriented channel, or on those that [signal] channels gives them."""
    band_hz, patterns = plan.cf.band_hz, project.config.signal.patterns
    assert band_hz
    rows = [
        (StationPhase(station, phase), channel)
        for phase in "PS"
        for station in plan.channels
        for channel in _oriented(plan, station)
        if not patterns or matching([channel], patterns.get(phase, ()))
    ]
    columns = {each: column for column, each in enumerate(project.times.station_phases)}
    others = [StationPhase(each.station, "S" if each.phase == "P" else "P") for each, _ in rows]
    at_stations = receiver_velocities_m_s(project).reshape(-1, 2)
    velocities_m_s = dict(zip(project.matched, at_stations, strict=True))
    axes, grid = channel_axes(project), project.grid
    middle = project.projection.place((grid.low_m + grid.high_m) / 2)
    paths = RayPaths(
        project.times.select([columns[each] for each, _ in rows]),
        np.array([[axes[channel]] for _, channel in rows]),
        np.array([velocities_m_s[each.station]["PS".index(each.phase)] for each, _ in rows]),
        north_deg=math.degrees(math.atan2(*project.projection.north(middle))),
        anisotropic=project.anisotropic_model,
    )
    return Array(
        paths=paths,
        row_channels=tuple(channel for _, channel in rows),
        other_wave=project.times.select([columns[each] for each in others]),
        basis=BASIS[:5] if project.config.mechanism.tensor == "deviatoric" else BASIS,
        band_hz=band_hz,
        wavelets={each.phase: Wavelet.of_impulse(band_hz) for each, _ in rows[:1] + rows[-1:]},
        statics_s=np.zeros(len(rows)),
        gains=np.ones(len(rows)),
    )


def usual_rate_hz(project: Project, array: Array) -> float:
    rates = Counter(project.coverage[channel].rate_hz for channel in array.channels)
    return rates.most_common(1)[0][0]


def _oriented(plan: ImagingPlan, station: Station) -> list[ChannelId]:
    return [c for c in plan.channels[station] if sensor_axis(station, c) is not None]
