"""The fused steps of detection: against their NumPy definitions, and against each other."""

from functools import cache

import numpy as np
import pytest

from gpuloc.backends.cpu import CpuBackend
from gpuloc.backends.numpy import NumpyBackend
from gpuloc.core.grid import Grid
from gpuloc.core.records import ChannelId
from gpuloc.core.station import StationPhase
from gpuloc.core.time import Clock
from gpuloc.imaging import hypocentre
from gpuloc.imaging.layout import Layout
from gpuloc.imaging.search import Search
from gpuloc.imaging.threshold import trial_level
from gpuloc.signal.features import CfMaker, CfSettings
from gpuloc.signal.synthetic import Medium, SyntheticSource, synthesize
from gpuloc.traveltime.models import Profile
from gpuloc.traveltime.straight import StraightTimes
from tests.network import STATIONS

CLOCK, SAMPLES = Clock.from_rate(25), 560
RAYS = tuple(StationPhase(station, phase) for station in STATIONS[:5] for phase in "PS")
GRID = Grid.spanning([-6000, -6000, 1000], [6000, 6000, 7000], 3000)
LAYOUT = Layout(StraightTimes(GRID, RAYS, Profile.uniform(6000, 3500)), CLOCK, 4, 0.03, nearest=4)


def steps(backend):
    """Take an event through every step, with gaps, a dead station and one of one component."""
    source = SyntheticSource(xyz_m=(1000.0, -2000.0, 4000.0), time_s=9, amplitude=30)
    whole = synthesize(STATIONS[:4], [source], Medium(), duration_s=22, rate_hz=50, frequency_hz=8)
    segments = [part for s in whole[:4] for part in (s.cut(0, 700), s.cut(790, 1100))] + whole[4:]
    channels = [s.channel for s in whole] + [ChannelId("XX", "S4", "", "HHZ")]
    own = [[c for c in channels if c.station == ray.station.code] for ray in RAYS]
    feeds = tuple(
        tuple([c for c in all_three if (str(c)[-1] == "Z") == (ray.phase == "P")] or all_three)
        for ray, all_three in zip(RAYS, own, strict=True)
    )
    maker = CfMaker(CfSettings("onset", (3, 18), CLOCK, 0.16, 2.0), RAYS, feeds)
    functions = maker.from_segments(segments, 0, SAMPLES, backend)
    search = Search(backend, LAYOUT, time_stride=2)
    likelihood = search.likelihood(functions)
    found = {"values": functions.values, "live": functions.live, **vars(likelihood.peaks)}
    starts = np.array([[0.0, -3000, 4000], [6000, 6000, 7000]]), np.array([226.0, 400])
    for moves in (True, False):
        level = trial_level(likelihood, 450)
        solutions = hypocentre.refine(likelihood, *starts, moves=moves)
        value, node = search.maxima(search.rows(likelihood), 200, level[200:250])
        names = "periods", "rows", "means", "spreads", "unexplained", "in_coda"
        results = {name: getattr(likelihood, name) for name in names} | vars(solutions)
        results |= {"level": level, "value": value, "node": node}
        found |= {(name, moves): result for name, result in results.items()}
        likelihood = likelihood.without(solutions.origin[:1], solutions.observed[:1], [0.02])
    assert found["log_bayes", True][0] > found["log_bayes", False][0] + 5
    assert found["node", True].max() >= 0
    return found


@cache
def portable():
    return steps(CpuBackend(1, "portable"))


def assert_close(found, expected):
    for name, value in expected.items():
        size = np.abs(np.nan_to_num(value, neginf=0)).max() + 0.0
        np.testing.assert_allclose(found[name], value, rtol=0, atol=1e-9 * size, err_msg=str(name))


def test_all_kernels_have_the_same_bits_and_differ_from_numpy_by_rounding(backend, monkeypatch):
    monkeypatch.setattr("gpuloc.backends.cpu.device._VALUES_A_THREAD", 1)
    found = steps(backend)
    if backend.device is None:
        assert_close(portable(), found)
    else:
        np.testing.assert_equal(found, portable())


def test_kernels_follow_the_constants(monkeypatch):
    before = portable()
    changed = {"tails": 3.4, "sharpness": 5, "polarisation": 1, "recent_factor": 3, "blind": 1.2}
    for name, value in changed.items():
        monkeypatch.setitem(vars(hypocentre.CONSTANTS), name, value)
    expected = steps(NumpyBackend())
    assert_close(steps(CpuBackend(1)), expected)
    assert not np.array_equal(expected["values"], before["values"])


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
    flags, counts = np.empty((1, 8), np.uint8), np.empty(1, np.int32)
    with pytest.raises(RuntimeError, match="cast"):
        CpuBackend(1).device.run("peaks.flag_peaks", 1, np.ones((1, 8)), 1, 8, 1, flags, counts)
