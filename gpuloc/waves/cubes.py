"""Travel times picked from a simulated wavefield (Vasco, Nakagawa, Petrov and Newman).

By reciprocity, one run with a source at a receiver gives its times from every node.
"""

import logging
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.errors import InputError
from gpuloc.core.grid import Grid
from gpuloc.traveltime.lattice import Axes, cell_size, distances, resample_times
from gpuloc.traveltime.models import Profile, VelocityModel
from gpuloc.traveltime.store import Source
from gpuloc.waves import limits, schemes
from gpuloc.waves.engine import Simulation, Sources
from gpuloc.waves.medium import backus, slowest_velocity, velocities
from gpuloc.waves.onsets import THRESHOLD, Picker, ricker_onset

USUAL_CELLS, FEWEST_CELLS = 10, 6.5
"""In the shortest dominant wavelength of the phase."""
_LEAD = 1.4
"""Periods from the start of a run to the peak of its wavelet."""
_FRAMES, _RISE = 12, 1.1
"""The frames picked in a period, and the periods within which an arrival peaks."""
_FAINTEST = 0.01
"""The weakest arrival, as a share of what a uniform medium would carry that far."""
_NEAR_CELLS = 3
"""Closer to the source than this, the mesh cannot form a pulse and rays are straight."""


@dataclass(frozen=True, eq=False)
class _Mesh:
    """Cubic cells with a node on the source. One node along y makes x the range from it."""

    spans: list[range]
    """Along each axis, in cells from the source."""
    cell_m: float
    source_m: FloatArray
    picked: tuple[slice, ...]
    """The nodes that cover what is asked for."""

    @cached_property
    def axes(self) -> Axes:
        along = zip(self.source_m, self.spans, strict=True)
        return [centre + self.cell_m * np.arange(span.start, span.stop) for centre, span in along]

    @property
    def is_sheet(self) -> bool:
        return len(self.spans[1]) == 1

    @property
    def solved(self) -> list[int]:
        return [0, 2] if self.is_sheet else [0, 1, 2]

    @property
    def picked_axes(self) -> Axes:
        return [axis[part] for axis, part in zip(self.axes, self.picked, strict=True)]

    @property
    def bytes_needed(self) -> float:
        picked = math.prod(part.stop - part.start for part in self.picked)
        return 110.0 * math.prod(map(len, self.spans)) + 4.0 * 8 * 2 * _FRAMES * picked


@dataclass(frozen=True)
class WaveSolver:
    """Solves for first arrivals of P or S, with a Ricker wavelet of some dominant frequency."""

    _hashed_as = "WaveSolver"
    model: VelocityModel
    """With a 1-D model, x is the range from the source and the lattice has one node along y."""
    frequency_hz: float
    cell_m: float | None = None
    """Left out, a tenth of the phase's shortest dominant wavelength."""
    free_surface_m: float | None = None
    """The depth of a flat free surface. Left out, the top absorbs as the other edges do."""

    def __call__(self, source: Source, lattice: Grid) -> FloatArray:
        """Return the seconds from a source to the nodes of a lattice."""
        mesh = self._mesh(source, lattice)
        times_s = self._simulate(source.phase, mesh)
        return resample_times(times_s, mesh.picked_axes, lattice.axes, mesh.source_m)

    def check(self, source: Source, lattice: Grid) -> float:
        """Refuse a run that cannot work; otherwise return the bytes that it needs."""
        return self._mesh(source, lattice).bytes_needed

    @property
    def _top_m(self) -> float:
        return -math.inf if self.free_surface_m is None else self.free_surface_m

    def _mesh(self, source: Source, lattice: Grid) -> _Mesh:
        model, phase, source_m = self.model, source.phase, np.array(source.xyz_m)
        is_sheet, top_m = isinstance(model, Profile), self._top_m
        if source_m[2] < top_m:
            raise InputError(
                f"a station at a depth of {source_m[2]:g} m is above the free surface.",
                remedy=f"Set [model] free_surface_m to {source_m[2]:g} or less.",
            )
        wanted = np.array([(axis.min(), axis.max()) for axis in lattice.axes])
        wanted[2] = np.maximum(wanted[2], top_m)
        low, high = np.minimum(wanted[:, 0], source_m), np.maximum(wanted[:, 1], source_m)
        if not (isinstance(model, Profile) and model.is_uniform):  # Room for waves to go round.
            reach_m = math.hypot(*(high - low)[:2])
            low[2], high[2] = max(low[2] - 0.05 * reach_m, top_m), high[2] + 0.2 * reach_m

        slowest_m_s = slowest_velocity(model, phase, low, high, self.frequency_hz)
        wavelength_m = slowest_m_s / self.frequency_hz
        cell_m = self.cell_m or wavelength_m / USUAL_CELLS
        keys = "[model] cell_m", "[model] frequency_hz"
        limits.check_sampling(
            cell_m, keys[0], slowest_m_s, self.frequency_hz, FEWEST_CELLS, keys[1]
        )

        def laid(cell_m: float) -> _Mesh:
            return self._lay(np.stack([low, high], axis=1), wanted, source_m, cell_m, is_sheet)

        room, fitting_m = limits.memory_room(None), cell_m
        while laid(fitting_m).bytes_needed > 0.9 * room and fitting_m < (high - low).max():
            fitting_m = limits.rounded_down(1.05 * fitting_m)
        highest_hz = limits.rounded_down(slowest_m_s / FEWEST_CELLS / fitting_m)
        remedy = f"It fits with {keys[0]} = {fitting_m:g} and {keys[1]} at most {highest_hz:g}."
        limits.check_memory(laid(cell_m).bytes_needed, room, remedy)
        return laid(cell_m)

    def _lay(
        self,
        limits_m: FloatArray,
        wanted_m: FloatArray,
        source_m: FloatArray,
        cell_m: float,
        is_sheet: bool,
    ) -> _Mesh:
        def cells(spans_m: FloatArray) -> list[list[int]]:
            spans = (spans_m - source_m[:, None]) / cell_m
            return [[math.floor(low + 1e-6), math.ceil(high - 1e-6)] for low, high in spans]

        margin = schemes.SPONGE + _NEAR_CELLS
        spans = [[low - margin, high + margin] for low, high in cells(limits_m)]
        if is_sheet:
            spans[:2] = [0, max(spans[0][1], 2 * schemes.SPONGE)], [0, 0]
        picked = cells(wanted_m)
        if self.free_surface_m is not None:
            solid = math.ceil((self.free_surface_m - source_m[2]) / cell_m - 1e-6)
            picked[2] = [max(solid, end) for end in picked[2]]
        parts = (
            slice(a - low, b - low + 1) for (a, b), (low, _) in zip(picked, spans, strict=True)
        )
        return _Mesh([range(low, high + 1) for low, high in spans], cell_m, source_m, tuple(parts))

    def _stiffness(self, phase: str, mesh: _Mesh) -> dict[str, FloatArray]:
        """Return what the phase's scheme needs, in m²/s²: nothing above a free surface."""
        names = ["c66", "c55"] if phase == "S" else ["c11", "c13", "c33", "c55", "c66"]
        if phase == "P" and mesh.is_sheet:
            names.remove("c66")
        solid = mesh.axes[2] >= self._top_m - 1e-6 * mesh.cell_m
        averages = backus(self.model, mesh.axes)
        return {name: averages[name] * solid for name in names}

    def _simulate(self, phase: str, mesh: _Mesh) -> FloatArray:
        """Return the times at the picked nodes of a mesh."""
        stiffness = self._stiffness(phase, mesh)
        period_s, cell_m, solved = 1 / self.frequency_hz, mesh.cell_m, mesh.solved
        range_m = distances(mesh.picked_axes, mesh.source_m)
        along = stiffness["c11" if phase == "P" else "c66"]
        fastest_m_s = math.sqrt(max(values.max() for values in stiffness.values()))
        latest = range_m.max() / math.sqrt(along[along > 0].min()) / period_s  # In periods.
        stable_s = 0.85 * schemes.stable_courant(len(solved), staggered=True) * cell_m / fastest_m_s
        step_s = min(stable_s, _accurate_step(range_m.max() / fastest_m_s / period_s) * period_s)
        every = max(1, int(period_s / _FRAMES / step_s))
        chunk = math.ceil(_RISE * period_s / (every * step_s))
        chunks = math.ceil((1.3 * latest + _LEAD) / _RISE) + 2

        whole = [len(axis) for axis in mesh.axes]
        shape = [whole[axis] for axis in solved]
        coefficients = schemes.sponge(shape, fastest_m_s * step_s / cell_m, has_axis=mesh.is_sheet)
        coefficients |= schemes.radial_weights(shape[0]) if mesh.is_sheet else {}
        for name, values in stiffness.items():
            scaled = values * (step_s / cell_m) ** 2
            coefficients[name] = np.broadcast_to(scaled, whole).reshape(shape)

        local_m_s = float(velocities(self.model, list(mesh.source_m[:, None]), phase).item())
        periods = (np.arange(chunks * chunk * every) + 0.5) * step_s / period_s - _LEAD
        strength = 4 * np.pi * period_s / step_s * (local_m_s * step_s / cell_m) ** 2
        signal = strength * periods * np.exp(-np.square(np.pi * periods))
        node = [np.abs(mesh.axes[axis] - mesh.source_m[axis]).argmin() for axis in solved]
        source = Sources(np.array([node]), np.ones(1), np.zeros(1, int), signal[:, None])
        probes = np.mgrid[mesh.picked][solved].reshape(len(solved), -1).T
        scheme = schemes.elastic if phase == "P" else schemes.shear
        simulation = Simulation(scheme, shape, coefficients, source, probes, threads=1)

        # The signal is a Ricker wavelet's integral, scaled to arrive with a peak near cell/range.
        picker = Picker(THRESHOLD * _FAINTEST * cell_m / np.maximum(range_m, cell_m).ravel())
        for _ in range(chunks):
            picker.push(simulation.advance(chunk, every))
            if picker.is_done:
                break
        delay_s = (_LEAD - ricker_onset()) * period_s
        times_s = (picker.frames.reshape(range_m.shape) + 1) * every * step_s - delay_s
        straight_s = range_m / local_m_s
        times_s = np.where(range_m < _NEAR_CELLS * cell_m, straight_s, times_s)
        return _fill_shadows(np.maximum(times_s, 0), range_m)


def usual_frequency(model: VelocityModel, grid: Grid) -> float:
    """Return the frequency at which the slowest S wave is ten nodes long, or five in 1-D."""
    axes = [np.linspace(low, high, 12) for low, high in zip(grid.low_m, grid.high_m, strict=True)]
    nodes = USUAL_CELLS / 2 if isinstance(model, Profile) else USUAL_CELLS
    return limits.rounded_down(float(velocities(model, axes, "S").min()) / nodes / cell_size(grid))


def _accurate_step(periods: float) -> float:
    """Return the step, in periods, that delays an onset by 0.02 periods after travelling some.

    An onset grows by a factor e in 1/15 of a period, and a step ``h`` slows it by ``(15 h)²/24``.
    """
    return math.sqrt(24 * 0.02 / max(periods, 4)) / 15


def _fill_shadows(times_s: FloatArray, range_m: FloatArray) -> FloatArray:
    """Give nodes that no arrival reached the mean slowness of the nearest that one did."""
    from scipy.ndimage import distance_transform_edt

    missing = np.isnan(times_s)
    if not missing.any():
        return times_s
    logging.getLogger(__name__).warning(
        "No arrival reached %d of %d nodes; they take their neighbours' mean slowness.",
        missing.sum(),
        missing.size,
    )
    nearest = tuple(distance_transform_edt(missing, return_distances=False, return_indices=True))
    return np.where(missing, range_m * times_s[nearest] / range_m[nearest], times_s)
