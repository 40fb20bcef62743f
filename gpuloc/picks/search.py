"""The grid search: the node where the origin times that picks imply agree best."""

from collections.abc import Iterator

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray, Int32Array
from gpuloc.core.grid import Grid
from gpuloc.core.stack import Backend, Misfit, Norm
from gpuloc.core.times import TravelTimes
from gpuloc.picks.arrivals import Arrivals

SLAB_BYTES = 128 * 2**20
"""Travel times are held one slab of the grid at a time, of about this size."""


def best_nodes(
    backend: Backend, times: TravelTimes, grid: Grid, arrivals: Arrivals, norm: Norm
) -> Int32Array:
    """Return each event's node of least misfit, and the lowest one of a tie."""
    seconds, weights = _single(arrivals, norm)
    least = np.full(len(arrivals), np.inf, np.float32)
    best = np.zeros(len(arrivals), np.int32)
    for first_node, misfit in _slabs(backend, times, grid):
        value, node = misfit.minimum(seconds, weights, norm)
        better = value < least
        least[better], best[better] = value[better], first_node + node[better]
    return best


def misfit_volumes(
    backend: Backend, times: TravelTimes, grid: Grid, arrivals: Arrivals, norm: Norm
) -> Float32Array:
    """Return the misfit in seconds at every node: shape (events, *grid.shape)."""
    seconds, weights = _single(arrivals, norm)
    volumes = np.empty((len(arrivals), grid.size), np.float32)
    for first_node, misfit in _slabs(backend, times, grid):
        for row, volume in enumerate(volumes):
            values = misfit.volume(seconds[row], weights[row], norm).ravel()
            volume[first_node : first_node + len(values)] = values
    return volumes.reshape(-1, *grid.shape)


def coarsened(grid: Grid, most_along_axis: int) -> Grid:
    """Return a grid with the same corners and at most so many nodes along each axis.

    >>> coarsened(Grid((0, 0, 0), (1, 1, 1), (9, 3, 1)), 5).spacing_m
    (2.0, 1.0, 1.0)
    """
    cells = np.minimum(grid.shape, most_along_axis) - 1
    extent_m: FloatArray = grid.high_m - grid.low_m
    spacing_m = np.where(cells > 0, extent_m / np.maximum(cells, 1), grid.spacing_m)
    return Grid.spanning(grid.low_m, grid.high_m, spacing_m)


def _single(arrivals: Arrivals, norm: Norm) -> tuple[Float32Array, Float32Array]:
    weights = arrivals.weights(norm)
    weights = weights / weights.max(axis=1, keepdims=True)
    return arrivals.times_s.astype(np.float32), weights.astype(np.float32)


def _slabs(backend: Backend, times: TravelTimes, grid: Grid) -> Iterator[tuple[int, Misfit]]:
    """Yield the first node of each run of x planes, and its times made ready for fitting."""
    nx, ny, nz = grid.shape
    room = min(SLAB_BYTES, (backend.memory_bytes or np.inf) / 2)
    planes = max(1, int(room // (4 * ny * nz * len(times.station_phases))))
    for start in range(0, nx, planes):
        stop = min(start + planes, nx)
        box = (slice(start, stop), slice(None), slice(None))
        seconds = times.nodes(box) if grid == times.grid else times.at(grid.points(box))
        seconds = np.ascontiguousarray(seconds, dtype=np.float32)
        yield start * ny * nz, backend.misfit(seconds, (stop - start, ny, nz))
