"""Plane waves in rock that is transversely isotropic about the vertical (VTI).

The parameters are those of Thomsen (1986), Geophysics 51, 1954, but nothing here takes them to be
small. P means quasi-P, and S means SH. A wave has the horizontal slowness p and the vertical
slowness q, in s/m. Stiffnesses are over the density, in m²/s².
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray

THOMSEN = ("epsilon", "delta", "gamma")
THOMSEN_LIMITS = (-0.4, 1.5)
"""Beyond these, a parameter is probably a percentage."""
_GRAZING = 1e-24
"""The least squared cosine, which a wave has in a layer that it cannot enter."""


@dataclass(frozen=True, eq=False)
class Ellipse:
    """The slowness surface of SH, and of any wave in isotropic rock: a₁₁ p² + a₃₃ q² = 1."""

    a11: FloatArray
    """The squared velocity along the horizontal."""
    a33: FloatArray
    """And along the vertical."""

    @cached_property
    def horizontal_s_m(self) -> FloatArray:
        """The greatest p that a wave can have."""
        return 1 / np.sqrt(self.a11)

    def eigenvalue(self, p: FloatArray, q: FloatArray) -> FloatArray:
        """Return the wave's eigenvalue of the Christoffel matrix. It is one on the surface."""
        return self.a11 * p**2 + self.a33 * q**2

    def crossing(self, p: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return q, and the tangent of the ray's angle from the vertical, which is −dq/dp."""
        q = np.sqrt(np.maximum(1 - self.a11 * p**2, _GRAZING) / self.a33)
        return q, p * (self.a11 / self.a33) / q


@dataclass(frozen=True, eq=False)
class QuasiP(Ellipse):
    """The inner sheet of (Γ₁₁ − 1)(Γ₃₃ − 1) = Γ₁₃², in the Christoffel matrix Γ.

    Γ₁₁ = a₁₁ p² + a₄₄ q², Γ₃₃ = a₄₄ p² + a₃₃ q² and Γ₁₃ = (a₁₃ + a₄₄) p q.
    """

    a44: FloatArray
    coupling: FloatArray
    """(a₁₃ + a₄₄)²."""

    def eigenvalue(self, p: FloatArray, q: FloatArray) -> FloatArray:
        g11, g33, g13 = self._christoffel(p, q)
        return (g11 + g33) / 2 + np.hypot((g11 - g33) / 2, g13)

    def crossing(self, p: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The surface is a₃₃ a₄₄ q⁴ − b q² + c = 0, of which P is the lesser root."""
        a11, a33, a44, coupling = self.a11, self.a33, self.a44, self.coupling
        p2 = np.minimum(p, self.horizontal_s_m) ** 2
        p_cosine2, s_cosine2 = np.maximum(1 - a11 * p2, _GRAZING), 1 - a44 * p2
        b, c = a33 * p_cosine2 + a44 * s_cosine2 + coupling * p2, p_cosine2 * s_cosine2
        q2 = 2 * c / (b + np.sqrt(b**2 - 4 * a33 * a44 * c))

        first, second = p_cosine2 - a44 * q2, s_cosine2 - a33 * q2  # 1 − Γ₁₁ and 1 − Γ₃₃
        by_p2 = a44 * first + a11 * second + coupling * q2
        by_q2 = a33 * first + a44 * second + coupling * p2
        q = np.sqrt(q2)
        return q, p * by_p2 / (q * by_q2)

    def motion_rad(self, p: FloatArray, q: FloatArray) -> FloatArray:
        """Return the angle ψ of P's motion from the vertical: tan 2ψ = 2 Γ₁₃ / (Γ₃₃ − Γ₁₁).

        Only the direction of (p, q) counts, and both are positive.
        """
        g11, g33, g13 = self._christoffel(p, q)
        return np.arctan2(2 * g13, g33 - g11) / 2

    def _christoffel(self, p: FloatArray, q: FloatArray) -> tuple[FloatArray, ...]:
        g11, g33 = self.a11 * p**2 + self.a44 * q**2, self.a44 * p**2 + self.a33 * q**2
        return g11, g33, np.sqrt(self.coupling) * p * q


class Rock(NamedTuple):
    """Vertical velocities and Thomsen's parameters, as arrays of one shape."""

    vp_m_s: FloatArray
    vs_m_s: FloatArray
    epsilon: FloatArray
    delta: FloatArray
    gamma: FloatArray

    def surface(self, phase: str) -> Ellipse:
        """Return the slowness surface of the wave that a phase's first letter names."""
        if phase[0] == "S":
            return Ellipse(self.vs_m_s**2 * (1 + 2 * self.gamma), self.vs_m_s**2)
        if np.any(self.epsilon) or np.any(self.delta):
            return self.quasi_p
        return Ellipse(self.vp_m_s**2, self.vp_m_s**2)

    @property
    def quasi_p(self) -> QuasiP:
        """By Thomsen's definitions, (a₁₃ + a₄₄)² = (a₃₃ − a₄₄)² + 2 δ a₃₃ (a₃₃ − a₄₄)."""
        a33, a44 = self.vp_m_s**2, self.vs_m_s**2
        coupling = (a33 - a44) * (a33 - a44 + 2 * self.delta * a33)
        return QuasiP(a33 * (1 + 2 * self.epsilon), a33, a44, coupling)

    @property
    def is_possible(self) -> BoolArray:
        """Whether the stiffnesses are real, with P faster than S in every direction."""
        wave, thomsen = self.quasi_p, np.array(self[2:])
        is_usual = ((THOMSEN_LIMITS[0] <= thomsen) & (thomsen <= THOMSEN_LIMITS[1])).all(axis=0)
        fastest_s = np.maximum(wave.a44, self.surface("S").a11)
        return is_usual & (wave.coupling > 0) & (wave.a11 > fastest_s)

    def p_motion(self, slowness: FloatArray) -> FloatArray:
        """Return P's unit motion for wave fronts with some normals (..., 3), vertical last.

        In isotropic rock it is the normal itself. Both S waves move at right angles to it.
        """
        p, q = np.hypot(slowness[..., 0], slowness[..., 1]), slowness[..., 2]
        angle = self.quasi_p.motion_rad(p, np.abs(q))
        level = slowness[..., :2] * (np.sin(angle) / np.maximum(p, 1e-30))[..., None]
        return np.concatenate([level, np.copysign(np.cos(angle), q)[..., None]], axis=-1)
