"""Real records on which location has gone wrong, with nothing tuned."""

import numpy as np
import pytest

import gpuloc
from gpuloc.formats.events.catalog import read_catalog

pytestmark = pytest.mark.slow


def paired(folder, result):
    """Return the event nearest in time to each reference, and its offset (n, 3) in km."""
    events, offsets_km = [], []
    for true in read_catalog(folder / "reference.csv"):
        events.append(event := min(result.events, key=lambda e: abs(e.time_ns - true.time_ns)))
        north = 111.2 * (event.place.latitude - true.place.latitude)
        east = 111.2 * (event.place.longitude - true.place.longitude)
        down = (event.place.depth_m - true.place.depth_m) / 1000
        offsets_km.append([east * np.cos(np.radians(true.place.latitude)), north, down])
    return events, np.array(offsets_km)


def locate(folder):
    return paired(folder, gpuloc.locate(folder, folder / "catalog.csv", window_s=3, threads=1))


def test_a_deep_event_is_not_put_in_the_crust_unflagged(real_data):
    (event,), _ = locate(real_data / "antilles")
    assert event.place.depth_m > 80_000 or "ambiguous" in event.flags


def test_large_events_beside_one_near_station_are_within_their_errors(real_data):
    events, offsets_km = locate(real_data / "granada")
    errors_km = np.hypot(*offsets_km.T[:2])
    assert np.all(errors_km < 5)
    assert np.all(errors_km < 2.45 * np.hypot([e.measures["erh_km"] for e in events], 1.5))


def test_events_under_mountains_leave_the_top_of_the_grid(real_data):
    events, _ = locate(real_data / "andorra")
    assert min(event.place.depth_m for event in events) > -1000


def test_errors_of_many_kilometres_get_no_good_grade(real_data):
    for event in locate(real_data / "grsn")[0]:
        assert event.measures["erh_km"] < 5 or event.measures["quality"] in "CD"


def test_a_scan_keeps_the_largest_event_of_a_mine(real_data):
    folder = real_data / "coal-node"
    _, offsets_km = paired(folder, gpuloc.scan(folder, threads=1))
    assert np.hypot(*offsets_km[1, :2]) < 0.5
