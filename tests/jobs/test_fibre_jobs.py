"""Scans of fibre-optic cables."""

import sys
from dataclasses import replace

import numpy as np
import pytest

import gpuloc
from gpuloc.core.errors import InputError
from gpuloc.formats.waveforms.das import write_das
from gpuloc.jobs.demo import write_project
from gpuloc.pipeline.demos import DEMOS, START_NS
from gpuloc.pipeline.parameters import choose_band
from gpuloc.pipeline.views import view_name
from gpuloc.plotting.view import EventView
from gpuloc.project.inputs import Project
from gpuloc.runtime.files import Views
from gpuloc.signal.synthetic import SyntheticSource

SOURCE = SyntheticSource((150, -200, 480), 1.5, 20, np.array([[1.0, 1, 1], [1, 0, 1], [1, 1, -1]]))
SETTINGS = """\
[grid]
x_m = [-400, 400]
y_m = [-400, 400]
depth_m = [200, 800]
spacing_m = 40
[signal]
band_hz = [10, 60]
"""


def project(folder, **changes):
    small = {"sources": [SOURCE], "duration_s": 4, "channels": 200, "settings": SETTINGS}
    write_project(replace(DEMOS["fibre"](), **small | changes), folder)
    return folder / "gpuloc.toml"


def test_a_straight_well_gives_depth_and_offset_but_no_azimuth(tmp_path):
    config = project(tmp_path, sensors_m=np.array([[0.0, 0, 100], [0, 0, 900]]))
    event = gpuloc.scan(config, out=tmp_path / "out", figures=False, threads=1).events[0]
    assert "no_azimuth" in event.flags
    assert event.place.depth_m == pytest.approx(480, abs=15)
    assert event.measures["offset_km"] == pytest.approx(0.25, abs=0.035)  # Half a wavelength.
    assert event.measures["along_cable_km"] == pytest.approx(0.38, abs=0.015)

    # In the section, each row is loudest soon after one of its true arrivals.
    section = EventView.decode(Views(tmp_path / "out")[view_name(event.id)]).section
    range_m = np.hypot(250, np.linspace(*section.distances_m, len(section.levels)) - 380)
    assert section.arrivals_s["S"] == pytest.approx(range_m / 2100, abs=0.015)
    columns = np.abs(section.levels).argmax(axis=1)
    loudest_s = np.linspace(*section.times_s, section.levels.shape[1])[columns]
    assert 0 < np.median(loudest_s - section.arrivals_s["S"]) < 0.04
    with pytest.raises(InputError, match="a fibre measures strain"):
        gpuloc.scan(config, mechanism=True)


def test_with_no_band_given_it_ends_where_averaging_cuts_s_off(tmp_path):
    grid = SETTINGS.partition("[signal]")[0]
    config = project(tmp_path, sources=[], duration_s=1, settings=f"{grid}[fibre]\nspacing_m = 25")
    assert choose_band(Project.open(config))[1] == 2100 / (2 * 25)
    config.write_text(config.read_text().replace("spacing_m = 25", "spacing_m = 1"))
    assert choose_band(Project.open(config))[1] == 200  # Nothing is averaged: the rate decides.


def test_closer_stations_do_not_shrink_the_errors_that_they_share(tmp_path):
    """Were they independent, four times as many stations would halve the error."""
    config, errors_m = project(tmp_path, duration_s=2.5, channels=400), []
    for spacing_m in (25, 6.25):
        text = f"{config.read_text()}\n[fibre]\nspacing_m = {spacing_m}"
        (spaced := config.with_name("spaced.toml")).write_text(text)
        event = max(gpuloc.scan(spaced, threads=1).events, key=lambda e: e.measures["log_bayes"])
        errors_m.append(np.sqrt(np.trace(event.covariance_m2)))
    assert errors_m[1] == pytest.approx(errors_m[0], rel=0.2)


def test_a_burst_on_all_channels_at_once_is_ambiguous(tmp_path):
    settings = f"{SETTINGS}[fibre]\nremove_common_mode = false"
    config = project(tmp_path, sources=[], duration_s=0.1, settings=settings)
    section = np.random.default_rng(0).standard_normal((200, 1500), np.float32)
    section[:, 800:810] += 20
    write_das(section, 12.5 * np.arange(200), START_NS, 500, tmp_path / "records.h5")
    events = gpuloc.scan(config, threads=1).events
    assert "ambiguous" in max(events, key=lambda event: event.measures["log_bayes"]).flags


@pytest.fixture(scope="module")
def demo_events(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fibre")
    return gpuloc.demo(folder, example="fibre", figures=False, threads=1).events


@pytest.mark.slow
def test_the_demo_finds_its_events_on_a_bent_cable(demo_events):
    for source in DEMOS["fibre"]().sources:
        near = [e for e in demo_events if abs((e.time_ns - START_NS) / 1e9 - source.time_s) < 0.45]
        event = max(near, key=lambda event: event.measures["log_bayes"])
        assert np.linalg.norm(event.place.xyz - source.xyz_m) < 2100 / 30
        assert not event.flags


@pytest.mark.slow
def test_the_demo_reports_each_event_once(demo_events):
    assert len(demo_events) == len(DEMOS["fibre"]().sources)


def test_without_the_extra_the_demo_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "dascore", None)
    with pytest.raises(InputError, match=r"\[das\]"):
        gpuloc.demo(tmp_path / "demo", example="fibre")
    assert not (tmp_path / "demo").exists()
