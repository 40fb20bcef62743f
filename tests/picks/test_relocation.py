from dataclasses import replace

import numpy as np
import pytest

from gpuloc.core.delays import Delays
from gpuloc.picks.correlation import CorrelationWindows, confirmed, correlate
from gpuloc.picks.double_difference import double_difference, well_linked
from gpuloc.picks.pairs import Observed, master_pairs, neighbour_pairs, pick_delays
from tests.picks.uniform import TIMES, relative_errors_m, sources, travel_s


def delays_of(times_s, pairs):
    return pick_delays(Observed(times_s, np.ones_like(times_s)), pairs)


def cluster(count, error_s, seed=0):
    """Return true and rough places, and picks with large errors common to each station."""
    random = np.random.default_rng(seed)
    true_m = sources(count, 300, seed)
    rough_m = random.normal(0, 100, true_m.shape)
    start_m = true_m + rough_m - np.median(rough_m, axis=0)
    errors_s = random.normal(0, 0.1, 16) + random.normal(0, 0.05, (count, 1))
    return true_m, start_m, travel_s(true_m) + errors_s + random.normal(0, error_s, (count, 16))


def near_pairs(points_m, farthest_m=np.inf):
    return neighbour_pairs(points_m, np.ones((len(points_m), 16), bool), 8, 6, farthest_m)


def solve(start_m, picked, correlated=None, master=None, bootstrap=0):
    delays = Delays.join([picked] + ([correlated] if correlated else []))
    kinds = np.arange(len(delays)) >= len(picked)
    return double_difference(TIMES, start_m, delays, kinds, master=master, bootstrap=bootstrap)


def test_station_errors_cancel_and_outliers_are_ignored():
    true_m, start_m, times_s = cluster(60, 0)
    delays = delays_of(times_s, near_pairs(start_m))
    delays.delay_s[::25] += 0.3
    result = solve(start_m, delays)
    assert relative_errors_m(result.points_m, true_m).max() < 3
    assert result.after_s[::25] == pytest.approx(0.3, abs=1e-3)


def test_correlation_delays_sharpen_what_picks_give():
    true_m, start_m, times_s = cluster(60, 0.01)
    pairs = near_pairs(start_m)
    exact = delays_of(cluster(60, 0)[2], pairs)
    noise_s = np.random.default_rng(1).normal(0, 5e-4, len(exact))
    correlated = replace(exact, delay_s=exact.delay_s + noise_s)[exact.first > 0]
    coarse, fine = (solve(start_m, delays_of(times_s, pairs), c) for c in (None, correlated))
    coarse_m, fine_m = (relative_errors_m(r.points_m[1:], true_m[1:]) for r in (coarse, fine))
    assert np.median(coarse_m) > 20 and np.median(fine_m) < 2
    assert np.linalg.norm(fine.points_m[0] - coarse.points_m[0]) < 15


def test_bootstrap_errors_match_the_true_ones():
    true_m, start_m, times_s = cluster(150, 0.005)
    result = solve(start_m, delays_of(times_s, near_pairs(start_m)), bootstrap=50)
    stated_m = np.sqrt(np.diagonal(result.covariance_m2, axis1=1, axis2=2).mean(axis=0))
    assert stated_m == pytest.approx((result.points_m - true_m).std(axis=0), rel=0.3)


def test_the_master_stays_and_the_others_are_placed_from_it():
    true_m, start_m, times_s = cluster(12, 0)
    start_m[3] = true_m[3]
    pairs = master_pairs(start_m, np.ones((12, 16), bool), 3, 6, np.inf)
    result = solve(start_m, delays_of(times_s, pairs), master=3, bootstrap=5)
    assert np.array_equal(result.points_m[3], start_m[3]) and not result.covariance_m2[3].any()
    assert np.abs(result.points_m - true_m).max() < 0.5


def test_far_clusters_keep_their_own_centres():
    true_m = sources(30, 100) + np.where(np.arange(30) < 10, -1500, 1500)[:, None] * [1, 0, 0]
    start_m = true_m + np.random.default_rng(0).normal(0, 30, (30, 3))
    result = solve(start_m, delays_of(travel_s(true_m), near_pairs(start_m, 1000)))
    assert result.cluster.tolist() == [1] * 10 + [0] * 20
    assert np.median((result.points_m - start_m)[:10], axis=0) == pytest.approx(0, abs=1e-6)
    assert relative_errors_m(result.points_m[:10], true_m[:10]).max() < 3


def test_an_event_that_only_hangs_on_an_unlinked_one_is_unlinked_too():
    rows = [(0, 1, r) for r in range(4)] + [(1, 2, r) for r in range(3)] + [(2, 3, 3)]
    first, second, station_phase = np.array(rows).T
    delays = Delays(
        first=first,
        second=second,
        station_phase=station_phase,
        delay_s=np.zeros(8),
        weight=np.ones(8),
    )
    assert well_linked(delays, 4, 4).tolist() == [True] * 4 + [False] * 4


def test_correlation_finds_a_hundredth_of_a_sample_and_refuses_unlike_waves():
    shifts = np.array([0, 0.37, -2.81, 5.5, 0, 0])
    time = np.arange(100) - 45 - shifts[:, None]
    samples = (np.sin(time / 2) * np.exp(-((time / 8) ** 2)))[:, None] * [[1], [-0.5]]
    samples[4], samples[5] = np.random.default_rng(0).normal(size=(2, 100)), 0
    windows = CorrelationWindows(samples.astype(np.float32), np.arange(6.0), 100.0, 10)
    delays = correlate(windows, np.array([(i, 0) for i in range(1, 6)]), 7, 0.7)
    assert delays.first.tolist() == [1, 2, 3] and set(delays.station_phase) == {7}
    assert delays.delay_s == pytest.approx([1, 2, 3] + shifts[1:4] / 100, abs=1e-4)
    assert delays.weight == pytest.approx(1, abs=0.01)


def test_a_pair_needs_four_delays_that_agree():
    delay_s = np.array([0.50, 0.51, 0.49, 0.52, 1.1, 0.01, 0.02, 0.0])
    first, station_phase = np.repeat([1, 2], [5, 3]), np.arange(8)
    delays = Delays(
        first=first,
        second=0 * first,
        station_phase=station_phase,
        delay_s=delay_s,
        weight=np.ones(8),
    )
    assert confirmed(delays, np.zeros((3, 8))).station_phase.tolist() == [0, 1, 2, 3]


def test_a_wild_or_missing_pick_is_replaced_by_the_likeliest_time():
    true_m, _, times_s = cluster(30, 0.005)
    spoilt_s, weight = times_s.copy(), np.ones_like(times_s)
    spoilt_s[3, 4] += 0.5
    spoilt_s[7, 1] = weight[7, 1] = 0
    likeliest_s = Observed(spoilt_s, weight).likeliest_s(travel_s(true_m))
    assert np.mean(likeliest_s == spoilt_s) > 0.98
    assert likeliest_s == pytest.approx(times_s, abs=0.03)
