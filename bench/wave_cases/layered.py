"""The layered test of Vasco and others: 3 wells of 7 receivers, and events round a fracture.

Their log is not public, so the 150 layers are drawn at random: a trend, scatter and hard streaks.
Events are placed at the node of least absolute deviation, with no refinement, as in the paper.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.interpolate import interpn

from bench.harness import Figure
from gpuloc.backends import open_backend
from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.grid import Grid
from gpuloc.core.place import Place, Projection
from gpuloc.core.station import Station, StationPhase
from gpuloc.project.table_cache import TableCache
from gpuloc.traveltime.depth_levels import plan_tables
from gpuloc.traveltime.eikonal import RangeDepthSolver
from gpuloc.traveltime.models import Profile
from gpuloc.traveltime.range_depth import RangeDepthTimes
from gpuloc.traveltime.store import Solver, Source
from gpuloc.waves.cubes import WaveSolver

FREQUENCY_HZ, CELL_M = 10.0, 50.0
TOP_M, BOTTOM_M, LAYERS = 2000.0, 3500.0, 150
WELLS_M = ((-650.0, -380.0), (680.0, -300.0), (30.0, 720.0))
GRID = Grid.spanning([-700, -700, 2350], [700, 700, 3250], CELL_M)


def profile(layers: int = LAYERS) -> Profile:
    """Return the log, with its slowness averaged into some number of layers."""
    rng = np.random.default_rng(0)
    vp_m_s = np.linspace(3500, 4200, LAYERS) + rng.normal(0, 250, LAYERS)
    vp_m_s += 1400 * (rng.random(LAYERS) < 0.12)
    vp_m_s = 1 / np.repeat(1 / vp_m_s, layers).reshape(layers, LAYERS).mean(axis=1)
    return Profile.layered(np.linspace(TOP_M, BOTTOM_M, layers + 1)[:-1], vp_m_s, vp_m_s / 1.8)


@dataclass(frozen=True)
class Survey:
    station_phases: tuple[StationPhase, ...]
    events_m: FloatArray
    arrivals_s: FloatArray

    @classmethod
    def simulate(cls, events: int, depths_m: FloatArray, cell_m: float) -> "Survey":
        """Return events and their P arrivals, from a simulation with cells of its own."""
        rng = np.random.default_rng(1)
        along, off = rng.uniform(-400, 400, events), rng.laplace(0, 40, events).clip(-200, 200)
        events_m = np.stack(
            [0.8 * along - 0.6 * off, 0.6 * along + 0.8 * off, rng.uniform(2650, 2990, events)], 1
        )
        sheet = Grid.spanning([0, 0, 2650], [1400, 0, 2990], cell_m)
        solver, station_phases, columns = WaveSolver(profile(), FREQUENCY_HZ, cell_m), [], []
        for depth_m in depths_m.tolist():
            times_s = solver(Source("", "P", (0.0, 0.0, depth_m)), sheet)[:, 0]
            for x_m, y_m in WELLS_M:
                place = Place(x_m=x_m, y_m=y_m, depth_m=depth_m)
                station_phases.append(
                    StationPhase(Station(code=f"R{len(station_phases)}", place=place), "P")
                )
                range_m = np.hypot(events_m[:, 0] - x_m, events_m[:, 1] - y_m)
                columns.append(interpn(sheet.axes[::2], times_s, (range_m, events_m[:, 2])))
        return cls(tuple(station_phases), events_m, np.transpose(columns))

    def cubes(self, layers: int, folder: Path) -> dict[str, Float32Array]:
        """Return the times (nodes, station-phases) of each solver, by way of the usual store."""
        model = profile(layers)
        plan = plan_tables(model, GRID, Projection(), self.station_phases)
        solvers: dict[str, Solver] = {
            "waveform": WaveSolver(model, FREQUENCY_HZ, CELL_M),
            "eikonal": RangeDepthSolver(model, None),
        }
        stores = {name: TableCache(folder / f"{name}{layers}.h5", threads=1) for name in solvers}
        return {
            name: RangeDepthTimes.open(stores[name].open(plan, solver), self.station_phases).nodes()
            for name, solver in solvers.items()
        }

    def median_error_m(self, cubes: Float32Array, noise: float) -> float:
        """Locate with Laplace errors, whose rms is a share of the peak variability."""
        deviations_s = self.arrivals_s - self.arrivals_s.mean(axis=1, keepdims=True)
        scale_s = noise * np.abs(deviations_s).max(axis=1, keepdims=True) / np.sqrt(2)
        errors_s = scale_s * np.random.default_rng(2).laplace(size=deviations_s.shape)
        picks_s = (self.arrivals_s + errors_s).astype(np.float32)
        misfit = open_backend("auto", 1).misfit(cubes, GRID.shape)
        _, nodes = misfit.minimum(picks_s, np.ones_like(picks_s), "l1")
        return float(np.median(np.linalg.norm(GRID.positions(nodes) - self.events_m, axis=1)))


def figures(folder: Path) -> Iterator[Figure]:
    survey = Survey.simulate(3000, 2650 + 50.0 * np.arange(7), cell_m=5.0)
    for layers, noises in ((150, (0.01, 0.1, 0.2, 0.3)), (100, (0.01,)), (50, (0.01,))):
        cubes = survey.cubes(layers, folder)
        for noise in noises:
            waveform_m, eikonal_m = (survey.median_error_m(c, noise) for c in cubes.values())
            name = f"{layers} layers, {noise:.0%} pick noise: median error"
            is_main = layers == LAYERS and noise == noises[0]
            yield Figure(
                f"{name}, waveform cubes", waveform_m, "m", at_most=50 if is_main else None
            )
            least = waveform_m if is_main else None
            yield Figure(f"{name}, eikonal cubes", eikonal_m, "m", at_least=least)
