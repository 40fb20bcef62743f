"""What a run of `reverse` will do, derived from the project where the config is silent."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Literal

import numpy as np

from gpuloc.config.signal import SignalConfig
from gpuloc.core.arrays import FloatArray
from gpuloc.core.errors import InputError
from gpuloc.core.records import ChannelId
from gpuloc.core.station import Station, StationPhase, positions
from gpuloc.core.time import Clock
from gpuloc.pipeline.parameters import choose_band
from gpuloc.pipeline.reverse.recorder import FEWEST_SENSORS, Recorder
from gpuloc.project.inputs import Project
from gpuloc.signal.channels import phase_channels
from gpuloc.signal.features import CfSettings
from gpuloc.signal.filters import HIGHEST_CORNER, Band, passes
from gpuloc.signal.functions import FUNCTIONS
from gpuloc.traveltime.lattice import cell_size
from gpuloc.waves import limits
from gpuloc.waves.beams import Beams
from gpuloc.waves.scene import BAND_KEY, Scene, propagation_axes
from gpuloc.waves.wavefield import FEWEST_CELLS, Wavefield

MethodName = Literal["wavefield", "beams"]

_USUAL_WINDOW_S = 1.5
"""Catalogues often give times to the second."""
_MANY_STATIONS = 30
"""With fewer, envelopes fix a source only if P and S of all the stations are taken together."""
_USUAL_CLUSTER = 6
_OFF_PLANE = 0.1
"""In 2-D, how far a sensor may be from the plane, as a share of the grid's diagonal."""

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Choices:
    recorder: Recorder
    method: Wavefield | Beams
    dropped: dict[str, str]
    """By the name of a channel or station, why it is left out."""

    def summary(self) -> dict[str, Any]:
        """Return what run.json keeps."""
        method, recorder = self.method, self.recorder
        common = {
            "signal": "envelope" if recorder.cf else "waveform",
            "phases": method.scene.phases,
            "band_hz": recorder.band_hz,
            "window_s": recorder.window_s,
            "cluster_size": method.cluster_size,
            "dimensions": len(method.scene.axes),
        }
        if isinstance(method, Beams):
            return common
        return common | {
            "condition": method.condition,
            "cell_m": method.mesh.spacing_m[0],
            "step_s": min(map(method.step_of, method.scene.phases)),
        }


def choose(
    project: Project, name: MethodName, window_s: float | None, memory_bytes: int | None
) -> Choices:
    """Return how a project's events will be imaged, or refuse a run that cannot work."""
    config, signal = project.config.reverse, project.config.signal
    for key in ("reference", "corrections"):
        if getattr(project.config.model, key):
            logger.warning("[model] %s is not used: waves are sent through the model itself.", key)
    if project.anisotropic_model:
        raise InputError(
            "reverse simulates isotropic rock, and this model is anisotropic.",
            place="[model]",
            remedy="Use scan or locate, or take out epsilon, delta and gamma.",
        )
    stations, dropped = _stations(project)
    sensors_m = positions(stations)
    rate_hz = min(project.archive.channels[c].rate_hz for s in stations for c in project.matched[s])
    records_hz = None if signal.function == "as-is" else _within(choose_band(project), rate_hz)
    is_waveform = records_hz is not None and _sends_waveforms(project, sensors_m, records_hz)
    is_sparse = not is_waveform and len(stations) < _MANY_STATIONS
    usual = "PS" if is_sparse else "P"
    channels = _channels(project, stations, config.phases or list(signal.channels or usual))
    phases = tuple(sorted({each.phase for each in channels}))
    used = {each.station for each in channels}
    unfed = f"it has no channel for {' or '.join(phases)}"
    dropped |= {station.name: unfed for station in stations if station not in used}

    scene = Scene(project.model, phases, project.grid, sensors_m, records_hz or (0, rate_hz / 2))
    if is_waveform:
        scene = replace(scene, band_hz=_within(config.band_hz or scene.band_hz, rate_hz))
    else:
        scene = replace(scene, band_hz=config.band_hz or _envelope_band(scene))
    if project.config.grid.spacing_m is not None:
        _check_grid(scene)
    cf = None if is_waveform else _cf_settings(signal, records_hz, scene.band_hz[1])
    longest_s = _longest_time(scene)
    window_s = window_s or float(np.clip(_USUAL_WINDOW_S, longest_s / 20, 20 * longest_s))
    recorder = Recorder(project.archive, channels, scene.band_hz, cf, window_s, longest_s)

    size = config.cluster_size or (
        len(stations) if is_sparse and name == "beams" else _USUAL_CLUSTER
    )
    method: Wavefield | Beams = Beams(scene, size, config.sources)
    if name == "wavefield":
        condition = config.condition or ("maximum" if cf else "clustered")
        method = Wavefield(scene, condition, size, config.sources, config.cell_m, config.step_s)
    spans_ns = [project.archive.channels[c].spans_ns for own in channels.values() for c in own]
    recorded_s = (max(s[-1][1] for s in spans_ns) - min(s[0][0] for s in spans_ns)) / 1e9
    method.check(min(2 * window_s, recorded_s + longest_s), memory_bytes)
    limits.check_memory(recorder.bytes_needed, memory_bytes, "Give a shorter --window-s.")
    return Choices(recorder, method, dropped)


def _stations(project: Project) -> tuple[list[Station], dict[str, str]]:
    """Return the stations to use, and the reasons for leaving out other stations and channels."""
    grid, dropped = project.grid, dict(project.selection.dropped)
    across = ~np.isin(range(3), propagation_axes(grid))
    allowed_m = _OFF_PLANE * float(np.linalg.norm(grid.high_m - grid.low_m))
    stations = []
    for station in project.matched:
        if (off_m := np.abs(station.place.xyz - grid.low_m)[across].sum()) <= allowed_m:
            stations.append(station)
        else:
            dropped[station.name] = f"it is {off_m:.0f} m from the plane of the 2-D grid"
            logger.warning("%s is left out: %s.", station.name, dropped[station.name])
    if len(stations) < FEWEST_SENSORS:
        raise InputError(
            f"time reversal needs {FEWEST_SENSORS} stations, and {len(stations)} can be used.",
            remedy="Check the station list and, in 2-D, the plane of [grid].",
        )
    return stations, dropped


def _channels(
    project: Project, stations: list[Station], phases: Sequence[str]
) -> dict[StationPhase, list[ChannelId]]:
    patterns = project.config.signal.patterns
    channels = {
        StationPhase(station, phase): own
        for station, phase in product(stations, phases)
        if (own := phase_channels(project.matched[station], phase, patterns, station.orientations))
    }
    if not channels:
        raise InputError(
            f"no channel shows {' or '.join(phases)}.",
            remedy="Make [reverse] phases agree with [signal] channels.",
        )
    return channels


def _sends_waveforms(project: Project, sensors_m: FloatArray, band_hz: Band) -> bool:
    """Follow the config, or else tell whether sensors are under a P wavelength apart."""
    from scipy.spatial import KDTree

    if signal := project.config.reverse.signal:
        return signal == "waveform"
    apart_m = np.median(KDTree(sensors_m).query(sensors_m, 2)[0][:, 1])
    return bool(apart_m <= np.median(project.model.velocity(sensors_m, "P")) / np.mean(band_hz))


def _envelope_band(scene: Scene) -> Band:
    """Return a band well under the width of the records', and that the grid can show."""
    top_hz = (scene.band_hz[1] - scene.band_hz[0]) / 8
    slowest_m_s = replace(scene, band_hz=(0, top_hz)).slowest_m_s
    top_hz = limits.rounded_down(min(top_hz, slowest_m_s / cell_size(scene.grid) / FEWEST_CELLS))
    return limits.rounded_down(top_hz / 10), top_hz


def _cf_settings(signal: SignalConfig, records_hz: Band | None, top_hz: float) -> CfSettings:
    short_s = signal.short_s or 0.25 / top_hz
    long_s = signal.long_s or FUNCTIONS[signal.function].long_per_short * short_s
    clock = Clock.from_rate(max(4 / short_s, 8 * top_hz))
    return CfSettings(signal.function, records_hz, clock, short_s, long_s)


def _within(band_hz: Band, rate_hz: float) -> Band:
    if not passes(band_hz, rate_hz):
        raise InputError(
            f"records at {rate_hz:g} Hz hold nothing of a band from {band_hz[0]:g} Hz.",
            remedy="Lower band_hz, or leave those channels out with [signal] exclude.",
        )
    return band_hz[0], min(band_hz[1], HIGHEST_CORNER * rate_hz)


def _check_grid(scene: Scene) -> None:
    """Refuse a grid whose nodes would miss a focus, which is about half a wavelength wide."""
    diagonal_m = np.linspace(scene.grid.low_m, scene.grid.high_m, 33)
    velocity_m_s = float(np.median(scene.model.velocity(diagonal_m, scene.phases[-1])))
    spacing_m = cell_size(scene.grid)
    limits.check_sampling(
        spacing_m, "[grid] spacing_m", velocity_m_s, scene.band_hz[1], 1, BAND_KEY
    )


def _longest_time(scene: Scene) -> float:
    """Return the longest time along a straight line from a corner of the grid to a sensor."""
    corners_m = np.array(list(product(*zip(scene.grid.low_m, scene.grid.high_m, strict=True))))
    paths_m = np.linspace(corners_m[:, None], scene.sensors_m[None], 32)
    slowness = 1 / scene.model.velocity(paths_m.reshape(-1, 3), scene.phases[-1])
    lengths_m = np.linalg.norm(paths_m[-1] - paths_m[0], axis=-1)
    return float((slowness.reshape(paths_m.shape[:-1]).mean(axis=0) * lengths_m).max())
