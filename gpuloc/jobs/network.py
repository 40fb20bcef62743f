"""The job `network`: what a layout of stations can resolve, before any event."""

import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gpuloc.core.errors import InputError
from gpuloc.core.grid import Grid
from gpuloc.core.place import Place, Projection
from gpuloc.core.station import Station, StationPhase, positions
from gpuloc.core.times import TravelTimes
from gpuloc.core.units import round_to_digits
from gpuloc.formats.tabular.table import write_table
from gpuloc.picks.network import (
    Resolution,
    errors_with_one_more,
    information,
    mean_error_m,
    resolution,
)
from gpuloc.picks.search import coarsened
from gpuloc.project.inputs import ConfigSource, Project
from gpuloc.project.picked import at_depth
from gpuloc.project.travel_times import open_times
from gpuloc.runtime.log import stage
from gpuloc.runtime.run import Run
from gpuloc.traveltime.models import Profile
from gpuloc.traveltime.straight import StraightTimes

_MAP_NODES = 61
_SITE_NODES = 15
_PICK_ERROR_SHARE = 0.01
"""Of the median P time, where no error is given."""


@dataclass(frozen=True, eq=False)
class NetworkMaps:
    """Maps at one depth, with a value for each node of ``grid``, and the best new site."""

    grid: Grid
    maps: Resolution = field(repr=False)
    pick_error_s: float
    best_site: Place
    mean_error_m: float
    mean_error_with_site_m: float


def network(
    config: ConfigSource,
    *,
    depth_m: float | None = None,
    pick_error_s: float | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    stations: Any = None,
    threads: int | None = None,
) -> NetworkMaps:
    """Map the gap, the nearest station, ERH and ERZ over the grid, and site one more station.

    Sources are at ``depth_m``, by default half way down the grid. ``pick_error_s`` is that of
    a P pick, by default 1% of the median P time.
    """
    project = Project.open(config, stations=stations, threads=threads)
    if pick_error_s is not None and not 0 < pick_error_s < np.inf:
        raise InputError(f"the error of picks, {pick_error_s:g} s, must be above zero.")
    arguments = {"depth_m": depth_m, "pick_error_s": pick_error_s}
    with Run(
        "network", project.config, out, overwrite=overwrite, arguments=arguments, inputs=[stations]
    ) as run:
        if depth_m is None:
            depth_m = float(project.grid.low_m[2] + project.grid.high_m[2]) / 2
        plane = coarsened(at_depth(project.grid, depth_m, "--depth-km"), _MAP_NODES)
        sites = coarsened(plane, _SITE_NODES)
        with stage("tables"):
            station_phases = project.times.station_phases
            times = project.times.select(
                [c for c, r in enumerate(station_phases) if r.phase in ("P", "S")]
            )
            site_times = _site_times(project, times, sites)
        with stage("maps"):
            sources_m = sites.points()
            if pick_error_s is None:
                p_times_s = times.at(sources_m)[
                    :, [each.phase == "P" for each in times.station_phases]
                ]
                pick_error_s = round_to_digits(_PICK_ERROR_SHARE * float(np.median(p_times_s)))
            errors_m = errors_with_one_more(times, site_times, sources_m, pick_error_s)
            best = min(
                (each.station for each in site_times.station_phases), key=lambda s: errors_m[s.name]
            )
            result = NetworkMaps(
                grid=plane,
                maps=resolution(times, plane.points(), pick_error_s),
                pick_error_s=pick_error_s,
                best_site=best.place,
                mean_error_m=mean_error_m(information(times, sources_m, pick_error_s), times.grid),
                mean_error_with_site_m=errors_m[best.name],
            )
        if run.writes:
            with stage("write"):
                _write_table(result, project.projection, run.path("network.csv"))
                _write_figure(result, project, run.path("network.png"))
        run.finish(
            None,
            stations=project.stations,
            projection=project.projection,
            grid=plane,
            choices={
                "pick_error_s": pick_error_s,
                "best_site": {k: v for k, v in asdict(best.place).items() if not np.isnan(v)},
                "mean_error_m": result.mean_error_m,
                "mean_error_with_site_m": result.mean_error_with_site_m,
            },
        )
        return result


def _site_times(project: Project, times: TravelTimes, sites: Grid) -> TravelTimes:
    """Return times to a station at each node of a map, at the median depth of the others.

    Ready-made time grids cannot be extended, so with them station-phases are straight.
    """
    points_m = sites.points()
    points_m[:, 2] = np.median(positions(project.stations)[:, 2])
    stations = [
        Station(code=f"site{number}", place=project.projection.place(point))
        for number, point in enumerate(points_m)
    ]
    grid = coarsened(project.grid, 2 * _SITE_NODES)
    if project.config.model.nonlinloc:
        slowness = np.median(np.linalg.norm(times.gradient(sites.points()), axis=-1), axis=0)
        speeds = {each.phase: 1 / s for each, s in zip(times.station_phases, slowness, strict=True)}
        station_phases = tuple(
            StationPhase(station, phase) for station in stations for phase in speeds
        )
        return StraightTimes(
            grid, station_phases, Profile.uniform(max(speeds.values()), min(speeds.values()))
        )
    plain = dict.fromkeys(["cubes", "corrections", "moho_depth_m"])
    model = project.config.model.model_copy(update=plain)
    return open_times(model, grid, project.projection, stations, threads=project.threads)


def _write_table(result: NetworkMaps, projection: Projection, path: Path) -> None:
    x_m, y_m, depth_m = result.grid.points().T
    columns = {"x_m": x_m, "y_m": y_m}
    if projection.is_geographic:
        columns = dict(
            zip(("latitude", "longitude"), projection.to_geographic(x_m, y_m), strict=True)
        )
    maps = result.maps
    columns |= {"depth_km": depth_m / 1000, "gap_deg": maps.gap_deg}
    lengths_m = {"nearest_km": maps.nearest_m, "erh_km": maps.erh_m, "erz_km": maps.erz_m}
    columns |= {name: length_m / 1000 for name, length_m in lengths_m.items()}
    rows = ([f"{value:.9g}" for value in row] for row in zip(*columns.values(), strict=True))
    write_table(path, list(columns), rows)


def _write_figure(result: NetworkMaps, project: Project, path: Path) -> None:
    from gpuloc.plotting.network import network_png

    maps = result.maps
    lengths_m = {"Nearest station": maps.nearest_m, "ERH": maps.erh_m, "ERZ": maps.erz_m}
    gain = 1 - result.mean_error_with_site_m / result.mean_error_m
    caption = (
        f"P picks to {result.pick_error_s:g} s and S to twice that   ·   "
        f"one more station at the star lowers the mean error by {gain:.0%}"
    )
    path.write_bytes(
        network_png(
            result.grid, maps.gap_deg, lengths_m, project.stations, result.best_site, caption
        )
    )
