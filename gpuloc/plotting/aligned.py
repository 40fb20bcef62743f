"""An event's traces with moveout and polarity removed, and their stack."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.plotting import stored

MAX_ROWS = 60
"""Of all phases together. Neighbouring traces are stacked to make so few."""
LEVELS = 15
"""Values run from minus this to this."""


@dataclass(frozen=True, eq=False)
class AlignedGather:
    """The middle column is the arrival. Each phase's rows run from strong radiation to weak."""

    step_s: float
    levels: NDArray[np.int8]
    """Shape (rows, columns)."""
    rows: Mapping[str, int]
    """How many each phase has, in order."""
    traces_a_row: int
    stacks: Mapping[str, list[float]]
    """By phase, in deviations of its noise."""

    @classmethod
    def of(
        cls,
        gather: FloatArray,
        predicted: FloatArray,
        phases: Mapping[str, IntArray],
        step_s: float,
    ) -> "AlignedGather":
        """Take traces (rows, samples) of unit noise, the peaks predicted, and each phase's rows."""
        together = math.ceil(sum(map(len, phases.values())) / MAX_ROWS)
        panels, stacks = {}, {}
        for phase, rows in phases.items():
            rows = rows[np.argsort(-np.abs(predicted[rows]))]
            upright = gather[rows] * np.sign(predicted[rows])[:, None]
            starts = np.arange(0, len(rows), together)
            panels[phase] = np.add.reduceat(upright, starts)
            stack = predicted[rows] @ gather[rows] / np.linalg.norm(predicted[rows])
            stacks[phase] = stack.round(2).tolist()
        values = np.concatenate(list(panels.values()))
        levels = np.rint(LEVELS * np.clip(values / np.quantile(np.abs(values), 0.995), -1, 1))
        counts = {phase: len(panel) for phase, panel in panels.items()}
        return cls(step_s, levels.astype(np.int8), counts, together, stacks)

    def packed(self) -> stored.Document:
        return vars(self) | {"levels": stored.pack(self.levels, "i1")}

    @classmethod
    def unpacked(cls, document: stored.Document) -> "AlignedGather":
        levels = stored.unpack(document["levels"], "i1").reshape(sum(document["rows"].values()), -1)
        rest = (document[key] for key in ("rows", "traces_a_row", "stacks"))
        return cls(document["step_s"], levels, *rest)
