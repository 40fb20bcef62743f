"""Sensors on a straight line, round which travel times cannot tell one azimuth from another."""

from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import FloatArray

STRAIGHT = 0.01
"""Of a line's length: bends smaller than this are lost in the error of any velocity model."""
SLENDER = 0.15
"""And with bends up to this, times still leave much of a ring open."""
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Line:
    middle_m: FloatArray
    axis: FloatArray
    """A unit vector."""

    @classmethod
    def through(cls, points_m: FloatArray, bend: float = STRAIGHT) -> "Line | None":
        """Return the line of points (n, 3), if none is off it by over a share of its length.

        The widest gap does not count as length: one far station makes no line of a cluster.
        """
        middle_m = points_m.mean(axis=0)
        line = cls(middle_m, np.linalg.svd(points_m - middle_m, full_matrices=False)[2][0])
        gaps_m = np.diff(np.sort(line.along_m(points_m)))
        if not gaps_m.any():
            return None
        allowed_m = bend * (gaps_m.sum() - gaps_m.max()) + _ROUNDING * gaps_m.sum()
        return line if line.offsets_m(points_m).max() <= allowed_m else None

    def along_m(self, points_m: FloatArray) -> FloatArray:
        return (points_m - self.middle_m) @ self.axis

    def radii_m(self, points_m: FloatArray) -> FloatArray:
        """Return the shortest vectors from the line to some points (..., 3)."""
        return points_m - self.middle_m - self.along_m(points_m)[..., None] * self.axis

    def offsets_m(self, points_m: FloatArray) -> FloatArray:
        return np.linalg.norm(self.radii_m(points_m), axis=-1)

    def concentration(self, points_m: FloatArray, shares: FloatArray) -> float:
        """Return one for points at one azimuth round the line, and zero for a whole ring."""
        return float(np.linalg.norm(shares @ self._outwards(points_m)))

    def folded_m(self, points_m: FloatArray, towards_m: FloatArray) -> FloatArray:
        """Return points (n, 3) turned about the line to the azimuth of another."""
        outwards_m = self.offsets_m(points_m)[:, None] * self._outwards(towards_m)
        return points_m - self.radii_m(points_m) + outwards_m

    def _outwards(self, points_m: FloatArray) -> FloatArray:
        return self.radii_m(points_m) / self.offsets_m(points_m).clip(1e-30)[..., None]

    def rotations(self, angles_rad: FloatArray) -> FloatArray:
        """Return the matrices (n, 3, 3) that turn vectors about the line."""
        return rotations(self.axis, angles_rad)


def rotations(axis: FloatArray, angles_rad: FloatArray) -> FloatArray:
    """Return I + K sin φ + K² (1 − cos φ), where K is the cross product with a unit vector.

    >>> (rotations(np.array([0.0, 0, 1]), np.radians([90])) @ [1, 0, 0]).round(9).tolist()
    [[0.0, 1.0, 0.0]]
    """
    cross, angles = np.cross(np.eye(3), axis), angles_rad[:, None, None]
    return np.eye(3) + np.sin(angles) * cross + (1 - np.cos(angles)) * (cross @ cross)
