"""Jobs with ``function = "neural"``."""

import numpy as np
import pytest

import gpuloc
from gpuloc.core.errors import InputError
from gpuloc.core.time import NS_PER_S
from gpuloc.pipeline.engine import Settings
from gpuloc.pipeline.plan import ImagingPlan
from gpuloc.pipeline.setup import plan_imaging
from gpuloc.project.inputs import Project
from tests.small_project import CONFIG, TIMES_S, write_project
from tests.tiny_picker import write_picker

NEURAL = 'function = "neural"\npicker = "tiny.onnx"\npicker_rate_hz = 200\n'


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    folder = write_project(tmp_path_factory.mktemp("neural"))
    write_picker(folder / "tiny.onnx")
    (folder / "gpuloc.toml").write_text(CONFIG + NEURAL)
    return folder / "gpuloc.toml"


@pytest.fixture(scope="module")
def scanned(config):
    return gpuloc.scan(config, out=config.parent / "out", figures=False, threads=1)


def changed(config, text):
    config.with_name("changed.toml").write_text(CONFIG + text)
    return config.with_name("changed.toml")


def test_events_keep_their_picks_and_magnitudes(scanned):
    assert [e.time_ns / NS_PER_S for e in scanned.events] == pytest.approx(TIMES_S, abs=0.1)
    for event, time_s in zip(scanned.events, TIMES_S, strict=True):
        assert np.linalg.norm(event.place.xyz - (10 * time_s - 450, 130, 1100)) < 300
        assert len(event.picks) >= 6
        assert event.magnitude.value is not None


def test_it_is_the_picker_that_is_stacked(config):
    write_picker(config.with_name("deaf.onnx"), gain=0)
    deaf = NEURAL.replace("tiny", "deaf")
    assert not gpuloc.scan(changed(config, deaf), threads=1).events
    assert gpuloc.scan(changed(config, deaf + "picker_with_onset = true"), threads=1).events


def test_a_picker_too_slow_for_the_band_is_pointed_out(config, caplog):
    ImagingPlan.of(Project.open(changed(config, NEURAL.replace("200", "30"))))
    assert "picker_rate_hz to about 180" in caplog.text


def test_chunks_and_threads_change_no_byte(config, scanned, tmp_path):
    gpuloc.scan(config, out=tmp_path, figures=False, threads=2, chunk_s=1000)
    whole, usual = (folder / "events.csv" for folder in (tmp_path, config.parent / "out"))
    assert whole.read_bytes() == usual.read_bytes()


@pytest.mark.slow
def test_live_stacks_the_picker_and_alerts_without_it(config, scanned):
    messages = []
    options = {"replay": True, "speed": 0, "threads": 1, "on_message": messages.append}
    events = gpuloc.live(config, **options).events
    assert len(events) == len(scanned.events)
    for event, other in zip(events, scanned.events, strict=True):
        assert np.linalg.norm(event.place.xyz - other.place.xyz) < 20
    messages.clear()
    write_picker(config.with_name("deaf.onnx"), gain=0)
    assert not gpuloc.live(changed(config, NEURAL.replace("tiny", "deaf")), **options).events
    assert any(message["type"] == "alert" for message in messages)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('function = "neural"', "needs a line such as picker"),
        (NEURAL + "picker_highpass_hz = 95", "leaves nothing for a picker at 200 Hz"),
    ],
)
def test_a_picker_that_cannot_work_is_refused(config, text, message):
    with pytest.raises(InputError, match=message):
        gpuloc.scan(changed(config, text))


def test_probabilities_give_no_mechanism_and_say_so(config, caplog):
    as_is = 'function = "as-is"\n[mechanism]\nenabled = true'
    plan_imaging(Project.open(changed(config, as_is)), Settings(threads=1))
    assert "[mechanism] enabled has no effect" in caplog.text
