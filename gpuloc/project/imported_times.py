"""NonLinLoc's time grids as the travel times of a project."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.errors import InputError
from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.core.station import Station, StationPhase
from gpuloc.core.units import few
from gpuloc.formats.models.nonlinloc import Header, label_for, read_header, time_headers
from gpuloc.project.table_cache import TableCache
from gpuloc.traveltime.cubes import CubeTimes
from gpuloc.traveltime.lattice import cell_size, farthest_ranges, resample_times
from gpuloc.traveltime.models import Profile
from gpuloc.traveltime.range_depth import RangeDepthTimes
from gpuloc.traveltime.store import Plan, Source

_BYTES_PER_NODE = 40

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class TimeGrid:
    """One station's grid of one phase. A 2-D one is seen with its range along x."""

    _hashed_as = "TimeGrid"
    header: Header
    scale: float = 1.0
    """Turns P times into S times."""

    @classmethod
    def read(cls, path: Path) -> "TimeGrid":
        header = read_header(path)
        if header.kind not in ("TIME", "TIME2D") or header.station_m is None:
            raise InputError("this is not the time grid of a station.", file=path)
        if header.kind == "TIME2D" and min(header.grid.shape[1:]) < 2:
            raise InputError("a 2-D time grid needs two ranges and two depths.", file=path)
        return cls(header)

    @property
    def is_2d(self) -> bool:
        return self.header.kind == "TIME2D"

    @property
    def station_m(self) -> FloatArray:
        return np.array(self.header.station_m)

    @property
    def source_m(self) -> FloatArray:
        """Return the station's position in the lattice."""
        return self.station_m * ([0, 0, 1] if self.is_2d else 1)

    @property
    def lattice(self) -> Grid:
        grid = self.header.grid
        if not self.is_2d:
            return grid
        (_, step_m, depth_step_m), (_, n_ranges, n_depths) = grid.spacing_m, grid.shape
        origin_m = (0.0, 0.0, grid.origin_m[2])
        return Grid(origin_m, (step_m, step_m, depth_step_m), (n_ranges, 1, n_depths))

    def times_s(self) -> FloatArray:
        values = self.header.values()
        times = np.array(values[0, :, None] if self.is_2d else values, dtype=float)
        if not (times.min() >= 0 and times.max() < 1e5):
            raise InputError(
                f"its times run from {times.min():g} to {times.max():g} s.",
                file=self.header.path.with_suffix(".buf"),
                remedy="Was it written with another byte order, or with nodes left unsolved?",
            )
        return times * self.scale


@dataclass(frozen=True)
class _Importer:
    _hashed_as = "_Importer"
    grids: Mapping[tuple[str, str], TimeGrid]

    def __call__(self, source: Source, lattice: Grid) -> FloatArray:
        grid = self.grids[source.name, source.phase]
        if lattice == grid.lattice:
            return grid.times_s()
        return resample_times(grid.times_s(), grid.lattice.axes, lattice.axes, grid.source_m)

    def check(self, source: Source, lattice: Grid) -> float:
        return _BYTES_PER_NODE * (self.grids[source.name, source.phase].lattice.size + lattice.size)


def imported_grid(root: Path) -> tuple[Grid, Projection]:
    """Return the grid and projection of some time grids.

    2-D grids have no extent on the map. They get that of their stations with a margin of a
    tenth, shrunk until every node is within every grid's range.
    """
    paths = list(time_headers(root).values())
    first = TimeGrid.read(paths[0])
    if not first.is_2d:
        return first.lattice, first.header.projection
    tables = [TimeGrid.read(path) for path in paths]
    stations_m = np.array([table.station_m for table in tables])
    ranges_m = np.array([table.lattice.high_m[0] for table in tables])
    centre = (stations_m.min(axis=0) + stations_m.max(axis=0))[:2] / 2
    step_m, (_, _, top_m) = first.lattice.spacing_m[0], first.lattice.origin_m
    half_cells = np.ceil(0.6 * np.ptp(stations_m[:, :2], axis=0) / step_m)
    while True:
        x_m, y_m = ((np.round(centre / step_m) - half_cells) * step_m).tolist()
        nx, ny = (2 * int(half) + 1 for half in half_cells)
        grid = Grid((x_m, y_m, top_m), first.lattice.spacing_m, (nx, ny, first.lattice.shape[2]))
        if (farthest_ranges(grid, stations_m) <= ranges_m).all() or not half_cells.any():
            return grid, first.header.projection
        half_cells[half_cells.argmax()] -= 1


def imported_model(root: Path, vp_vs: float | None) -> Profile:
    """Return the velocities that the first station's times imply: ``1 / |∇T|``, by depth."""
    paths = time_headers(root)
    label = next(iter(paths))[0]
    grids = [_time_grid(root, paths, label, phase, vp_vs) for phase in "PS"]
    depths_m = grids[0].lattice.axes[2]
    velocities = []
    for grid in grids:
        times, lattice = grid.times_s(), grid.lattice
        along = [axis for axis in range(3) if lattice.shape[axis] > 1]
        squares = sum(np.gradient(times, lattice.spacing_m[a], axis=a) ** 2 for a in along)
        slowness = np.sqrt(np.median(squares, axis=(0, 1)))
        velocities.append(1 / np.interp(depths_m, lattice.axes[2], slowness))
    return Profile.linear(depths_m, *velocities)


def stations_with_grids(root: Path, stations: Sequence[Station]) -> list[Station]:
    """Return the stations that have time grids, and warn of the others."""
    paths = time_headers(root)
    lacking = [station.name for station in stations if not _label(station, paths)]
    if len(lacking) == len(stations):
        labels = few(sorted({label for label, _ in paths}))
        raise InputError(f"no station has a time grid; the grids are of {labels}.", file=root)
    if lacking:
        logger.warning("Left out, with no NonLinLoc time grid: %s.", ", ".join(lacking))
    return [station for station in stations if _label(station, paths)]


def imported_times(
    root: Path,
    vp_vs: float | None,
    grid: Grid,
    projection: Projection,
    station_phases: Sequence[StationPhase],
    cache: TableCache,
) -> RangeDepthTimes | CubeTimes:
    """Copy the grids of some phases into the store, resampled if the project has another grid."""
    paths = time_headers(root)
    grids = [
        _time_grid(root, paths, _label(each.station, paths) or each.station.code, each.phase, vp_vs)
        for each in station_phases
    ]
    for station_phase, found in zip(station_phases, grids, strict=True):
        _check(found, grids[0], station_phase.station, grid, projection)
    sources = tuple(
        Source(each.station.name, each.phase, tuple(found.source_m.tolist()))
        for each, found in zip(station_phases, grids, strict=True)
    )
    importer = _Importer({(s.name, s.phase): g for s, g in zip(sources, grids, strict=True)})
    if not grids[0].is_2d:
        tables = cache.open(Plan("cubes", grid, projection, grid, sources), importer)
        return CubeTimes.open(tables, station_phases)
    longest = max((found.lattice for found in grids), key=lambda lattice: lattice.high_m[0])
    tables = cache.open(Plan("sheets", grid, projection, longest, sources), importer)
    return RangeDepthTimes.open(
        tables, station_phases, np.array([found.station_m for found in grids])
    )


def _label(station: Station, paths: Mapping[tuple[str, str], Path]) -> str | None:
    spellings = (station.name, label_for(station.name), label_for(station.code))
    return next((label for label in spellings if (label, "P") in paths), None)


def _time_grid(
    root: Path, paths: Mapping[tuple[str, str], Path], label: str, phase: str, vp_vs: float | None
) -> TimeGrid:
    if (label, phase) in paths:
        return TimeGrid.read(paths[label, phase])
    if phase == "S" and vp_vs and (label, "P") in paths:
        return replace(TimeGrid.read(paths[label, "P"]), scale=vp_vs)
    raise InputError(
        f"station {label} has no {phase} time grid.",
        file=f"{root}.{phase}.{label}.time.hdr",
        remedy="Make it with Grid2Time" + (", or give [model] vp_vs." if phase == "S" else "."),
    )


def _check(
    found: TimeGrid, first: TimeGrid, station: Station, grid: Grid, projection: Projection
) -> None:
    path, lattice = found.header.path, found.lattice
    if found.header.projection != projection or found.is_2d != first.is_2d:
        cause = "its transform or its number of dimensions is not that of the other time grids."
        raise InputError(cause, file=path)
    low_m, high_m = grid.low_m, grid.high_m
    if found.is_2d:
        range_m = farthest_ranges(grid, found.station_m[None])[0]
        low_m, high_m = np.array([0, 0, low_m[2]]), np.array([range_m, 0, high_m[2]])
    beyond_m = np.maximum(lattice.low_m - low_m, high_m - lattice.high_m)
    if beyond_m.max() > cell_size(lattice):
        raise InputError(
            f"the project's grid reaches {beyond_m.max():,.0f} m beyond this time grid.",
            file=path,
            remedy="Shrink [grid], or make larger time grids.",
        )
    apart_m = float(np.linalg.norm(found.station_m - station.place.xyz))
    if apart_m > cell_size(lattice):
        logger.warning(
            "Station %s is %.0f m from where its time grids have it. Their position is used.",
            station.name,
            apart_m,
        )
