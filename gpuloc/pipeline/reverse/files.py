"""The files of one source: its image as a volume, and the view that its figure is drawn from."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.event import Event
from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.core.time import NS_PER_S
from gpuloc.formats.atomic import safe_name
from gpuloc.formats.volume import write_volume
from gpuloc.pipeline.reverse.recorder import Recording, delay_ns
from gpuloc.pipeline.views import view_name
from gpuloc.plotting.view import EventView, PhaseTrace, Slices
from gpuloc.traveltime.marching import first_arrivals
from gpuloc.traveltime.models import VelocityModel
from gpuloc.waves.scene import Focus, Scene

_CELLS = 40
"""Across the volume in which the figure's travel times are solved."""


def source_files(
    event: Event, focus: Focus, recording: Recording, scene: Scene, projection: Projection
) -> dict[str, bytes]:
    """Return each file by its name in the run's folder."""
    gather = recording.gather
    times_s = {
        p: _travel_times(scene.model, p, focus.xyz, gather.positions_m) for p in scene.phases
    }
    traces = []
    for row, station_phase in enumerate(recording.station_phases):
        start_ns = recording.start_ns + delay_ns(station_phase)
        time_s = times_s[station_phase.phase][row] + delay_ns(station_phase) / NS_PER_S
        traces.append(
            PhaseTrace(station_phase, start_ns, gather.rate_hz, gather.traces[row], time_s)
        )
    view = EventView.of(event, Slices.through(focus.image, scene.grid, focus.xyz, "focus"), traces)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "image.nc")
        write_volume(path, scene.grid, projection, {"focus": focus.image})
        volume = path.read_bytes()
    return {
        f"volumes/{safe_name(event.id)}.nc": volume,
        view_name(event.id): view.encode(),
    }


def _travel_times(
    model: VelocityModel, phase: str, source_m: FloatArray, sensors_m: FloatArray
) -> FloatArray:
    """Return first arrivals at the sensors, from one coarse eikonal solution about the source."""
    from scipy.interpolate import interpn

    points_m = np.vstack([source_m, sensors_m])
    cell_m = float(np.ptp(points_m, axis=0).max()) / _CELLS
    box = Grid.spanning(
        points_m.min(axis=0) - 3 * cell_m, points_m.max(axis=0) + 3 * cell_m, cell_m
    )
    slowness = partial(model.slowness, phase=phase)
    times_s = first_arrivals(slowness, box.axes, source_m, seed_steps=4, refinements=1)
    return interpn(box.axes, times_s, sensors_m)
