"""A value and its node in 64 bits, so that one atomic maximum is also an argmax.

The greater key has the greater value or, at equal values, the lower node. This is ``key_of`` in
the kernels. Keys from several GPUs merge by their maximum too.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from gpuloc.backends.cuda.gpu import DeviceArray, Work
from gpuloc.core.arrays import Float32Array, Int32Array

Keys = NDArray[np.uint64]

_SIGN = np.uint32(0x80000000)


def floor_keys(floor: Float32Array) -> Keys:
    """Return keys of node -1, which only a greater value can beat.

    >>> values, nodes = split_keys(floor_keys(np.array([-2.5, -0.0, np.inf], dtype=np.float32)))
    >>> values.tolist(), nodes.tolist()
    ([-2.5, 0.0, inf], [-1, -1, -1])
    """
    bits = (floor + np.float32(0)).view(np.uint32)  # -0 is no lower than 0
    ordered = np.where(bits & _SIGN, ~bits, bits | _SIGN)
    return ordered.astype(np.uint64) << np.uint64(32) | np.uint64(0xFFFFFFFF)


def split_keys(keys: Keys) -> tuple[Float32Array, Int32Array]:
    """Return the values and the nodes."""
    ordered = (keys >> np.uint64(32)).astype(np.uint32)
    bits = np.where(ordered & _SIGN, ordered ^ _SIGN, ~ordered)
    return bits.view(np.float32), (~keys.astype(np.uint32)).view(np.int32) - np.int32(1)


def collect_keys(results: Iterable[tuple[Work, DeviceArray]]) -> Keys:
    """Wait for the keys of each GPU, and return the best."""
    return np.maximum.reduce([work.download(keys) for work, keys in results])
