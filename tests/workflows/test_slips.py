"""Slips in a configuration or a call that would otherwise pass for a result."""

import pytest

import gpuloc
from gpuloc.signal.synthetic import Source
from gpuloc.workflows.project import Project
from tests.network import assert_found, catalog, config, stream

GRID = {"x_km": [-6, 6], "y_km": [-6, 6], "depth_km": [1, 9], "spacing_km": 2}


@pytest.fixture(scope="module")
def records():
    return stream([Source((1000, -500, 5000), 10, 30)], duration_s=20)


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
    ],
)
def test_likely_slips_are_named(tmp_path, records, sections, message):
    project = config(tmp_path, **{"grid": GRID} | sections)
    result = gpuloc.locate(project, catalog(tmp_path, [10]), waveforms=records)
    assert any(message in warning for warning in result.warnings)


def test_an_excluded_station_is_not_said_to_have_no_records(tmp_path, records):
    project = Project.open(config(tmp_path, signal={"exclude": ["S3"]}), waveforms=records)
    assert "exclude" in project.selection.dropped["XX.S3"]


def test_a_dead_station_gives_one_warning_and_a_fixed_depth_a_flag(tmp_path, records):
    records = records.copy()
    for trace in records.select(station="S2"):
        trace.data[:] = 0
    project = config(tmp_path, grid=GRID | {"depth_km": [5, 5]})
    result = gpuloc.locate(project, catalog(tmp_path, [10]), waveforms=records)
    assert result.warnings == ("XX.S2 is constant in places, and counts as a gap there.",)
    assert result.events[0].flags == ("fixed_depth",)


def test_close_rows_of_a_catalogue_do_not_both_take_the_stronger_event(tmp_path):
    sources = [Source((1340, -2710, 5450), 10.2, 60), Source((-3200, 2600, 7100), 11.7, 30)]
    project, records = config(tmp_path), stream(sources, duration_s=25)
    events = gpuloc.locate(project, catalog(tmp_path, [10, 12]), waveforms=records).events
    assert_found(events, sources, 1200)
    assert events[0].time_ns < events[1].time_ns
    assert not any("repeated" in event.flags for event in events)


def test_two_rows_for_one_event_are_flagged(tmp_path, records):
    result = gpuloc.locate(config(tmp_path), catalog(tmp_path, [10, 11]), waveforms=records)
    assert [event.flags for event in result.events] == [("repeated",)] * 2


def test_arguments_of_the_wrong_kind_are_named(tmp_path, records):
    with pytest.raises(gpuloc.InputError, match="not dict"):
        gpuloc.scan({"model": {}})
    with pytest.raises(gpuloc.InputError, match="'nc' or 'vti', not True"):
        gpuloc.scan(config(tmp_path), waveforms=records, volumes=True)
    with pytest.raises(gpuloc.InputError, match="Give --model"):
        gpuloc.init(waveforms=tmp_path, vp_vs=1.8, out=tmp_path)
