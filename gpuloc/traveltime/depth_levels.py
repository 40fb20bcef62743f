"""The choice of 2-D tables for a 1-D model: how fine they are, and from which depths.

Stations at one depth share a table. Where there are many depths, only some levels are solved, and
a station between two levels interpolates between their tables.
"""

import logging
import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.core.station import StationPhase, positions
from gpuloc.traveltime.eikonal import depths_reached
from gpuloc.traveltime.lattice import cell_size, farthest_ranges
from gpuloc.traveltime.models import Profile
from gpuloc.traveltime.store import Plan, Source

_ROWS_PER_CELL = 8
"""Depth steps of a table in a cell of the grid, or in a thinner layer. A range step is two."""
_FINER_FOR_RAYS = 2
"""Anisotropic times are exact at the nodes, so all their error is that of interpolation."""
_MARCHED_NODES = (30_000, 600_000)
_MARGIN_CELLS = 2
_MOST_LEVELS = 32
"""Only contrasts between the stations add more."""

logger = logging.getLogger(__name__)


def plan_tables(
    model: Profile, grid: Grid, projection: Projection, station_phases: Sequence[StationPhase]
) -> Plan:
    """Return the tables that serve some station-phases anywhere in a grid."""
    stations_m = positions([each.station for each in station_phases])
    lattice = _lattice(model, grid, stations_m)
    step_m = max(lattice.spacing_m[2], cell_size(grid) / _rows_per_cell(model))
    sources = [
        Source("", phase, (0.0, 0.0, depth_m))
        for phase in dict.fromkeys(each.phase for each in station_phases)
        for depth_m in depth_levels(model, phase, stations_m[:, 2], step_m)
    ]
    _warn_of_strays(grid, lattice, station_phases, farthest_ranges(grid, stations_m))
    return Plan("sheets", grid, projection, lattice, tuple(sources))


def _rows_per_cell(model: Profile) -> int:
    return _ROWS_PER_CELL * (1 if model.thomsen is None else _FINER_FOR_RAYS)


def _warn_of_strays(
    grid: Grid, lattice: Grid, station_phases: Sequence[StationPhase], ranges_m: FloatArray
) -> None:
    """Name a station, perhaps misplaced, that alone makes every table coarse."""
    is_coarse = lattice.spacing_m[0] > cell_size(grid)
    if is_coarse and ranges_m.max() > 10 * np.quantile(ranges_m, 0.75):
        logger.warning(
            "Station %s is %.4g km from the grid, far beyond most. To reach it, all travel times "
            "are solved in range steps of %.3g m. Is its position right?",
            station_phases[int(ranges_m.argmax())].station.name,
            ranges_m.max() / 1000,
            lattice.spacing_m[0],
        )


def _lattice(model: Profile, grid: Grid, stations_m: FloatArray) -> Grid:
    cell_m = cell_size(grid)
    margin_m = _MARGIN_CELLS * cell_m
    range_m = float(farthest_ranges(grid, stations_m).max()) + margin_m
    top_m, bottom_m = grid.low_m[2] - margin_m, grid.high_m[2] + margin_m
    reached = depths_reached(model, [top_m, bottom_m, *stations_m[:, 2]], range_m)

    layers_m = np.diff(np.unique(np.clip(model.depths_m, *reached)))
    layer_m = float(np.median(layers_m)) if len(layers_m) > 2 else math.inf
    step_m = min(cell_m, layer_m) / _rows_per_cell(model)
    count = range_m * (reached[1] - reached[0]) / (2 * step_m**2)
    least, most = _MARCHED_NODES
    if count > most:
        step_m *= math.sqrt(count / most)
    else:
        step_m /= math.ceil(math.sqrt(least / count) - 0.5) or 1
    return Grid.spanning([0, 0, top_m], [range_m, 0, bottom_m], [2 * step_m, 2 * step_m, step_m])


def depth_levels(model: Profile, phase: str, depths_m: FloatArray, step_m: float) -> list[float]:
    """Return the fewest of some depths between which times are linear to a table's accuracy.

    Across a gap ``h`` in which the slowness spans ``Δu``, interpolation errs by about
    ``h Δu / 4``; that is held under a quarter of the time to cross one step of the table.
    """
    depths = np.unique(depths_m).tolist()
    widest_m = max(_ROWS_PER_CELL * step_m, (depths[-1] - depths[0]) / _MOST_LEVELS)
    if model.thomsen is not None:  # Even in uniform rock, T / R changes with the ray's angle.
        widest_m /= _FINER_FOR_RAYS
    allowed_m = widest_m / _ROWS_PER_CELL

    def is_too_wide(top_m: float, bottom_m: float) -> bool:
        surface = model.rock(np.linspace(top_m, bottom_m, 9)).surface(phase)
        velocities = np.sqrt([surface.a11, surface.a33])
        gap_m, contrast = bottom_m - top_m, np.ptp(velocities, axis=1) / velocities.min(axis=1)
        return gap_m > widest_m or gap_m * contrast.max() > allowed_m

    kept = depths[:1]
    for depth_m, next_m in pairwise(depths[1:]):
        if is_too_wide(kept[-1], next_m):
            kept.append(depth_m)
    return kept + depths[1:][-1:]
