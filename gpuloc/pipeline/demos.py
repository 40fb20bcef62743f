"""The synthetic projects that `demo` writes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.place import Projection
from gpuloc.core.records import Segment
from gpuloc.core.station import Station
from gpuloc.formats.tabular.table import write_table
from gpuloc.formats.waveforms.das import write_das
from gpuloc.formats.waveforms.writing import write_miniseed
from gpuloc.signal.synthetic import Medium, SyntheticSource, synthesize
from gpuloc.signal.synthetic_fibre import along_path, synthesize_fibre

START_NS = 1_704_067_200_000_000_000
"""2024-01-01T00:00:00Z."""


@dataclass(frozen=True)
class Demo:
    """Stations and sources in a uniform medium, and the settings that go with them."""

    title: str
    sensors_m: FloatArray
    sources: list[SyntheticSource]
    medium: Medium
    duration_s: float
    rate_hz: float
    frequency_hz: float
    settings: str
    """The configuration after its [model] section."""
    components: str = "ZNE"
    projection: Projection = field(default_factory=Projection)
    groups: tuple[str, ...] = ()
    files: ClassVar[tuple[str, str]] = "stations.csv", "records.mseed"

    @property
    def stations(self) -> list[Station]:
        groups = self.groups or ("",) * len(self.sensors_m)
        return [
            Station(network="XX", code=f"S{n:03d}", place=self.projection.place(xyz), group=group)
            for n, (xyz, group) in enumerate(zip(self.sensors_m, groups, strict=True), 1)
        ]

    @property
    def inputs(self) -> str:
        """The lines of the configuration that name the files and give the model."""
        medium, (stations, records) = self.medium, self.files
        return (
            f'stations = "{stations}"\nwaveforms = "{records}"\n\n'
            f"[model]\nvp_km_s = {medium.vp_m_s / 1000:g}\nvs_km_s = {medium.vs_m_s / 1000:g}\n"
        )

    def records(self) -> list[Segment]:
        return synthesize(
            self.stations,
            self.sources,
            self.medium,
            duration_s=self.duration_s,
            rate_hz=self.rate_hz,
            frequency_hz=self.frequency_hz,
            start_ns=START_NS,
            components=self.components,
        )

    def write_stations(self, path: Path) -> None:
        axes = ["latitude", "longitude"] if self.projection.is_geographic else ["x_m", "y_m"]
        rows = (
            [
                s.network,
                s.code,
                *(f"{getattr(s.place, axis):.9g}" for axis in axes),
                f"{0 - s.place.depth_m:g}",
                s.group,
            ]
            for s in self.stations
        )
        write_table(path, ["network", "station", *axes, "elevation_m", "group"], rows)

    def write_records(self, path: Path) -> None:
        write_miniseed(self.records(), path)


@dataclass(frozen=True)
class FibreDemo(Demo):
    """A cable, whose ``sensors_m`` are its ends and bends."""

    channels: int = 500
    files: ClassVar[tuple[str, str]] = "cable.csv", "records.h5"

    def write_stations(self, path: Path) -> None:
        rows = np.c_[along_path(self.sensors_m), self.sensors_m]
        header = ["distance_m", "x_m", "y_m", "depth_m"]
        write_table(path, header, ([f"{value:.9g}" for value in row] for row in rows))

    def write_records(self, path: Path) -> None:
        step_m = along_path(self.sensors_m)[-1] / self.channels
        distances_m = step_m * (0.5 + np.arange(self.channels))
        section = synthesize_fibre(
            self.sensors_m,
            distances_m,
            self.sources,
            self.medium,
            duration_s=self.duration_s,
            rate_hz=self.rate_hz,
            frequency_hz=self.frequency_hz,
        )
        write_das(section, distances_m, START_NS, self.rate_hz, path)


def _along(
    ends_m: list[list[float]], count: int, span_s: tuple[float, float], amplitude: float
) -> list[SyntheticSource]:
    """Return sources of mixed sizes that creep from one end of a line to the other."""
    rng, (first, last) = np.random.default_rng(1), np.array(ends_m)
    shares = (np.arange(count) + rng.uniform(0, 0.5, count)) / count
    points = first + np.outer(shares, last - first)
    points += 0.06 * np.linalg.norm(last - first) * rng.normal(size=points.shape)
    times_s, sizes = np.interp(shares, (0, 1), span_s), amplitude * 10 ** rng.random(count)
    return [
        SyntheticSource((x, y, z), float(time_s), float(size))
        for (x, y, z), time_s, size in zip(points.tolist(), times_s, sizes, strict=True)
    ]


def _swarm() -> Demo:
    turns = np.arange(12)
    radii_m, angles = 4_000 * np.sqrt(turns + 0.5), 2.4 * turns
    return Demo(
        "A swarm under a local network",
        np.c_[radii_m * np.cos(angles), radii_m * np.sin(angles), -300 - 40 * turns],
        _along([[-4e3, -3e3, 8e3], [4e3, 3e3, 4e3]], 12, (12, 170), 6),
        Medium(6000, 3500, model_error=0.01),
        duration_s=180,
        rate_hz=100,
        frequency_hz=8,
        settings="[grid]\nlatitude = [46.41, 46.59]\nlongitude = [7.37, 7.63]\n"
        "depth_km = [0, 14]\nspacing_km = 0.5\n",
        projection=Projection.centred(46.5, 7.5),
    )


def _surface() -> Demo:
    east, north = np.meshgrid(*[np.linspace(-1500, 1500, 12)] * 2)
    return Demo(
        "A surface array of 144 vertical geophones over a stimulated well",
        np.c_[east.ravel(), north.ravel(), np.zeros(east.size)],
        _along([[-400, -100, 1500], [400, 100, 1500]], 8, (2, 18), 4),
        Medium(3800, 2100, model_error=0.005),
        duration_s=20,
        rate_hz=250,
        frequency_hz=30,
        settings="[grid]\nx_m = [-700, 700]\ny_m = [-500, 500]\ndepth_m = [1000, 2000]\n"
        "spacing_m = 40\n\n[imaging]\nmodel_error = 0.01\n",
        components="Z",
    )


def _nodes() -> Demo:
    sites_m = np.random.default_rng(0).uniform(-1500, 1500, (200, 2)).round()
    return Demo(
        "200 vertical nodes with unknown statics, over events that single traces seldom show",
        np.c_[sites_m, np.zeros(len(sites_m))],
        _along([[-250, -60, 1500], [250, 60, 1500]], 24, (2, 58), 0.9),
        Medium(3800, 2100, coda=0.1, static_s=0.006),
        duration_s=60,
        rate_hz=200,
        frequency_hz=25,
        settings="[grid]\nx_m = [-400, 400]\ny_m = [-240, 240]\ndepth_m = [1260, 1740]\n"
        'spacing_m = 40\n\n[signal]\nband_hz = [10, 50]\n\n[imaging]\ncondition = "coherent"\n',
        components="Z",
    )


def _wells() -> Demo:
    heads_m = [(-300, -250), (280, -300), (330, 260), (-260, 310), (20, 420)]
    levels_m = np.linspace(1800, 2220, 8)
    return Demo(
        "Five wells with eight three-component levels each",
        np.array([(x, y, depth) for x, y in heads_m for depth in levels_m]),
        _along([[-120, -40, 2020], [120, 40, 1980]], 8, (0.5, 5.5), 4),
        Medium(4500, 2600, model_error=0.005),
        duration_s=6,
        rate_hz=2000,
        frequency_hz=150,
        settings="[grid]\nx_m = [-200, 200]\ny_m = [-200, 200]\ndepth_m = [1850, 2150]\n"
        'spacing_m = 10\n\n[imaging]\ncondition = "groups"\nmodel_error = 0.01\n',
        groups=tuple(f"well-{well}" for well in "ABCDE" for _ in levels_m),
    )


def _lab() -> Demo:
    on_face = np.array([[0.0, 0.035, 0.04], [0, 0.11, 0.075], [0, 0.05, 0.12]])
    faces = [np.roll(on_face, axis, axis=1) for axis in range(3)]
    return Demo(
        "Acoustic emissions in a 15 cm block, with three sensors on each face",
        np.concatenate([*faces, *(0.15 - face for face in faces)]),
        _along([[0.045, 0.05, 0.04], [0.105, 0.1, 0.11]], 8, (1e-4, 1.9e-3), 10),
        Medium(5500, 3100, model_error=0.005),
        duration_s=2e-3,
        rate_hz=10e6,
        frequency_hz=600e3,
        settings="[grid]\nx_m = [0, 0.15]\ny_m = [0, 0.15]\ndepth_m = [0, 0.15]\n"
        "spacing_m = 0.004\n",
        components="Z",
    )


def _fibre() -> Demo:
    return FibreDemo(
        "A fibre-optic cable that runs along a trench, round a corner and down a well",
        np.array([[-500.0, -400, 0], [400, -400, 0], [400, 300, 0], [400, 300, 900]]),
        _along([[-200, -100, 650], [150, 100, 450]], 6, (1, 11), 4),
        Medium(3800, 2100, model_error=0.005),
        duration_s=12,
        rate_hz=500,
        frequency_hz=30,
        settings="[grid]\nx_m = [-500, 500]\ny_m = [-400, 400]\ndepth_m = [200, 900]\n"
        "spacing_m = 25\n\n[signal]\nband_hz = [10, 60]\n\n[imaging]\nmodel_error = 0.01\n",
    )


DEMOS: dict[str, Callable[[], Demo]] = {
    "swarm": _swarm,
    "surface": _surface,
    "nodes": _nodes,
    "wells": _wells,
    "lab": _lab,
    "fibre": _fibre,
}
