"""What follows from the path of a fibre-optic cable: what it senses, and what it cannot locate."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray
from gpuloc.core.line import STRAIGHT, Line
from gpuloc.core.station import Station, positions

BROADSIDE = 0.3
"""What a fibre still senses where a straight ray would give nothing: real ones bend and scatter."""


def is_cable(stations: Sequence[Station]) -> bool:
    """Tell whether all stations are on fibres."""
    return len(stations) > 1 and all(station.cable_m is not None for station in stations)


def has_cable(stations: Sequence[Station]) -> bool:
    return sum(station.cable_m is not None for station in stations) > 1


def cables(stations: Sequence[Station]) -> list[list[int]]:
    """Return the numbers of each cable's stations, in order along it. Its network is its own."""
    numbers = defaultdict(list)
    for number in np.argsort([station.cable_m or 0.0 for station in stations]).tolist():
        if stations[number].cable_m is not None:
            numbers[stations[number].network].append(number)
    return list(numbers.values())


def directions(stations: Sequence[Station]) -> FloatArray:
    """Return the unit vector along the cable at each station, or zeros: shape (stations, 3)."""
    sites_m, steps = positions(stations), np.zeros((len(stations), 3))
    for own in cables(stations):
        steps[own] = np.gradient(sites_m[own], axis=0) if len(own) > 1 else 0
    return steps / np.linalg.norm(steps, axis=1, keepdims=True).clip(1e-30)


def stretches(stations: Sequence[Station], length_m: float) -> IntArray:
    """Number each station's stretch of cable, of some length. Any other sensor gets -1."""
    numbers = np.full(len(stations), -1)
    for own in cables(stations):
        along_m = np.array([stations[number].cable_m for number in own], float)
        numbers[own] = numbers.max() + 1 + (along_m - along_m[0]) // length_m
    return numbers


def sensitivity(cosines: FloatArray, is_s: BoolArray | bool) -> FloatArray:
    """Return the axial strain of a plane wave, as a share of the most that it can give.

    With θ between the ray and the fibre, that is cos²θ for P and |sin 2θ| for S (Benioff, 1935).

    >>> sensitivity(np.array([0.0, 0.5**0.5, 1.0]), is_s=True).round(3).tolist()
    [0.0, 1.0, 0.0]
    """
    squares = np.minimum(cosines**2, 1)
    return np.where(is_s, 2 * np.sqrt(squares * (1 - squares)), squares)


def line_measures(
    xyz_m: FloatArray, stations: Sequence[Station], bend: float = STRAIGHT
) -> dict[str, float]:
    """Return how far a point is from a line of stations, and how far along any cable, as columns.

    Travel times to a line are the same all round it, so these are all that it can give. There are
    none for stations that are not on a line.
    """
    if (line := Line.through(positions(stations), bend)) is None:
        return {}
    offset = {"offset_km": float(line.offsets_m(xyz_m)) / 1000}
    if not has_cable(stations):
        return offset
    cable = [stations[number] for number in cables(stations)[0]]
    along_m, point_m = line.along_m(positions(cable)), line.along_m(xyz_m)
    # A fibre that runs down a well and up again passes the point twice: its first pass counts.
    first, last = sorted((along_m.argmin(), along_m.argmax()))
    nearest = np.abs(along_m[: last + 1] - point_m).argmin()
    beyond_m = np.sign(along_m[last] - along_m[first]) * (point_m - along_m[nearest])
    return {"along_cable_km": float(cable[nearest].cable_m + beyond_m) / 1000, **offset}
