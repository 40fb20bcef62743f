"""What a layout of stations can resolve, and where one more would help most."""

from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.ellipsoid import standard_errors_m
from gpuloc.core.grid import Grid
from gpuloc.core.station import azimuthal_gap, positions, stations_of
from gpuloc.core.times import TravelTimes
from gpuloc.picks.quality import formal_covariance

S_ERROR_FACTOR = 2.0
"""An S pick is taken to be this many times as uncertain as a P pick."""
_CELLS_AT_ONCE = 2**19


@dataclass(frozen=True, eq=False)
class Resolution:
    """For sources at some points, with P and S picked at every station."""

    gap_deg: FloatArray
    nearest_m: FloatArray
    erh_m: FloatArray
    erz_m: FloatArray


def resolution(times: TravelTimes, points_m: FloatArray, pick_error_s: float) -> Resolution:
    """Return the gap, the distance to the nearest station, and the errors from σ² (GᵀG)⁻¹."""
    stations_m = positions(stations_of(times.station_phases))
    offsets_m = (stations_m[:, :2] - point[:2] for point in points_m)
    gap_deg, nearest_m = np.array(
        [(azimuthal_gap(np.degrees(np.arctan2(*o.T))), np.hypot(*o.T).min()) for o in offsets_m]
    ).T
    covariance = _covariance(information(times, points_m, pick_error_s), times.grid)
    return Resolution(gap_deg, nearest_m, *standard_errors_m(covariance))


def information(times: TravelTimes, points_m: FloatArray, pick_error_s: float) -> FloatArray:
    """Return GᵀWG for x, y, depth and origin time at each point: shape (points, 4, 4)."""
    step = max(1, _CELLS_AT_ONCE // len(times.station_phases))
    factors = [S_ERROR_FACTOR if each.phase == "S" else 1 for each in times.station_phases]
    precision = 1 / (pick_error_s * np.array(factors))
    parts = []
    for start in range(0, len(points_m), step):
        gradients = times.gradient(points_m[start : start + step])
        rows = np.pad(gradients, ((0, 0), (0, 0), (0, 1)), constant_values=1) * precision[:, None]
        parts.append(rows.transpose(0, 2, 1) @ rows)
    return np.concatenate(parts)


def mean_error_m(matrices: FloatArray, grid: Grid) -> float:
    """Return the mean, over points, of the RMS distance between a source and its location."""
    return float(np.sqrt(np.trace(_covariance(matrices, grid), axis1=1, axis2=2)).mean())


def errors_with_one_more(
    times: TravelTimes, sites: TravelTimes, points_m: FloatArray, pick_error_s: float
) -> dict[str, float]:
    """Return, by the name of each station of ``sites``, the mean error if it were added."""
    present = information(times, points_m, pick_error_s)
    columns: dict[str, list[int]] = {}
    for column, station_phase in enumerate(sites.station_phases):
        columns.setdefault(station_phase.station.name, []).append(column)
    return {
        name: mean_error_m(
            present + information(sites.select(own), points_m, pick_error_s), times.grid
        )
        for name, own in columns.items()
    }


def _covariance(matrices: FloatArray, grid: Grid) -> FloatArray:
    """Eliminate the origin time, and invert."""
    coupling = matrices[:, :3, 3:]
    normal = matrices[:, :3, :3] - coupling * coupling.transpose(0, 2, 1) / matrices[:, 3:, 3:]
    return formal_covariance(normal, grid)
