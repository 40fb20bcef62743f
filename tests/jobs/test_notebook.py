"""gpuloc as a notebook uses it: objects in, tables and arrays out, and jobs in a chain."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import obspy
import pandas as pd
import pytest

import gpuloc
from gpuloc.formats.events.catalog import read_catalog
from gpuloc.runtime.fingerprint import fingerprint
from tests import small_project

CONFIG = {
    "model": {"vp_km_s": np.float64(6), "vs_km_s": 3.5},
    "grid": {"x_km": (-1, 1), "y_km": np.array([-1, 1]), "depth_km": [0.4, 2], "spacing_km": 0.2},
    "signal": {"band_hz": [15, 60], "rate_hz": 200, "short_s": None},
}
END = "1970-01-01T00:00:45"


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    return small_project.write_project(tmp_path_factory.mktemp("project"))


@pytest.fixture(scope="module")
def scanned(project):
    return gpuloc.scan(project, end=END, out=project / "out", figures=False, threads=1)


def test_a_dict_a_stream_and_a_frame_give_what_the_files_give(project, scanned):
    stations = pd.read_csv(project / "stations.csv", index_col="station")
    stream = obspy.read(project / "records.mseed")
    result = gpuloc.scan(CONFIG, waveforms=stream, stations=stations, end=END, threads=1)
    pd.testing.assert_frame_equal(result.to_dataframe(), scanned.to_dataframe())


@pytest.mark.parametrize(
    ("change", "words"),
    [({"signal": {"band": [1, 2]}}, "band_hz"), ({"stations": pd.DataFrame()}, "as stations=")],
)
def test_a_slip_in_a_dict_is_explained(change, words):
    with pytest.raises(gpuloc.InputError, match=words):
        gpuloc.scan(CONFIG | change)


def test_a_result_is_a_sequence_of_events_with_short_reprs(scanned):
    events = scanned.to_dataframe()
    assert len(scanned) == 3
    assert list(scanned) == [scanned[0], scanned[events.event_id[1]], scanned[-1]]
    assert scanned[events.x_m > -300].events == scanned[1:].events == scanned.events[1:]
    assert len(repr(scanned[0])) < 160
    marked = replace(scanned, events=tuple(replace(scanned[0], id=f"<b>{n}") for n in range(50)))
    html = marked._repr_html_()
    assert (html.count("<tr>"), "&lt;b&gt;49" in html, "<b>" in html) == (12, True, False)


@pytest.mark.parametrize("table", ["events", "picks"])
def test_the_tables_are_those_of_the_folder_and_so_is_the_stored_run(scanned, table):
    written = pd.read_csv(scanned.folder / f"{table}.csv", dtype={"event_id": str})
    for result in scanned, gpuloc.read(scanned.folder):
        frame = result.to_dataframe(table)
        assert set(written) <= set(frame)
        assert (frame.time == pd.to_datetime(written.time)).all()
        for name in written.dropna(axis=1).select_dtypes("number"):
            np.testing.assert_allclose(frame[name], written[name], rtol=1e-5)
    assert gpuloc.Result(()).to_dataframe(table).empty


def test_a_catalogue_may_be_any_object_that_holds_events_or_times(scanned):
    frame, times_ns = scanned.to_dataframe(), [event.time_ns for event in scanned]
    times = [obspy.UTCDateTime(ns=ns) for ns in times_ns]
    many = (
        scanned,
        frame,
        frame.time,
        np.array(times_ns, "datetime64[ns]"),
        frame.set_index("time"),
        times,
    )
    for source in (*many, scanned.to_obspy()):
        assert [event.time_ns for event in read_catalog(source)] == times_ns
    for source in scanned[0], scanned.to_obspy()[0], frame.iloc[0], frame.time[0], times[0]:
        assert [event.time_ns for event in read_catalog(source)] == times_ns[:1]


def test_quakeml_carries_probability_quality_and_flags(scanned):
    flagged = replace(scanned, events=(replace(scanned[0], flags=("edge",)),))
    (event,) = read_catalog(catalog := flagged.to_obspy())
    assert float(catalog[0].extra.probability.value) == pytest.approx(event.measures["probability"])
    assert event.measures == pytest.approx(
        {k: scanned[0].measures[k] for k in ("probability", "quality")}
    )
    assert event.flags == ("edge",)


@pytest.mark.slow
def test_jobs_take_each_others_results(project, scanned, tmp_path):
    located = gpuloc.locate(project, scanned, out=tmp_path / "a", figures=False, threads=1)
    inverted = gpuloc.invert(project, located.to_dataframe("picks"), out=tmp_path / "b")
    for result in located, inverted, gpuloc.relocate(project, inverted):
        assert [e.id for e in result] == [e.id for e in scanned]
        assert result.to_dataframe().x_m.tolist() == pytest.approx([-350, -200, -50], abs=75)
    assert len(gpuloc.match(project, scanned, threads=1)) >= len(scanned)
    assert gpuloc.report(inverted) == tmp_path / "b" / "report.html"
    with pytest.raises(gpuloc.InputError, match="has no folder"):
        gpuloc.report(scanned[:1])


def test_a_run_does_not_resume_with_another_result_or_frame(project, scanned):
    other = replace(scanned, events=(*scanned.events[:2], replace(scanned[2], time_ns=0)))
    long = pd.DataFrame({"time": np.arange(200)})
    inputs = scanned, other, long, long.replace(100, 0)
    config = gpuloc.load_config(project)
    assert len({fingerprint("", config, {}, [own], project)["an input"] for own in inputs}) == 4


def test_what_other_jobs_return_has_a_short_repr(project, scanned):
    terms = gpuloc.corrections(project, scanned, source_specific=True)
    others = (job(project, threads=1) for job in (gpuloc.network, gpuloc.tables, gpuloc.check))
    assert max(len(repr(returned)) for returned in (terms, *others)) < 600


def test_a_result_that_holds_no_configuration_says_which_does(scanned):
    with pytest.raises(gpuloc.InputError, match=r"calibrate\(..., out="):
        gpuloc.scan(scanned)


def test_an_argument_with_no_effect_says_so(project):
    result = gpuloc.locate(project, ["1970-01-01T00:00:10"], volumes="nc", threads=1)
    assert result.warnings == ("volumes has no effect without out, for nothing is written.",)


@pytest.mark.slow
def test_an_image_peaks_at_the_source(project, scanned, caplog):
    for event in scanned[1], "1970-01-01T00:00:26":
        image = gpuloc.image(project, event, threads=1)
        peak = image[image.argmax(...)]
        assert [peak.x, peak.y, peak.depth] == pytest.approx([-200, 130, 1100], abs=130)
    assert (image.dims, image.depth.units) == (("depth", "y", "x"), "m")
    coherent = gpuloc.load_config(project).model_dump() | {"imaging": {"condition": "coherent"}}
    assert gpuloc.image(coherent, "1970-01-01T00:00:26", threads=1).equals(image)
    assert "of the default stack" in caplog.text
    with pytest.raises(gpuloc.InputError, match="no records at 1971"):
        gpuloc.image(project, "1971-01-01T00:00:00")


@pytest.mark.slow
def test_patches_and_a_frame_make_a_cable(tmp_path):
    import dascore

    from tests.jobs.test_fibre_jobs import project

    config = project(tmp_path)
    patch, cable = (
        dascore.read(next(tmp_path.rglob("*.h5")))[0],
        pd.read_csv(tmp_path / "cable.csv"),
    )
    given = gpuloc.scan(config, waveforms=patch, stations=cable, out=tmp_path / "a", figures=False)
    assert len(given)
    pd.testing.assert_frame_equal(given.to_dataframe(), gpuloc.scan(config).to_dataframe())


@pytest.mark.slow
def test_the_example_notebook_runs(tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", lambda: None)
    notebook, names = (
        json.loads((Path(__file__).parents[2] / "docs/example.ipynb").read_bytes()),
        {},
    )
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    plt.close("all")
    image, place = names["image"], names["event"].place
    peak, cell_m = image[image.argmax(...)], float(image.x[1] - image.x[0])
    assert np.hypot(peak.x - place.x_m, peak.y - place.y_m) < 2 * cell_m
    assert len(names["relocated"]) == len(names["sure"]) > 5
