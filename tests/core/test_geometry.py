import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpuloc.core.grid import Grid
from gpuloc.core.groups import station_groups
from gpuloc.core.place import Place, Projection
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.station import Station, coverage


def stations_at(points, groups=None):
    return [
        Station(code=f"S{n}", place=Projection().place(xyz), group=groups[n] if groups else "")
        for n, xyz in enumerate(points)
    ]


def test_a_minute_of_latitude_is_a_nautical_mile():
    x_m, y_m = Projection.centred(45, 7).to_xy(45 + 1 / 60, 7)
    assert (x_m, y_m) == pytest.approx((0, 1852), abs=1)


@given(st.floats(-2e5, 2e5), st.floats(-2e5, 2e5), st.floats(-180, 180))
def test_a_projection_returns_to_where_it_began(x_m, y_m, rotation_deg):
    projection = Projection(Projection.centred(-40, 179.9).definition, rotation_deg)
    assert projection.to_xy(*projection.to_geographic(x_m, y_m)) == pytest.approx(
        (x_m, y_m), abs=1e-3
    )


def test_a_frame_round_the_antimeridian_is_centred_on_it():
    places = [Place(latitude=0, longitude=longitude, depth_m=0) for longitude in (179.9, -179.9)]
    west, east = map(Projection.around(places).complete, places)
    assert (west.x_m, east.x_m) == pytest.approx((-11132, 11132), abs=2)


def test_a_fixed_coordinate_is_no_edge():
    grid = Grid.spanning([0, 5, 0], [100, 5, 100], 10)
    assert not grid.on_edge(np.array([50, 5, 50]))
    assert grid.on_edge(np.array([50, 5, 97]))


def test_coverage_of_three_stations():
    stations = stations_at([(0, 3000, 0), (4000, 0, 0), (0, -5000, 0)])
    assert coverage(np.array([0, 0, 9000]), stations) == {
        "stations": 3,
        "gap_deg": 180,
        "nearest_station": "S0",
        "nearest_km": 3,
    }


def test_wells_are_found_and_named_groups_win():
    points = [(x, 0, depth) for x in (0, 300, 900) for depth in range(1000, 2000, 200)]
    labels = station_groups(stations_at(points)).reshape(3, 5)
    assert len(set(labels[:, 0])) == 3 and not np.ptp(labels, axis=1).any()
    assert station_groups(stations_at(points[:3], "bab")).tolist() == [1, 0, 1]


@given(st.integers(-5, 30), st.integers(0, 30))
def test_windows_of_a_segment_are_half_open(start, length):
    segment = Segment(ChannelId("", "A", "", "Z"), 0, 10.0, np.arange(20))
    kept = segment.within(start * 10**8, (start + length) * 10**8).data
    assert kept.tolist() == [n for n in range(20) if start <= n < start + length]
