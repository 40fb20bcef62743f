"""Running maxima. SciPy has them too, but importing it takes a fifth of a short scan's time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def running_maximum(values: NDArray[Any], half: int, axis: int = -1) -> NDArray[Any]:
    """Return the largest value within ``half`` places of each, along an axis.

    >>> running_maximum(np.array([3, 1, 0, 0, 2]), 1).tolist()
    [3, 3, 1, 2, 2]
    """
    largest, reach = values.swapaxes(axis, 0), 0
    while reach < half:
        step = min(reach + 1, half - reach)
        narrower, largest, reach = largest, largest.copy(order="K"), reach + step
        np.maximum(largest[step:], narrower[:-step], out=largest[step:])
        np.maximum(largest[:-step], narrower[step:], out=largest[:-step])
    return largest.swapaxes(axis, 0)
