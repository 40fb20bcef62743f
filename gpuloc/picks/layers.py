"""A 1-D model as a table whose rows can be fitted. A gradient is traced as thin layers."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray
from gpuloc.traveltime.anisotropy import THOMSEN, Rock
from gpuloc.traveltime.models import Profile
from gpuloc.traveltime.slabs import Rays, Slabs

PHASES = ("P", "S")
_LAYERS_OVER_EVENTS = 7
_MOST_ROWS = 40
"""A longer table, such as a well log, is averaged into this many layers."""
_TRACED_LAYERS = 60
"""About how many thin layers stand in for a table of gradients."""
_WIDEST_GAP = 6
"""A gap between rows gets at most this many times the usual number of those."""
_LEEWAY, _THINNEST = 0.3, 0.1
"""How far an interface may be out, and how thin a layer may get, as shares of its thickness."""
_NUDGE = 1e-6
"""The change of a parameter by which a derivative is taken."""


@dataclass(frozen=True, eq=False)
class Layers:
    """The rows of a velocity table: the tops of layers, or points on a gradient."""

    depths_m: FloatArray
    velocities_m_s: FloatArray
    """Shape (2, rows): P, then S."""
    is_linear: bool = False
    leeway_m: FloatArray | float = 0.0
    """By how much each row's depth may be wrong. Only interfaces between layers have any."""
    thomsen: FloatArray | float = 0.0
    """Epsilon, delta and gamma: shape (3, rows)."""

    @classmethod
    def of(cls, profile: Profile, is_linear: bool, top_m: float, bottom_m: float) -> "Layers":
        """Return a model with rows added at round depths between two, where it has few.

        >>> Layers.of(Profile.uniform(6e3, 3.5e3), False, 0, 12e3).depths_m.tolist()
        [0.0, 2000.0, 4000.0, 6000.0, 8000.0, 10000.0, 12000.0]
        """
        rows = slice(None, None, 1 if is_linear else 2)
        depths_m, rock = profile.depths_m[rows], np.array(profile.knots)[:, rows]
        step_m = _round_step((bottom_m - top_m) / _LAYERS_OVER_EVENTS)
        if profile.is_uniform:
            depths_m, rock, is_linear = np.array([top_m]), rock[:, :1], False
        elif len(depths_m) > _MOST_ROWS:
            return cls._averaged(profile)
        added_m = step_m * np.arange(math.ceil(top_m / step_m), math.ceil(bottom_m / step_m) + 1)
        added_m = added_m[np.abs(added_m[:, None] - depths_m).min(axis=1) > 0.6 * step_m]
        depths_m = np.r_[depths_m, added_m]
        order = np.argsort(depths_m, kind="stable")
        rock = np.c_[rock, np.array(profile.rock(added_m))][:, order]
        gaps_m = np.diff(depths_m[order])
        room_m = np.minimum(gaps_m, np.r_[gaps_m[1:], np.inf]).clip(max=step_m)
        leeway_m = 0.0 if is_linear else np.r_[0, _LEEWAY * room_m]
        return cls(depths_m[order], rock[:2], is_linear, leeway_m, rock[2:])

    @classmethod
    def _averaged(cls, profile: Profile) -> "Layers":
        """Return layers that keep a long table's vertical travel times."""
        edges_m = np.unique(np.quantile(profile.depths_m, np.linspace(0, 1, _MOST_ROWS)))
        within_m = edges_m[:-1, None] + np.diff(edges_m)[:, None] * (np.arange(200) + 0.5) / 200
        within = np.array(profile.rock(within_m))
        means = np.r_[1 / (1 / within[:2]).mean(axis=2), within[2:].mean(axis=2)]
        rock = np.c_[means, np.array(profile.knots)[:, -1]]
        return cls(edges_m, rock[:2], thomsen=rock[2:])

    @property
    def unknowns(self) -> int:
        """Three a row: the logarithms of Vp, then those of Vs, then depths over their leeway.

        Last come three that are added to Thomsen's parameters in all rows.
        """
        return 3 * len(self.depths_m) + len(THOMSEN)

    @property
    def rock(self) -> Rock:
        """Of each row."""
        return Rock(*self.velocities_m_s, *np.broadcast_to(self.thomsen, (3, len(self.depths_m))))

    @property
    def profile(self) -> Profile:
        build = Profile.linear if self.is_linear else Profile.layered
        return build(self.depths_m, self.rock.vp_m_s, self.rock.vs_m_s, self.thomsen)

    def changed(self, changes: FloatArray) -> "Layers":
        """Return the model with some changes of its unknowns. A layer may thin, but not vanish."""
        by_row, added = np.split(changes, [-len(THOMSEN)])
        logs, shifts = np.split(by_row.reshape(3, -1), [2])
        least_m = _THINNEST * self.depths_m
        depths_m = np.maximum.accumulate(self.depths_m + shifts[0] * self.leeway_m - least_m)
        return replace(
            self,
            depths_m=depths_m + least_m,
            velocities_m_s=self.velocities_m_s * np.exp(logs),
            thomsen=self.thomsen + added[:, None],
        )

    def trace(
        self, sources_m: FloatArray, stations_m: FloatArray, phase: IntArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the times of n paths, whose ends are (n, 3) and whose phase is 0 (P) or 1 (S).

        With them come the derivatives by the source's position, (n, 3) in s/m.
        """
        times_s, gradients = np.empty(len(phase)), np.empty((len(phase), 3))
        for _, own, rays in self._rays(sources_m, stations_m, phase):
            times_s[own], gradients[own] = rays.times_s, -rays.leaving_s_m
        return times_s, gradients

    def derivatives(
        self, sources_m: FloatArray, stations_m: FloatArray, phase: IntArray
    ) -> FloatArray:
        """Return the derivatives of the times of `trace` by the unknowns: shape (n, unknowns).

        By Fermat's principle the ray stays as it is. The time t that it spends in a layer changes
        by −t δG / 2, where G is the Christoffel eigenvalue of its slowness there. An interface
        that sinks by δz adds δz (q above − q below) each time that it is crossed.
        """
        by_row = np.zeros((len(phase), 3, len(self.depths_m)))
        by_thomsen, shares = np.zeros((len(phase), len(THOMSEN))), self._traced[1]
        rock = self._traced_rock
        for wave, own, rays in self._rays(sources_m, stations_m, phase):
            slowness = rays.parameters_s_m, rays.verticals_s_m
            before = rock.surface(wave).eigenvalue(*slowness)
            for number, values in enumerate(rock):
                nudge = _NUDGE * (values if number < 2 else 1.0)
                nudged = rock._replace(**{rock._fields[number]: values + nudge})
                change = nudged.surface(wave).eigenvalue(*slowness) - before
                by_layer = -rays.durations_s * change / (2 * nudge)
                if number < 2:
                    by_row[own, number] = by_layer @ shares * self.velocities_m_s[number]
                else:
                    by_thomsen[own, number - 2] = by_layer.sum(axis=1)
            if not self.is_linear:
                steps_s_m = np.diff(rays.verticals_s_m, prepend=rays.verticals_s_m[:, :1])
                by_row[own, 2] = -rays.crossings * steps_s_m * self.leeway_m
        return np.c_[by_row.reshape(len(phase), -1), by_thomsen]

    def _rays(
        self, sources_m: FloatArray, stations_m: FloatArray, phase: IntArray
    ) -> Iterator[tuple[str, BoolArray, Rays]]:
        """Yield each wave, which of the paths are its own, and their rays."""
        for index, wave in enumerate(PHASES):
            slabs = Slabs(self._traced[0][1:], self._traced_rock.surface(wave))
            own = phase == index
            yield wave, own, slabs.trace(sources_m[own], stations_m[own])

    @cached_property
    def _traced_rock(self) -> Rock:
        return Rock(*np.array(self.rock) @ self._traced[1].T)

    @cached_property
    def _traced(self) -> tuple[FloatArray, FloatArray]:
        """The tops of the uniform layers that are traced, and each row's share in each."""
        rows = np.eye(len(self.depths_m))
        if not self.is_linear:
            return self.depths_m, rows
        knots_m = np.unique(self.depths_m)
        gaps_m = np.diff(knots_m)
        widths = np.clip(gaps_m / np.median(gaps_m), 1, _WIDEST_GAP)
        parts = np.rint(max(2, _TRACED_LAYERS / len(rows)) * widths).astype(int)
        cuts = map(np.linspace, knots_m[:-1], knots_m[1:], parts + 1)
        edges_m = np.unique(np.concatenate(list(cuts)))
        middles_m = np.r_[-np.inf, (edges_m[:-1] + edges_m[1:]) / 2, np.inf]
        shares = [np.interp(middles_m, self.depths_m, row) for row in rows]
        return np.r_[-np.inf, edges_m], np.transpose(shares)


def _round_step(length_m: float) -> float:
    """Return the nearest of 1, 2 and 5 times a power of ten."""
    steps_m = 10.0 ** math.floor(math.log10(length_m)) * np.array([1, 2, 5, 10])
    return float(steps_m[np.abs(np.log(steps_m / length_m)).argmin()])
