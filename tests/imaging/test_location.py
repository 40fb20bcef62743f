"""Hypocentres, their errors and their grades, from peaks whose times are known."""

from dataclasses import replace

import numpy as np
import pytest

from gpuloc.backends.host import host_backend
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.grid import Grid
from gpuloc.core.hypocentres import Hypocentres
from gpuloc.core.place import Place
from gpuloc.core.station import Station, StationPhase
from gpuloc.imaging.candidates import Candidates
from gpuloc.imaging.detection import Detection, Detector, Image
from gpuloc.imaging.ground import Ground
from gpuloc.imaging.posterior import log_density
from gpuloc.imaging.weights import odds_shares
from gpuloc.traveltime.models import Profile
from gpuloc.traveltime.straight import StraightTimes
from tests.imaging import scenes
from tests.imaging.scenes import RATE_HZ, ROWS, arrivals, detector, likelihood, noise, with_peaks
from tests.picks.uniform import RAYS

XYZ = np.array([740.0, -1270.0, 3230.0])


def strongest(values, layout=scenes.LAYOUT, condition="geometric"):
    return detector(layout, condition).strongest(likelihood(values, layout), 900, 1100)


@pytest.mark.parametrize("xyz_m", [XYZ, (-2240, 260, 1750), (30, 1760, 5240)])
def test_a_source_is_found_between_nodes_and_samples(xyz_m):
    found = scenes.event(strongest(with_peaks(noise(), arrivals(xyz_m, 1000.4))))
    assert np.linalg.norm(found.place.xyz - xyz_m) < 25
    assert found.time_ns / 1e9 == pytest.approx(1000.4 / RATE_HZ, abs=0.003)
    assert found.measures["quality"] == "A" and not found.flags


def scattered(error, count=40, layout=scenes.LAYOUT):
    """Return sources and the posteriors of peaks that err by a share of their travel times."""
    rng, origins = np.random.default_rng(0), 300.0 * np.arange(1, count + 1)
    values = noise(300 * count + 500)
    sources_m = rng.uniform([-1500, -1500, 2000], [1500, 1500, 4500], (count, 3))
    for xyz_m, origin in zip(sources_m, origins, strict=True):
        delays = arrivals(xyz_m, 0)
        values = with_peaks(values, origin + rng.normal(delays, np.hypot(error * delays, 1)))
    peaks = likelihood(values, layout, backend=host_backend)
    found, image = peaks.fit(np.round(sources_m / 500) * 500, origins), Image(peaks, None, 0, None)
    posteriors = [scenes.posterior(Detection(found[n], image)) for n in range(count)]
    return np.c_[sources_m, origins], Hypocentres.joined([p.hypocentre[None] for p in posteriors])


def test_the_covariance_has_the_size_of_the_errors():
    """Times err as the layout expects. It is wide, as it allows for errors that these lack."""
    truth, found = scattered(0.02)
    errors = (np.c_[found.xyz_m, found.origin] - truth) / [1, 1, 1, RATE_HZ]
    spreads = np.sqrt(np.mean(errors**2 / np.diagonal(found.covariance, 0, 1, 2), axis=0))
    assert np.all((spreads > 0.25) & (spreads < 1.4))


def test_the_error_follows_the_model_error_that_each_event_shows():
    good, poor = (scattered(error, 8)[1] for error in (0.002, 0.08))
    assert np.median(good.model_error) < 0.015 and np.median(poor.model_error) > 0.025
    assert np.median(poor.covariance[:, 0, 0]) > 2 * np.median(good.covariance[:, 0, 0])


@pytest.mark.parametrize("axis", [0, 1])
def test_the_error_is_longest_across_a_narrow_network(axis):
    sites_m = np.array([ray.station.place.xyz for ray in RAYS])
    live = np.ones((ROWS, 3000), bool)
    live[np.abs(sites_m[:, axis]) > np.median(np.abs(sites_m[:, axis]))] = False
    values = with_peaks(noise(), arrivals([0, 0, 3000], 1000))
    found = scenes.event(detector().strongest(likelihood(values, live=live), 900, 1100))
    assert found.covariance_m2[axis, axis] > 1.5 * found.covariance_m2[1 - axis, 1 - axis]


def test_the_posterior_is_that_of_a_plain_grid():
    found = scenes.posterior(strongest(with_peaks(noise(), arrivals(XYZ, 1000))))
    points_m = Grid.spanning(XYZ - [500, 500, 900], XYZ + np.array([500, 500, 900]), 40).points()
    logs = log_density(found.arrivals, points_m)
    shares = np.exp(logs - np.logaddexp.reduce(logs))
    deviations_m = np.sqrt(shares @ (points_m - shares @ points_m) ** 2)
    assert np.all(np.abs(found.hypocentre.xyz_m - shares @ points_m) < 0.3 * deviations_m)
    ratios = np.sqrt(np.diag(found.hypocentre.covariance)[:3]) / deviations_m
    assert np.all((ratios > 0.85) & (ratios < 1.5))


def test_the_ground_rules_out_the_mirror_image():
    layout = scenes.layout(top_m=-6000)
    layout = replace(layout, ground=Ground.of_stations(layout.times.grid, layout.sites_m))
    found = scenes.event(strongest(with_peaks(noise(), arrivals(XYZ, 1000)), layout))
    assert np.linalg.norm(found.place.xyz - XYZ) < 50 and not found.flags


def test_a_solution_that_starts_at_the_stations_level_does_not_stay_there():
    """There the times do not change with depth, so a local fit cannot leave."""
    xyz_m, layout = np.array([740.0, -1270.0, 900.0]), scenes.layout(top_m=0)
    peaks = likelihood(with_peaks(noise(), arrivals(xyz_m, 1000)), layout)
    stalled = peaks.fit(np.array([[740.0, -1270.0, 0.0]]), np.array([1000.0]))[0]
    found = scenes.posterior(Detection(stalled, Image(peaks, None, 0, None))).hypocentre
    assert stalled.xyz_m[2] == 0 and abs(found.xyz_m[2] - 900) < 150
    assert found.covariance[2, 2] ** 0.5 < 400


def test_clear_onsets_time_their_peaks_and_show_the_lag_of_the_others():
    peaks = Candidates(*np.array([[10.0, 40], [2, 2], [900, 5]])[..., None].repeat(ROWS, 2))
    snr = np.where(np.arange(ROWS) < 10, 9.0, 2.0) * ~scenes.LAYOUT.is_s
    timed = peaks.with_onsets(np.full(ROWS, 7.0), np.full(ROWS, 0.2), snr, scenes.LAYOUT)
    clear_p, faint_p, any_s = 0, 10, 1
    assert timed.times[0, [clear_p, faint_p, any_s]] == pytest.approx([7.02, 9.4, 10], abs=0.01)
    assert timed.errors[0, [clear_p, faint_p]] == pytest.approx([0.2, 2], abs=0.01)


def test_large_errors_are_not_graded_well_however_far_the_stations_are(monkeypatch):
    clear = strongest(with_peaks(noise(), arrivals(XYZ, 1000)))
    monkeypatch.setitem(vars(CONSTANTS), "good_error_m", 10.0)
    assert scenes.event(clear).measures["quality"] == "C"


def test_a_mirror_image_in_a_level_array_is_flagged():
    values = with_peaks(noise(), arrivals(XYZ, 1000))
    found = scenes.event(strongest(values, scenes.layout(top_m=-6000)))
    assert "ambiguous" in found.flags and found.measures["quality"] == "D"
    assert abs(found.place.depth_m) == pytest.approx(XYZ[2], abs=100)
    assert found.covariance_m2[2, 2] > XYZ[2] ** 2


def test_groups_need_every_group_and_the_sum_only_most_stations():
    """One source is loud in the first group alone. The other is fainter, and in both."""
    layout, other_m = scenes.layout(groups=(12, 4)), np.array([-2000, 1500, 2000])
    values = with_peaks(np.zeros((ROWS, 1500)), arrivals(XYZ, 950), 4.0 * (np.arange(ROWS) < 12))
    values = with_peaks(values, arrivals(other_m, 1060), 2.0)
    for condition, xyz_m in {"sum": XYZ, "groups": other_m}.items():
        assert np.linalg.norm(strongest(values, layout, condition).hypocentre.xyz_m - xyz_m) < 200


def test_probability_tells_noise_from_an_event_and_leaves_the_grade_alone():
    chance = [scenes.event(strongest(noise(seed=seed))) for seed in range(3)]
    assert max(each.measures["probability"] for each in chance) < 0.5
    clear = strongest(with_peaks(noise(), arrivals(XYZ, 1000)))
    assert scenes.event(clear).measures["probability"] > 0.99
    marginal = replace(clear.hypocentre, log_bayes=np.log(CONSTANTS.chance_rate * 3600 / 0.5))
    assert (
        scenes.event(replace(clear, doubt=float(clear.hypocentre.log_bayes))).measures[
            "probability"
        ]
        < 0.5
    )
    marginal = replace(clear, hypocentre=marginal)
    alone, in_a_swarm = (scenes.event(marginal, rate).measures for rate in (0, 0.3))
    assert alone["probability"] == pytest.approx(0.5) and in_a_swarm["probability"] > 0.8
    assert alone["quality"] == in_a_swarm["quality"] == "A"


def test_the_threshold_falls_where_many_events_have_been_found():
    quiet = likelihood(with_peaks(noise(), arrivals(XYZ, 1000)))
    marginal = replace(quiet.fit(np.array([XYZ]), np.array([1000])), log_bayes=np.array([2.0]))
    assert not detector().is_significant(quiet, marginal)
    assert detector().is_significant(replace(quiet, fitted_errors=(0.02,) * 5), marginal)


def test_stations_are_counted_once_and_only_where_they_have_waveforms():
    live = np.ones((ROWS, 3000), bool)
    live[:4, 900:1500] = False
    for last, hearing in ((ROWS, 6), (12, 4)):
        values = with_peaks(noise() - 2, arrivals(XYZ, 1000), 3.0 * (np.arange(ROWS) < last))
        found = scenes.event(detector().strongest(likelihood(values, live=live), 900, 1100))
        assert (found.measures["stations"], found.measures["stations_hearing"]) == (6, hearing)


def test_interleaved_events_are_each_detected_once_and_noise_gives_none():
    sources = {1000: XYZ, 1045: np.array([-2000, 1500, 2000]), 2000: np.array([0, 0, 5000])}
    values = noise()
    assert not detector().detect(likelihood(values), 0, 2600).events
    for height, (origin, xyz_m) in zip((5, 3, 2), sources.items(), strict=True):
        values = with_peaks(values, arrivals(xyz_m, origin), height)
    found = detector().detect(likelihood(values), 0, 2600, most=9).events
    found = sorted((each.hypocentre for each in found), key=lambda each: each.origin)
    assert [each.origin for each in found] == pytest.approx(list(sources), abs=3)
    assert np.abs([each.xyz_m for each in found] - np.array([*sources.values()])).max() < 150


@pytest.mark.parametrize(("short_windows", "is_new"), [(4, False), (12, True)])
def test_a_marginal_repeat_is_an_echo_only_soon_after_its_event(short_windows, is_new):
    layout = scenes.layout(is_motion=True)
    found = likelihood(with_peaks(noise(), arrivals(XYZ, 1000)), layout)
    first = found.fit(np.array([XYZ]), np.array([1000]))
    log_bayes = np.array([4 + 0.7 * CONSTANTS.coda_doubt * ROWS])
    repeat = replace(first, origin=first.origin + short_windows * scenes.SHORT, log_bayes=log_bayes)
    assert detector(layout).is_new(found, repeat, [first[0]]) == is_new


def test_a_better_reading_of_the_same_arrivals_replaces_a_worse_one(monkeypatch):
    """The first round is made to see only a far place, which some of the arrivals fit."""
    peaks = likelihood(with_peaks(noise(), arrivals(XYZ, 1000), 4))
    phantom = peaks.fit(XYZ[None] + [[1500, 0, 0]], np.array([1000.0]), moves=False)
    accepted = Detector._accepted

    def first_a_phantom(self, image, trials, earlier):
        if earlier:
            return accepted(self, image, trials, earlier)
        return [Detection(phantom[0], image)], [1000.0]

    monkeypatch.setattr(Detector, "_accepted", first_a_phantom)
    monkeypatch.setattr(Detector, "_trials", lambda _, i: peaks.fit(XYZ[None], np.array([1000.0])))
    (event,) = detector().detect(peaks, 0, 2600).events
    assert np.linalg.norm(event.hypocentre.xyz_m - XYZ) < 50


def test_the_errors_that_events_have_shown_are_expected_of_the_next():
    first = likelihood(with_peaks(noise(), arrivals(XYZ, 1000)))
    later = first.without(np.array([2000.0]), arrivals(XYZ, 2000)[None], [0.16])
    assert later.model_error == pytest.approx(0.04)
    assert np.all(later.error_samples > first.error_samples)


def test_a_fibre_senses_p_along_it_and_s_at_a_slant():
    stations = [
        Station(code=f"C{n}", place=Place(x_m=n, y_m=0, depth_m=0), cable_m=n) for n in range(3)
    ]
    rays = tuple(StationPhase(station, phase) for station in stations for phase in "PS")
    times = StraightTimes(scenes.LAYOUT.times.grid, rays, Profile.uniform(6000, 3500))
    points_m = np.array([[2000.0, 0, 0], [2000, 0, 2000]])
    along, slanting = odds_shares(replace(scenes.LAYOUT, times=times), points_m)[:, :2]
    assert along[0] > 3 * along[1] and slanting[1] > 1.5 * slanting[0]
