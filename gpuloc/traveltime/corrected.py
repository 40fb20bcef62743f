"""Station corrections that change with the source's position."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.grid import WHOLE, Box, Grid
from gpuloc.traveltime.adjusted import AdjustedTimes
from gpuloc.traveltime.lattice import interpolate, resample


@dataclass(frozen=True, eq=False)
class CorrectedTimes(AdjustedTimes):
    """Other times, plus terms that are linear between the nodes of a lattice.

    Beyond the lattice the terms keep the value at its edge. Gradients stay the model's, since
    the directions of rays are read from them.
    """

    lattice: Grid
    terms_s: FloatArray
    """Shape (*lattice.shape, station-phases)."""

    def nodes(self, box: Box = WHOLE) -> Float32Array:
        onto = [axis[part] for axis, part in zip(self.grid.axes, box, strict=True)]
        terms_s = resample(self.terms_s, self.lattice.axes, onto)
        return self.base.nodes(box) + terms_s.reshape(-1, terms_s.shape[-1]).astype(np.float32)

    def at(self, points_m: FloatArray) -> FloatArray:
        terms_s = interpolate(self.terms_s, self.lattice.axes, list(points_m.T))
        return self.base.at(points_m) + terms_s

    def select(self, columns: Sequence[int]) -> "CorrectedTimes":
        terms_s = self.terms_s[..., list(columns)]
        return CorrectedTimes(self.base.select(columns), self.lattice, terms_s)
