"""Where a project's ground is: from an elevation model, or else from its stations."""

import logging

import numpy as np

from gpuloc.core.errors import InputError
from gpuloc.core.station import positions
from gpuloc.core.units import with_unit
from gpuloc.formats.models.topography import read_elevations_m
from gpuloc.imaging.ground import Ground, columns_m
from gpuloc.project.inputs import Project

logger = logging.getLogger(__name__)


def ground_of(project: Project) -> Ground | None:
    """Return the ground, unless the stations cannot tell where it is.

    They cannot if they are in wells or a mine, or if local coordinates put them all below zero. A
    grid that is mostly above them is taken to be meant so.
    """
    grid, path = project.grid, project.config.grid.topography
    stations_m = positions(list(project.matched))
    of_stations = Ground.of_stations(grid, stations_m)
    if path:
        depths_m = -read_elevations_m(path, columns_m(grid), project.projection)
        if np.isnan(depths_m).any():
            share = np.isnan(depths_m).mean()
            logger.warning("%s lacks %.0f%% of the grid: the stations stand in.", path, 100 * share)
        if (highest_m := float(np.nanmin(depths_m))) > grid.high_m[2]:
            raise InputError(
                f"its highest point, at {with_unit(-highest_m, 'm')}, is below the whole grid.",
                file=path,
                remedy="Give elevations in metres, positive up from sea level.",
            )
        return Ground(grid, np.where(np.isnan(depths_m), of_stations.depths_m, depths_m))
    is_buried = not project.projection.is_geographic and stations_m[:, 2].min() > 0
    is_meant = (grid.low_m[2] + grid.high_m[2]) / 2 - grid.spacing_m[2] < of_stations.depths_m.min()
    return None if path is False or project.is_downhole or is_buried or is_meant else of_stations
