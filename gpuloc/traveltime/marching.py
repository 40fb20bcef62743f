"""First arrivals from a point, by scikit-fmm's fast marching.

Marching errs most where the front is sharply curved. So the nodes round the source are solved
first, on a finer lattice and at last along straight rays, and the march starts from their times.
The method is that of Sethian (1996), PNAS 93, 1591, and the refinement round the source that of
Rawlinson and Sambridge (2004), Geophys. J. Int. 156, 631.
"""

from collections.abc import Callable

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray
from gpuloc.traveltime.lattice import Axes, distances

Slowness = Callable[[Axes], FloatArray]

_FINER = 3
_RAY_SAMPLES = 8


def first_arrivals(
    slowness: Slowness, axes: Axes, source: FloatArray, *, seed_steps: int, refinements: int
) -> FloatArray:
    """Solve ``|∇T| = slowness`` on evenly spaced axes round a source.

    The lattice is a plane if an axis has one node, at the source's coordinate. The seed reaches
    ``seed_steps`` of the longest step from the source; the error is about that step's crossing
    time over twice their number.
    """
    steps = np.array([axis[1] - axis[0] for axis in axes if len(axis) > 1])
    reach = seed_steps * steps.max()
    window = tuple(
        slice(*np.searchsorted(axis, [centre - reach, centre + reach]))
        for axis, centre in zip(axes, source, strict=True)
    )
    near = [axis[part] for axis, part in zip(axes, window, strict=True)]
    if refinements:
        finer = [np.linspace(axis[0], axis[-1], _FINER * (len(axis) - 1) + 1) for axis in near]
        seed = first_arrivals(
            slowness, finer, source, seed_steps=seed_steps, refinements=refinements - 1
        )
        seed = seed[::_FINER, ::_FINER, ::_FINER]
    else:
        seed = _along_straight_rays(slowness, near, source)
    if seed.shape == tuple(len(axis) for axis in axes):
        return seed
    return _march(slowness(axes), steps, window, seed)


def _along_straight_rays(slowness: Slowness, axes: Axes, source: FloatArray) -> FloatArray:
    shares = (np.arange(_RAY_SAMPLES) + 0.5) / _RAY_SAMPLES
    samples = [
        slowness([centre + share * (a - centre) for a, centre in zip(axes, source, strict=True)])
        for share in shares
    ]
    return distances(axes, source) * np.mean(samples, axis=0)


def _march(
    slowness: FloatArray, steps: FloatArray, window: tuple[slice, ...], seed: FloatArray
) -> FloatArray:
    """March on from the last front that the seed holds whole."""
    import skfmm

    start = _first_exit(seed, window, slowness.shape)
    behind = seed < start
    side = np.ones(slowness.shape)
    side[window][behind] = -1

    # scikit-fmm has absolute tolerances, so it works in cells and cell-crossing times.
    cells, unit_s = steps / steps.min(), steps.min() * slowness.min()
    speed = np.ascontiguousarray(slowness.min() / slowness)
    # It starts a node beside the front at distance / speed, and uses that speed for nothing else.
    distance = skfmm.distance(np.ascontiguousarray(side[window].squeeze()), cells)
    wanted = np.maximum(np.abs(seed - start) / unit_s, 1e-9)
    beside = _beside_front(behind)
    speed[window][beside] = (np.abs(distance).reshape(seed.shape) / wanted)[beside]

    for order in (2, 1):  # The second order can leave holes at a sharp contrast.
        marched = skfmm.travel_time(side.squeeze(), speed.squeeze(), cells, order=order)
        marched = np.ma.filled(marched, 0.0).reshape(side.shape)
        marched[window][behind] = 1
        if marched.min() > 0:
            break
    times = start + unit_s * marched
    times[window][behind] = seed[behind]
    return times


def _first_exit(seed: FloatArray, window: tuple[slice, ...], shape: tuple[int, ...]) -> float:
    """Return when the front first leaves the window, or the first node's time if that is later."""
    exits = []
    for dimension, (part, count) in enumerate(zip(window, shape, strict=True)):
        ends = [0] * bool(part.start > 0) + [-1] * bool(part.stop < count)
        exits += [seed.take(end, dimension).min() for end in ends]
    return float(max(min(exits), np.nextafter(seed.min(), np.inf)))


def _beside_front(behind: BoolArray) -> BoolArray:
    """Mark the nodes that have a neighbour on the other side of the front."""
    beside = np.zeros_like(behind)
    for dimension in range(behind.ndim):
        marks, sides = np.moveaxis(beside, dimension, 0), np.moveaxis(behind, dimension, 0)
        crossed = sides[1:] != sides[:-1]
        marks[1:] |= crossed
        marks[:-1] |= crossed
    return beside
