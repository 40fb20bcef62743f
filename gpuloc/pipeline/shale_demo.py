"""The demo of downhole monitoring: perforation shots and events in layered, anisotropic shale."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.place import Place
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.station import Station
from gpuloc.core.time import NS_PER_S, format_time
from gpuloc.core.well import Well
from gpuloc.formats.tabular.table import write_table
from gpuloc.pipeline.demos import START_NS, Demo
from gpuloc.signal.synthetic import Medium, SyntheticSource, random_double_couple, wavelet
from gpuloc.traveltime.models import Profile

_TOPS_M = [1700, 1900, 2020, 2130]
_VP_M_S, _VS_M_S = [4200, 3900, 3700, 4100], [2450, 2250, 2150, 2400]
_ROCK = Profile.layered(_TOPS_M, _VP_M_S, _VS_M_S, [[0.2], [0.1], [0.15]])
_WELLS = {
    name: Well(Place(x_m=x_m, y_m=y_m, depth_m=-300.0), *np.transpose(np.array(survey, float)))
    for name, (x_m, y_m), survey in (
        ("M1", (60, 300), [(0, 0, 0), (2400, 0, 0)]),
        ("M2", (420, -330), [(0, 0, 300), (1500, 0, 300), (1900, 15, 300), (2450, 15, 300)]),
        ("M3", (-330, -260), [(0, 0, 0), (2400, 0, 0)]),
        ("T1", (-560, 0), [(0, 0, 90), (2189, 0, 90), (2489, 90, 90), (3200, 90, 90)]),
    )
}
"""Three wells that listen, and the horizontal one that is treated."""
_LEVELS = [(name, 2070.0 + 40 * level) for name in ("M1", "M2", "M3") for level in range(8)]
_SHOTS_MD_M = np.array([2700.0, 2800, 2900, 3000])
_EVENTS, _EVERY_S = 24, 1.0
_ECHOES, _PERIODS = 6, 8


@dataclass(frozen=True)
class ShaleDemo(Demo):
    """Its first sources are the shots. Each level is turned by an angle that nothing lists."""

    @property
    def inputs(self) -> str:
        return (
            'stations = "stations.csv"\nsurveys = "surveys.csv"\nwaveforms = "records.mseed"\n\n'
            '[model]\nfile = "sonic.csv"\ninterpolation = "layers"\n'
        )

    def write_stations(self, path: Path) -> None:
        """Write the wells, the shots and the vertical velocities too."""
        levels = zip(self.stations, _LEVELS, strict=True)
        tables: dict[str, Sequence[Sequence[object]]] = {
            path.name: [("station", "well", "md_m"), *((s.code, *level) for s, level in levels)],
            "surveys.csv": _survey_rows(),
            "sonic.csv": [
                ("depth_m", "vp_m_s", "vs_m_s"),
                *zip(_TOPS_M, _VP_M_S, _VS_M_S, strict=True),
            ],
            "shots.csv": [("event_id", "time", "x_m", "y_m", "depth_m")]
            + [
                (f"shot-{n}", format_time(START_NS + int(shot.time_s) * NS_PER_S), *shot.xyz_m)
                for n, shot in enumerate(self.sources[: len(_SHOTS_MD_M)], 1)
            ],
        }
        for name, rows in tables.items():
            cells = [[c if isinstance(c, str) else f"{c:z.6g}" for c in row] for row in rows]
            write_table(path.with_name(name), cells[0], cells[1:])

    def records(self) -> list[Segment]:
        rng = np.random.default_rng(2)
        shape = len(self.sensors_m), 3, round(self.duration_s * self.rate_hz)
        motion = rng.standard_normal(shape)
        for source in self.sources:
            for wave in "PS":
                self._add(motion, source, wave, rng)
        turns = np.exp(2j * np.pi * rng.random(shape[0]))[:, None]
        level = (motion[:, 1] + 1j * motion[:, 0]) * turns
        return [
            Segment(_channel(station, code), START_NS, self.rate_hz, row.astype(np.float32))
            for code, rows in (("1", level.real), ("2", level.imag), ("Z", -motion[:, 2]))
            for station, row in zip(self.stations, rows, strict=True)
        ]

    def _add(
        self, motion: FloatArray, source: SyntheticSource, wave: str, rng: np.random.Generator
    ) -> None:
        """Add a source's P or SH, and some scattered echoes of it, in x, y and depth."""
        sources_m = np.broadcast_to(source.xyz_m, self.sensors_m.shape)
        rays = _ROCK.slabs(wave).trace(sources_m, self.sensors_m)
        normals = rays.leaving_s_m / np.linalg.norm(rays.leaving_s_m, axis=1, keepdims=True)
        if wave == "P":
            sent = _ROCK.rock(sources_m[:, 2]).p_motion(normals)
            received = _ROCK.rock(self.sensors_m[:, 2]).p_motion(rays.arriving_s_m) / 2
        else:
            across = np.cross(normals, [0, 0, 1])
            sent = received = across / np.linalg.norm(across, axis=1, keepdims=True)
        distances_m = np.linalg.norm(self.sensors_m - sources_m, axis=1)
        sizes = 2 * source.amplitude * np.median(distances_m) / distances_m
        patterns = np.sum(sent @ np.asarray(source.tensor) * normals, axis=1)
        direct = received * (sizes * patterns)[:, None]

        steps = np.arange(round(_PERIODS * self.rate_hz / self.frequency_hz))
        for sensor, arrival_s in enumerate(source.time_s + rays.times_s):
            samples = int(arrival_s * self.rate_hz) + steps
            periods = (samples / self.rate_hz - arrival_s) * self.frequency_hz
            lags = np.r_[0, rng.uniform(0.5, _PERIODS - 3, _ECHOES)]
            echoes = (
                self.medium.coda * np.linalg.norm(direct[sensor]) * rng.normal(size=(_ECHOES, 3))
            )
            waves = wavelet(np.maximum(periods - lags[:, None], 0))
            motion[sensor][:, samples] += np.vstack([direct[sensor], echoes]).T @ waves


def shale() -> Demo:
    rng = np.random.default_rng(1)
    shots_m = np.array([place.xyz for place in _WELLS["T1"].places(_SHOTS_MD_M)]).round(1)
    # Each stage opens a fracture across the well.
    events_m = shots_m[np.arange(_EVENTS) * len(shots_m) // _EVENTS]
    events_m += rng.normal(size=events_m.shape) * [8, 60, 20]
    points_m = np.r_[shots_m, events_m]
    times_s = _EVERY_S * (1 + np.arange(len(points_m)) + rng.uniform(0.1, 0.4, len(points_m)))
    sources = []
    for number, ((x, y, z), time_s) in enumerate(zip(points_m.tolist(), times_s, strict=True)):
        is_shot = number < len(shots_m)
        tensor = random_double_couple(rng) + is_shot * np.eye(3)
        amplitude = 30.0 if is_shot else 15 * 5 ** rng.random()
        sources.append(SyntheticSource((x, y, z), float(time_s), amplitude, tensor))
    places = [_WELLS[name].places(np.array([measured_m]))[0] for name, measured_m in _LEVELS]
    return ShaleDemo(
        "Three wells that listen to a fracturing job in anisotropic shale",
        np.array([place.xyz for place in places]),
        sources,
        Medium(coda=0.1),
        duration_s=float(np.ceil(times_s[-1] + _EVERY_S)),
        rate_hz=2000,
        frequency_hz=120,
        settings="[grid]\nx_m = [-300, 300]\ny_m = [-240, 240]\ndepth_m = [1900, 2260]\n"
        "spacing_m = 20\n\n[signal]\nband_hz = [40, 300]\n",
    )


def _survey_rows() -> list[tuple[object, ...]]:
    rows: list[tuple[object, ...]] = [
        ("well", "md_m", "inclination_deg", "azimuth_deg", "x_m", "y_m", "elevation_m")
    ]
    for name, well in _WELLS.items():
        head = well.head.x_m, well.head.y_m, -well.head.depth_m
        for point in zip(well.measured_m, well.inclinations_deg, well.azimuths_deg, strict=True):
            rows.append((name, *point, *(("", "", "") if point[0] else head)))
    return rows


def _channel(station: Station, component: str) -> ChannelId:
    return ChannelId(station.network, station.code, "", f"GP{component}")
