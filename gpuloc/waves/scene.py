"""What both methods of time reversal start from, and what they end with."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.arrays import BoolArray, Float32Array, FloatArray
from gpuloc.core.grid import Grid
from gpuloc.core.groups import cluster
from gpuloc.signal.filters import Band
from gpuloc.traveltime.models import VelocityModel
from gpuloc.waves import limits
from gpuloc.waves.medium import slowest_velocity

NODES_PER_WAVELENGTH = 2.5
"""Of an image, at the top of the band."""
_FRAMES_PER_PERIOD = 5
"""Of an image, at the top of the band."""
WATER_LEVEL = 0.05
"""Added to each factor of a product, so that one silent sensor does not erase a source."""
BAND_KEY = "the top of [reverse] band_hz"


@dataclass(frozen=True, eq=False)
class Scene:
    """The medium, the volume to image and the sensors. It is 2-D if x or y has one node."""

    model: VelocityModel
    phases: tuple[str, ...]
    grid: Grid
    sensors_m: FloatArray
    band_hz: Band

    @property
    def axes(self) -> list[int]:
        """Return the axes along which waves travel."""
        return propagation_axes(self.grid)

    @property
    def frequency_hz(self) -> float:
        """Return the middle of the band."""
        return sum(self.band_hz) / 2

    @property
    def frame_s(self) -> float:
        """Return the time between the instants at which fields are imaged."""
        return 1 / (_FRAMES_PER_PERIOD * self.band_hz[1])

    @cached_property
    def limits_m(self) -> tuple[FloatArray, FloatArray]:
        """Return the corners of the box that holds the grid and the sensors."""
        low, high, axes = self.grid.low_m, self.grid.high_m, self.axes
        low[axes] = np.minimum(low, self.sensors_m.min(axis=0))[axes]
        high[axes] = np.maximum(high, self.sensors_m.max(axis=0))[axes]
        return low, high

    @cached_property
    def slowest_m_s(self) -> float:
        top_hz = self.band_hz[1]
        return min(slowest_velocity(self.model, p, *self.limits_m, top_hz) for p in self.phases)

    @property
    def wavelength_m(self) -> float:
        """Return the wavelength in the slowest rock at the middle of the band."""
        return self.slowest_m_s / self.frequency_hz

    @property
    def shortest_wavelength_m(self) -> float:
        return self.slowest_m_s / self.band_hz[1]

    def check_memory(
        self, needed: float, needed_by: Callable[["Scene"], float], allowed: int | None
    ) -> None:
        """Refuse a run that needs too many bytes, and say how low a band would fit."""
        room, lower = limits.memory_room(allowed), self
        size_m = float(np.ptp(self.limits_m, axis=0).max())
        while needed_by(lower) > 0.9 * room and lower.shortest_wavelength_m < size_m:
            lower = replace(self, band_hz=(0.0, limits.rounded_down(0.95 * lower.band_hz[1])))
        remedy = "Allow more memory."
        if needed_by(lower) <= room:
            remedy = (
                f"It fits with {BAND_KEY} at {lower.band_hz[1]:g} Hz and no cell_m. "
                "A smaller grid or window helps too."
            )
        limits.check_memory(needed, room, remedy)

    def lattice(self, spacing_m: float) -> Grid:
        """Return nodes over the grid at another spacing."""
        return Grid.spanning(self.grid.low_m, self.grid.high_m, spacing_m)

    def surroundings(self, spacing_m: float, margin: int) -> Grid:
        """Return nodes over the grid and sensors and some cells more, through the grid's origin."""
        first, last = ((corner - self.grid.low_m) / spacing_m for corner in self.limits_m)
        cells = margin * np.isin(range(3), self.axes)
        ends = np.floor(first + 1e-6) - cells, np.ceil(last - 1e-6) + cells
        low_m, high_m = (self.grid.low_m + spacing_m * end for end in ends)
        return Grid.spanning(low_m, high_m, spacing_m)


@dataclass(frozen=True, eq=False)
class ReceiverGather:
    """The records of one event, each with a peak of one. Times count from the first sample."""

    positions_m: FloatArray
    phases: NDArray[np.str_]
    """The wave, P or S, that each trace is sent back as."""
    traces: Float32Array
    """Shape (traces, samples), zero at both ends and in gaps."""
    rate_hz: float
    origins_s: tuple[float, float]
    """The earliest and the latest origin time to consider."""

    def by_phase(self) -> list["ReceiverGather"]:
        return [self._part(self.phases == phase) for phase in np.unique(self.phases)]

    def clusters(self, size: int) -> list["ReceiverGather"]:
        """Return compact clusters with about ``size`` sensors each."""
        sensors_m, sensor = np.unique(self.positions_m, axis=0, return_inverse=True)
        labels = cluster(sensors_m, math.ceil(len(sensors_m) / size))[sensor.ravel()]
        return [self._part(labels == label) for label in np.unique(labels)]

    def _part(self, kept: BoolArray) -> "ReceiverGather":
        rows = self.positions_m[kept], self.phases[kept], self.traces[kept]
        return ReceiverGather(*rows, self.rate_hz, self.origins_s)


@dataclass(frozen=True, eq=False)
class Focus:
    """A source, and the image that shows it."""

    xyz: FloatArray
    origin_s: float
    value: float
    """Near one where every record's peak arrives from here at one time."""
    image: Float32Array
    """At the nodes of the scene's grid, in its shape."""


class WaveMethod(Protocol):
    """A way to image. Its groups of sensors can be propagated on different machines."""

    @property
    def scene(self) -> Scene: ...

    def check(self, span_s: float, memory_bytes: int | None) -> None:
        """Refuse what cannot work, for origin times that are sought over some span."""

    def split(self, gather: ReceiverGather) -> list[ReceiverGather]:
        """Return the groups of sensors that are propagated separately."""

    def propagate(self, gather: ReceiverGather, threads: int = 1) -> Any:
        """Return what one group adds to the image. It has ``nbytes``, as arrays do."""

    def focus(self, parts: Iterable[Any], gather: ReceiverGather) -> Sequence[Focus]:
        """Return the sources that the groups' results show, the strongest first."""


def propagation_axes(grid: Grid) -> list[int]:
    """Return x, y and depth by number, less a horizontal axis on which the grid has one node.

    >>> propagation_axes(Grid.spanning([0, 0, 0], [100, 0, 100], 50))
    [0, 2]
    """
    across = [axis for axis in (0, 1) if grid.shape[axis] > 1]
    return [*(across or (0, 1)), 2]
