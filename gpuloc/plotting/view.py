"""What is kept of an event's image and records to draw them: a few kilobytes."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpuloc.core.arrays import Float32Array, FloatArray, IntArray
from gpuloc.core.cable import is_cable
from gpuloc.core.event import Event
from gpuloc.core.grid import Grid
from gpuloc.core.station import Station, positions, stations_of
from gpuloc.core.time import NS_PER_S
from gpuloc.plotting import stored
from gpuloc.plotting.aligned import AlignedGather
from gpuloc.plotting.cable_section import CableSection
from gpuloc.plotting.phase_trace import PhaseTrace as PhaseTrace

MAX_CELLS = 80
"""Along one axis of a slice."""
MAX_STATIONS = 20
MAX_BINS = 320
"""Along one trace."""
LEVELS = 63
"""Slices run from 0 to this, and traces from minus this."""

PLANES = ((0, 1), (0, 2), (1, 2))
"""The axes of the map and of the two sections."""


@dataclass(frozen=True, eq=False)
class Slices:
    """Three planes of an image, in levels from ``limits[0]`` (worst) to ``limits[1]`` (best)."""

    grid: Grid
    planes: tuple[NDArray[np.uint8], ...]
    quantity: str
    limits: tuple[float, float]

    @classmethod
    def through(
        cls,
        image: FloatArray,
        grid: Grid,
        xyz: FloatArray,
        quantity: str = "stack",
        *,
        least_is_best: bool = False,
    ) -> "Slices":
        """Cut an image, one value a node, at the node nearest to a point."""
        volume = np.reshape(image, grid.shape)
        nearest = np.rint((xyz - grid.low_m) / grid.spacing_m).astype(int)
        i, j, k = np.clip(nearest, 0, np.array(grid.shape) - 1)
        planes = (volume[:, :, k], volume[:, j, :], volume[i, :, :])
        return cls.from_planes(planes, grid, quantity, least_is_best=least_is_best)

    @classmethod
    def from_planes(
        cls,
        planes: Sequence[FloatArray],
        grid: Grid,
        quantity: str = "stack",
        *,
        least_is_best: bool = False,
    ) -> "Slices":
        """Reduce the x–y, x–depth and y–depth planes. Merged cells keep their best value.

        A misfit grows without limit, so its scale ends at the median.
        """
        sign = -1.0 if least_is_best else 1.0
        steps = [math.ceil(count / MAX_CELLS) for count in grid.shape]
        merged = []
        for plane, axes in zip(planes, PLANES, strict=True):
            score = sign * np.reshape(plane, [grid.shape[axis] for axis in axes])
            for along, axis in enumerate(axes):
                if steps[axis] > 1:
                    score = np.fmax.reduceat(score, range(0, grid.shape[axis], steps[axis]), along)
            merged.append(score)
        finite = np.concatenate([score[np.isfinite(score)] for score in merged])
        lowest = np.median if least_is_best else np.min
        worst, best = (lowest(finite), finite.max()) if finite.size else (0, 0)
        scale = LEVELS / ((best - worst) or 1.0)
        levels = (np.minimum(np.fmax((score - worst) * scale, 0), LEVELS) for score in merged)
        spacing_m = np.multiply(grid.spacing_m, steps)
        origin_m = grid.low_m + (spacing_m - grid.spacing_m) / 2
        shape = (*merged[0].shape, merged[1].shape[1])
        return cls(
            Grid(tuple(origin_m.tolist()), tuple(spacing_m.tolist()), shape),
            tuple(np.rint(plane).astype(np.uint8) for plane in levels),
            quantity,
            (sign * float(worst), sign * float(best)),
        )


@dataclass(frozen=True, eq=False)
class Outline:
    """A trace as it is drawn: the least and greatest level in each bin of time."""

    station: str
    phase: str
    distance_m: float
    travel_time_s: float
    start_s: float
    """The middle of the first bin, after the origin time."""
    step_s: float
    levels: NDArray[np.int8]
    """Shape (bins, 2)."""


@dataclass(frozen=True, eq=False)
class EventView:
    """An event's slices, and its traces from the nearest station to the farthest."""

    slices: Slices | None
    outlines: tuple[Outline, ...]
    section: CableSection | None = None
    """In place of the outlines, for a fibre-optic cable."""
    aligned: AlignedGather | None = None
    """Of an event that the coherent stack found. Its figure shows this in place of the outlines."""

    @classmethod
    def of(
        cls, event: Event, slices: Slices | None, traces: Sequence[PhaseTrace] = ()
    ) -> "EventView":
        """Keep the traces of the `shown_stations`, cut to the time round the arrivals."""
        traces = [trace for trace in traces if math.isfinite(trace.travel_time_s)]
        if event.place is None or not traces:
            return cls(slices, ())
        xyz = event.place.xyz
        stations = shown_stations(xyz, stations_of(trace.station_phase for trace in traces))
        if is_cable(stations):
            span_s = shown_span_s([trace.travel_time_s for trace in traces])
            return cls(slices, (), CableSection.of(traces, event.time_ns, span_s))
        by_phase = sorted(traces, key=lambda trace: trace.station_phase.phase)
        by_name = defaultdict(list)
        for trace in by_phase:
            by_name[trace.station_phase.station.name].append(trace)
        shown = [trace for station in stations for trace in by_name[station.name]]
        span_s = shown_span_s([trace.travel_time_s for trace in shown])
        return cls(slices, tuple(_outlines(shown, event.time_ns, xyz, span_s)))

    def encode(self) -> bytes:
        """Return the stored form."""
        slices = self.slices and vars(self.slices) | {
            "grid": {f.name: getattr(self.slices.grid, f.name) for f in fields(Grid)},
            "planes": [stored.pack(plane, "u1") for plane in self.slices.planes],
        }
        outlines = [vars(o) | {"levels": stored.pack(o.levels, "i1")} for o in self.outlines]
        optional = {"section": self.section, "aligned": self.aligned}
        packed = {name: part.packed() for name, part in optional.items() if part}
        return stored.encode("event view", {"slices": slices, "outlines": outlines, **packed})

    @classmethod
    def decode(cls, data: bytes) -> "EventView":
        """Return the view that `encode` stored."""
        view = stored.decode("event view", data)
        if slices := view["slices"]:
            grid = Grid(**{key: tuple(values) for key, values in slices["grid"].items()})
            planes = tuple(
                stored.unpack(plane, "u1").reshape([grid.shape[axis] for axis in axes])
                for plane, axes in zip(slices["planes"], PLANES, strict=True)
            )
            slices = Slices(grid, planes, slices["quantity"], tuple(slices["limits"]))
        outlines = (
            Outline(**outline | {"levels": stored.unpack(outline["levels"], "i1").reshape(-1, 2)})
            for outline in view["outlines"]
        )
        section = CableSection.unpacked(view["section"]) if "section" in view else None
        aligned = AlignedGather.unpacked(view["aligned"]) if "aligned" in view else None
        return cls(slices, tuple(outlines), section, aligned)


def spanned_planes(grid: Grid) -> list[tuple[int, int]]:
    """Return those of `PLANES` in which a grid is more than a line."""
    return [plane for plane in PLANES if min(grid.shape[axis] for axis in plane) > 1]


def shown_stations(xyz: FloatArray, stations: Sequence[Station]) -> list[Station]:
    """Return as many stations as a figure has room for, spread from the nearest to the farthest."""
    if is_cable(stations):
        return list(stations)
    return [stations[index] for index in spread(xyz, positions(stations))]


def spread(xyz: FloatArray, sites_m: FloatArray) -> IntArray:
    """Return the numbers of the `shown_stations` among some positions."""
    order = np.argsort(np.linalg.norm(sites_m - xyz, axis=1), kind="stable")
    if len(order) <= MAX_STATIONS:
        return order
    return order[np.linspace(0, len(order) - 1, MAX_STATIONS).round().astype(int)]


def shown_span_s(travel_times_s: ArrayLike) -> tuple[float, float]:
    """Return the times after the origin between which traces are drawn.

    >>> shown_span_s([2.0, 4.0])
    (1.0, 5.0)
    """
    first_s, last_s = float(np.min(travel_times_s)), float(np.max(travel_times_s))
    return first_s - last_s / 4, last_s + last_s / 4


def _outlines(
    traces: Sequence[PhaseTrace], origin_ns: int, xyz: FloatArray, span_s: tuple[float, float]
) -> Iterator[Outline]:
    """Yield the outline of each trace that has samples in a span. All are binned at once."""
    rates_hz = np.array([trace.rate_hz for trace in traces])
    offsets_s = np.array([trace.start_ns - origin_ns for trace in traces]) / NS_PER_S
    firsts, stops = np.ceil(np.subtract.outer(span_s, offsets_s) * rates_hz).clip(0).astype(int)
    steps = np.ceil((span_s[1] - span_s[0]) * rates_hz / MAX_BINS).clip(1).astype(int)
    cuts = [trace.values[a:b] for trace, a, b in zip(traces, firsts, stops, strict=True)]
    counts = -(-np.array([len(cut) for cut in cuts]) // steps)

    extremes = np.zeros((len(traces), counts.max(), 2), np.float32)
    for step in set(steps.tolist()):
        own = np.flatnonzero(steps == step)
        extremes[own] = _extremes([cuts[number] for number in own], counts.max(), step)
    peaks = np.abs(extremes).max(axis=(1, 2), keepdims=True, initial=0)
    levels = np.rint(extremes / np.where(peaks > 0, peaks, 1) * LEVELS).astype(np.int8)

    stations = [trace.station_phase.station for trace in traces]
    distances_m = np.linalg.norm(positions(stations) - xyz, axis=1)
    starts_s = offsets_s + (firsts + (steps - 1) / 2) / rates_hz
    columns = (each.tolist() for each in (counts, distances_m, starts_s, steps / rates_hz))
    for trace, row, count, distance_m, start_s, step_s in zip(
        traces, levels, *columns, strict=True
    ):
        name, phase = trace.station_phase.station.name, trace.station_phase.phase
        if count:
            yield Outline(
                name, phase, distance_m, float(trace.travel_time_s), start_s, step_s, row[:count]
            )


def _extremes(cuts: Sequence[FloatArray], bins: int, step: int) -> Float32Array:
    """Return the least and the greatest of every so many samples: shape (cuts, bins, 2).

    Gaps play no part, and a bin with no samples is zero.
    """
    samples = np.full((len(cuts), bins * step), np.nan, np.float32)
    for row, cut in zip(samples, cuts, strict=True):
        row[: len(cut)] = cut
    by_bin = samples.reshape(-1, step).T.copy()
    extremes = np.stack([np.fmin.reduce(by_bin), np.fmax.reduce(by_bin)], axis=1)
    extremes[~np.isfinite(extremes)] = 0
    return extremes.reshape(len(cuts), bins, 2)
