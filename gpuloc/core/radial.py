"""Travel times as a back end makes them: a straight distance times an apparent slowness."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.arrays import Float32Array, FloatArray


class RadialTable(NamedTuple):
    """``T = s R``, where ``R`` is the distance from a station with a detour added in quadrature.

    Each station-phase mixes ``s`` from two tables, which are linear between their ranges and
    depths and constant beyond them. With no tables, ``s`` is its first share. Arrays are
    C-contiguous.
    """

    stations_m: FloatArray
    """Shape (station-phases, 3)."""
    detours_m: FloatArray
    shares: FloatArray
    """Shape (2, station-phases)."""
    first_rows: NDArray[np.int64]
    """Where its two tables begin; the same shape."""
    slowness_s_m: Float32Array
    """Shape (tables × ranges, depths). A table has at least two ranges and two depths."""
    range_step_m: float = 1.0
    n_ranges: int = 0
    top_m: float = 0.0
    depth_step_m: float = 1.0


class RadialNodes(NamedTuple):
    """The nodes on three axes, and a table whose depths are those of the third."""

    table: RadialTable
    axes_m: tuple[FloatArray, ...]

    def down2(self) -> Float32Array:
        """Return the part of ``R²`` that is not range: shape (depths, station-phases)."""
        down_m = self.axes_m[2][:, None] - self.table.stations_m[:, 2]
        return (down_m**2 + self.table.detours_m**2).astype(np.float32)


class NodeTimes(NamedTuple):
    """The travel times of a box of nodes, before they are written out."""

    source: RadialNodes | Float32Array
    """An array is seconds (x, y, depth, station-phases), with any strides."""
    added_s: Float32Array
    """A constant for each station-phase."""

    @property
    def shape(self) -> tuple[int, ...]:
        if isinstance(self.source, RadialNodes):
            return *map(len, self.source.axes_m), len(self.added_s)
        return self.source.shape
