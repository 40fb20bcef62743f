"""The steps of the model: the kernels against their NumPy definitions, and against each other."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pytest

from gpuloc.backends.compiled import structs
from gpuloc.backends.cpu import CpuBackend, instruction_sets
from gpuloc.backends.numpy import NumpyBackend
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.grid import Grid
from gpuloc.core.records import ChannelId
from gpuloc.core.station import StationPhase
from gpuloc.core.time import Clock
from gpuloc.imaging.arrivals import ArrivalLikelihood
from gpuloc.imaging.candidates import Candidates
from gpuloc.imaging.layout import Layout
from gpuloc.imaging.search import Search
from gpuloc.imaging.threshold import trial_level
from gpuloc.project.inputs import Project
from gpuloc.signal.features import CfMaker, CfSettings
from gpuloc.signal.synthetic import Medium, SyntheticSource, synthesize
from gpuloc.traveltime.corrected import CorrectedTimes
from gpuloc.traveltime.delayed import DelayedTimes
from gpuloc.traveltime.joined import JoinedTimes
from gpuloc.traveltime.models import Profile
from gpuloc.traveltime.straight import StraightTimes
from tests.network import STATIONS, config
from tests.traveltime.exact import volume_config

CLOCK, SAMPLES = Clock.from_rate(25), 560
RAYS = tuple(StationPhase(station, phase) for station in STATIONS[:5] for phase in "PS")
GRID = Grid.spanning([-6000, -6000, 1000], [6000, 6000, 7000], 3000)
MEDIUM = Profile.uniform(6000, 3500)
PLAIN = Layout(StraightTimes(GRID, RAYS, MEDIUM), CLOCK, 4, 0.03, periods_s=np.arange(10) / 50)
LAYOUT = replace(PLAIN, nearest=4)


def on_a_cable():
    rays = tuple(
        replace(r, station=replace(r.station, cable_m=float(r.station.code[1]))) for r in RAYS
    )
    return replace(PLAIN, times=StraightTimes(GRID, rays, MEDIUM))


def with_later_phases():
    slow = StraightTimes(GRID, RAYS[:4], Profile.uniform(4900, 3000))
    rays = (*RAYS, *(replace(ray, phase=f"{ray.phase}g") for ray in RAYS[:4]))
    times = JoinedTimes((PLAIN.times, slow), np.arange(14), rays)
    return replace(PLAIN, times=times, periods_s=None)


def in_cubes(folder):
    volume_config(folder, [np.array([-4e4, 4e4])] * 3, lambda xyz: 6000 + xyz[..., 0] / 500)
    grid = {"x_km": [-6, 6], "y_km": [-6, 6], "depth_km": [1, 7], "spacing_km": 1.5}
    model = {"file": folder / "model.h5", "vp_vs": 1.714}
    times = Project.open(config(folder, grid=grid, model=model)).times
    return replace(PLAIN, times=times.select(range(10)))


def corrected(_):
    lattice = Grid.spanning(GRID.low_m, GRID.high_m, 6000)
    terms_s = np.random.default_rng(0).normal(0, 0.02, (*lattice.shape, len(RAYS)))
    return replace(PLAIN, times=CorrectedTimes(PLAIN.times, lattice, terms_s))


OPTIONS = {
    "nearest": lambda _: LAYOUT,
    "cable": lambda _: on_a_cable(),
    "later phases": lambda _: with_later_phases(),
    "delays": lambda _: replace(PLAIN, times=DelayedTimes(PLAIN.times, np.linspace(0, 0.05, 10))),
    "cubes": in_cubes,
    "corrections": corrected,
}


def steps(backend, layout=LAYOUT):
    """Take an event through every step, with gaps, a dead station and one of one component."""
    source = SyntheticSource(xyz_m=(1000.0, -2000.0, 4000.0), time_s=9, amplitude=30)
    whole = synthesize(STATIONS[:4], [source], Medium(), duration_s=22, rate_hz=50, frequency_hz=8)
    segments = [part for s in whole[:4] for part in (s.cut(0, 700), s.cut(790, 1100))] + whole[4:]
    channels, rays = (
        [s.channel for s in whole] + [ChannelId("XX", "S4", "", "HHZ")],
        layout.times.station_phases,
    )
    own = [[c for c in channels if c.station == ray.station.code] for ray in rays]
    feeds = tuple(
        tuple([c for c in all_three if (str(c)[-1] == "Z") == (ray.phase[0] == "P")] or all_three)
        for ray, all_three in zip(rays, own, strict=True)
    )
    weights = np.random.default_rng(0).uniform(0.2, 1, (len(rays), 2))
    maker = CfMaker(CfSettings("onset", (3, 18), CLOCK, 0.16, 2.0), rays, feeds, weights=weights)
    functions = maker.from_segments(segments, 0, SAMPLES, backend)
    found = {"functions": functions.values, "is_live": functions.live}
    if backend.device is None:  # The kernel's are in single precision: go on from the same bits.
        functions = maker.from_segments(segments, 0, SAMPLES, CpuBackend(1))
    search = Search(backend, layout, time_stride=2)
    likelihood = search.likelihood(functions)
    found |= vars(likelihood.peaks)
    starts = np.array([[0.0, -3000, 4000], [6000, 6000, 7000]]), np.array([226.0, 400])
    for moves in (True, False):
        level, solutions = trial_level(likelihood, 450), likelihood.fit(*starts, moves=moves)
        value, node = search.maxima(search.rows(likelihood), 200, level[200:250])
        names = "periods", "rows", "means", "unexplained", "in_coda"
        results = {name: getattr(likelihood, name) for name in names} | vars(solutions)
        results |= {"level": level, "value": value, "node": node}
        results["squares"] = likelihood.stacked.mean_squares
        arrivals = ArrivalLikelihood.of(
            likelihood, solutions[0], Candidates.of(likelihood, solutions[0])
        )
        results["logs"], results["origins"] = arrivals.at(starts[0], np.array([0.0, 500]))
        results["factors"] = arrivals.with_fitted_errors(starts[0]).log_factors
        found |= {(name, moves): result for name, result in results.items()}
        likelihood = likelihood.without(solutions.origin[:1], solutions.observed[:1], [0.02])
    assert found["log_bayes", True][0] > found["log_bayes", False][0] + 5
    assert found["node", True].max() >= 0
    return found


@cache
def portable():
    return steps(CpuBackend(1, instruction_sets()[-1]))


def assert_close(found, expected):
    for name, value in expected.items():
        size = np.abs(np.nan_to_num(value, neginf=0)).max() + 0.0
        error = size * (3e-7 if name == "functions" else 1e-9)
        np.testing.assert_allclose(found[name], value, rtol=0, atol=error, err_msg=str(name))


def test_all_kernels_have_the_same_bits_and_differ_from_numpy_by_rounding(backend, monkeypatch):
    monkeypatch.setattr("gpuloc.backends.cpu.device._VALUES_A_THREAD", 1)
    found = steps(backend)
    if backend.device is None:
        assert_close(portable(), found)
    else:
        np.testing.assert_equal(found, portable())


@pytest.mark.parametrize("option", OPTIONS)
def test_kernels_follow_every_option(option, tmp_path):
    layout = OPTIONS[option](tmp_path)
    expected = steps(NumpyBackend(), layout)
    assert_close(steps(CpuBackend(1), layout), expected)
    assert not np.array_equal(
        expected["log_bayes", True], steps(CpuBackend(1), PLAIN)["log_bayes", True]
    )


def test_kernels_follow_every_constant(monkeypatch):
    before = portable()
    for name, value in list(vars(CONSTANTS).items()):
        monkeypatch.setitem(
            vars(CONSTANTS), name, value * 0.85 if isinstance(value, float) else value
        )
    for name, value in {"location_tails": 9, "fit_passes": 3, "fit_steps": 5}.items():
        monkeypatch.setitem(vars(CONSTANTS), name, value)
    expected = steps(NumpyBackend(), replace(LAYOUT))
    assert_close(steps(CpuBackend(1), replace(LAYOUT)), expected)
    assert not np.array_equal(expected["functions"], before["functions"])


def test_a_field_that_the_struct_lacks_is_refused():
    @dataclass
    class Ranking:
        new_option: float

    with pytest.raises(TypeError, match="lacks new_option"):
        structs.packed(CpuBackend(1).device, Ranking(1.0))


def test_the_kernels_read_every_member_of_their_structs():
    source = "".join(path.read_text() for path in structs.kernel_folder().glob("*.cu*"))
    members = {each.name for struct in structs.declared().values() for each in struct}
    # The host's side turns the tilts into a table, and the stack reads no mask of its own.
    assert {name for name in members if f".{name}" not in source} == {"tilts"}


def test_skipping_origin_times_keeps_the_peak_of_the_stack():
    rows = portable()["rows", True]
    (whole, nodes), (thinned, thinned_nodes) = (
        Search(NumpyBackend(), LAYOUT, time_stride=step).maxima(rows, 150, np.zeros(149, "f4"))
        for step in (1, 3)
    )
    assert thinned.argmax() % 3 == 0
    assert abs(thinned.argmax() - whole.argmax()) <= 2
    assert thinned.max() == pytest.approx(whole.max(), rel=0.1)
    assert thinned_nodes[thinned.argmax()] == nodes[whole.argmax()]
    np.testing.assert_array_equal(thinned_nodes >= 0, thinned > 0)


def test_an_array_of_the_wrong_type_is_refused():
    device, points = CpuBackend(1).device, np.ones((1, 3), np.float32)
    with pytest.raises(RuntimeError, match="cast"):
        device.run("times.radial_times", 1, points, *[None] * 16)
