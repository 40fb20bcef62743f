"""Imaging conditions: the running sums that terms go into, and the image made from them."""

import numpy as np

from gpuloc.core.arrays import Float32Array, Int32Array, IntArray
from gpuloc.core.stack import Condition, Migration


def count_sums(migration: Migration) -> int:
    """Return how many sums a node keeps: one a group, and for semblance one of squares."""
    return len(migration.groups) + (migration.condition == "semblance")


def group_of_channels(migration: Migration) -> IntArray:
    return np.repeat(np.arange(len(migration.groups)), migration.groups)


def combine(sums: Float32Array, condition: Condition) -> Float32Array:
    """Return the image from the sums along the first axis.

    Where overflow leaves no number (infinity times zero), the image is -inf and never wins.
    """
    if condition == "sum":
        image = sums[0]
    elif condition == "product":
        image = np.ones_like(sums[0])
        for group_sum in sums:
            image *= np.maximum(group_sum, 0)
    else:
        total = np.maximum(sums[0], 0)
        image = total * total / (sums[1] + 1)
    return np.fmax(image, -np.inf)


def peak(image: Float32Array) -> tuple[Float32Array, Int32Array]:
    """Return the largest value along the first axis and its lowest index, or -1 for -inf."""
    value = image.max(axis=0)
    return value, np.where(value > -np.inf, image.argmax(axis=0), -1).astype(np.int32)
