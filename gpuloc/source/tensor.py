"""Moment tensors as 3 × 3 matrices in north, east and down, and their double couples."""

import math

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.event import Mechanism

Plane = tuple[float, float, float]
"""Strike, dip and rake in degrees, after Aki and Richards."""


def _basis() -> FloatArray:
    shears = [np.outer(np.eye(3)[i], np.eye(3)[j]) for i, j in ((0, 1), (0, 2), (1, 2))]
    diagonals = [np.diag(values) for values in ((1.0, -1, 0), (1.0, 1, -2), (1.0, 1, 1))]
    tensors = np.array([shear + shear.T for shear in shears] + diagonals)
    return tensors / np.linalg.norm(tensors, axis=(1, 2), keepdims=True)


BASIS = _basis()
"""Six orthonormal tensors. The first five have no trace, and the last is an explosion."""


def double_couple(plane: Plane) -> FloatArray:
    """Return the tensor of unit moment for slip on a plane."""
    strike, dip, rake = np.radians(plane)
    along = np.array([np.cos(strike), np.sin(strike), 0])
    up_dip = np.array([np.cos(dip) * np.sin(strike), -np.cos(dip) * np.cos(strike), -np.sin(dip)])
    couple = np.outer(np.cross(along, up_dip), np.cos(rake) * along + np.sin(rake) * up_dip)
    return couple + couple.T


def nodal_planes(tensor: FloatArray) -> tuple[Plane, Plane]:
    """Return the planes of the nearest double couple, the steeper first.

    >>> np.round(nodal_planes(double_couple((30, 70, -90)))).tolist()
    [[30.0, 70.0, -90.0], [210.0, 20.0, -90.0]]
    """
    pressure, _, tension = np.linalg.eigh(tensor)[1].T
    one, other = (tension + pressure) / math.sqrt(2), (tension - pressure) / math.sqrt(2)
    first, second = sorted([_plane(one, other), _plane(other, one)], key=lambda plane: -plane[1])
    return first, second


def _plane(normal: FloatArray, slip: FloatArray) -> Plane:
    if normal[2] > 0:
        normal, slip = -normal, -slip
    strike = math.atan2(-normal[0], normal[1])
    along = np.array([math.cos(strike), math.sin(strike), 0])
    rake = math.atan2(slip @ np.cross(normal, along), slip @ along)
    dip = math.acos(min(1.0, -normal[2]))
    return math.degrees(strike) % 360, math.degrees(dip), math.degrees(rake)


def kagan_angle(one: FloatArray, others: FloatArray) -> FloatArray:
    """Return the least rotation, in degrees, from a tensor's principal axes to those of others.

    >>> kagan_angle(double_couple((0, 90, 0)), double_couple((20, 90, 0))).round().item()
    20.0
    """
    axes = [np.linalg.eigh(tensor)[1] for tensor in (one, others)]
    first, second = (own * np.linalg.det(own)[..., None, None] for own in axes)
    half_turns = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    trace = (np.sum(first * second, axis=-2) @ half_turns.T).max(axis=-1)
    return np.degrees(np.arccos(np.clip((trace - 1) / 2, -1, 1)))


def spread_double_couples(count: int) -> FloatArray:
    """Return double couples (count, 3, 3) that cover all orientations evenly, up to their sign."""
    steps = np.outer(np.arange(count) + 0.5, 1.2207440846 ** -np.arange(1.0, 4)) % 1
    planes = np.column_stack(
        [360 * steps[:, 0], np.degrees(np.arccos(steps[:, 1])), 180 * steps[:, 2]]
    )
    return np.array([double_couple(tuple(plane)) for plane in planes])


def describe(tensor: FloatArray, fit: float) -> Mechanism:
    """Return a tensor as catalogues give it: in up, south and east, with a unit scalar moment."""
    m = tensor * math.sqrt(2) / np.linalg.norm(tensor)
    elements = m[2, 2], m[0, 0], m[1, 1], m[0, 2], -m[1, 2], -m[0, 1]
    return Mechanism(tensor=tuple(map(float, elements)), planes_deg=nodal_planes(m), fit=fit)
