"""Oct-tree sampling of a posterior: the likeliest cells are split again and again.

It is NonLinLoc's method (Lomax and Curtis, 2001). It needs no slopes, so neither a flat spot nor a
kink in the travel times can hold it, and it finds mirror images and rings.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from itertools import product

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.grid import Grid

LogDensity = Callable[[FloatArray, FloatArray], FloatArray]
"""From the centres and sides (cells, 3) of cells, about the highest log density in each."""

_FIRST_CELLS, _SEED_LEVELS, _MOST_ROUNDS = 128, 4, 20
_MOST_CELLS = 2**16


@dataclass(frozen=True, eq=False)
class Octree:
    """The leaves of a tree. An axis that the grid fixes has sides of zero, and is never split."""

    centres_m: FloatArray
    sides_m: FloatArray
    log_masses: FloatArray

    @classmethod
    def over(cls, grid: Grid, seed_m: FloatArray, log_density: LogDensity) -> "Octree":
        """Fill a grid with cells that are about cubes, and that grow smaller towards a point."""
        centres_m, sides_m = _first_cells(grid)
        for _ in range(_SEED_LEVELS):
            outside_m = np.maximum(np.abs(centres_m - seed_m) - sides_m / 2, 0)
            holder = slice(first := outside_m.sum(axis=1).round(9).argmin(), first + 1)
            children_m, halves_m = _children(centres_m[holder], sides_m[holder])
            centres_m = np.concatenate([centres_m[:first], centres_m[holder.stop :], children_m])
            sides_m = np.concatenate([sides_m[:first], sides_m[holder.stop :], halves_m])
        return cls(centres_m, sides_m, log_density(centres_m, sides_m) + log_volumes(sides_m))

    @cached_property
    def shares(self) -> FloatArray:
        masses = np.exp(self.log_masses - self.log_masses.max())
        return masses / masses.sum()

    def split(self, log_density: LogDensity, count: int, largest_share: float) -> "Octree":
        """Split so many of the likeliest cells at a time, until none has over some share."""
        tree = self
        for _ in range(_MOST_ROUNDS):
            if tree.shares.max() <= largest_share or not tree.sides_m[0].any():
                break
            order = tree._order()
            parents, others = order[:count], order[count:]
            centres_m, sides_m = _children(tree.centres_m[parents], tree.sides_m[parents])
            log_masses = log_density(centres_m, sides_m) + log_volumes(sides_m)
            tree = Octree(
                np.concatenate([tree.centres_m.take(others, axis=0), centres_m]),
                np.concatenate([tree.sides_m.take(others, axis=0), sides_m]),
                np.concatenate([tree.log_masses[others], log_masses]),
            )
        return tree

    def likeliest(self, count: int) -> "Octree":
        kept = self._order()[:count]
        return Octree(self.centres_m[kept], self.sides_m[kept], self.log_masses[kept])

    def weighed(self, log_densities: FloatArray) -> "Octree":
        return replace(self, log_masses=log_densities + log_volumes(self.sides_m))

    def drawn(self, count: int) -> IntArray:
        """Return the numbers of cells that each stand for an equal share of the whole."""
        order = self._order()
        quantiles = (np.arange(count) + 0.5) / count
        return order[np.searchsorted(np.cumsum(self.shares[order]), quantiles)]

    def _order(self) -> IntArray:
        """Rounding keeps the back ends from breaking a tie between mirror images differently."""
        steps = np.rint(-1e6 * self.log_masses.clip(-1e8, 1e8)).astype(np.int64)
        return np.sort(steps * _MOST_CELLS + np.arange(len(steps))) % _MOST_CELLS


def log_volumes(sides_m: FloatArray) -> FloatArray:
    return np.log(sides_m + (sides_m[0] == 0)) @ np.ones(3)


@lru_cache(maxsize=4)
def _first_cells(grid: Grid) -> tuple[FloatArray, FloatArray]:
    extent_m, counts = grid.high_m - grid.low_m, np.ones(3, int)
    while extent_m.any() and counts.prod() < _FIRST_CELLS:
        counts[np.argmax(extent_m / counts)] += 1
    side_m = extent_m / counts
    centres_m = grid.low_m + side_m * (np.indices(tuple(counts)).reshape(3, -1).T + 0.5)
    return centres_m, np.tile(side_m, (len(centres_m), 1))


def _children(centres_m: FloatArray, sides_m: FloatArray) -> tuple[FloatArray, FloatArray]:
    offsets = _offsets(*(sides_m[0] > 0).tolist())
    children_m = centres_m[:, None] + offsets * sides_m[:, None]
    return children_m.reshape(-1, 3), (sides_m / 2).repeat(len(offsets), axis=0)


@cache
def _offsets(*is_split: bool) -> FloatArray:
    return np.array(list(product(*((-0.25, 0.25) if each else (0.0,) for each in is_split))))
