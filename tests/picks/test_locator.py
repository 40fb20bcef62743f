from dataclasses import replace

import numpy as np
import pytest

from gpuloc.backends import open_backend
from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.picks import search
from gpuloc.picks.arrivals import Arrivals
from gpuloc.picks.locator import Locator
from gpuloc.picks.matching import StationNames, match_picks
from tests.picks.uniform import (
    GRID,
    RAYS,
    STATIONS,
    STATIONS_M,
    TIMES,
    picked_events,
    places_m,
    sources,
    travel_s,
)

METHODS = ["l1", "l2", "geiger"]


def locate(events, method, grid=GRID, model_error_s=None):
    locator = Locator(
        backend=open_backend("cpu", 1),
        times=TIMES,
        grid=grid,
        projection=Projection(),
        method=method,
        model_error_s=model_error_s,
    )
    return locator.locate(events, match_picks(events, RAYS))


@pytest.mark.parametrize("method", METHODS)
def test_exact_picks_give_the_source_far_below_the_cell(method):
    true_m = sources(20)
    events = picked_events(travel_s(true_m))
    located = locate(events, method)
    assert np.abs(places_m(located) - true_m).max() < 0.5
    assert max(abs(a.time_ns - b.time_ns) for a, b in zip(located, events, strict=True)) < 1e5


def test_a_wild_pick_drags_l2_but_not_l1_and_geiger_rejects_it():
    true_m = sources(1)
    times_s = travel_s(true_m) + np.random.default_rng(0).normal(0, 0.002, 16)
    times_s[0, 4] += 0.8
    l1, l2, geiger = (locate(picked_events(times_s), method)[0] for method in METHODS)
    errors_m = np.linalg.norm(places_m([l1, l2, geiger]) - true_m, axis=1)
    assert errors_m[0] < 30 and errors_m[1] > 200 and errors_m[2] < 30
    assert [pick.weight for pick in geiger.picks] == [1] * 4 + [0] + [1] * 11
    assert geiger.picks[4].residual_s == pytest.approx(0.8, abs=0.01)
    assert (geiger.measures["rejected_picks"], geiger.measures["degrees_of_freedom"]) == (1, 11)


@pytest.mark.parametrize("method", ["l1", "geiger"])
def test_a_pick_with_the_wrong_date_moves_nothing(method):
    true_m, slips_s = sources(4), [3600, -3600, 3e7, -3e7]
    times_s = travel_s(true_m)
    times_s[:, 3] += slips_s
    located = locate(picked_events(times_s), method)
    assert np.abs(places_m(located) - true_m).max() < 1
    assert [event.picks[3].residual_s for event in located] == pytest.approx(slips_s, abs=0.01)


def test_l1_refinement_reaches_the_minimum_that_a_simplex_finds():
    from scipy.optimize import minimize

    times_s = travel_s(sources(6)) + np.random.default_rng(1).laplace(0, 0.02, (6, 16))
    for own, event in zip(times_s, locate(picked_events(times_s), "l1"), strict=True):

        def deviation(xyz, own=own):
            implied = own - travel_s([xyz])[0]
            return np.abs(implied - np.median(implied)).mean()

        best = minimize(deviation, event.place.xyz + 20, method="Nelder-Mead")
        assert deviation(event.place.xyz) <= 1.005 * best.fun


@pytest.mark.parametrize("method", METHODS)
def test_the_95_percent_ellipsoid_holds_95_percent(method):
    true_m = sources(500)
    times_s = travel_s(true_m) + np.random.default_rng(2).normal(0, 0.02, (500, 16))
    located = locate(picked_events(times_s), method)
    offsets_m = places_m(located) - true_m
    inverse = np.linalg.inv([event.covariance_m2 for event in located])
    assert 0.92 < np.mean(np.einsum("ei,eij,ej->e", offsets_m, inverse, offsets_m) < 7.815) < 0.98


def test_sharp_picks_do_not_rule_where_the_model_is_wrong():
    true_m = sources(40)
    times_s = travel_s(true_m) * np.random.default_rng(5).normal(1, 0.02, (40, 16))
    events = [
        replace(
            e,
            picks=tuple(
                replace(p, uncertainty_s=1e-4 if i < 4 else 5e-3) for i, p in enumerate(e.picks)
            ),
        )
        for e in picked_events(times_s)
    ]
    fitted, trusting = (locate(events, "l2", model_error_s=given) for given in (None, 1e-9))
    fitted_m, trusting_m = (
        np.linalg.norm(places_m(e) - true_m, axis=1) for e in (fitted, trusting)
    )
    assert np.median(fitted_m) < 0.7 * np.median(trusting_m)
    assert 0.5 < np.median([event.measures["reduced_chi2"] for event in fitted]) < 1.5


def test_quality_measures_follow_their_definitions():
    times_s = travel_s([[0, 0, 3000]]) + np.random.default_rng(3).normal(0, 1e-4, 16)
    (event,) = locate(picked_events(times_s), "l2", model_error_s=2e-4)
    residuals_s, measures = np.array([pick.residual_s for pick in event.picks]), event.measures
    assert measures["rms_s"] == pytest.approx(np.sqrt(np.mean(residuals_s**2)), rel=1e-4)
    assert measures["reduced_chi2"] == pytest.approx(np.sum(residuals_s**2) / 4e-8 / 12, rel=1e-4)
    assert measures["gap_deg"] == pytest.approx(45, abs=0.1)
    assert measures["nearest_km"] == pytest.approx(1.5, abs=0.002)
    aperture = np.degrees(np.arctan(4000 / 3000) - np.arctan(1500 / 3000))
    assert measures["aperture_deg"] == pytest.approx(aperture, abs=0.1)
    assert measures["erz_km"] > measures["erh_km"]
    assert 0.5 < measures["resolution_zz"] < measures["resolution_xx"] < 1
    assert measures["resolution_xy"] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_grid_of_one_plane_fixes_the_depth(method):
    plane = Grid((-3000, -3000, 2750), GRID.spacing_m, (13, 13, 1))
    (event,) = locate(picked_events(travel_s([[310, -220, 2750]])), method, plane)
    assert event.place.xyz == pytest.approx([310, -220, 2750], abs=0.5)
    assert event.flags == ("fixed_depth",)
    assert (event.measures["erz_km"], event.measures["degrees_of_freedom"]) == (0, 13)


def test_a_source_below_the_grid_stops_at_its_edge_and_is_flagged():
    (event,) = locate(picked_events(travel_s([[0, 0, 8000]])), "geiger")
    assert event.place.xyz == pytest.approx([0, 0, 6000], abs=1) and event.flags == ("edge",)


def test_too_few_picks_fail_that_event_alone():
    times_s = travel_s(sources(4))
    times_s[0, 3:] = times_s[1, 4:] = times_s[2] = np.nan
    *failures, good = locate(picked_events(times_s), "l1")
    assert good.place and not good.reason
    assert all(e.place is None and "too few picks" in e.reason for e in failures)
    assert "4 usable at 2 station(s)" in failures[1].reason


def test_unknown_doubled_and_later_picks_are_named(caplog):
    (event,) = picked_events(travel_s(sources(1)))
    first = event.picks[0]
    extra = (
        replace(first, station="NOPE"),
        replace(first, station="xx.s0", phase="Pg", time_ns=first.time_ns + 10**9),
        replace(first, phase="PmP"),
    )
    (matched,) = match_picks([replace(event, picks=extra + event.picks)], RAYS)
    assert matched == dict(enumerate(event.picks))
    for words in ("NOPE is not in the station list", "XX.S0 P is picked twice", "'PmP' is not"):
        assert any(words in message and "event e0" in message for message in caplog.messages)


def test_a_bare_code_of_two_networks_is_not_guessed():
    twin = replace(STATIONS[0], network="YY")
    names = StationNames([*STATIONS, twin])
    assert (names.find("S0"), names.find("YY.S0"), names.find("ZZ.S1")) == (None, twin, None)


def test_slabs_give_the_volume_and_node_of_a_plain_search(monkeypatch):
    times_s = travel_s(sources(3)) + np.random.default_rng(4).laplace(0, 0.05, (3, 16))
    arrivals = Arrivals(times_s, np.ones_like(times_s))
    implied_s = times_s[:, None] - travel_s(GRID.points())
    plain = {
        "l1": np.abs(implied_s - np.median(implied_s, axis=2, keepdims=True)).mean(axis=2),
        "l2": implied_s.std(axis=2),
    }
    monkeypatch.setattr(search, "SLAB_BYTES", 3 * 4 * 13 * 13 * 2 * len(STATIONS_M))
    for name in ("cpu", "numpy"):
        for norm, expected in plain.items():
            given = open_backend(name, 1), TIMES, GRID, arrivals, norm
            assert search.best_nodes(*given).tolist() == expected.argmin(axis=1).tolist()
            assert np.abs(search.misfit_volumes(*given).reshape(3, -1) - expected).max() < 1e-5
