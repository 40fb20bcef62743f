"""A project's travel times, from whatever its [model] names."""

import logging
import math
from collections.abc import Collection, Sequence

import numpy as np

from gpuloc.config.model import ModelConfig
from gpuloc.core.errors import InputError
from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.core.station import Station, StationPhase
from gpuloc.core.times import TravelTimes
from gpuloc.formats.models.velocity import is_plausible, read_model
from gpuloc.project.corrected import apply_corrections
from gpuloc.project.imported_times import imported_model, imported_times
from gpuloc.project.table_cache import TableCache
from gpuloc.traveltime.anisotropy import THOMSEN
from gpuloc.traveltime.cubes import CubeTimes
from gpuloc.traveltime.delayed import with_station_delays
from gpuloc.traveltime.depth_levels import plan_tables
from gpuloc.traveltime.eikonal import CubeSolver, RangeDepthSolver
from gpuloc.traveltime.models import Profile, VelocityModel, Volume
from gpuloc.traveltime.range_depth import RangeDepthTimes
from gpuloc.traveltime.reflection import REFLECTIONS
from gpuloc.traveltime.store import Plan, Solver, Source
from gpuloc.traveltime.straight import StraightTimes

ModelTimes = StraightTimes | RangeDepthTimes | CubeTimes
MOST_NODES = 2**31 - 1
"""Nodes are numbered in 32 bits."""

logger = logging.getLogger(__name__)


def load_model(config: ModelConfig, projection: Projection) -> VelocityModel:
    """Return the velocities in a project's coordinates, or those that time grids imply."""
    if config.nonlinloc:
        return imported_model(config.nonlinloc, config.vp_vs)
    if config.file:
        model = read_model(config.file, config.interpolation, config.vp_vs, projection)
    else:
        model = _uniform_model(config)
    if isinstance(model, Profile):
        return _with_anisotropy(config, model)
    if any(config.thomsen.values()):
        raise InputError(
            "anisotropy needs a uniform or 1-D model, and this one is 3-D.",
            file=config.file,
            remedy="Take epsilon, delta and gamma out of [model], or give a table by depth.",
        )
    return model


def _uniform_model(config: ModelConfig) -> Profile:
    assert config.vp_m_s is not None
    velocities = (config.vp_m_s, config.vs_m_s or config.vp_m_s / (config.vp_vs or math.nan))
    for velocity in velocities:
        if not is_plausible(velocity):
            raise InputError(
                f"no rock has a velocity of {velocity:g} m/s.",
                place="[model]",
                remedy="Keys that end in _km_s are in km/s, and those in _m_s in m/s.",
            )
    return Profile.uniform(*velocities)


def _with_anisotropy(config: ModelConfig, model: Profile) -> Profile:
    """Return a model with the Thomsen parameters of [model], beside any that its table has."""
    thomsen = np.array(model.knots[2:])
    for key, value in config.thomsen.items():
        if thomsen[THOMSEN.index(key)].any():
            cause = f"there is a column {key}, and [model] {key} too."
            raise InputError(cause, file=config.file, remedy="Keep one.")
        thomsen[THOMSEN.index(key)] = value
    if not thomsen.any():
        return model
    model = model.with_thomsen(thomsen)
    for knot in np.flatnonzero(~model.knots.is_possible)[:1]:
        vp, vs, epsilon, delta, gamma = np.array(model.knots)[:, knot]
        raise InputError(
            f"no rock has epsilon {epsilon:g}, delta {delta:g} and gamma {gamma:g}, with vertical "
            f"velocities of {vp:g} and {vs:g} m/s.",
            file=config.file,
            place="[model]",
            remedy="Give them as fractions, such as 0.2, and check their signs.",
        )
    if config.solver == "wavefield":
        raise InputError(
            'solver = "wavefield" simulates isotropic rock, and this model is anisotropic.',
            place="[model]",
            remedy="Take out the solver, or epsilon, delta and gamma.",
        )
    return model


def open_times(
    config: ModelConfig,
    grid: Grid,
    projection: Projection,
    stations: Sequence[Station],
    *,
    threads: int | None = None,
) -> TravelTimes:
    """Return the times of P, S and any reflections, station by station; build them if need be."""
    plain = model_times(config, grid, projection, stations, TableCache(config.cubes, threads))
    return adjusted_times(config, plain, projection)


def adjusted_times(config: ModelConfig, times: TravelTimes, projection: Projection) -> TravelTimes:
    """Return a model's times with what is never stored: curves, delays and corrections."""
    if config.reference:
        from gpuloc.project.reference_curves import fit_to_reference

        times = fit_to_reference(times, config.reference, projection)
    times = with_station_delays(times)
    if config.corrections:
        times = apply_corrections(times, config.corrections, projection)
    return times


def model_times(
    config: ModelConfig,
    grid: Grid,
    projection: Projection,
    stations: Sequence[Station],
    cache: TableCache,
    needed: Collection[str] | None = None,
) -> ModelTimes:
    """Return the times of the model alone, with no curves, delays or corrections."""
    _check_size(grid, stations)
    phases = ("P", "S", *(REFLECTIONS if config.moho_depth_m is not None else ()))
    station_phases = tuple(StationPhase(station, phase) for station in stations for phase in phases)
    if root := config.nonlinloc:
        return imported_times(root, config.vp_vs, grid, projection, station_phases, cache)
    model = load_model(config, projection)
    if isinstance(model, Volume):
        _check_volume(config, model, grid)
        solver = _solver(config, model, grid)
        # A named file serves every job, and curves are fitted to the picks of every station.
        is_shared = config.cubes or config.reference
        plan = _plan_cubes(grid, projection, station_phases)
        if needed and not (is_shared or cache.holds(plan, solver)):
            station_phases = tuple(each for each in station_phases if each.station.name in needed)
            plan = _plan_cubes(grid, projection, station_phases)
        return CubeTimes.open(cache.open(plan, solver), station_phases)
    is_plain = config.solver == "eikonal" and config.moho_depth_m is None and not config.cubes
    if model.is_uniform and model.thomsen is None and is_plain:
        return StraightTimes(grid, station_phases, model)
    if config.moho_depth_m is not None and config.moho_depth_m <= grid.low_m[2]:
        raise InputError(
            f"the Moho, at {config.moho_depth_m:g} m, is above the whole grid.",
            place="[model]",
            remedy="Give its depth below sea level.",
        )
    plan = plan_tables(model, grid, projection, station_phases)
    return RangeDepthTimes.open(cache.open(plan, _solver(config, model, grid)), station_phases)


def _plan_cubes(grid: Grid, projection: Projection, station_phases: Sequence[StationPhase]) -> Plan:
    sources = (
        Source(each.station.name, each.phase, tuple(each.station.place.xyz))
        for each in station_phases
    )
    return Plan("cubes", grid, projection, grid, tuple(sources))


def _solver(config: ModelConfig, model: VelocityModel, grid: Grid) -> Solver:
    if config.solver == "wavefield":
        from gpuloc.waves.cubes import WaveSolver, usual_frequency

        frequency_hz = config.frequency_hz or usual_frequency(model, grid)
        return WaveSolver(model, frequency_hz, config.cell_m, config.free_surface_m)
    if isinstance(model, Volume):
        return CubeSolver(model)
    return RangeDepthSolver(model, config.moho_depth_m)


def _check_size(grid: Grid, stations: Sequence[Station]) -> None:
    if not stations:
        raise InputError("there are no stations to compute travel times for.")
    if grid.size > MOST_NODES:
        raise InputError(
            f"a grid of {' × '.join(f'{count:,}' for count in grid.shape)} has {grid.size:,} "
            f"nodes; the limit is {MOST_NODES:,}.",
            place="[grid]",
            remedy="Widen the spacing or shrink the grid, and check their units.",
        )


def _check_volume(config: ModelConfig, model: Volume, grid: Grid) -> None:
    if config.moho_depth_m is not None:
        raise InputError("moho_depth_km needs a uniform or 1-D model.", file=config.file)
    tenths_m = np.maximum((grid.high_m - grid.low_m) / 10, grid.spacing_m)
    share = model.covers(Grid.spanning(grid.low_m, grid.high_m, tenths_m).points()).mean()
    if share == 0:
        raise InputError(
            "the model lies wholly outside the grid.",
            file=config.file,
            remedy="Check its axes, their units and its projection.",
        )
    if share < 0.9:
        logger.warning(
            "%s covers about %.0f%% of the grid. The rest takes the velocities at its edge.",
            config.file,
            100 * share,
        )
