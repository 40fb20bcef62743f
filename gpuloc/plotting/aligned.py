"""An event's traces with moveout and polarity removed, and their stack."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.plotting import stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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

    def draw(self, gather_axes: "Axes", stack_axes: "Axes") -> None:
        from gpuloc.plotting.shapes import time_unit
        from gpuloc.plotting.style import GREY, INK, PHASE_COLOURS

        n_rows, n_columns = self.levels.shape
        unit, seconds = time_unit(self.step_s * n_columns / 2)
        times = self.step_s * (np.arange(n_columns) - n_columns // 2) / seconds
        shades: Any = {"cmap": "RdBu_r", "vmin": -LEVELS, "vmax": LEVELS, "rasterized": True}
        gather_axes.pcolormesh(times, np.arange(n_rows) + 0.5, self.levels, **shades)
        ends = np.cumsum(list(self.rows.values()))
        gather_axes.hlines(ends[:-1], times[0], times[-1], color=INK, lw=1)
        gather_axes.set_yticks(ends - np.array(list(self.rows.values())) / 2, list(self.rows))
        gather_axes.set(xlim=times[[0, -1]], ylim=(n_rows, 0), xticks=[])
        gather_axes.set_ylabel(f"From strong radiation down to weak, {self.traces_a_row} to a row")
        title = "Traces correlated with the wavelet, with moveout and polarity removed"
        gather_axes.set_title(title, loc="left", size=9, color=GREY)

        for phase, stack in self.stacks.items():
            stack_axes.plot(times, stack, color=PHASE_COLOURS.get(phase, GREY), lw=1.1, label=phase)
        stack_axes.set(xlim=times[[0, -1]], xlabel=f"Time after the arrival ({unit})")
        stack_axes.set_ylabel("Stack / noise")
        stack_axes.spines[["top", "right"]].set_visible(False)
        stack_axes.legend(loc="upper right", frameon=False, handlelength=1.2)
