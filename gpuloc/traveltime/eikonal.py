"""The solvers of the eikonal equation: 2-D tables for a 1-D model, cubes for a 3-D one."""

import logging
import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.grid import Grid
from gpuloc.traveltime.lattice import cell_size, distances, farthest_ranges, resample_times
from gpuloc.traveltime.marching import first_arrivals
from gpuloc.traveltime.models import Profile, Volume
from gpuloc.traveltime.reflection import REFLECTIONS, reflected_times
from gpuloc.traveltime.store import Source

_BYTES_PER_MARCHED_NODE, _BYTES_PER_RESAMPLED_NODE = 80, 48
_MOST_MARCHED_NODES = 12_000_000
_LEAST_MARCHED_NODES = 50_000
_SIDE_MARGIN = 0.1
"""How far rays may bend sideways or upwards, as a share of their range."""

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class RangeDepthSolver:
    """Times by range and depth. Beside first arrivals, it gives reflections from one depth."""

    _hashed_as = "SheetSolver"
    model: Profile
    reflector_m: float | None = None

    def __call__(self, source: Source, lattice: Grid) -> FloatArray:
        ranges, _, depths = lattice.axes
        xyz = np.array(source.xyz_m)
        if source.phase in REFLECTIONS and self.reflector_m is not None:
            times = reflected_times(
                self.model, source.phase, self.reflector_m, xyz[2], ranges, depths
            )
            return times[:, None]
        if self.model.thomsen is not None:  # Fast marching knows only one velocity at a node.
            return self.model.slabs(source.phase).table(xyz[2], ranges, depths)[:, None]
        if self.model.is_uniform:
            return distances(lattice.axes, xyz) / self.model.at_depth(0, source.phase)
        marched = self._depths(source, lattice)
        slowness = partial(self.model.slowness, phase=source.phase)
        times = first_arrivals(
            slowness, [ranges, np.zeros(1), marched], xyz, seed_steps=16, refinements=3
        )
        first = int(np.abs(marched - depths[0]).argmin())
        return times[:, :, first : first + len(depths)]

    def check(self, source: Source, lattice: Grid) -> float:
        return _BYTES_PER_MARCHED_NODE * lattice.shape[0] * len(self._depths(source, lattice))

    def _depths(self, source: Source, lattice: Grid) -> FloatArray:
        top_m, (range_m, _, bottom_m) = lattice.origin_m[2], lattice.high_m
        reached = depths_reached(self.model, [top_m, bottom_m, source.xyz_m[2]], range_m)
        return _axis(top_m, lattice.spacing_m[2], *reached)


def depths_reached(model: Profile, ends_m: list[float], range_m: float) -> tuple[float, float]:
    """Return the least and greatest depth of first arrivals between points at some depths.

    A ray leaves those depths only for faster rock, and by no more than half its range.
    """
    reached = []
    for end, sign in ((min(ends_m), -1), (max(ends_m), 1)):
        beyond = np.clip(sign * (model.depths_m - end), 0, range_m / 2)
        depths = end + sign * np.unique([0, *beyond])
        farthest = 0
        for phase in model.velocities_m_s:
            velocities = [
                model.at_depth(np.nextafter(depths, side), phase) for side in (-1e99, 1e99)
            ]
            farthest = max(farthest, int(np.maximum(*velocities).argmax()))
        reached.append(float(depths[farthest]))
    return reached[0], reached[1]


@dataclass(frozen=True)
class CubeSolver:
    """First arrivals in a volume that holds the grid, the station and the rays between them."""

    _hashed_as = "CubeSolver"
    model: Volume

    def __call__(self, source: Source, lattice: Grid) -> FloatArray:
        xyz = np.array(source.xyz_m)
        axes = self._volume(source, lattice)
        slowness = partial(self.model.slowness, phase=source.phase)
        times = first_arrivals(slowness, axes, xyz, seed_steps=7, refinements=1)
        return resample_times(times, axes, lattice.axes, xyz)

    def check(self, source: Source, lattice: Grid) -> float:
        marched = math.prod(len(axis) for axis in self._volume(source, lattice))
        return _BYTES_PER_MARCHED_NODE * marched + _BYTES_PER_RESAMPLED_NODE * lattice.size

    def _volume(self, source: Source, grid: Grid) -> list[FloatArray]:
        xyz = np.array(source.xyz_m)
        range_m = farthest_ranges(grid, xyz[None])[0]
        low, high = np.minimum(grid.low_m, xyz), np.maximum(grid.high_m, xyz)
        model_top, model_bottom = self.model.axes[2][[0, -1]]
        margin = _SIDE_MARGIN * range_m
        low -= [margin, margin, np.clip(low[2] - model_top, 0, margin)]
        high += [margin, margin, np.clip(model_bottom - high[2], 0, range_m / 2)]

        steps = np.minimum(grid.spacing_m, 2 * cell_size(grid))
        count = np.prod((high - low) / steps + 5)
        if count > _MOST_MARCHED_NODES:
            factor = (count / _MOST_MARCHED_NODES) ** (1 / 3)
            logger.warning(
                "The volume round the grid and station %s is too large for the grid's spacing: "
                "its times are solved on cells %.1f times as long.",
                source.name,
                factor,
            )
        else:
            factor = 1 / max(1, math.floor((_LEAST_MARCHED_NODES / count) ** (1 / 3)))
        return [_axis(*along) for along in zip(grid.low_m, factor * steps, low, high, strict=True)]


def _axis(node: float, step: float, low: float, high: float) -> FloatArray:
    """Return nodes in step with a given one that reach two steps past both limits."""
    first, last = math.floor((low - node) / step), math.ceil((high - node) / step)
    return node + step * np.arange(first - 2, last + 3, dtype=float)
