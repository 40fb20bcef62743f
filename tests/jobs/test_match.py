import csv
from dataclasses import replace

import numpy as np
import obspy
import pytest
from click.testing import CliRunner

import gpuloc
from gpuloc.cli.group import gpuloc as cli
from gpuloc.formats.events.catalog import read_catalog
from gpuloc.pipeline import match_setup
from gpuloc.pipeline.matcher import Matcher
from gpuloc.project.inputs import Project
from gpuloc.runtime.files import Views
from tests.dask_cluster import dask_cluster
from tests.templates import swarm


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    return swarm.write_project(tmp_path_factory.mktemp("swarm"))


@pytest.fixture(scope="module")
def matched(project):
    return match(project, out=project / "out")


def match(project, config="gpuloc.toml", templates="known.csv", **arguments):
    return gpuloc.match(project / config, project / templates, threads=1, **arguments)


def new_events(result):
    return [event for event in result.events if event.measures["new"]]


def test_each_new_event_is_found_once_with_its_own_place_time_and_size(matched):
    assert [event.id for event in matched.events[:3]] == list(swarm.KNOWN)
    for event, (time_s, offset_m, amplitude) in zip(new_events(matched), swarm.NEW, strict=True):
        error_m = np.linalg.norm(event.place.xyz - swarm.CENTRE_M - offset_m)
        assert error_m < min(swarm.WAVELENGTH_M / 5, 4000 * event.measures["offset_error_km"])
        assert event.time_ns / 1e9 == pytest.approx(time_s, abs=0.01)
        assert event.magnitude.value == pytest.approx(np.log10(amplitude), abs=0.15)
        assert event.measures["probability"] > 0.99
        assert 0.1 < event.measures["correlation"] < 1


def test_picks_are_at_the_true_arrivals(matched):
    (time_s, offset_m, _), picks = swarm.NEW[0], new_events(matched)[0].picks
    assert len(picks) == 12
    for pick in picks:
        distance_m = np.linalg.norm(
            swarm.STATIONS_M[int(pick.station[1])] - swarm.CENTRE_M - offset_m
        )
        arrival_s = time_s + distance_m / swarm.SPEEDS_M_S["PS".index(pick.phase)]
        assert pick.time_ns / 1e9 == pytest.approx(arrival_s, abs=0.006)


def test_the_folder_says_what_became_of_each_given_event(matched):
    with (matched.folder / "templates.csv").open() as file:
        used, twin, faint = csv.DictReader(file)
    assert (used["new_events"], used["reason"], twin["reason"]) == ("3", "", "merged into 007")
    assert "signal-to-noise" in faint["reason"]
    assert read_catalog(matched.folder)[-1].measures["template"] == "007"


def test_relocate_and_report_take_the_folder(project, matched):
    result = gpuloc.relocate(project / "gpuloc.toml", matched.folder, threads=1)
    places = {event.id: event.place for event in result.events}
    first, second, _ = (places[event.id] for event in new_events(matched))
    moved_m = np.subtract(swarm.NEW[0][1], swarm.NEW[1][1])
    assert np.linalg.norm(first.xyz - second.xyz - moved_m) < swarm.WAVELENGTH_M / 5
    assert new_events(matched)[0].id in gpuloc.report(matched.folder).read_text()
    assert sum("/events/" in name for name in Views(matched.folder)) == len(swarm.NEW)


def test_faults_in_the_records_give_no_event_and_hide_none(project):
    stream = swarm.records([swarm.KNOWN["007"], (50.0, (20, 20, 0), 2.0)])

    def at(start_s, end_s):
        return slice(round(start_s * swarm.RATE_HZ), round(end_s * swarm.RATE_HZ))

    for number, trace in enumerate(stream):
        trace.data += 5000
        station_m = swarm.STATIONS_M[number // 3]
        travel_s = np.linalg.norm(swarm.CENTRE_M - station_m) / swarm.SPEEDS_M_S[1]
        trace.data[at(12, 12.005)] = 1e7  # On all channels at once,
        trace.data[at(15.05 + travel_s, 15.06 + travel_s)] = -1e4  # and with the moveout of S.
        trace.data[at(18, 60)] += 300
        trace.data[at(22, 24)] = 0
        trace.data[at(26, 26.1)] = np.nan
        if number < 3:  # One station alone repeats the template.
            trace.data[at(30, 32)] = trace.data[at(5, 7)] + 300
    stream[4].data[:] = 7
    pieces = obspy.Stream()
    for number, trace in enumerate(stream):
        spans_s = [(0, 35), (35.02, 38), (42, 60)] if number < 12 else [(0, 44)]
        pieces.extend([trace.slice(*map(obspy.UTCDateTime, span_s)) for span_s in spans_s])
    (event,) = new_events(match(project, waveforms=pieces))
    assert event.time_ns / 1e9 == pytest.approx(50, abs=0.02)
    assert event.measures["stations"] == 4


def test_a_template_leaves_out_the_windows_that_another_event_overlaps(project):
    opened = Project.open(project / "gpuloc.toml")
    first = read_catalog(project / "known.csv")[0]
    plan, archive, _ = match_setup.plan_match(opened, [first])
    plan = replace(plan, lengths=(48, 96))
    second = replace(first, time_ns=first.time_ns + 870_000_000)
    catalog = [first, second]
    matcher = Matcher(plan, archive, opened.projection, catalog, [{}, {}], 0.9, "cpu", 1)
    _, (template,), *_ = matcher.read(((0,), 0, 10))
    s_after_p_s = np.linalg.norm(swarm.STATIONS_M - swarm.CENTRE_M, axis=1) * (1 / 3500 - 1 / 6000)
    is_clear = s_after_p_s + 0.6 < 0.87
    assert 0 < is_clear.sum() < 6
    assert template.columns.tolist() == [*range(6), *(6 + np.flatnonzero(is_clear))]


def test_batches_and_blocks_change_no_event_and_a_run_resumes(
    project, matched, tmp_path, monkeypatch
):
    monkeypatch.setattr(match_setup, "BATCH", 1)  # So the twins are not merged, and both search.
    monkeypatch.setattr(match_setup, "BLOCK", 4400)  # A border falls on the event at 27.5 s.
    search, searched = Matcher.search, []

    def interrupted(self, prepared):
        searched.append(prepared[0])
        if len(searched) == 3:
            raise KeyboardInterrupt
        assert len(prepared[1]) == 1
        return search(self, prepared)

    monkeypatch.setattr(Matcher, "search", interrupted)
    with pytest.raises(KeyboardInterrupt):
        match(project, out=tmp_path / "out")
    result = match(project, out=tmp_path / "out")
    assert result.choices["match"]["templates"] == 2
    assert len(searched) == len(set(searched)) + 1
    found, expected = ([e.time_ns / 1e9 for e in own.events] for own in (result, matched))
    assert found == pytest.approx(expected, abs=0.005)


def test_the_command_keeps_to_a_range_of_time(project, tmp_path):
    words = ["match", project / "gpuloc.toml", "--templates", project / "known.csv"]
    words += ["--out", tmp_path / "out", "--start", "1970-01-01T00:00:25", "--threads", 1]
    done = CliRunner().invoke(cli, list(map(str, words)))
    assert "New events: 2," in done.output
    assert "5 events located" in done.output


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("[match]\nmin_snr = 1000", "no event can be a template; 007, for one: its signal-to"),
        ("[match]\nband_hz = [90, 99]", "too high for the records"),
        ("[match]\nwindow_s = 0.01", "does not suit the band"),
        ('function = "as-is"', "needs ground motion"),
    ],
)
def test_settings_that_cannot_work_are_explained(project, setting, message):
    (project / "bad.toml").write_text(swarm.CONFIG + setting)
    with pytest.raises(gpuloc.InputError, match=message):
        match(project, "bad.toml")


def test_inputs_that_cannot_work_are_explained(project):
    (project / "times.csv").write_text("event_id,time\na,1970-01-01T00:00:05Z\n")
    with pytest.raises(gpuloc.InputError, match="no located event"):
        match(project, templates="times.csv")
    with pytest.raises(gpuloc.InputError, match="to set a threshold"):
        match(project, start="1970-01-01T00:00:40", end="1970-01-01T00:00:41")


@pytest.mark.slow
def test_a_cluster_on_numpy_writes_the_same_catalogue(project, matched, tmp_path):
    with dask_cluster(1) as address:
        result = match(project, out=tmp_path / "out", scheduler=address, backend="numpy")
    for name in ("events.csv", "picks.csv"):
        assert (result.folder / name).read_bytes() == (matched.folder / name).read_bytes()


def test_whitening_finds_an_event_under_a_loud_hum(project):
    stream = swarm.records([(20.0, (0, 0, 0), 100.0), (40.0, (0, 0, 0), 1.0)])
    for number, trace in enumerate(stream):
        trace.data += 50 * np.sin(2 * np.pi * (18 + number / 3) * trace.times())
    (project / "loud.csv").write_text("time,x_m,y_m,depth_m\n1970-01-01T00:00:20Z,100,-50,1200\n")
    (event,) = new_events(match(project, templates="loud.csv", waveforms=stream))
    assert event.time_ns / 1e9 == pytest.approx(40, abs=0.01)


def test_a_scan_of_probabilities_refuses_a_moment(project):
    (project / "bad.toml").write_text(
        swarm.CONFIG + 'function = "as-is"\n[magnitude]\nmoment = true'
    )
    with pytest.raises(gpuloc.InputError, match="a moment needs ground motion"):
        gpuloc.scan(project / "bad.toml")


def test_a_match_is_as_uncertain_as_its_template_and_its_offset_together(project):
    covariance_m2 = np.diag([300.0, 200, 500]) ** 2
    template = replace(read_catalog(project / "known.csv")[0], covariance_m2=covariance_m2)
    event = new_events(gpuloc.match(project / "gpuloc.toml", [template], threads=1))[0]
    own_m2 = (1000 * event.measures["offset_error_km"]) ** 2
    assert np.trace(event.covariance_m2 - covariance_m2) == pytest.approx(own_m2)


def test_the_s_wave_of_an_event_is_not_found_again_as_the_p_wave_of_another(project):
    """All stations are equally far, and each rings alike to P and to S."""
    stations_m = [(9000 * np.cos(n), 9000 * np.sin(n)) for n in range(6)]
    rows = "".join(f"S{n},{x_m},{y_m},0\n" for n, (x_m, y_m) in enumerate(stations_m))
    (project / "ring.csv").write_text("station,x_m,y_m,depth_m\n" + rows)
    stream, rng = swarm.records([]), np.random.default_rng(2)
    for number, trace in enumerate(stream):
        distance_m = np.linalg.norm(swarm.CENTRE_M - (*stations_m[number // 3], 0))
        ringing = rng.normal(size=60) * np.exp(-np.arange(60) / 20)
        for origin_s, size in (10, 100), (30, 30):
            for speed_m_s in swarm.SPEEDS_M_S:
                first = round((origin_s + distance_m / speed_m_s) * swarm.RATE_HZ)
                trace.data[first : first + 60] += size * ringing
    (project / "one.csv").write_text("time,x_m,y_m,depth_m\n1970-01-01T00:00:10Z,100,-50,1200\n")
    result = match(project, templates="one.csv", waveforms=stream, stations=project / "ring.csv")
    assert [e.time_ns / 1e9 for e in result.events] == pytest.approx([10, 30], abs=0.02)


def test_each_refusal_names_its_real_cause(project):
    (project / "bad.pha").write_text("# 1970 1 1 0 0 5.0 0 0 1.2 1 0 0 0 7\nS0 0.2 1 P\nS1 0.5 S\n")
    with pytest.raises(gpuloc.InputError, match=r"bad\.pha, line 3"):
        match(project, templates="bad.pha")
    stream = obspy.read(project / "records.mseed")
    with pytest.raises(gpuloc.InputError, match="needs two stations, and only S0"):
        match(project, waveforms=stream.select(station="S0"))
    with pytest.raises(gpuloc.InputError, match=r"it is outside the records\. Add the events' own"):
        match(project, waveforms=stream.slice(obspy.UTCDateTime(30)))


@pytest.mark.slow
@pytest.mark.parametrize("late_s", [60, 365 * 86400])
def test_a_pick_that_cannot_be_right_is_named_and_costs_no_event(project, matched, late_s):
    first, *others = (template := new_events(matched)[0]).picks
    picks = (replace(first, time_ns=first.time_ns + late_s * 10**9), *others)
    result = gpuloc.match(project / "gpuloc.toml", [replace(template, picks=picks)], threads=1)
    assert any("S0 P" in warning and "left out" in warning for warning in result.warnings)
    assert any(abs(event.time_ns / 1e9 - 5) < 0.02 for event in result.events)
