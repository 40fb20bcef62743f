"""Times in VTI rock by other means than gpuloc's: Fermat's principle, on Thomsen's velocities."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize

_ANGLES = np.linspace(0, np.pi / 2, 4001)


def phase_velocity(rock, phase, angles):
    """Equations 10 of Thomsen (1986), for a rock of (vp, vs, epsilon, delta, gamma)."""
    vp, vs, epsilon, delta, gamma = rock
    sin2, cos2, f = np.sin(angles) ** 2, np.cos(angles) ** 2, 1 - (vs / vp) ** 2
    if phase == "S":
        return vs * np.sqrt(1 + 2 * gamma * sin2)
    mixed = 4 * (2 * delta - epsilon) / f * sin2 * cos2
    d_star = f / 2 * (np.sqrt(1 + mixed + 4 * (f + epsilon) * epsilon / f**2 * sin2**2) - 1)
    return vp * np.sqrt(1 + epsilon * sin2 + d_star)


def straight_times(rock, phase):
    """Return T(across, down) in one rock. A wave front is the envelope of its plane waves."""
    speeds = phase_velocity(rock, phase, _ANGLES)
    rays = _ANGLES[::40]
    slowness = CubicSpline(rays, np.max(np.cos(rays[:, None] - _ANGLES) / speeds, axis=1))
    return lambda across, down: (
        np.hypot(across, down) * slowness(np.arctan2(np.abs(across), np.abs(down)))
    )


class Bender:
    """Finds the least time over all paths that are straight within each layer."""

    def __init__(self, tops_m, rocks, phase):
        self.edges_m = np.r_[-np.inf, tops_m[1:], np.inf]
        self.layers = [straight_times(rock, phase) for rock in rocks]

    def __call__(self, source_m, station_m):
        range_m = np.hypot(*(source_m - station_m)[:2])
        upper_m, lower_m = sorted([source_m[2], station_m[2]])
        between_m = self._crossed(upper_m, lower_m)
        paths = [(between_m, None)] if between_m.any() else []
        for layer in range(len(self.layers)):
            top_m, base_m = self.edges_m[layer : layer + 2]
            detour_m = self._crossed(lower_m, max(top_m, lower_m))
            detour_m += self._crossed(min(base_m, upper_m), upper_m)
            paths.append((between_m + 2 * detour_m, layer))
        return min(self._least(legs_m, along, range_m) for legs_m, along in paths)

    def _crossed(self, upper_m, lower_m):
        return np.diff(np.clip(self.edges_m, upper_m, lower_m))

    def _least(self, legs_m, along, range_m):
        """Share the range between the legs, and a level run in one layer."""
        legs = [(self.layers[n], legs_m[n]) for n in np.flatnonzero(legs_m)]
        if along is not None:
            if legs_m[along]:
                return np.inf
            legs.append((self.layers[along], 0.0))

        def time_ms(weights):
            shares = weights**2 / np.sum(weights**2)
            return 1e3 * sum(
                t(range_m * s, down) for (t, down), s in zip(legs, shares, strict=True)
            )

        return minimize(time_ms, np.ones(len(legs)), tol=1e-4).fun / 1e3
