"""Picks and dt.cc that cannot be right, in `invert` and `relocate`."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

import gpuloc
from gpuloc.core.event import Event, Pick
from gpuloc.core.place import Place
from gpuloc.core.time import to_ns
from tests.templates import swarm

RNG = np.random.default_rng(0)
TRUE_M = swarm.CENTRE_M + RNG.uniform(-150, 150, (10, 3))
DISTANCES_M = np.linalg.norm(TRUE_M[:, None] - swarm.STATIONS_M, axis=2)
TRAVEL_S = DISTANCES_M[..., None] / swarm.SPEEDS_M_S
PICKED_S = RNG.normal(TRAVEL_S, 0.02)
EVENTS = [
    Event(
        id=str(row),
        time_ns=to_ns(100 * row),
        place=Place(x_m=100, y_m=-50, depth_m=1200),
        picks=tuple(
            Pick(station=f"S{n}", phase="PS"[k], time_ns=to_ns(100 * row + time_s))
            for (n, k), time_s in np.ndenumerate(picked_s)
        ),
    )
    for row, picked_s in enumerate(PICKED_S)
]


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    return swarm.write_project(tmp_path_factory.mktemp("swarm")) / "gpuloc.toml"


def relocate(config, travel_s):
    lines = []
    for a, b in combinations(range(len(EVENTS)), 2):
        delays_s = np.ndenumerate(travel_s[a] - travel_s[b])
        lines += [f"# {a} {b} 0", *(f"S{n} {s:.5f} 1 {'PS'[k]}" for (n, k), s in delays_s)]
    (cc := config.with_name("dt.cc")).write_text("\n".join(lines))
    return gpuloc.relocate(config, EVENTS, cc=cc, threads=1)


def test_delays_are_held_against_the_picks(config):
    assert not relocate(config, TRAVEL_S).warnings
    with pytest.raises(gpuloc.InputError, match=r"dt\.cc: its delays contradict the picks"):
        relocate(config, -TRAVEL_S)
    assert "Check their ids and unit" in relocate(config, 10 * TRAVEL_S).warnings[0]
    shifted_s = TRAVEL_S + np.arange(len(EVENTS))[:, None, None]
    assert "count from origin times" in relocate(config, shifted_s).warnings[0]


def test_events_outside_the_records_are_not_blamed_on_correlation(config):
    (warning,) = gpuloc.relocate(config, EVENTS, threads=1).warnings
    assert warning.startswith("outside the records, so only picks are used: events 1, 2")


def test_a_pick_a_year_early_does_not_date_its_event(config):
    first, *others = EVENTS[1].picks
    early = replace(first, time_ns=first.time_ns - to_ns(365 * 86400))
    event = Event(id="a", time_ns=early.time_ns, picks=(early, *others))
    result = gpuloc.invert(config, [event], threads=1)
    assert result.events[0].time_ns / 1e9 == pytest.approx(100, abs=0.1)
    assert "event a: left out S0 P at 1969" in result.warnings[0]


def test_an_origin_a_day_from_its_picks_is_not_used(caplog):
    (event,) = gpuloc.read_picks([replace(EVENTS[1], time_ns=to_ns(86_500))])
    assert (event.place, round(event.time_ns / 1e9)) == (None, 100)
    assert "its origin, at 1970-01-02" in caplog.text
