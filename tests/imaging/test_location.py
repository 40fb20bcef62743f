"""Hypocentres, their errors and their grades, from peaks whose times are known."""

from dataclasses import replace

import numpy as np
import pytest

from gpuloc.core.constants import CONSTANTS
from gpuloc.imaging.hypocentre import refine
from tests.imaging import scenes
from tests.imaging.scenes import RATE_HZ, ROWS, arrivals, detector, likelihood, noise, with_peaks

XYZ = np.array([740.0, -1270.0, 3230.0])


def strongest(values, layout=scenes.LAYOUT, condition="geometric"):
    return detector(layout, condition).strongest(likelihood(values, layout), 900, 1100)


@pytest.mark.parametrize("xyz_m", [XYZ, (-2240, 260, 1750), (30, 1760, 5240)])
def test_a_source_is_found_between_nodes_and_samples(xyz_m):
    found = scenes.event(strongest(with_peaks(noise(), arrivals(xyz_m, 1000.4))))
    assert np.linalg.norm(found.place.xyz - xyz_m) < 25
    assert found.time_ns / 1e9 == pytest.approx(1000.4 / RATE_HZ, abs=0.003)
    assert found.measures["quality"] == "A" and not found.flags


def test_the_covariance_has_the_size_of_the_errors():
    """Times err as the layout expects. Shared errors are allowed for too, so it is a bit wide."""
    rng, values, origins = np.random.default_rng(0), noise(12_500), 300.0 * np.arange(1, 41)
    sources_m = rng.uniform([-1500, -1500, 2000], [1500, 1500, 4500], (len(origins), 3))
    for xyz_m, origin in zip(sources_m, origins, strict=True):
        delays = arrivals(xyz_m, 0)
        values = with_peaks(values, origin + rng.normal(delays, np.hypot(0.02 * delays, 1)))
    found = refine(likelihood(values), np.round(sources_m / 500) * 500, origins)
    errors = np.c_[found.xyz_m - sources_m, (found.origin - origins) / RATE_HZ]
    spreads = np.sqrt(np.mean(errors**2 / np.diagonal(found.covariance, 0, 1, 2), axis=0))
    assert np.all((spreads > 0.45) & (spreads < 1.4))


def test_an_event_reports_the_covariance_of_its_maximum():
    values = with_peaks(noise(), arrivals(XYZ, 1000))
    found, alone = (
        scenes.event(strongest(values)),
        refine(likelihood(values), XYZ[None], np.r_[1000]),
    )
    ratios = np.diag(found.covariance_m2) / np.diag(alone.covariance[0])[:3]
    assert np.all((ratios > 0.7) & (ratios < 2))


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
    marginal = replace(clear, posterior=replace(clear.posterior, hypocentre=marginal))
    alone, in_a_swarm = (scenes.event(marginal, rate).measures for rate in (0, 0.3))
    assert alone["probability"] == pytest.approx(0.5) and in_a_swarm["probability"] > 0.95
    assert alone["quality"] == in_a_swarm["quality"] == "A"


def test_the_threshold_falls_where_many_events_have_been_found():
    quiet = likelihood(with_peaks(noise(), arrivals(XYZ, 1000)))
    marginal = replace(refine(quiet, np.array([XYZ]), np.array([1000])), log_bayes=np.array([2.0]))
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
    first = refine(found, np.array([XYZ]), np.array([1000]))
    log_bayes = np.array([4 + 0.7 * CONSTANTS.coda_doubt * ROWS])
    repeat = replace(first, origin=first.origin + short_windows * scenes.SHORT, log_bayes=log_bayes)
    assert detector(layout).is_new(found, repeat, [first[0]]) == is_new
