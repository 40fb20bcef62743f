"""Overlapping events, the sharpness of the image, and the honesty of its errors.

Parts: wells, pairs, tenth, coda, coverage.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np

import gpuloc
from bench.harness import Figure, run_parts
from gpuloc.core.time import format_time, to_ns
from gpuloc.formats.waveforms.writing import write_miniseed
from gpuloc.jobs.demo import write_project
from gpuloc.pipeline.demos import DEMOS, START_NS, Demo
from gpuloc.signal.synthetic import Medium, SyntheticSource, synthesize

_FOOT_M = 0.3048
_CHI2 = {68: 3.506, 95: 7.815}
"""For three degrees of freedom."""
_PAIR_S = 0.6
"""From one pair to the next."""
_PAIR_SETTINGS = """\
[grid]
x_m = [-130, 130]
y_m = [-130, 130]
depth_m = [1880, 2120]
spacing_m = 10

[signal]
band_hz = [50, 400]
function = "envelope"

[imaging]
model_error = 0.01
"""


def run(arguments: list[str]) -> Iterator[Figure]:
    parts = {
        "wells": _wells,
        "pairs": _pairs,
        "tenth": _tenth,
        "coda": _coda,
        "coverage": _coverage,
    }
    yield from run_parts(arguments, parts)


def _write_catalog(path: Path, times_s: Sequence[float]) -> Path:
    rows = (f"{n},{format_time(START_NS + to_ns(time_s))}\n" for n, time_s in enumerate(times_s))
    path.write_text("event_id,time\n" + "".join(rows))
    return path


def _errors_m(events: Sequence[gpuloc.Event], sources: Sequence[SyntheticSource]) -> list[float]:
    """Return each source's distance from the event nearest to it in time."""
    errors = []
    for source in sources:
        event = min(events, key=lambda event: abs(event.time_ns - START_NS - to_ns(source.time_s)))
        errors.append(float(np.linalg.norm(event.place.xyz - source.xyz_m)))
    return errors


def _wells(folder: Path) -> Iterator[Figure]:
    """Five wells; two sources 100 ft and 0.15 s apart. A cell is 10 m."""
    sources = [
        SyntheticSource((-13, 4, 2003), 1.0, 10),
        SyntheticSource((100 * _FOOT_M - 13, 4, 2003), 1.15, 10),
    ]
    volumes = {}
    for condition in ("sum", "groups"):
        example = replace(DEMOS["wells"](), sources=sources, duration_s=2.5)
        settings = example.settings.replace('"groups"', f'"{condition}"')
        settings += '\n[signal]\nfunction = "envelope"\n'
        project = folder / condition
        write_project(replace(example, settings=settings), project)
        catalog = _write_catalog(project / "catalog.csv", [1.07])
        result = gpuloc.locate(
            project,
            catalog,
            out=project / "out",
            window_s=0.2,
            max_events=5,
            volumes="nc",
            figures=False,
        )
        image = _read_image(project / "out" / "volumes" / "0.nc")
        volumes[condition] = np.sum(image > (image.max() + image.min()) / 2)
    yield Figure("Wells: events", len(result.events), at_least=2, at_most=2)
    yield Figure("Wells: larger error", max(_errors_m(result.events, sources)), "m", at_most=10)
    share, note = (
        volumes["groups"] / volumes["sum"],
        "{groups} against {sum} cells".format(**volumes),
    )
    yield Figure(
        "Wells: focus at half height, over the plain sum's", share, at_most=0.25, note=note
    )


def _pairs(folder: Path) -> Iterator[Figure]:
    """Pairs of like sources, up to 0.05 s apart. Both must be within two cells.

    Half are 60 m apart. The others are 45 m and up to 0.015 s apart, so their arrivals mingle.
    """
    rng, pairs, resolved = np.random.default_rng(0), [], {"sum": [], "groups": []}
    for number in range(1, 49):
        time_s, (apart_m, most_s) = _PAIR_S * number, (60, 0.05) if number <= 24 else (45, 0.015)
        first, way = rng.uniform([-60, -60, 1950], [60, 60, 2050]), rng.normal(size=3)
        second = first + apart_m * way / np.linalg.norm(way)
        later = SyntheticSource(tuple(second), time_s + rng.uniform(0, most_s), 10)
        pairs.append([SyntheticSource(tuple(first), time_s, 10), later])
    sources, others = [source for pair in pairs for source in pair], {}
    example = replace(DEMOS["wells"](), sources=sources, duration_s=_PAIR_S * (len(pairs) + 2))
    write_project(replace(example, settings=_PAIR_SETTINGS), folder)
    config = (folder / "gpuloc.toml").read_text()
    for condition, outcomes in resolved.items():
        (folder / "gpuloc.toml").write_text(f'{config}condition = "{condition}"\n')
        events = gpuloc.scan(folder).events
        numbers = np.rint([(event.time_ns - START_NS) / 1e9 / _PAIR_S for event in events])
        for number, pair in enumerate(pairs, 1):
            own = list(compress(events, numbers == number))
            errors_m = [[np.linalg.norm(e.place.xyz - s.xyz_m) for e in own] for s in pair]
            outcomes.append(len(own) == 2 and np.min(errors_m, axis=1).max() <= 20)
        others[condition] = sum(
            min(
                np.linalg.norm(event.place.xyz - source.xyz_m)
                for source in pairs[int(np.clip(number, 1, len(pairs))) - 1]
            )
            > 20
            for event, number in zip(events, numbers, strict=True)
        )
    by_sum, by_groups = map(np.array, resolved.values())
    note = f"of {len(pairs)}; groups resolves {by_groups.sum()} and sum {by_sum.sum()}"
    yield Figure(
        "Wells: pairs that only groups resolves", np.sum(by_groups & ~by_sum), at_least=1, note=note
    )
    yield Figure("Wells: pairs that only sum resolves", np.sum(by_sum & ~by_groups))
    for condition, count in others.items():
        yield Figure(f"Wells: events over two cells from a source, by {condition}", count)


def _read_image(path: Path) -> np.ndarray:
    from scipy.io import netcdf_file

    with netcdf_file(path, mmap=False) as file:
        return file.variables["image"].data


def _tenth(folder: Path) -> Iterator[Figure]:
    """The same two sources, the second with a tenth the amplitude: its P is in the first's coda."""
    for delay_s in (0.15, 0.08):
        first, second = (-13, 4, 2003), (100 * _FOOT_M - 13, 4, 2003)
        sources = [SyntheticSource(first, 1.0, 100), SyntheticSource(second, 1.0 + delay_s, 10)]
        write_project(
            replace(DEMOS["wells"](), sources=sources, duration_s=4), folder / str(delay_s)
        )
        events = gpuloc.scan(folder / str(delay_s)).events
        name = f"A tenth the amplitude, {delay_s} s later"
        if delay_s == 0.15:
            yield Figure(f"{name}: events", len(events), at_least=2, at_most=2)
            yield Figure(f"{name}: larger error", max(_errors_m(events, sources)), "m", at_most=10)
        else:
            yield Figure(f"{name}: events", len(events), note="its P comes with the first's S")


def _coda(folder: Path) -> Iterator[Figure]:
    """Under a network, how soon after an event one of a tenth the amplitude can be found."""
    rng, outcomes = np.random.default_rng(0), []
    for trial in range(20):
        first, second = rng.uniform([-4e3, -4e3, 4e3], [4e3, 4e3, 10e3], (2, 3))
        delay_s = rng.uniform(1, 3)
        sources = [
            SyntheticSource(tuple(first), 30, 200),
            SyntheticSource(tuple(second), 30 + delay_s, 20),
        ]
        example = replace(DEMOS["swarm"](), sources=sources, duration_s=60)
        example = replace(example, settings=example.settings + "[signal]\nband_hz = [3, 20]\n")
        write_project(example, folder / str(trial))
        events = gpuloc.scan(folder / str(trial)).events
        is_found = len(events) >= 2 and max(_errors_m(events, sources)) < 1500
        outcomes.append((delay_s > 2, is_found, len(events) > 2))
    is_late, is_found, has_third = np.array(outcomes).T
    for name, trials in (("1–2 s", ~is_late), ("2–3 s", is_late)):
        yield Figure(
            f"In a coda, {name} later: found", is_found[trials].sum(), f"of {trials.sum()}"
        )
    yield Figure("In a coda: trials with a third event", has_third.sum(), "of 20", at_most=0)


def _coverage(folder: Path) -> Iterator[Figure]:
    """Travel times are right, or 3% wrong: one by one, in each wave's velocity, or both."""
    half = 0.03 / np.sqrt(2)
    for name, count, own, bulk in (
        ("none", 100, 0, 0),
        ("mixed", 300, half, half),
        ("by ray", 100, 0.03, 0),
        ("in bulk", 100, 0, 0.03),
    ):
        squares = _squared_errors(folder / name, count, own, bulk)
        for percent, limit in _CHI2.items():
            bounds = {
                "none": {"at_least": 60, "at_most": 85} if percent == 68 else {},
                "mixed": {"at_least": percent - 7, "at_most": min(100, percent + 7)},
            }.get(name, {})
            covered = 100 * np.mean(squares < limit)
            yield Figure(
                f"{percent}% region, {count} events, errors {name}", covered, "%", **bounds
            )


def _squared_errors(folder: Path, count: int, own: float, bulk: float) -> np.ndarray:
    """Return the squared Mahalanobis distance of each true source from its located event."""
    rng, swarm = np.random.default_rng(2), DEMOS["swarm"]()
    example: Demo = replace(swarm, settings=swarm.settings + "[signal]\nband_hz = [3, 20]\n")
    points = rng.uniform([-5e3, -5e3, 3e3], [5e3, 5e3, 11e3], (count, 3))
    segments = []
    for n, point in enumerate(points):
        vp, vs = (6000, 3500) * (1 + bulk * rng.normal(size=2))
        source = SyntheticSource(tuple(point), 10 + rng.random(), 10 ** rng.uniform(0.5, 2))
        segments += synthesize(
            example.stations,
            [source],
            Medium(vp, vs, own),
            duration_s=20,
            rate_hz=100,
            frequency_hz=8,
            start_ns=START_NS + to_ns(100 * n),
            seed=1000 + n,
        )
    folder.mkdir()
    write_miniseed(segments, folder / "records.mseed")
    write_project(example, folder)
    catalog = _write_catalog(folder / "catalog.csv", 100 * np.arange(count) + 10)
    events = gpuloc.locate(folder, catalog).events
    offsets = [event.place.xyz - point for event, point in zip(events, points, strict=True)]
    return np.array(
        [d @ np.linalg.solve(e.covariance_m2, d) for d, e in zip(offsets, events, strict=True)]
    )
