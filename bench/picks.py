"""Picking, location from picks and relocation: accuracy on real and synthetic events, and speed.

Name parts to run only those: real, picker, swarm, errors, search, scaling.
"""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import gpuloc
from bench.harness import Figure, best_time, data_folder, run_gpuloc, run_parts, score
from gpuloc.backends import open_backend
from gpuloc.core.arrays import FloatArray
from gpuloc.core.event import Event, Pick
from gpuloc.core.place import Place, Projection
from gpuloc.core.time import NS_PER_S, to_ns
from gpuloc.core.times import TravelTimes
from gpuloc.formats.events.catalog import read_catalog
from gpuloc.formats.picks import read_picks, write_picks
from gpuloc.picks.arrivals import Arrivals
from gpuloc.picks.locator import Locator, Method
from gpuloc.picks.matching import match_picks
from gpuloc.project.inputs import Project
from gpuloc.runtime.manifest import read_record

METHODS: list[Method] = ["l1", "l2", "geiger"]
CHI2_95 = 7.8147
"""The square of the radius, in standard deviations, that holds 95% of a 3-D Gaussian."""
TOP_M_S, RISE_PER_S, VP_VS = 3000.0, 0.4, 1.75
"""The synthetic medium: its P speed grows linearly with depth."""
WELLS_M = np.array(
    [(x, y, 2500 + 100 * k) for x, y in ((-600, -400), (700, -300), (0, 700)) for k in range(7)]
)


def run(arguments: list[str]) -> Iterator[Figure]:
    parts = {part.__name__: part for part in (real, picker, swarm, errors, search, scaling)}
    yield from run_parts(arguments, parts)


def real(folder: Path) -> Iterator[Figure]:
    """Locations from analysts' picks, against the published ones."""
    case = data_folder("alpine-fault")
    for method in METHODS:
        gpuloc.invert(case / "gpuloc.toml", case / "picks.csv", method=method, out=folder / method)
        found = score(case.name, folder / method / "events.csv")
        note = f"depth {found['depth_p50_km']:.2f} km"
        name = f"alpine-fault {method}, median epicentre"
        yield Figure(name, found["epicentre_p50_km"], "km", at_most=1.0, note=note)

    case, out = data_folder("alaska"), folder / "alaska"
    usage = run_gpuloc("invert", case / "gpuloc.toml", "--picks", case / "picks.obs", "--out", out)
    located = [event for event in read_picks(out) if event.place]
    for reference in read_catalog(case / "reference.csv"):
        ours = min(located, key=lambda event: abs(event.time_ns - reference.time_ns))
        frame = Projection.around([reference.place])
        offset_km = (frame.complete(ours.place).xyz - frame.complete(reference.place).xyz) / 1000
        name = f"alaska l1, {reference.id}"
        yield Figure(f"{name}, epicentre", float(np.hypot(*offset_km[:2])), "km", at_most=2.5)
        yield Figure(f"{name}, depth", abs(offset_km[2]), "km", at_most=7.0)
    yield Figure("alaska l1, peak memory", usage.peak_mb, "MB", note=f"{usage.wall_s:.1f} s")

    case, out = data_folder("calaveras"), folder / "calaveras"
    gpuloc.relocate(case / "gpuloc.toml", case / "Calaveras.pha", cc=case / "dt.cc", out=out)
    found = score(case.name, out / "events.csv", relative=True)
    yield Figure("calaveras, median in map", 1000 * found["epicentre_p50_km"], "m", at_most=40)
    yield Figure("calaveras, median in depth", 1000 * found["depth_p50_km"], "m", at_most=40)


def picker(folder: Path) -> Iterator[Figure]:
    """The picks that `locate` makes round its own images, against the analysts'."""
    case = data_folder("alpine-fault")
    events = gpuloc.locate(case / "gpuloc.toml", case / "catalog.csv").events
    ours = {
        (event.id, pick.station.rpartition(".")[2], pick.phase): pick.time_ns
        for event in events
        for pick in event.picks
    }
    late_s = {}
    for phase, limit_s in (("P", 0.05), ("S", 0.1)):
        theirs = {
            (event.id, pick.station, phase): pick.time_ns
            for event in read_picks(case / "picks.csv")
            for pick in event.picks
            if pick.phase == phase
        }
        late_s[phase] = np.array([ours[key] - theirs[key] for key in theirs.keys() & ours]) / 1e9
        share = 100 * len(late_s[phase]) / len(theirs)
        yield Figure(f"{phase} picks, share of the analysts'", share, "%", at_least=70)
        gap_s = np.median(np.abs(late_s[phase]))
        yield Figure(f"{phase} picks, median difference", gap_s, "s", at_most=limit_s)
    common_s = np.median(np.concatenate(list(late_s.values())))
    note = "the analysts' picks come before the onsets in the raw records"
    yield Figure("delay common to all picks", common_s, "s", note=note)
    for phase, own_s in late_s.items():
        yield Figure(f"{phase} picks, median without it", np.median(np.abs(own_s - common_s)), "s")


def swarm(folder: Path) -> Iterator[Figure]:
    """`scan`, then `relocate` of its folder. Residuals are of all delays, outliers included."""
    config = data_folder("iceland-dike") / "gpuloc.toml"
    run_gpuloc("scan", config, "--out", folder / "scan")
    run_gpuloc("relocate", config, "--picks", folder / "scan", "--out", folder / "relocated")
    sizes = read_record(folder / "relocated").choices["residuals"]["correlation"]
    for kind in ("median", "rms"):
        before, after = (1000 * sizes[f"{kind}_{when}_s"] for when in ("before", "after"))
        note = f"{before:.1f} to {after:.1f} ms, {sizes['delays']:.0f} delays"
        name = f"iceland-dike, {kind} correlation residual, after / before"
        yield Figure(name, after / before, at_most=0.5, note=note)


def errors(folder: Path) -> Iterator[Figure]:
    """3,000 events round a fracture, with P picks at 21 receivers in three wells.

    Errors are a share of each event's largest departure from its mean arrival time.
    """
    random = np.random.default_rng(1)
    config = _project(folder, WELLS_M, spacing_m=50)
    sources_m = _fracture(random, 3000)
    exact_s = _travel_s(sources_m, WELLS_M)
    spread_s = np.abs(exact_s - exact_s.mean(axis=1, keepdims=True)).max(axis=1, keepdims=True)

    times, backend = _p_times(config), open_backend()

    def locate(noise: FloatArray, methods: list[Method]) -> Iterator[tuple[FloatArray, FloatArray]]:
        """Yield each method's offsets from the true sources, and its covariances."""
        events = _events({"P": exact_s + spread_s * noise})
        picks = match_picks(events, times.station_phases)
        for method in methods:
            located = Locator(
                backend=backend,
                times=times,
                grid=times.grid,
                projection=Projection(),
                method=method,
            ).locate(events, picks)
            offsets_m = np.array([event.place.xyz for event in located]) - sources_m
            yield offsets_m, np.array([event.covariance_m2 for event in located])

    for share in (0.01, 0.1, 0.2, 0.3):
        noise = random.laplace(0, share / np.sqrt(2), exact_s.shape)
        l1, l2 = (np.median(np.linalg.norm(o, axis=1)) for o, _ in locate(noise, ["l1", "l2"]))
        name = f"exponential errors of {share:.0%}, median error, l1 / l2"
        yield Figure(name, l1 / l2, at_most=0.999, note=f"{l1:.1f} and {l2:.1f} m")
    for share in (0.01, 0.1):
        noise = random.normal(0, share, exact_s.shape)
        for method, (offsets_m, covariance) in zip(METHODS, locate(noise, METHODS), strict=True):
            radii2 = np.einsum("ei,eij,ej->e", offsets_m, np.linalg.inv(covariance), offsets_m)
            name = f"Gaussian errors of {share:.0%}, {method}, inside the 95% ellipsoid"
            yield Figure(name, 100 * np.mean(radii2 <= CHI2_95), "%", at_least=93, at_most=97)


def search(folder: Path) -> Iterator[Figure]:
    """The l1 search of 10⁶ nodes with 21 picks, which have exponential errors of 5 ms."""
    random = np.random.default_rng(2)
    config = _project(folder, WELLS_M, spacing_m=2000 / 99)
    count, checked = 1000, 20
    travel_s = _travel_s(_fracture(random, count), WELLS_M)
    events = _events({"P": travel_s + random.laplace(0, 0.005 / np.sqrt(2), travel_s.shape)})
    write_picks(events, folder / "picks.csv")
    times = _p_times(config)
    arrivals = Arrivals.from_picks(
        match_picks(events, times.station_phases), len(times.station_phases)
    )
    seconds, weights = arrivals.times_s.astype(np.float32), arrivals.precision.astype(np.float32)
    cubes, shape = times.nodes(), times.grid.shape
    fast, plain = (open_backend(name).misfit(cubes, shape) for name in ("cpu", "numpy"))

    rate = count / best_time(lambda: fast.minimum(seconds, weights, "l1"), 2)
    yield Figure("l1 search", rate, "events/s", at_least=100, note=f"{len(cubes):,} nodes")
    whole = count / best_time(lambda: gpuloc.invert(config, folder / "picks.csv"), 1)
    yield Figure("l1 invert, from a file to quality measures", whole, "events/s", at_least=100)
    _, nodes = fast.minimum(seconds[:checked], weights[:checked], "l1")
    _, every = fast.minimum(seconds[:checked], weights[:checked], "l1", prune=False)
    start = time.perf_counter()
    _, by_numpy = plain.minimum(seconds[:2], weights[:2], "l1", prune=False)
    yield Figure("l1 search over NumPy's", rate * (time.perf_counter() - start) / 2, "×")
    same = np.concatenate([nodes == every, nodes[:2] == by_numpy])
    yield Figure("same node as the exhaustive search", 100 * same.mean(), "%", at_least=100)


def scaling(folder: Path) -> Iterator[Figure]:
    """The whole command `relocate`, with P and S at 12 stations and its default bootstrap."""
    random = np.random.default_rng(3)
    stations_m = np.column_stack([random.uniform(-5000, 5000, (12, 2)), np.zeros(12)])
    frame = Projection.centred(45, 10)
    config = _project(folder, stations_m, frame=frame)
    usages = {}
    for count in (1000, 10_000):
        sources_m = _fracture(random, count)
        p_s = _travel_s(sources_m, stations_m)
        travel_s = {"P": p_s, "S": VP_VS * p_s}
        picked_s = {k: t + random.normal(0, 0.003, t.shape) for k, t in travel_s.items()}
        start_m = sources_m + random.normal(0, 100, sources_m.shape)
        file, out = folder / f"{count}.pha", folder / str(count)
        write_picks(_events(picked_s, [frame.place(xyz) for xyz in start_m]), file)
        usages[count] = run_gpuloc("relocate", config, "--picks", file, "--out", out)
        found = read_catalog(out / "events.csv")
        offsets_m = np.array([frame.complete(event.place).xyz for event in found]) - sources_m
        error_m = np.median(np.linalg.norm(offsets_m - offsets_m.mean(axis=0), axis=1))
        stages = read_record(out).stages_s
        note = f"solving {stages['solve']:.1f} s; median error {error_m:.0f} m, from 154"
        yield Figure(f"relocate {count:,} events", usages[count].wall_s, "s", note=note)
    yield Figure("relocate 10,000 events, memory", usages[10_000].peak_mb, "MB", at_most=2000)
    ratio = usages[10_000].wall_s / usages[1000].wall_s
    yield Figure("relocate, time of 10,000 over 1,000", ratio, "×", at_most=15)


def _project(
    folder: Path, stations_m: FloatArray, spacing_m: float = 0, frame: Projection | None = None
) -> Path:
    """Write a project in the synthetic medium: local with a grid, or geographic with none."""
    rows = [f"R{i},{x},{y},{z}" for i, (x, y, z) in enumerate(stations_m)]
    header = "station,x_m,y_m,depth_m"
    grid = "x_m = [-1000, 1000]\ny_m = [-1000, 1000]\ndepth_m = [1800, 3800]"
    grid = f"[grid]\n{grid}\nspacing_m = {spacing_m}"
    if frame:
        places = map(frame.place, stations_m)
        rows = [f"R{i},{p.latitude},{p.longitude},{p.depth_m}" for i, p in enumerate(places)]
        header, grid = "station,latitude,longitude,depth_m", ""
    (folder / "stations.csv").write_text("\n".join([header, *rows]))
    speeds = [(depth, TOP_M_S + RISE_PER_S * depth) for depth in (0, 10_000)]
    model = ["depth_m,vp_m_s,vs_m_s", *(f"{z},{v},{v / VP_VS}" for z, v in speeds)]
    (folder / "model.csv").write_text("\n".join(model))
    config = 'stations = "stations.csv"\n[model]\nfile = "model.csv"\ninterpolation = "linear"\n'
    (folder / "gpuloc.toml").write_text(config + grid)
    return folder / "gpuloc.toml"


def _p_times(config: Path) -> TravelTimes:
    times = Project.open(config).times
    return times.select(
        [column for column, each in enumerate(times.station_phases) if each.phase == "P"]
    )


def _fracture(random: np.random.Generator, count: int) -> FloatArray:
    """Return sources that thin out away from an upright plane."""
    along, down = random.uniform(-1, 1, (2, count))
    across = random.laplace(0, 30, count)
    return np.column_stack([350 * along + across, 150 * along - across, 2800 + 250 * down])


def _travel_s(sources_m: FloatArray, stations_m: FloatArray) -> FloatArray:
    """Return P times in closed form: T = arcosh(1 + g²r² / 2 v₁v₂) / g."""
    distance_m = np.linalg.norm(sources_m[:, None] - stations_m, axis=-1)
    speeds = np.outer(*(TOP_M_S + RISE_PER_S * xyz[:, 2] for xyz in (sources_m, stations_m)))
    return np.arccosh(1 + (RISE_PER_S * distance_m) ** 2 / (2 * speeds)) / RISE_PER_S


def _events(travel_s: dict[str, FloatArray], places: list[Place] | None = None) -> list[Event]:
    """Return events a minute apart, with a pick for each travel time."""
    events = []
    for row in range(len(travel_s["P"])):
        time_ns = (1_700_000_000 + 60 * row) * NS_PER_S
        picks = tuple(
            Pick(station=f"R{column}", phase=phase, time_ns=time_ns + to_ns(seconds))
            for phase, table in travel_s.items()
            for column, seconds in enumerate(table[row])
        )
        place = places[row] if places else None
        events.append(Event(id=str(row + 1), time_ns=time_ns, place=place, picks=picks))
    return events
