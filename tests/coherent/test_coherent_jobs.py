"""`scan`, `locate` and `movie` with the coherent stack, on waveforms made without gpuloc."""

import json
import logging

import h5py
import numpy as np
import pytest

import gpuloc
from gpuloc.coherent.constants import COHERENT
from gpuloc.core.errors import InputError
from gpuloc.core.time import format_time, to_ns
from gpuloc.pipeline.coherent.tasks import BlockScanner
from gpuloc.pipeline.views import view_name
from gpuloc.plotting.view import EventView
from gpuloc.runtime.files import Views
from gpuloc.source.tensor import kagan_angle
from tests.coherent.site import VP, Site, Source, tensor_of
from tests.small_project import write_project

STATIC_S, REVERSED, DEAD = 0.01, [3, 40], 7
SIZES = [5, 1.15, 5, 6, 1.15, 4, 300, 5, 1.15, 6, 5, 1.15, 4]
QUICK = {"figures": False, "threads": 1}


def faulty(sizes, seed):
    site = Site(sizes, STATIC_S, seed=seed)
    site.data[REVERSED] *= -1
    site.data[DEAD] = np.random.default_rng(seed).standard_normal(site.data[DEAD].shape)
    return site


@pytest.fixture(scope="module")
def scanned(tmp_path_factory):
    site, folder = faulty(SIZES, 0), tmp_path_factory.mktemp("dense")
    return site, gpuloc.scan(site.write(folder), out=folder / "out", **QUICK)


@pytest.fixture(scope="module")
def calibration(scanned):
    return scanned[1].folder / "calibration.json"


def test_faint_events_are_found_and_a_loud_one_leaves_no_side_lobes(scanned):
    site, result = scanned
    assert [source.among(result.events) for source in site.sources] == list(result.events)
    assert not result.choices["coherent"]["with_default"]
    saved = json.loads((result.folder / "run.json").read_text())["choices"]["coherent"]
    assert saved["constants"]["least_rise"] == COHERENT.least_rise
    for source, event in zip(site.sources, result.events, strict=True):
        error_m = event.place.xyz - source.xyz_m
        assert np.linalg.norm(error_m) < (40 if source.size > 2 else 80)
        assert error_m @ np.linalg.solve(event.covariance_m2, error_m) < 14
        assert kagan_angle(source.tensor, tensor_of(event)) < (15 if source.size > 2 else 35)
        assert event.measures["probability"] > 0.9
    offsets = np.array([e.magnitude.value for e in result.events]) - np.log10(SIZES)
    assert np.std(offsets) < 0.08


def test_statics_and_faulty_channels_are_learnt(scanned, calibration):
    site, result = scanned
    rows = {row["channel"]: row for row in json.loads(calibration.read_text())["rows"]}
    statics_s, gains = np.array(
        [[rows[f".G{n}..DPZ"][key] for n in range(site.count)] for key in ("static_s", "gain")]
    )
    assert np.flatnonzero(gains < -0.5).tolist() == REVERSED
    assert np.flatnonzero(abs(gains) < 0.25).tolist() == [DEAD]
    assert np.std(np.delete(statics_s - site.statics_s, DEAD)) < 0.3 * STATIC_S
    assert any("G3..DPZ" in warning and "opposite" in warning for warning in result.warnings)


def test_picks_have_the_true_times_and_first_motions(scanned):
    site, result = scanned
    source, event = site.sources[6], result.events[6]
    distances_m, p, _ = site.motion(source)
    numbers = [int(pick.station[1:]) for pick in event.picks]
    assert len(numbers) > 50 and set(numbers) & set(REVERSED)
    assert [pick.polarity for pick in event.picks] == np.sign(-p[numbers, 2]).tolist()
    true_s = (source.time_s + distances_m / VP + site.statics_s)[numbers]
    late_s = np.array([pick.time_ns for pick in event.picks]) / 1e9 - true_s
    assert abs(late_s.mean()) < 0.005 and late_s.std() < 0.002


def test_the_view_holds_an_upright_gather(scanned):
    result = scanned[1]
    aligned = EventView.decode(Views(result.folder)[view_name(result.events[0].id)]).aligned
    middle = aligned.levels.shape[1] // 2
    assert np.all(aligned.levels[: len(aligned.levels) // 2, middle] > 0)
    assert np.argmax(aligned.stacks["P"]) == middle


def test_bursts_a_pump_a_glitch_and_a_blow_on_the_ground_give_no_event(tmp_path, calibration):
    site, rng = faulty([0] * 6 + [1.5], 1), np.random.default_rng(1)
    ones, distances_m = np.ones((site.count, 1)), np.linalg.norm(site.sites_m - [99, 0, 0], axis=1)
    site.data[:6, :, 600:700] += 100 * rng.standard_normal((6, 1, 100))
    site.data += 10 * np.sin(2 * np.pi * 19 * (site.times_s - distances_m[:, None] / 900))[:, None]
    for time_s, size in ((5, 3), (7, 8), (9, 100)):
        site.add(time_s * ones[:, 0], size * ones)
        site.add(time_s + 6 + distances_m / VP, size * ones)
    events = gpuloc.scan(site.write(tmp_path, calibration), **QUICK).events
    assert list(events) == [site.sources[-1].among(events)]


@pytest.mark.slow
def test_a_source_that_never_stops_raises_its_own_threshold(tmp_path, calibration):
    site, rng = faulty([0] * 5, 2), np.random.default_rng(2)
    first = site.sources[0]
    for time_s in np.arange(0, site.times_s[-1], 0.03):
        site.radiate(Source(time_s, first.ned_m, first.tensor, 0.5 * rng.normal()))
    site.data[REVERSED] *= -1
    assert not gpuloc.scan(site.write(tmp_path, calibration), **QUICK).events


@pytest.mark.slow
def test_the_filters_against_a_knocking_pump_give_an_event_no_echo(tmp_path, calibration):
    site = faulty([0, 6, 0, 0, 6, 0], 2)
    distances_m = np.linalg.norm(site.sites_m - [300, 200, 0], axis=1)
    for time_s in np.arange(-1, site.times_s[-1], 0.47):
        site.add(time_s + distances_m / 1500, np.full((site.count, 1), 10.0))
    events = gpuloc.scan(site.write(tmp_path, calibration), **QUICK).events
    assert [source.among(events) for source in site.sources if source.size] == list(events)


@pytest.mark.slow
def test_p_and_s_on_three_components_locate_to_metres(tmp_path):
    site = Site([3] * 6 + [0.7] * 2, with_s=True, components="ZNE", count=40, seed=3)
    result = gpuloc.scan(site.write(tmp_path, phases="PS"), **QUICK)
    assert result.choices["coherent"]["phases"] == ["P", "S"]
    assert [source.among(result.events) for source in site.sources] == list(result.events)
    for source, event in zip(site.sources[:6], result.events, strict=False):
        assert np.linalg.norm(event.place.xyz - source.xyz_m) < 10
        assert kagan_angle(source.tensor, tensor_of(event)) < 10


@pytest.mark.slow
@pytest.mark.parametrize(("size", "count"), [(1.05, 1), (1.7, 7)])
def test_events_that_the_default_misses_calibrate_the_stack_if_they_can(tmp_path, size, count):
    site = Site([size] * count, seed=4)
    config = site.write(tmp_path) / "gpuloc.toml"
    config.write_text(config.read_text() + "min_stations = 60\n")
    result = gpuloc.scan(config, **QUICK)
    assert [source.among(result.events) for source in site.sources] == list(result.events)
    assert result.choices["coherent"]["with_default"] == (count == 1)
    assert all(("doubtful-mechanism" in event.flags) == (count == 1) for event in result.events)
    assert any("default detector is used too" in each for each in result.warnings) == (count == 1)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["sparse", "wide", "incoherent"])
def test_where_waveforms_do_not_cohere_nothing_is_lost(tmp_path, monkeypatch, fault):
    config = tmp_path / "gpuloc.toml"
    if fault == "sparse":
        write_project(tmp_path)
        config.write_text(config.read_text() + '[imaging]\ncondition = "coherent"\n')
    else:
        site, rng = Site([0] * 6), np.random.default_rng(0)
        for source in site.sources:
            arrivals_s = source.time_s + site.motion(source)[0] / VP + rng.normal(0, 0.01, 64)
            site.add(arrivals_s, rng.choice([-8, 8], (64, 1)))
        site.write(tmp_path)
    if fault == "wide":
        monkeypatch.setattr("gpuloc.pipeline.coherent.setup._MOST_NODES", 10)
    result = gpuloc.scan(config, **QUICK)
    assert any("default" in warning for warning in result.warnings)
    config.write_text(config.read_text().replace('"coherent"', '"geometric"'))
    expected = gpuloc.scan(config, **QUICK).events
    assert [e.time_ns for e in result.events] == [e.time_ns for e in expected] != []


@pytest.mark.slow
def test_a_plain_scan_of_a_dense_array_suggests_it(scanned, tmp_path, caplog):
    config = scanned[0].write(tmp_path) / "gpuloc.toml"
    config.write_text(config.read_text().replace('"coherent"', '"geometric"'))
    with caplog.at_level(logging.INFO, "gpuloc"):
        events = gpuloc.scan(config, **QUICK).events
    assert 'condition = "coherent"' in caplog.text
    assert len(events) < len(SIZES)


def test_locate_images_a_faint_event(scanned, calibration, tmp_path):
    site, result = scanned
    source, expected = site.sources[4], result.events[4]
    site.write(tmp_path, calibration)
    times = [format_time(to_ns(time_s)) for time_s in (source.time_s + 0.3, 1.0)]
    (tmp_path / "catalog.csv").write_text(f"event_id,time\nfaint,{times[0]}\nnone,{times[1]}\n")
    faint, none = gpuloc.locate(tmp_path, tmp_path / "catalog.csv", window_s=0.5, **QUICK).events
    assert (faint.id, none.id) == ("faint", "none")
    assert np.linalg.norm(faint.place.xyz - expected.place.xyz) < 8
    assert none.mechanism is None and none.measures["probability"] < 0.5


@pytest.mark.slow
def test_a_movie_is_brightest_at_the_event(scanned, calibration, tmp_path):
    source = scanned[0].sources[2]
    start, end = (format_time(to_ns(source.time_s + side)) for side in (-0.22, 0.18))
    project = scanned[0].write(tmp_path, calibration)
    result = gpuloc.movie(project, start=start, end=end, step_s=0.05, out=tmp_path / "out")
    assert source.among(result.events)
    with h5py.File(result.folder / "movie.h5") as file:
        [frames] = (each[:] for each in file.values() if each.ndim == 4)
    assert frames.max(axis=(1, 2, 3)).argmax() == 4
    assert len(list((result.folder / "figures").iterdir())) == 1


def same_events(events, expected):
    assert [event.id for event in events] == [event.id for event in expected]
    for event, other in zip(events, expected, strict=True):
        np.testing.assert_allclose(event.place.xyz, other.place.xyz, atol=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["numpy", "cuda", "memory", "range", "dask"])
def test_events_do_not_depend_on_how_the_job_is_run(scanned, calibration, tmp_path, how):
    from tests.cuda.device import host_gpus
    from tests.cuda.host.stand_ins import StandIns
    from tests.dask_cluster import dask_cluster

    (site, result), expected = scanned, scanned[1].events
    project = site.write(tmp_path, calibration)
    if how == "cuda":
        with host_gpus(2, stand_ins=StandIns()):
            events = gpuloc.scan(project, backend="cuda", **QUICK).events
    elif how == "dask":
        with dask_cluster() as address:
            events = gpuloc.scan(project, scheduler=address, **QUICK).events
    else:
        options = {
            "numpy": {"backend": "numpy"},
            "memory": {"memory": "500MB"},
            "range": {"start": format_time(to_ns(9)), "end": format_time(to_ns(21))},
        }
        events = gpuloc.scan(project, **options[how], **QUICK).events
    same_events(events, result.events[3:8] if how == "range" else expected)


@pytest.mark.slow
def test_an_interrupted_scan_resumes(scanned, tmp_path, monkeypatch):
    project, scan, blocks = scanned[0].write(tmp_path), BlockScanner.scan, []

    def interrupted(self, window):
        blocks.append(window.origins)
        if len(blocks) == 2:
            raise KeyboardInterrupt
        return scan(self, window)

    monkeypatch.setattr(BlockScanner, "scan", interrupted)
    with pytest.raises(KeyboardInterrupt):
        gpuloc.scan(project, out=tmp_path / "out", **QUICK)
    same_events(gpuloc.scan(project, out=tmp_path / "out", **QUICK).events, scanned[1].events)
    assert blocks.count(blocks[0]) == 1


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("{", "", "not JSON"),
        ("array calibration", "corrections", "not the calibration"),
        ('"version": 1', '"version": 2', "version 2"),
        ('"gain"', '"size"', "damaged"),
        (".DPZ", ".HHZ", "none of the channels"),
    ],
)
def test_a_wrong_calibration_is_refused(scanned, calibration, tmp_path, old, new, cause):
    path = tmp_path / "calibration.json"
    path.write_text(calibration.read_text().replace(old, new))
    with pytest.raises(InputError, match=cause):
        gpuloc.scan(scanned[0].write(tmp_path, path), **QUICK)
