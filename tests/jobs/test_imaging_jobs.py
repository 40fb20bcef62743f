import h5py
import numpy as np
import pytest

import gpuloc
from gpuloc.core.time import format_time
from gpuloc.project.inputs import Project
from gpuloc.runtime.parallel import pool
from gpuloc.signal.synthetic import SyntheticSource
from tests.cuda.device import cuda_device
from tests.network import assert_found, catalog, config, stream
from tests.small_project import contents, write_project

FIRST, SECOND = (
    SyntheticSource((1340, -2710, 5450), 20.3, 40),
    SyntheticSource((-3200, 2600, 7100), 41.7, 10),
)


def rows(result):
    return [(e.id, e.time_ns, e.place, e.measures, e.picks) for e in result.events]


def test_locate_keeps_ids_and_the_row_of_an_event_with_no_records(tmp_path):
    events = gpuloc.locate(
        config(tmp_path), catalog(tmp_path, [20, 500, 41]), waveforms=stream([FIRST, SECOND])
    ).events
    assert [event.id for event in events] == ["e0", "e1", "e2"]
    assert events[1].place is None and "0 stations have usable records" in events[1].reason
    assert_found(events[::2], [FIRST, SECOND])
    assert all(event.measures["quality"] in "AB" and not event.flags for event in events[::2])


def test_noise_and_a_source_outside_the_grid_are_not_trusted(tmp_path):
    records = stream([SyntheticSource((9500, 0, 5000), 40, 40)])
    noise, outside = gpuloc.locate(
        config(tmp_path), catalog(tmp_path, [20, 40]), waveforms=records
    ).events
    assert noise.measures["quality"] in "CD" and "edge" in outside.flags


def test_a_glitch_on_all_stations_at_once_is_flagged(tmp_path):
    records = stream([SECOND])
    for trace in records:
        trace.data[1000] += 300
    grid = {"x_km": [-7, 7], "y_km": [-7, 7], "depth_km": [1, 30], "spacing_km": 1}
    events = gpuloc.scan(config(tmp_path, grid=grid), waveforms=records).events
    assert len(events) > 1
    assert_found([event for event in events if "ambiguous" not in event.flags], [SECOND])


def test_locate_reports_only_as_many_as_there_are(tmp_path):
    sources = [FIRST, SyntheticSource((-4000, 4000, 4000), 23.0, 30)]
    result = gpuloc.locate(
        config(tmp_path),
        catalog(tmp_path, [21]),
        waveforms=stream(sources),
        window_s=4,
        max_events=5,
    )
    assert [event.id for event in result.events] == ["e0", "e0-2"]
    assert_found(result.events, sources)


def test_a_loud_event_leaves_no_ghost_and_a_small_one_in_its_coda_is_found(tmp_path):
    sources = [
        SyntheticSource((0, 500, 6000), 20, 300),
        SyntheticSource((2500, -1500, 5000), 22.8, 30),
    ]
    assert_found(gpuloc.scan(config(tmp_path), waveforms=stream(sources)).events, sources, 800)


def test_damaged_stations_do_not_steer(tmp_path):
    records = stream([FIRST, SECOND])
    for trace in records.select(station="S1"):
        trace.data *= 1e4
    for trace in records.select(station="S2"):
        trace.stats.starttime += 1.3
    for trace in records.select(station="S3"):
        trace.data[::170] += 3000
    for trace in records.select(station="S4"):
        trace.resample(80)
    records.select(station="S5", channel="HHZ")[0].data[:] = 0
    for trace in records.select(station="S6", channel="HH[NE]"):
        records.remove(trace)
    start = records[0].stats.starttime
    records.cutout(start + 31, start + 33)
    result = gpuloc.scan(config(tmp_path), waveforms=records)
    assert_found(result.events, [FIRST, SECOND], 900)
    assert any("XX.S5..HHZ is constant" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    "imaging",
    [{"condition": "groups"}, {"nearest": 6}, {"weights": "distance"}, {"threshold": 0.8}],
)
def test_scan_with_other_settings(tmp_path, imaging):
    result = gpuloc.scan(config(tmp_path, imaging=imaging), waveforms=stream([FIRST, SECOND]))
    assert_found(result.events, [FIRST, SECOND], 900)


@pytest.mark.parametrize("offset_s", [-0.2, -0.04, 0.0, 0.1])
def test_an_event_on_the_border_of_pages_is_reported_once(tmp_path, offset_s):
    settings = config(tmp_path, signal={"band_hz": [3, 20], "rate_hz": 25})
    start_s = 4096 / 25 - FIRST.time_s + offset_s
    events = gpuloc.scan(settings, waveforms=stream([FIRST], 40, start_s)).events
    assert_found(events, [FIRST], start_s=start_s)


def test_a_range_of_time_is_half_open_and_changes_no_event(tmp_path):
    options = {"config": config(tmp_path), "waveforms": stream([FIRST, SECOND])}
    both = gpuloc.scan(**options).events
    border = np.datetime_as_string(np.datetime64(both[1].time_ns, "ns"))
    parts = gpuloc.scan(**options, end=border).events + gpuloc.scan(**options, start=border).events
    assert [(e.id, e.place) for e in parts] == [(e.id, e.place) for e in both]


def test_events_do_not_depend_on_how_the_work_is_done(tmp_path):
    grid = {"x_km": [-4, 4], "y_km": [-4, 4], "depth_km": [3, 9], "spacing_km": 2}
    options = {
        "config": config(tmp_path, grid=grid),
        "waveforms": stream([FIRST, SECOND], start_s=120),
    }
    found = gpuloc.scan(**options, backend="cpu", threads=2)
    usual = rows(found)
    assert len(usual) == 2
    for other in (
        {"threads": 1},
        {"chunk_s": 1000},
        {"exhaustive": True},
        {"memory": "1GB"},
    ):
        assert rows(gpuloc.scan(**options, **other)) == usual
    # NumPy's exp, log and order of sums are not the kernels', so the last digits differ.
    for event, other in zip(
        found.events, gpuloc.scan(**options, backend="numpy").events, strict=True
    ):
        assert other.time_ns == event.time_ns
        np.testing.assert_allclose(other.place.xyz, event.place.xyz, rtol=1e-7)
        assert other.measures == pytest.approx(event.measures)
    with cuda_device():
        assert rows(gpuloc.scan(**options, backend="cuda")) == usual


@pytest.mark.slow
def test_an_event_depends_neither_on_the_others_nor_on_the_process(tmp_path, monkeypatch):
    monkeypatch.setattr("gpuloc.pipeline.setup.usable_cores", lambda: 2)
    monkeypatch.setattr("gpuloc.pipeline.setup._EVENTS_A_PROCESS", 2)
    outcomes = []

    def finished(*arguments, submit=pool._submit):
        future = submit(*arguments)
        outcomes.append(future.result())
        return future

    monkeypatch.setattr(pool, "_submit", finished)  # So the worker is sure to take part.
    project = write_project(tmp_path)
    shared, single = (
        gpuloc.locate(project, project / "catalog.csv", out=tmp_path / str(n), threads=n).folder
        for n in (2, 1)
    )
    assert any(outcomes)
    assert contents(shared, ["run.json"]) == contents(single, ["run.json"])
    (alone,) = gpuloc.locate(project, catalog(tmp_path, [55])).events
    assert f",{format_time(alone.time_ns)}," in (single / "events.csv").read_text()


def test_everything_can_be_derived(tmp_path):
    result = gpuloc.scan(config(tmp_path, grid={}, signal={}), waveforms=stream([FIRST, SECOND]))
    assert_found(result.events, [FIRST, SECOND])
    low, high = result.choices["signal"]["band_hz"]
    assert low < 8 < high


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"signal": {"band_hz": [40, 80]}}, "too high for records at 50 Hz"),
        ({"signal": {"exclude": ["S[0-7]"]}}, "needs 3 stations"),
        ({"signal": {"channels": {"P": "BHZ"}}}, "no channel can be used"),
        ({"signal": {"short_s": 1, "long_s": 1}}, "under twice short_s"),
        ({"grid": {"latitude": [1, 2]}}, "stations are in local coordinates"),
        ({"grid": {"x_km": [5000, 5010]}}, "no station is within"),
    ],
)
def test_settings_that_cannot_work_are_refused(tmp_path, sections, message):
    with pytest.raises(gpuloc.InputError, match=message):
        gpuloc.scan(config(tmp_path, **sections), waveforms=stream([], 10), out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_grid_across_the_antimeridian(tmp_path):
    (tmp_path / "far.csv").write_text(
        "station,latitude,longitude,elevation_m\nA,-17,179.95,0\nB,-17.1,-179.9,0\n"
    )
    grids = [
        Project.open(
            config(
                tmp_path,
                stations=tmp_path / "far.csv",
                grid={"latitude": [-17.2, -17], "longitude": [179.9, east]},
            )
        ).grid
        for east in (-179.9, 180.1)
    ]
    assert grids[0].shape == grids[1].shape
    assert grids[0].high_m[0] - grids[0].low_m[0] == pytest.approx(21_300, abs=500)


def test_a_3d_model_needs_no_cubes_for_a_station_without_records(tmp_path):
    with h5py.File(tmp_path / "model.h5", "w") as file:
        file["x_km"], file["y_km"], file["depth_km"] = [-20, 20], [-20, 20], [-1, 20]
        file["vp_km_s"], file["vs_km_s"] = np.full((2, 2, 2), 6.0), np.full((2, 2, 2), 3.5)
    settings, records = config(tmp_path, model={"file": tmp_path / "model.h5"}), stream([FIRST])
    records = records.select(station="S[0-57-9]")
    events = gpuloc.locate(settings, catalog(tmp_path, [20]), waveforms=records).events
    assert_found(events, [FIRST])
    assert events[0].magnitude and events[0].picks
    station_phases = Project.open(settings, waveforms=records).around_records().times.station_phases
    assert len(station_phases) == 18
