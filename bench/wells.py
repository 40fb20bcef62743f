"""Downhole monitoring: particle motion, shots, anisotropy, and a fibre with geophones.

Parts: single, turned, times, shale, layered, fibre. Numbers among the arguments are seeds, whose
events are pooled. Seeds under 10 were used in development.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import gpuloc
from bench import wells_cases
from bench.harness import Figure, run_parts, shared_script
from gpuloc.core.event import Event
from gpuloc.formats.events.catalog import read_catalog
from gpuloc.project.inputs import Project
from tests.traveltime.vti import Bender

_SEEDS = (11, 12)
_OUTSIDE_95 = 7.81
_QUIET = {"figures": False, "threads": 1}


def run(arguments: list[str]) -> Iterator[Figure]:
    seeds = tuple(int(word) for word in arguments if word.isdigit()) or _SEEDS
    parts = {"single": _single, "turned": _turned, "times": _times, "shale": _shale}
    parts |= {"layered": _layered, "fibre": _fibre}
    names = [word for word in arguments if not word.isdigit()]
    yield from run_parts(names, {name: partial(part, seeds=seeds) for name, part in parts.items()})


@dataclass(frozen=True)
class Miss:
    """A true event and the nearest one found in time. If there is none, it is infinitely far."""

    true: Event
    found: Event | None

    @property
    def error_m(self) -> float:
        return np.linalg.norm(self.found.place.xyz - self.true.place.xyz) if self.found else np.inf

    @property
    def is_inside(self) -> bool:
        if not self.found:
            return False
        offset_m = self.found.place.xyz - self.true.place.xyz
        return offset_m @ np.linalg.solve(self.found.covariance_m2, offset_m) <= _OUTSIDE_95

    @property
    def is_flipped(self) -> bool:
        """Whether it is on the wrong side of a well at x = y = 0."""
        return bool(self.found and self.found.place.xyz[:2] @ self.true.place.xyz[:2] < 0)


def _misses(folder: Path, events: Sequence[Event]) -> list[Miss]:
    located, misses = [event for event in events if event.place], []
    for true in read_catalog(folder / "reference.csv"):
        nearest = min(located, key=lambda event: abs(event.time_ns - true.time_ns))
        misses.append(Miss(true, nearest if abs(nearest.time_ns - true.time_ns) < 1e8 else None))
    return misses


def _median_m(misses: Sequence[Miss]) -> float:
    return float(np.median([miss.error_m for miss in misses]))


def _inside(name: str, misses: Sequence[Miss], at_least: float | None = 85) -> Figure:
    share = 100 * np.mean([miss.is_inside for miss in misses])
    note = f"{sum(bool(miss.found) for miss in misses)} of {len(misses)} found"
    return Figure(f"{name}: in their 95% ellipsoids", share, "%", at_least, note=note)


def _one_well(folder: Path, seed: int, turn_deg: float) -> Path:
    """Its events have ratios of 3 and 10 in turn."""
    return shared_script("single_well").write(folder / str(seed), 12, 30, [3, 10], turn_deg, seed)


@cache
def _unturned(seeds: tuple[int, ...]) -> list[Miss]:
    with TemporaryDirectory() as folder:
        projects = [_one_well(Path(folder), seed, 0) for seed in seeds]
        return [
            miss for own in projects for miss in _misses(own, gpuloc.scan(own, **_QUIET).events)
        ]


def _single(_: Path, seeds: tuple[int, ...]) -> Iterator[Figure]:
    misses = _unturned(seeds)
    for first, ratio, most_m in ((0, 3, 25), (1, 10, 8)):
        error_m = _median_m(misses[first::2])
        yield Figure(f"one well, ratio {ratio}: median error", error_m, "m", at_most=most_m)
    yield Figure("one well: flipped by 180°", sum(miss.is_flipped for miss in misses), at_most=0)
    yield _inside("one well", misses)


def _turned(folder: Path, seeds: tuple[int, ...]) -> Iterator[Figure]:
    """The first four events are the shots, and are not scored."""
    misses, wrong_deg, left_out_m = [], [], []
    for seed in seeds:
        project = _one_well(folder, seed, 60)
        lines = (project / "reference.csv").read_text().splitlines()
        (project / "shots.csv").write_text("\n".join(lines[:5]))
        fit, second = _scan_calibrate_scan(project, anisotropy=False)
        misses += _misses(project, second.events)[4:]
        left_out_m += [shot["error_m"] for shot in fit.choices["shots"]]
        rng = np.random.default_rng(seed)
        rng.random(4 * 30)  # The script draws these before the turns.
        north = [row for row in fit.choices["orientations"] if row["channel"] == "GPN"]
        off_deg = [row["azimuth_deg"] for row in north] - 60 * rng.standard_normal(12)
        wrong_deg += np.abs((off_deg + 180) % 360 - 180).tolist()
    note = f"median {np.median(wrong_deg):.1f}"
    yield Figure("turned levels: worst orientation", max(wrong_deg), "°", at_most=5, note=note)
    plain = [miss for number, miss in enumerate(_unturned(seeds)) if number % 30 >= 4]
    for first, ratio in ((0, 3), (1, 10)):
        error_m, usual_m = _median_m(misses[first::2]), _median_m(plain[first::2])
        name = f"turned levels, ratio {ratio}: error over that of true ones"
        yield Figure(name, error_m / usual_m, at_most=1.25, note=f"{error_m:.1f} / {usual_m:.1f} m")
    yield Figure("turned levels: median error of a shot left out", np.median(left_out_m), "m")
    yield _inside("turned levels", misses, None)


def _scan_calibrate_scan(project: Path, *, anisotropy: bool) -> tuple[gpuloc.Result, gpuloc.Result]:
    first = gpuloc.scan(project, out=project / "first", **_QUIET)
    shots, out = project / "shots.csv", project / "fit"
    fit = gpuloc.calibrate(
        project, first.folder, shots=shots, anisotropy=anisotropy, out=out, threads=1
    )
    return fit, gpuloc.scan(out, **_QUIET)


def _times(folder: Path, seeds: tuple[int, ...]) -> Iterator[Figure]:
    """The tables of three wells, at random points off the nodes."""
    script, rng = shared_script("shale"), np.random.default_rng(seeds[0])
    config = script.write(folder, 1, 1, 0.2, 0.1, 0.2, 0) / "gpuloc.toml"
    uniform = "vp_m_s = 4000\nvs_m_s = 2300"
    text = config.read_text()
    config.write_text(text.replace(uniform, f"{uniform}\nepsilon = 0.2\ndelta = 0.1\ngamma = 0.2"))
    times, points_m = (
        Project.open(config).times,
        rng.uniform(-400, 400, (300, 3)) + np.r_[0, 0, 2e3],
    )
    exact_s = [
        script.travel_s(points_m - each.station.place.xyz, each.phase, 0.2, 0.1, 0.2)
        for each in times.station_phases
    ]
    worst_ms = 1e3 * np.abs(times.at(points_m).T - exact_s).max()
    yield Figure("uniform VTI: worst of 21,600 times", worst_ms, "ms", at_most=0.1)

    header = "depth_m,vp_m_s,vs_m_s,epsilon,delta,gamma"
    rows = np.c_[wells_cases.TOPS_M, wells_cases.ROCKS]
    np.savetxt(folder / "layers.csv", rows, "%g", ",", header=header, comments="")
    config.write_text(text.replace(uniform, 'file = "layers.csv"\ninterpolation = "layers"'))
    times = Project.open(config).times
    benders = {wave: Bender(wells_cases.TOPS_M, wells_cases.ROCKS, wave) for wave in "PS"}
    tracers = {
        "plane waves": (3000, lambda *path: wells_cases.layered_ray(*path)[0]),
        "Fermat's principle": (100, lambda source, site, wave: benders[wave](source, site)),
    }
    found_s = times.at(points_m)
    for name, (count, trace) in tracers.items():
        errors_ms = []
        for row, column in rng.integers(found_s.shape, size=(count, 2)):
            each = times.station_phases[column]
            exact = trace(points_m[row], each.station.place.xyz, each.phase)
            errors_ms.append(1e3 * abs(found_s[row, column] - exact))
        title = f"layered VTI: worst of {count:,} times, against {name}"
        yield Figure(
            title, max(errors_ms), "ms", at_most=0.1, note=f"mean {np.mean(errors_ms):.4f}"
        )


def _shale(folder: Path, seeds: tuple[int, ...]) -> Iterator[Figure]:
    misses, wrong, truth = [], [], {"epsilon": 0.2, "delta": 0.1, "gamma": 0.2}
    for seed in seeds:
        project = shared_script("shale").write(folder / str(seed), 60, 5, seed=seed, **truth)
        inputs = {"picks": project / "picks.csv", "shots": project / "shots.csv"}
        fit = gpuloc.calibrate(project, **inputs, anisotropy=True, threads=1)
        misses += _misses(project, fit.events)
        wrong += [abs(fit.choices["anisotropy"][name]["value"] - truth[name]) for name in truth]
    yield Figure("shale, from picks: median error", _median_m(misses), "m", at_most=3)
    yield Figure("shale, from picks: worst of Thomsen's parameters", max(wrong), at_most=0.03)
    yield _inside("shale, from picks", misses)


def _layered(folder: Path, seeds: tuple[int, ...]) -> Iterator[Figure]:
    before, after = [], []
    for seed in seeds:
        project = wells_cases.write_layered_shale(folder / str(seed), seed)
        _, second = _scan_calibrate_scan(project, anisotropy=True)
        before += _misses(project, read_catalog(project / "first"))
        after += _misses(project, second.events)
    name, note = "layered shale, from waveforms", f"was {_median_m(before):.0f}"
    yield Figure(f"{name}: median error", _median_m(after), "m", at_most=10, note=note)
    yield _inside(name, after, None)


def _fibre(folder: Path, seeds: tuple[int, ...]) -> Iterator[Figure]:
    layouts = {
        "in its well": [(0, 0, 1850), (0, 0, 2000), (0, 0, 2150)],
        "in three others": [(450, 0, 1700), (-250, 400, 1700), (-250, -400, 1700)],
    }
    for where, geophones_m in layouts.items():
        misses = []
        for seed in seeds:
            project = wells_cases.write_fibre(
                folder / f"{where} {seed}", np.array(geophones_m), seed
            )
            misses += _misses(project, gpuloc.scan(project, **_QUIET).events)
        name = f"fibre with geophones {where}"
        yield Figure(f"{name}: median error", _median_m(misses), "m", at_most=20)
        flagged = sum("no_azimuth" in miss.found.flags for miss in misses if miss.found)
        yield Figure(f"{name}: no_azimuth", flagged, at_most=0)
        yield _inside(name, misses, None)
