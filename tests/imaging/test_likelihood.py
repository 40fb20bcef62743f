"""The likelihood ratio of each row, and the level that their sum reaches by chance."""

from dataclasses import replace

import numpy as np
import pytest

from gpuloc.backends.numpy.peaks import periods_among
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.model import Ranking
from gpuloc.core.peaks import at_times
from gpuloc.imaging import likelihood as likelihoods
from gpuloc.imaging import threshold
from tests.imaging.scenes import ROWS, SHORT, arrivals, layout, likelihood, noise, with_peaks

NOISES = {
    "gaussian": lambda values: values,
    "heavy tails": lambda values: 8 * values**3,
    "spikes": lambda values: values + 6.0 * (np.arange(values.shape[1]) % 170 == 9),
    "swelling": lambda values: values * np.linspace(0.1, 4, values.shape[1]),
}


def with_codas(found, in_coda):
    return replace(found, resident_peaks=replace(found.peaks, in_coda=in_coda))


@pytest.mark.parametrize("kind", NOISES)
def test_the_ratio_averages_one_in_any_noise(kind):
    live = np.ones((ROWS, 9000), bool)
    live[3, 1000:4000] = False
    found = likelihood(NOISES[kind](noise(9000)), live=live)
    means = np.mean(np.exp(found.rows + found.means[:, None]), axis=1, where=live)
    # What is missing is the share of the maxima that lie below the background.
    assert means.min() > 0.8 and means.max() < 1.01
    assert not found.rows[~live].any()


def test_a_peak_counts_for_less_at_a_station_that_has_many_like_it():
    values = noise()
    values[1] = values[0]
    for time in range(100, 2900, 90):
        values[:1] = with_peaks(values[:1], np.array([time]), 3 + np.sin(time) / 4)
    rows = likelihood(with_peaks(values, np.full(ROWS, 1500.0))).rows
    assert 0 < rows[0, 1500] < rows[1, 1500] - 2


def test_return_periods_are_those_of_a_plain_loop():
    peaks = likelihood(noise(600)).peaks
    among = (np.random.default_rng(0).random(peaks.heights.shape) < 0.8) & (peaks.heights > 0)
    names = "sharpness", "rank_power", "clear_power", "clear_windows", "hidden"
    ranking = Ranking(peaks=peaks, short_window=SHORT, **{n: getattr(CONSTANTS, n) for n in names})
    samples = np.linspace(300, 600, ROWS)
    found = among * periods_among(ranking, 1.0 * among, samples)
    for row, heights in enumerate(peaks.heights):
        chosen, slight = among[row], samples[row] / SHORT
        rarities = np.zeros(len(heights))
        for number in np.flatnonzero(chosen):
            others = heights[chosen] - heights[number]
            rank = np.sum(others > 0) ** CONSTANTS.rank_power
            rank += np.exp(CONSTANTS.sharpness * others[others <= 0]).sum()
            rarities[number] = 1 / (rank + slight * np.exp(-CONSTANTS.sharpness * heights[number]))
        # The maxima that are too slight to keep take under a half.
        assert found[row] == pytest.approx(rarities * found[row].sum() / rarities.sum())
        assert 1 > found[row].sum() / samples[row] > rarities.sum() / (rarities.sum() + 0.5)


def test_subtraction_takes_an_event_and_leaves_a_neighbour_in_its_coda():
    first = arrivals([500, 0, 3000], 1000)
    second = first + (CONSTANTS.recent_windows / 2 + 2) * SHORT
    before = likelihood(with_peaks(with_peaks(noise(), first, 5), second))
    after = before.without(np.array([1000.0]), first[None])
    assert (
        np.median(at_times(before.rows, first)) > 2 > 0.5 > np.median(at_times(after.rows, first))
    )
    assert at_times(after.rows, second).min() > 1
    assert np.array_equal(after.unexplained[:, :5], before.unexplained[:, :5])


def test_a_peak_in_a_coda_is_ranked_among_the_peaks_of_codas():
    first, values = arrivals([500, 0, 3000], 1000), noise()
    second = first + (CONSTANTS.recent_windows / 2 + 2) * SHORT
    times = second, second + 1000
    found = [
        likelihood(with_peaks(values, own)).without(np.array([1000.0]), first[None])
        for own in times
    ]
    in_coda, alone = (
        np.median(at_times(np.exp(each.rows), t)) for each, t in zip(found, times, strict=True)
    )
    assert in_coda < 0.5 * alone


def test_a_lull_among_codas_is_no_likelier_to_hold_arrivals_than_other_noise(monkeypatch):
    monkeypatch.setattr(likelihoods, "CONSTANTS", replace(CONSTANTS, hidden=1.0))
    values = noise(9000)
    values[:, 6000:8400] = -1  # The ratio is low while a coda fades.
    quiet = likelihood(values)
    found = with_codas(quiet, np.tile(np.arange(9000) >= 6000, (ROWS, 1)))
    ratios = np.exp(found.rows + found.means[:, None])
    assert ratios[:, 8450:].mean() == pytest.approx(ratios[:, :5950].mean(), rel=0.15)


def test_a_clear_peak_counts_about_as_much_in_a_short_cut_as_in_a_long_record():
    values = with_peaks(noise(5000), np.full(ROWS, 150.0))
    cut, whole = (likelihood(own) for own in (values[:, :300], values))
    in_cut, in_whole = (np.median(each.rows[:, 150] + each.means) for each in (cut, whole))
    assert in_cut == pytest.approx(in_whole, abs=0.7)


def test_peaks_are_not_clear_in_a_short_cut_that_is_high_throughout():
    found = likelihood(noise(300) + 2)
    assert np.exp(found.rows + found.means[:, None]).mean() < 1.1


def test_the_end_of_a_long_record_of_codas_is_not_taken_for_a_short_cut():
    whole = likelihood(with_peaks(noise(6000), np.full(ROWS, 5850.0)))
    found = with_codas(whole, np.tile(np.arange(6000) < 5700, (ROWS, 1)))
    assert np.exp(found.rows + found.means[:, None])[:, 5700:].mean() < 1.1


def test_p_that_shows_in_the_row_of_s_is_not_taken_for_s():
    times = np.full(ROWS, 1500.0)
    values = with_peaks(noise(), times, np.tile([4.0, 2.0], ROWS // 2))
    values = with_peaks(values, times + 500, np.tile([0.0, 2.0], ROWS // 2))
    rows = likelihood(values, layout(is_motion=True)).rows[1::2]
    assert np.all(rows[:, 1480:1510].max(axis=1) < rows[:, 1980:2010].max(axis=1) - 0.5)


@pytest.mark.parametrize("kind", ["gaussian", "spikes"])
def test_chernoffs_level_is_just_above_that_of_shuffled_rows(kind, monkeypatch):
    monkeypatch.setattr(threshold, "_surprise", lambda layout: 6.0)
    found, rng = likelihood(NOISES[kind](noise())), np.random.default_rng(0)
    level = threshold.trial_level(found, 1)[0]
    sums = sum(rng.choice(row, 200_000) for row in found.rows)
    assert np.exp(-6) / 30 < np.mean(sums > level) < np.exp(-6)


def test_the_level_follows_the_stations_that_have_waveforms():
    live = np.ones((ROWS, 3000), bool)
    live[4:, 1000:], live[:, 2000:] = False, False
    level = threshold.trial_level(likelihood(noise(), live=live), 2500)
    assert level[1500] < 0.8 * level[500] and np.isinf(level[2200])
