import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpuloc.backends import open_backend
from gpuloc.core.features import CharacteristicFunctions
from gpuloc.core.grid import Grid
from gpuloc.core.station import StationPhase
from gpuloc.core.time import Clock
from gpuloc.imaging.conditions import CONDITIONS
from gpuloc.imaging.detection import Detector
from gpuloc.imaging.evidence import Evidence, widen
from gpuloc.imaging.hypocentre import refine
from gpuloc.imaging.layout import Layout
from gpuloc.imaging.maxima import Maxima
from gpuloc.imaging.search import Search
from gpuloc.imaging.threshold import automatic_threshold
from gpuloc.traveltime.models import Profile
from gpuloc.traveltime.straight import StraightTimes
from tests.network import STATIONS

RAYS = tuple(StationPhase(station, phase) for station in STATIONS for phase in "PS")
GRID = Grid.spanning([-6e3, -6e3, 1e3], [6e3, 6e3, 9e3], 1000)
LAYOUT = Layout(
    StraightTimes(GRID, RAYS, Profile.uniform(6000, 3500)),
    Clock.from_rate(20),
    short=np.full(len(RAYS), 4),
    long=40,
    model_error=0.02,
    groups=(8, 6, 6),
)
CPU = open_backend("cpu")


def evidence_of(values, live=None):
    live = np.ones(values.shape, bool) if live is None else live
    return Evidence(CharacteristicFunctions(0, (values * live).astype(np.float32), live), LAYOUT)


def humps(xyz_m, origin, length=500):
    """Return features that peak at straight-station-phase times."""
    speeds = np.tile([6000, 3500], len(STATIONS))
    distances = np.array([np.linalg.norm(each.station.place.xyz - xyz_m) for each in RAYS])
    return 2 * np.exp(
        -0.5 * ((np.arange(length) - origin - 20 * (distances / speeds)[:, None]) / 2) ** 2
    )


def detect(evidence, threshold, search):
    maxima = Maxima(evidence, search, len(threshold))
    return list(Detector(search, search, 3).above(evidence, maxima, threshold))


@pytest.mark.parametrize("sigma", [0.7, 3.0, 20.0])
def test_a_widened_spike_is_a_gaussian_of_its_height(sigma):
    offsets = np.arange(-100, 101)
    wide = widen(np.float32([offsets == 0]), np.array([sigma]))[0]
    assert wide[100] == 1
    np.testing.assert_allclose(wide, np.exp(-0.5 * (offsets / sigma) ** 2), atol=0.12)


def test_taking_out_only_lowers_and_spares_another_event():
    evidence = evidence_of(humps((0, 0, 5e3), 100) + humps((0, 0, 5e3), 300))
    before = evidence.wide.copy()
    evidence.take_out(100 + LAYOUT.delays(np.array([0, 0, 5e3])), np.ones(len(RAYS)))
    assert (evidence.wide <= before).all() and evidence.wide[:, :280].max() < 0.01
    np.testing.assert_array_equal(evidence.wide[:, 280:], before[:, 280:])


def test_the_hypocentre_lies_between_nodes_and_samples():
    xyz_m = np.array([1340.0, -2710.0, 4450.0])
    (finding,) = detect(
        evidence_of(humps(xyz_m, 100.4)), np.full(300, 15, np.float32), Search(CPU, LAYOUT)
    )
    np.testing.assert_allclose(finding.focus.xyz_m, xyz_m, atol=40)
    assert finding.focus.origin == pytest.approx(100.4, abs=0.2)


def test_p_in_the_rows_of_s_does_not_draw_the_source_up():
    xyz_m = np.array([500.0, 300.0, 3000.0])
    values = humps(xyz_m, 100)
    values[1::2] += 2 * values[::2]
    focus = refine(evidence_of(values), xyz_m, 100)
    np.testing.assert_allclose(focus.xyz_m, xyz_m, atol=300)


def test_faint_humps_that_peak_late_count_less_for_the_origin_time():
    xyz_m = np.array([500.0, 300.0, 4000.0])
    is_loud = np.arange(len(RAYS))[:, None] // 2 % 2 == 0
    values = np.where(is_loud, 3 * humps(xyz_m, 100), humps(xyz_m, 102))
    focus = refine(evidence_of(values), xyz_m, 101)
    assert 100 < focus.origin < 100.9  # Half the humps are at 100, and half at 102.
    np.testing.assert_allclose(focus.xyz_m, xyz_m, atol=150)


def test_a_slight_rise_at_all_stations_is_no_event_but_a_faint_source_is():
    def found(values):
        noise = np.random.default_rng(0).normal(0, 0.02, values.shape)
        evidence, search = evidence_of(values + noise), Search(CPU, LAYOUT)
        maxima, threshold = Maxima(evidence, search, 300), np.full(300, 10, np.float32)
        return list(Detector(search, search, 1).above(evidence, maxima, threshold))

    rise = np.zeros((len(RAYS), 500))
    rise[:, 120:190] = 0.5
    rise[:2] += humps((0, 0, 5e3), 110)[:2]
    assert not found(rise)
    faint = 0.25 * humps((0, 0, 5e3), 110)
    faint[:2] *= 4
    assert len(found(faint)) == 1


def test_a_margin_follows_a_falling_threshold_only_near_a_wanted_peak():
    def peaks(values):
        maxima = Maxima(evidence_of(values), Search(CPU, LAYOUT), 700, margin=300)
        maxima.above(np.full(700, 500, np.float32))
        value = maxima.above(np.full(700, 50, np.float32))[0]
        return [origin for origin in (290, 320, 600) if value[origin] > 0]

    wanted, near, far = (humps((0, 0, 5e3), origin, 900) for origin in (290, 320, 600))
    assert peaks(near + far) == []
    assert peaks(wanted + near + far) == [290, 320]
    assert peaks(4 * far) == [600]


@given(st.integers(0, 10**6), st.sampled_from(["spikes", "plateaus", "ties", "negative"]))
def test_pruning_changes_no_event(seed, kind):
    rng, shape = np.random.default_rng(seed), (len(RAYS), 240)
    values = {
        "spikes": 30.0 * (rng.random(shape) < 0.01),
        "plateaus": np.repeat(2.0 * (rng.random((len(RAYS), 12)) < 0.15), 20, axis=1),
        "ties": np.tile(2.0 * (np.arange(240) % 60 == seed % 60), (len(RAYS), 1)),
        "negative": rng.normal(-1, 1, shape),
    }[kind] + humps((0, 0, 5e3), 30, 240)
    live = np.repeat(rng.random((len(RAYS), 8)) < 0.9, 30, axis=1)
    found = [
        detect(
            evidence_of(values, live),
            np.full(100, 22, np.float32),
            Search(CPU, LAYOUT, prune=prune),
        )
        for prune in (True, False)
    ]
    pruned, exhaustive = (
        [(f.focus.origin, *f.focus.xyz_m, f.rival) for f in each] for each in found
    )
    assert pruned == exhaustive and pruned


def test_the_threshold_tops_noise_closely_and_follows_the_stations_present():
    live = np.ones((len(RAYS), 6000), bool)
    live[8:, 4000:] = live[:, 5500:] = False
    evidence = evidence_of(np.random.default_rng(0).normal(0, 0.3, live.shape), live)
    threshold = automatic_threshold(evidence, "equal", 3600, 5800)
    value = Search(CPU, LAYOUT).trace(evidence, 0, np.full(3500, -np.inf, np.float32))[0]
    assert 0.7 * threshold[0] < value.max() < threshold[0]
    assert threshold[4500] < 0.8 * threshold[0] and threshold[5700] == np.inf


@pytest.mark.parametrize("condition", CONDITIONS)
def test_each_condition_focuses_though_a_group_is_dead(condition):
    live = np.ones((len(RAYS), 500), bool)
    live[8:14] = False
    evidence = evidence_of(humps((2e3, -1e3, 4e3), 100), live)
    value, node = Search(CPU, LAYOUT, condition).highest(evidence, 60, 140)
    assert abs(value.argmax() - 40) <= 1
    depth_error_m = 1000 if condition == "semblance" else 0  # It ignores the height of a peak.
    error_m = np.abs(GRID.positions(node[value.argmax()]) - [2e3, -1e3, 4e3])
    assert (error_m <= [0, 0, depth_error_m]).all()
