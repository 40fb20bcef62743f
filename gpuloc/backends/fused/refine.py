"""The refinement of a batch of trials: kernels/cuda/refine.cu."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpuloc.backends.fused.peaks import DevicePeaks
from gpuloc.backends.fused.times import Lookup, points_of
from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.constants import CONSTANTS


@dataclass(frozen=True, eq=False)
class Refinement:
    """All that `imaging.hypocentre.refine` takes from the layout."""

    lookup: Lookup
    facts: FloatArray
    """Shape (6, rows): the station's x, y and depth, 1 for S, the direct row and the blur."""
    box_m: FloatArray
    """The grid's low and high corners, and the units of position: shape (3, 3)."""
    spacing_m: float
    period_s: float
    model_error: float
    passes: int
    steps: int
    blur_decay: float
    weigh: Callable[[FloatArray], Float32Array] | None = None
    """From points (n, 3) on the host, weights (n, rows) that are zero where a row is left out."""

    def of(
        self, peaks: DevicePeaks, xyz_m: FloatArray, origins: FloatArray, *, moves: bool
    ) -> list[FloatArray]:
        """Return the fields of `imaging.hypocentre.Hypocentres`, in order."""
        device, n_trials, n_rows, nu = peaks.device, len(origins), peaks.sizes[0], CONSTANTS.tails
        scale = math.exp(math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2)) / math.sqrt(nu * math.pi)
        numbers = (
            *(self.model_error, self.spacing_m, nu, scale),
            *(math.log(CONSTANTS.seen / (1 - CONSTANTS.seen)), CONSTANTS.spread**-2),
            CONSTANTS.shared_error,
        )
        teams, state = device.teams(n_trials, 200 * n_rows), np.zeros((n_trials, 9))
        state[:, :3], state[:, 3] = xyz_m, origins
        facts, box_m, states = map(device.upload, (self.facts, self.box_m, state))
        scratch = device.empty((teams, 45, n_rows), float)
        leverages = device.zeros((n_trials, n_rows), float)
        results = device.empty((n_trials, 4 * n_rows + 18), float)
        for turn in range(self.passes):
            if moves or not turn:
                weights = self.weigh and device.upload(self.weigh(points_of(device, states)))
                looked_up = *self.lookup(states), weights
            device.run(
                "refine.refine_trials",
                teams,
                *(peaks.times, peaks.errors, peaks.periods, peaks.live, *peaks.sizes, facts, box_m),
                *(*looked_up, n_trials, turn, int(turn == self.passes - 1), self.steps, int(moves)),
                *(moves * self.blur_decay ** (turn * self.steps), self.blur_decay, self.period_s),
                *(peaks.short, *map(float, numbers), scratch, states, leverages, results),
            )
        state, found = device.download(states), device.download(results)
        by_row = (found[:, i * n_rows : (i + 1) * n_rows] for i in range(4))
        covariance = found[:, -18:-2].reshape(-1, 4, 4)
        return [state[:, :3], state[:, 3], *by_row, covariance, found[:, -2], found[:, -1]]
