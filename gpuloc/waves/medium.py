"""A velocity model as waves feel it, when they are longer than its layers are thick."""

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.traveltime.lattice import Axes
from gpuloc.traveltime.models import Profile, VelocityModel


def velocities(model: VelocityModel, axes: Axes, phase: str) -> FloatArray:
    """Return m/s at the nodes of three axes. For a 1-D model the first two have length one."""
    if isinstance(model, Profile):
        return model.at_depth(axes[2], phase)[None, None]
    return 1 / model.slowness(axes, phase)


def slowest_velocity(
    model: VelocityModel, phase: str, low_m: FloatArray, high_m: FloatArray, frequency_hz: float
) -> float:
    """Return the least mean velocity of a wave going down for half a period from within a box."""
    across = [
        np.unique(np.linspace(low, high, 24))
        for low, high in zip(low_m[:2], high_m[:2], strict=True)
    ]
    half_period_s = 0.5 / frequency_hz
    below_m = 2 * half_period_s * float(model.velocity(high_m[None], phase)[0])
    depths_m, step_m = np.linspace(low_m[2], high_m[2] + below_m, 1000, retstep=True)
    times_s = np.cumsum(step_m / velocities(model, (*across, depths_m), phase), axis=-1)
    inside = depths_m <= high_m[2]
    reached_m = [
        np.interp(column[inside] + half_period_s, column, depths_m) - depths_m[inside]
        for column in times_s.reshape(-1, len(depths_m))
    ]
    return float(np.min(reached_m)) / half_period_s


def backus(model: VelocityModel, axes: Axes) -> dict[str, FloatArray]:
    """Return the stiffness over density, in m²/s², that long waves feel in each node's cell.

    With ``M = vp²``, ``μ = vs²``, ``λ = M - 2μ`` and ``<>`` the mean down a cell (Backus):
    ``c33 = 1/<1/M>``, ``c13 = <λ/M> c33``, ``c11 = <M - λ²/M> + <λ/M>² c33``, ``c66 = <μ>`` and
    ``c55 = 1/<1/μ>``. The last is for the cell half a node deeper, where its stress is.
    """
    x_m, y_m, depths_m = axes
    parts = 32 if isinstance(model, Profile) else 4
    cell_m = depths_m[1] - depths_m[0]
    compliance = ratio = plate = rigidity = slip = np.zeros(())
    for part in range(parts):
        within = (x_m, y_m, depths_m + cell_m * ((part + 0.5) / parts - 0.5))
        modulus, mu = (
            np.square(velocities(model, within, phase), dtype=np.float32) for phase in "PS"
        )
        lame = modulus - 2 * mu
        compliance = compliance + 1 / modulus / parts
        ratio = ratio + lame / modulus / parts
        plate = plate + (modulus - lame**2 / modulus) / parts
        rigidity = rigidity + mu / parts
        lower = mu if part >= parts / 2 else np.concatenate([mu[..., 1:], mu[..., -1:]], axis=-1)
        slip = slip + 1 / lower / parts
    return {
        "c11": plate + ratio**2 / compliance,
        "c13": ratio / compliance,
        "c33": 1 / compliance,
        "c55": 1 / slip,
        "c66": rigidity,
    }
