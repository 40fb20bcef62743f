"""Travel times in closed form, and small projects to compare with them."""

import h5py
import numpy as np

from gpuloc.config.model import ModelConfig
from gpuloc.core.place import Place, Projection
from gpuloc.core.station import Station
from gpuloc.project.travel_times import open_times

VP_VS = 1.75


def stations_at(points_m):
    return [
        Station(code=f"S{i}", place=Place(x_m=float(x), y_m=float(y), depth_m=float(z)))
        for i, (x, y, z) in enumerate(points_m)
    ]


def local_times(config, grid, stations_m, phase=None):
    times = open_times(config, grid, Projection(), stations_at(stations_m), threads=1)
    return times.select(
        [i for i, each in enumerate(times.station_phases) if phase in (None, each.phase)]
    )


def profile_config(folder, depths_m, vp_m_s, interpolation, **keys):
    rows = [f"{float(z)!r},{float(v)!r}" for z, v in zip(depths_m, vp_m_s, strict=True)]
    (folder / "model.csv").write_text("\n".join(["depth_m,vp_m_s", *rows]))
    return ModelConfig(file=folder / "model.csv", interpolation=interpolation, vp_vs=VP_VS, **keys)


def volume_config(folder, axes, speed, **keys):
    with h5py.File(folder / "model.h5", "w") as file:
        file["x_m"], file["y_m"], file["depth_m"] = axes
        file["vp_m_s"] = speed(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))
    return ModelConfig(file=folder / "model.h5", vp_vs=VP_VS, **keys)


class Gradient:
    """A speed of ``v + g·x``, where station-phases are arcs of circles."""

    def __init__(self, origin_m_s, gradient):
        self.origin_m_s, self.gradient = origin_m_s, np.array(gradient)

    def speed(self, points_m):
        return self.origin_m_s + np.asarray(points_m) @ self.gradient

    def times(self, points_m, stations_m):
        g = np.linalg.norm(self.gradient)
        squares = ((points_m[:, None] - stations_m) ** 2).sum(axis=-1)
        speeds = self.speed(points_m)[:, None] * self.speed(stations_m)
        return np.arccosh(1 + g**2 * squares / (2 * speeds)) / g

    def error_cells(self, times_s, points_m, stations_m, cell_m):
        """Return the largest error, in the time to cross a cell at the point where it is made."""
        error_s = np.abs(times_s - self.times(points_m, stations_m))
        return (error_s * self.speed(points_m)[:, None]).max() / cell_m


def layered_times(tops_m, speeds_m_s, points_m, stations_m):
    """Return the earliest of the direct phase and the head waves, in layers of rising speed."""
    slowness = 1 / np.array(speeds_m_s, dtype=float)
    edges = np.array([-np.inf, *tops_m[1:], np.inf])
    ranges = np.linalg.norm(points_m[:, None, :2] - stations_m[:, :2], axis=-1)
    source, station = points_m[:, None, 2], stations_m[None, :, 2]

    def crossed(a, b):
        return np.diff(np.clip(edges, np.minimum(a, b)[..., None], np.maximum(a, b)[..., None]))

    def station_phase(p, thickness):
        vertical = np.sqrt(np.maximum(slowness**2 - p[..., None] ** 2, 1e-40))
        return p * (thickness / vertical).sum(-1), p * ranges + (thickness * vertical).sum(-1)

    thickness = crossed(source, station + 1e-6)
    low, high = np.zeros_like(ranges), np.where(thickness > 0, slowness, np.inf).min(-1)
    for _ in range(45):
        middle = (low + high) / 2
        is_short = station_phase(middle, thickness)[0] < ranges
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    times = station_phase(low, thickness)[1]
    for top, p in zip(tops_m[1:], slowness[1:], strict=True):
        critical, head = station_phase(
            np.full_like(ranges, p), crossed(source, top) + crossed(station, top)
        )
        exists = (np.maximum(source, station) <= top) & (ranges >= critical)
        times = np.where(exists, np.minimum(times, head), times)
    return times
