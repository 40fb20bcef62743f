"""A uniform medium, where times and Green's functions have closed forms."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.special import hankel1

from bench.harness import Figure
from gpuloc.core.grid import Grid
from gpuloc.traveltime.lattice import distances
from gpuloc.traveltime.models import Profile, VelocityModel, Volume
from gpuloc.traveltime.store import Source
from gpuloc.waves.cubes import WaveSolver
from gpuloc.waves.rays import SmoothMedium, green

SPEEDS_M_S = {"P": 3000.0, "S": 1700.0}
FREQUENCY_HZ = 10.0
PROFILE = Profile.uniform(*SPEEDS_M_S.values())
VOLUME = Volume(
    (np.array([-1e4, 1e4]),) * 3, {p: np.full((2, 2, 2), v) for p, v in SPEEDS_M_S.items()}
)


def time_error(model: VelocityModel, source: Source, lattice: Grid, top_m: float | None) -> float:
    """Return the largest error at any node, in periods."""
    times_s = WaveSolver(model, FREQUENCY_HZ, free_surface_m=top_m)(source, lattice)
    exact_s = distances(lattice.axes, np.array(source.xyz_m)) / SPEEDS_M_S[source.phase]
    return float(np.abs(times_s - exact_s).max()) * FREQUENCY_HZ


def beam_fit(axes: int, frequencies_hz: list[float]) -> tuple[float, float]:
    """Return the correlation of summed beams with the Green's function, and their amplitude ratio.

    The phase counts: the correlation is the real part of the normalised product.
    """
    speed_m_s, rng = SPEEDS_M_S["P"], np.random.default_rng(0)
    medium = SmoothMedium(np.full((29,) * axes, 1 / speed_m_s), np.full(axes, -1400.0), 100, 100)
    directions, range_m = rng.normal(size=(200, axes)), rng.uniform(400, 1200, 200)
    points_m = directions * (range_m / np.linalg.norm(directions, axis=1))[:, None]
    summed = np.array([green(medium, np.zeros(axes), points_m, f, 300) for f in frequencies_hz])
    phase = 2 * np.pi * np.outer(frequencies_hz, range_m) / speed_m_s
    exact = 0.25j * hankel1(0, phase) if axes == 2 else np.exp(1j * phase) / (4 * np.pi * range_m)
    sizes = float(np.linalg.norm(summed)), float(np.linalg.norm(exact))
    return float(np.vdot(exact, summed).real) / sizes[0] / sizes[1], sizes[0] / sizes[1]


def figures(_: Path) -> Iterator[Figure]:
    sheet, cube = (
        Grid.spanning([0, 0, 0], [3000, 0, 2000], 25),
        Grid.spanning([0] * 3, [1000] * 3, 50),
    )
    cases = (
        ("1-D model", PROFILE, (0.0, 0.0, 300.0), sheet, None),
        ("1-D model, free surface", PROFILE, (0.0, 0.0, 0.0), sheet, 0.0),
        ("3-D model", VOLUME, (110.0, 290.0, -20.0), cube, None),
    )
    for name, model, xyz_m, lattice, top_m in cases:
        for phase in "PS":
            error = time_error(model, Source("", phase, xyz_m), lattice, top_m)
            yield Figure(f"uniform {name}: worst {phase} time", error, "periods", at_most=0.1)
    for axes in (2, 3):
        fit, ratio = beam_fit(axes, [15, 30, 45])
        name = f"summed beams against the Green's function, {axes}-D"
        yield Figure(name, fit, at_least=0.95, note=f"amplitude ratio {ratio:.3f}")
