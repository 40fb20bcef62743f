"""Slips in a configuration or a call that would otherwise pass for a result."""

import pytest

import gpuloc
from gpuloc.core.place import Projection
from gpuloc.project.inputs import Project
from gpuloc.signal.synthetic import SyntheticSource
from tests.network import STATIONS, assert_found, catalog, config, stream

GRID = {"x_km": [-6, 6], "y_km": [-6, 6], "depth_km": [1, 9], "spacing_km": 2}


@pytest.fixture(scope="module")
def records():
    return stream([SyntheticSource((1000, -500, 5000), 10, 30)], duration_s=20)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"grid": GRID | {"spacing_km": 500}}, "spacing, 500 km, is more than .* 12 km"),
        ({"grid": GRID | {"depth_km": [0, 9000]}}, "9000 km down"),
        ({"signal": {"band_hz": [3, 20], "short_s": 15}}, "longest record, 20 s"),
    ],
)
def test_wrong_units_are_refused(tmp_path, records, sections, message):
    with pytest.raises(gpuloc.InputError, match=message):
        gpuloc.scan(config(tmp_path, **sections), waveforms=records)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"grid": GRID | {"depth_km": [-9, 0]}}, "above the highest station"),
        ({"signal": {"exclude": ["XX.SO"]}}, "'XX.SO' fits no station"),
        ({"signal": {"channels": {"P": "*Z", "S": "BH?"}}}, "so S is not used"),
        ({"signal": {"rate_hz": 2}}, "under one sample"),
        ({"imaging": {"min_stations": 11}}, "nothing can be detected"),
    ],
)
def test_likely_slips_are_named(tmp_path, records, sections, message):
    project = config(tmp_path, **{"grid": GRID} | sections)
    result = gpuloc.locate(project, catalog(tmp_path, [10]), waveforms=records)
    assert any(message in warning for warning in result.warnings)


def test_an_excluded_station_is_not_said_to_have_no_records(tmp_path, records):
    project = Project.open(config(tmp_path, signal={"exclude": ["S3"]}), waveforms=records)
    assert "exclude" in project.selection.dropped["XX.S3"]


def test_a_far_station_does_not_stretch_a_derived_grid_unnoticed(tmp_path, records, caplog):
    project = config(tmp_path, grid={"spacing_km": 2})
    near = gpuloc.check(project, waveforms=records).choices["grid"]
    with project.stations.open("a") as file:
        file.write("XX,FAR,400000,0,0\n")
    assert gpuloc.check(project, waveforms=records).choices["grid"] == near
    assert "XX.FAR is" not in caplog.text
    assert Project.open(project).grid.shape[0] > 200
    assert "XX.FAR is 399.5 km" in caplog.text


@pytest.mark.parametrize("grid", [{}, {"latitude": [45.9, 46.1], "longitude": [7.9, 8.1]}])
def test_a_world_wide_station_list_serves_local_records(tmp_path, records, grid):
    project = config(tmp_path, grid=grid | {"spacing_km": 2})
    places = [Projection.centred(46, 8).place(station.place.xyz) for station in STATIONS]
    rows = [f"S{n},{place.latitude},{place.longitude},0" for n, place in enumerate(places)]
    far = ["EQ,0,98,0", "ANTI,-40,175,0"]
    project.stations.write_text("\n".join(["station,latitude,longitude,depth_m", *rows, *far]))
    result = gpuloc.locate(project, catalog(tmp_path, [10]), waveforms=records)
    place = result.events[0].place
    assert (place.latitude, place.longitude) == pytest.approx((45.9955, 8.0129), abs=0.005)
    assert "left out EQ, ANTI: over 2000 km from the grid." in result.warnings


def test_a_dead_station_gives_one_warning_and_a_fixed_depth_a_flag(tmp_path, records):
    records = records.copy()
    for trace in records.select(station="S2"):
        trace.data[:] = 0
    project = config(tmp_path, grid=GRID | {"depth_km": [5, 5]})
    result = gpuloc.locate(project, catalog(tmp_path, [10]), waveforms=records)
    assert result.warnings == ("XX.S2 is constant in places, and counts as a gap there.",)
    assert result.events[0].flags == ("fixed_depth",)


def test_close_rows_of_a_catalogue_do_not_both_take_the_stronger_event(tmp_path):
    sources = [
        SyntheticSource((1340, -2710, 5450), 10.2, 60),
        SyntheticSource((-3200, 2600, 7100), 11.7, 30),
    ]
    project, records = config(tmp_path), stream(sources, duration_s=25)
    events = gpuloc.locate(project, catalog(tmp_path, [10, 12]), waveforms=records).events
    assert_found(events, sources, 700)
    assert events[0].time_ns < events[1].time_ns
    assert not any("repeated" in event.flags for event in events)


def test_two_rows_for_one_event_are_flagged(tmp_path, records):
    result = gpuloc.locate(config(tmp_path), catalog(tmp_path, [10, 11]), waveforms=records)
    assert [event.flags for event in result.events] == [("repeated",)] * 2


def test_a_wrong_phase_is_named_as_a_key(tmp_path):
    text = '[model]\nvp_km_s = 6\nvp_vs = 1.7\n[signal]\nchannels = { Pg = "*Z" }'
    (tmp_path / "gpuloc.toml").write_text(text)
    with pytest.raises(gpuloc.InputError, match='the key Pg must be "P" or "S"'):
        gpuloc.load_config(tmp_path)


def test_arguments_of_the_wrong_kind_are_named(tmp_path, records):
    with pytest.raises(gpuloc.InputError, match="not int"):
        gpuloc.scan(7)
    with pytest.raises(gpuloc.InputError, match="'nc' or 'vti', not True"):
        gpuloc.scan(config(tmp_path), waveforms=records, volumes=True)
    with pytest.raises(gpuloc.InputError, match="Give --model"):
        gpuloc.init(waveforms=tmp_path, vp_vs=1.8, out=tmp_path)
