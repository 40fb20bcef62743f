"""What a back end offers if it can make delays from travel-time tables by itself."""

from typing import Protocol

from gpuloc.core.arrays import Float32Array, IntArray
from gpuloc.core.radial import NodeTimes
from gpuloc.core.stack import Condition, Stack


class TabledStacker(Protocol):
    """A back end's ``tabled_stack``, which only some have."""

    def __call__(
        self,
        times: NodeTimes,
        period_s: float,
        weights: Float32Array | None = None,
        condition: Condition = "sum",
        groups: tuple[int, ...] = (),
        *,
        most_delay: int = ...,
    ) -> tuple[Stack, IntArray] | None:
        """Return the stack whose delays are radial times in whole samples, and at least zero.

        With it come the least and greatest delay of each station-phase, shape (2, phases).
        There is none if a time is not finite, or its delay is more than ``most_delay``.
        """
