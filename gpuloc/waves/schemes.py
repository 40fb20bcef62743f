"""The wave equations, as finite differences of order 8 in space and 2 in time.

Cells are cubes and density is constant. Stiffnesses are given as squared Courant numbers,
``(velocity * step / cell)²``, which leaves neither step nor cell in the equations.

`elastic` and `shear` are on a staggered mesh. With three axes they are Cartesian. With two, the
axes are range and depth about a vertical through the source: that solves the 3-D equation for a
layered medium, and only the differences along range change.
"""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.waves.engine import HALO, Equations, Symbols

SECOND = (-205 / 72, 8 / 5, -1 / 5, 8 / 315, -1 / 560)
"""Weights of the second derivative, from the centre out."""
FIRST = (1225 / 1024, -245 / 3072, 49 / 5120, -5 / 7168)
"""Weights of the first derivative, from half a cell out."""
SPONGE = 14
"""Cells of absorbing edge."""


def acoustic(symbols: Symbols) -> Equations:
    """``∂²p/∂t² + 2γ ∂p/∂t = c² ∇²p``, with ``stiffness`` from c and the sponge from γ."""
    pressure, now, here = symbols.field("pressure", 2), symbols.now, symbols.here
    laplacian = len(here) * SECOND[0] * pressure[now, *here] + sum(
        weight * sum(pressure[now, *symbols.beside(a, s)] for a in symbols.axes for s in (k, -k))
        for k, weight in enumerate(SECOND[1:], 1)
    )
    kept, other = _kept(symbols), pressure[now + 1, *here]  # The level to come holds the last.
    change = symbols.coefficient("stiffness") * laplacian - kept * other
    return Equations([(other, kept * (2 * pressure[now, *here] + change))], [pressure])


def elastic(symbols: Symbols) -> Equations:
    """``∂v/∂t = ∇·σ`` and ``∂σ/∂t = C : ∇v``, for a stiffness C with a vertical axis of symmetry.

    Sources are explosions, and probes read the trace of the stress.
    """
    mesh, axes, depth = _Staggered(symbols), symbols.axes, symbols.axes[-1]
    velocity = [symbols.field(f"v{i}", 1) for i in axes]
    normal = [symbols.field(f"s{i}{i}", 1) for i in axes]
    shearing = {pair: symbols.field("s{}{}".format(*pair), 1) for pair in combinations(axes, 2)}
    c11, c13, c33, c55 = map(symbols.coefficient, ("c11", "c13", "c33", "c55"))

    updates = []
    for i in axes:
        across = (mesh.behind(shearing[min(i, j), max(i, j)], j, 0) for j in axes if j != i)
        updates.append(mesh.step(velocity[i], mesh.ahead(normal[i], i, 0) + sum(across)))
    *sideways, down = (mesh.behind(velocity[i], i, 1) for i in axes)
    for i, own in enumerate(sideways):
        rate = c11 * sum(sideways) + c13 * down
        if len(sideways) > 1:
            rate -= 2 * symbols.coefficient("c66") * (sum(sideways) - own)
        updates.append(mesh.step(normal[i], rate))
    updates.append(mesh.step(normal[depth], c13 * sum(sideways) + c33 * down))
    for (i, j), stress in shearing.items():
        rigidity = c55 if j == depth else symbols.coefficient("c66")
        strain = mesh.ahead(velocity[i], j, 1) + mesh.ahead(velocity[j], i, 1)
        updates.append(mesh.step(stress, rigidity * strain))
    return Equations(updates, normal)


def shear(symbols: Symbols) -> Equations:
    """``∂v/∂t = ∇·σ`` and ``∂σ/∂t = diag(c66, c66, c55) ∇v``: the SH part of `elastic`."""
    mesh, axes = _Staggered(symbols), symbols.axes
    velocity, stress = symbols.field("v", 1), [symbols.field(f"s{i}", 1) for i in axes]
    rigidity = [symbols.coefficient("c55" if i == axes[-1] else "c66") for i in axes]
    updates = [mesh.step(stress[i], rigidity[i] * mesh.ahead(velocity, i, 0)) for i in axes]
    updates.append(mesh.step(velocity, sum(mesh.behind(stress[i], i, 1) for i in axes)))
    return Equations(updates, [velocity])


class _Staggered:
    """Differences half a cell ahead of a node and behind it, at time level 0 (old) or 1 (new)."""

    def __init__(self, symbols: Symbols) -> None:
        self._symbols = symbols

    def ahead(self, field: Any, axis: int, level: int) -> Any:
        return self._difference(field, axis, level, 1, "gradient")

    def behind(self, field: Any, axis: int, level: int) -> Any:
        return self._difference(field, axis, level, 0, "divergence")

    def step(self, field: Any, rate: Any) -> tuple[Any, Any]:
        now, here = self._symbols.now, self._symbols.here
        return field[now + 1, *here], _kept(self._symbols) * (field[now, *here] + rate)

    def _difference(self, field: Any, axis: int, level: int, shift: int, radial: str) -> Any:
        symbols = self._symbols
        taps = [
            field[symbols.now + level, *symbols.beside(axis, cells + shift)]
            for cells in range(-HALO, HALO)
        ]
        if axis == 0 and len(symbols.axes) == 2:
            return sum(symbols.coefficient(f"{radial}{k}", 0) * tap for k, tap in enumerate(taps))
        return sum(weight * (taps[HALO + k] - taps[HALO - 1 - k]) for k, weight in enumerate(FIRST))


def _kept(symbols: Symbols) -> Any:
    return math.prod(symbols.coefficient(f"sponge{axis}", axis) for axis in symbols.axes)


def radial_weights(count: int) -> dict[str, FloatArray]:
    """Return the stencils, row by row, of ``∂f/∂r`` and ``(1/r) ∂(r g)/∂r``.

    ``f`` is on the nodes, of which the first is on the axis, and ``g`` half a cell further out.
    Taps across the axis fold back, since ``f`` and ``r g`` are even. On the axis the divergence
    is ``2 ∂g/∂r``.
    """
    weights = np.r_[-np.array(FIRST[::-1]), FIRST]
    gradient, divergence = np.zeros((2, count, 2 * HALO))
    rows = np.arange(count)
    for tap, weight in enumerate(weights):
        gradient[rows, np.abs(rows + tap - HALO + 1) - rows + HALO - 1] += weight
        radius = rows + tap - HALO + 0.5
        factor = np.where(rows > 0, np.abs(radius) / np.maximum(rows, 1), 2 * np.sign(radius))
        divergence[rows, np.abs(radius).astype(int) - rows + HALO] += weight * factor
    stencils = {"gradient": gradient, "divergence": divergence}
    return {f"{name}{k}": tap for name, taps in stencils.items() for k, tap in enumerate(taps.T)}


def sponge(
    shape: Sequence[int], courant: float, *, has_axis: bool = False
) -> dict[str, FloatArray]:
    """Return, along each axis, the share of the field that a step keeps.

    Damping grows as the square of the way into the edge, so that a wave that crosses ``courant``
    cells a step comes back with a hundredth of its amplitude.
    """
    rate = 1.5 * math.log(100) * courant / SPONGE
    edge = np.exp(-rate * np.square(np.arange(1, SPONGE + 1) / SPONGE))
    kept = [np.r_[edge[::-1], np.ones(count - 2 * SPONGE), edge] for count in shape]
    if has_axis:
        kept[0][:SPONGE] = 1
    return {f"sponge{axis}": profile for axis, profile in enumerate(kept)}


def stable_courant(axes: int, *, staggered: bool) -> float:
    """Return the most cells that the fastest wave may cross in a step.

    >>> round(stable_courant(3, staggered=False), 3), round(stable_courant(3, staggered=True), 3)
    (0.453, 0.449)
    """
    if staggered:
        return 1 / (math.sqrt(axes) * sum(map(abs, FIRST)))
    return 2 / math.sqrt(axes * (2 * sum(map(abs, SECOND)) + SECOND[0]))
