"""The coherent stack, as a back end is given it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.arrays import Float32Array, Int32Array
from gpuloc.core.errors import InputError

TENSORS = (5, 6)
"""How many elementary tensors there may be: without an explosion, or with one."""


@dataclass(frozen=True, eq=False)
class Beams:
    """Signed traces, and how they are moved back onto nodes and weighted there.

    Node ``n`` has a beam for each elementary tensor ``k``, and its image is their energy:

        beam[n, k, t] = Σ_r patterns[cell(n), r, k] · traces[r, t + delays[n, r]]
        energy[n, t]  = Σ_k beam[n, k, t]²

    Radiation changes slowly with position, so the consecutive nodes of a cell share their
    patterns. Sums are in float32, in any order and with fused multiply-adds, so back ends agree
    only to rounding. All values are finite.
    """

    traces: Float32Array
    """Shape (rows, samples)."""
    delays: NDArray[np.uint16]
    """Samples: shape (nodes, rows)."""
    patterns: Float32Array
    """Shape (cells, rows, tensors)."""
    cell_starts: Int32Array
    """The first node of each cell, and then the number of nodes."""
    n_origins: int
    """The origin times are the first so many columns of the traces."""

    def __post_init__(self) -> None:
        """Refuse what would make a kernel read out of bounds."""
        arrays = self.traces, self.delays, self.patterns, self.cell_starts
        types = [np.float32, np.uint16, np.float32, np.int32]
        if [a.dtype for a in arrays] != types or not all(a.flags.c_contiguous for a in arrays):
            raise InputError("the arrays of a coherent stack have the wrong type or layout.")
        (n_rows, n_samples), (n_cells, _, n_tensors) = self.traces.shape, self.patterns.shape
        if not (
            self.delays.shape == (self.cell_starts[-1], n_rows)
            and self.patterns.shape == (len(self.cell_starts) - 1, n_rows, n_tensors)
            and n_tensors in TENSORS
            and min(n_cells, n_rows, self.n_origins) > 0
            and self.cell_starts[0] == 0
            and np.all(np.diff(self.cell_starts) > 0)
            and self.n_origins + int(self.delays.max()) <= n_samples
        ):
            raise InputError("the arrays of a coherent stack do not fit each other.")
