"""Velocity models. Beyond its ends, a model keeps its outermost velocities."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from gpuloc.core.arrays import BoolArray, FloatArray
from gpuloc.core.place import Projection
from gpuloc.traveltime.anisotropy import Rock
from gpuloc.traveltime.lattice import Axes, interpolate
from gpuloc.traveltime.slabs import Slabs

_SLAB_CHANGE, _MOST_SLABS = 5e-4, 400
"""Rays cross a gradient as slabs that differ by this share, unless that makes too many."""


@dataclass(frozen=True, eq=False)
class Profile:
    """Velocities that are linear in depth between knots. Two knots at one depth make a jump.

    >>> crust = Profile.layered([0, 5000], [5000, 6000], [2900, 3500])
    >>> crust.at_depth([-100, 4999, 5000], "P").tolist()
    [5000.0, 5000.0, 6000.0]
    """

    _hashed_as = "Profile"
    depths_m: FloatArray
    velocities_m_s: Mapping[str, FloatArray]
    """For ``P`` and for ``S``, at each knot. In anisotropic rock they are the vertical ones."""
    thomsen: FloatArray | None = field(default=None, metadata={"hashed": "if given"})
    """Epsilon, delta and gamma of VTI rock: shape (3, knots). None where the rock is isotropic."""

    @classmethod
    def linear(
        cls, depths_m: ArrayLike, vp_m_s: ArrayLike, vs_m_s: ArrayLike, thomsen: ArrayLike = 0.0
    ) -> "Profile":
        depths, vp, vs = (np.array(part, dtype=float) for part in (depths_m, vp_m_s, vs_m_s))
        return cls(depths, {"P": vp, "S": vs}).with_thomsen(thomsen)

    @classmethod
    def layered(
        cls, tops_m: ArrayLike, vp_m_s: ArrayLike, vs_m_s: ArrayLike, thomsen: ArrayLike = 0.0
    ) -> "Profile":
        tops, vp, vs = (np.repeat(part, 2) for part in (tops_m, vp_m_s, vs_m_s))
        doubled = np.broadcast_to(thomsen, (3, np.size(tops_m))).repeat(2, axis=1)
        return cls.linear(tops[1:], vp[:-1], vs[:-1], doubled[:, :-1])

    @classmethod
    def uniform(cls, vp_m_s: float, vs_m_s: float) -> "Profile":
        return cls.linear([0], [vp_m_s], [vs_m_s])

    def with_thomsen(self, thomsen: ArrayLike) -> "Profile":
        """Return the model with parameters that broadcast to (3, knots). Zeros are isotropy."""
        values = np.array(np.broadcast_to(thomsen, (3, len(self.depths_m))), dtype=float)
        return replace(self, thomsen=values if values.any() else None)

    @property
    def is_uniform(self) -> bool:
        return not np.ptp(self.knots, axis=1).any()

    @property
    def is_layered(self) -> bool:
        """Whether the knots are as `layered` makes them: all changes are jumps."""
        has_steps = np.array_equal(self.depths_m[1::2], self.depths_m[2::2])
        return has_steps and not np.diff(self.knots)[:, ::2].any()

    @property
    def knots(self) -> Rock:
        """The rock at each knot."""
        thomsen = np.zeros((3, len(self.depths_m))) if self.thomsen is None else self.thomsen
        return Rock(self.velocities_m_s["P"], self.velocities_m_s["S"], *thomsen)

    def rock(self, depths_m: ArrayLike) -> Rock:
        """Return the rock at some depths."""
        depths = np.asarray(depths_m, dtype=float)
        return Rock(*(np.interp(depths, self.depths_m, values) for values in self.knots))

    def slabs(self, phase: str, interfaces_m: FloatArray | None = None) -> Slabs:
        """Return uniform slabs between some depths, or else as few as follow the gradients."""
        cuts_m = self._interfaces_m() if interfaces_m is None else interfaces_m
        ends_m = np.nextafter(cuts_m[[0, -1]], [-np.inf, np.inf])
        middles_m = np.r_[ends_m[0], (cuts_m[:-1] + cuts_m[1:]) / 2, ends_m[1]]
        return Slabs(cuts_m, self.rock(middles_m).surface(phase))

    def _interfaces_m(self) -> FloatArray:
        values = np.r_[np.log(self.knots[:2]), self.knots[2:]]
        changes = np.abs(np.diff(values)).max(axis=0) * (np.diff(self.depths_m) > 0)
        step = max(_SLAB_CHANGE, changes.sum() / _MOST_SLABS)
        counts = np.ceil(changes / step).astype(int) + 1
        cuts = map(np.linspace, self.depths_m[:-1], self.depths_m[1:], counts)
        return np.unique(np.concatenate([self.depths_m, *cuts]))

    def at_depth(self, depths_m: ArrayLike, phase: str) -> FloatArray:
        """Return m/s at some depths. A jump belongs to the layer under it."""
        depths = np.asarray(depths_m, dtype=float)
        return np.interp(depths, self.depths_m, self.velocities_m_s[phase[0]])

    def velocity(self, points_m: FloatArray, phase: str) -> FloatArray:
        """Return m/s at points (n, 3), for the wave that the phase's first letter names."""
        return self.at_depth(np.asarray(points_m)[..., 2], phase)

    def slowness(self, axes: Axes, phase: str) -> FloatArray:
        """Return s/m as the mean over each node's cell, so that a jump keeps its place."""
        x, y, z = axes
        step = z[1] - z[0] if len(z) > 1 else 0.0
        within = step * ((np.arange(16) + 0.5) / 16 - 0.5)
        column = (1 / self.at_depth(z[:, None] + within, phase)).mean(axis=1)
        return np.broadcast_to(column, (len(x), len(y), len(z)))


@dataclass(frozen=True, eq=False)
class Volume:
    """Velocities that are trilinear between the nodes of three rising axes."""

    _hashed_as = "Volume"
    axes: tuple[FloatArray, FloatArray, FloatArray]
    """East, north and depth."""
    velocities_m_s: Mapping[str, FloatArray]
    """For ``P`` and for ``S``, at each node."""
    coordinates: Projection = Projection()  # noqa: RUF009 (frozen)
    """The project's coordinate system, in which points are given."""
    projection: Projection | None = Projection()  # noqa: RUF009
    """The coordinate system of the axes. With None, they are longitude and latitude."""

    def velocity(self, points_m: FloatArray, phase: str) -> FloatArray:
        x_m, y_m, depth_m = np.moveaxis(np.asarray(points_m, dtype=float), -1, 0)
        return self._interpolate(x_m, y_m, depth_m, phase)

    def slowness(self, axes: Axes, phase: str) -> FloatArray:
        y_m, depth_m = axes[1][:, None], axes[2]
        planes = [self._interpolate(np.full_like(y_m, x), y_m, depth_m, phase) for x in axes[0]]
        return 1 / np.array(planes)

    def covers(self, points_m: FloatArray) -> BoolArray:
        """Tell which points (n, 3) are within a step of the nodes. An axis of one has no end."""
        inside = np.ones(len(points_m), dtype=bool)
        own = (*self._own_coordinates(points_m[:, 0], points_m[:, 1]), points_m[:, 2])
        for axis, values in zip(self.axes, own, strict=True):
            if len(axis) > 1:
                inside &= (values >= 2 * axis[0] - axis[1]) & (values <= 2 * axis[-1] - axis[-2])
        return inside

    def _own_coordinates(self, x_m: FloatArray, y_m: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return where points of the project are along the east and north axes."""
        if self.projection == self.coordinates:
            return x_m, y_m
        latitude, longitude = self.coordinates.to_geographic(x_m, y_m)
        if self.projection is not None:
            return self.projection.to_xy(latitude, longitude)
        middle = (self.axes[0][0] + self.axes[0][-1]) / 2
        return (longitude - middle + 180) % 360 - 180 + middle, latitude

    def _interpolate(self, x: FloatArray, y: FloatArray, z: FloatArray, phase: str) -> FloatArray:
        return interpolate(
            self.velocities_m_s[phase[0]], self.axes, (*self._own_coordinates(x, y), z)
        )


VelocityModel = Profile | Volume
