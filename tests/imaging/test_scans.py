"""From waveforms to the catalogue."""

import json
from dataclasses import asdict

import numpy as np
import pytest

import gpuloc
from gpuloc.core.constants import CONSTANTS
from gpuloc.pipeline.blocks import BlockReader
from gpuloc.pipeline.plan import ImagingPlan
from gpuloc.project.inputs import Project
from gpuloc.signal.synthetic import SyntheticSource
from tests.network import config, stream


def test_the_constants_are_saved_with_a_run(tmp_path):
    gpuloc.scan(config(tmp_path), waveforms=stream([], 10), out=tmp_path / "run")
    saved = json.loads((tmp_path / "run" / "run.json").read_text())["choices"]["constants"]
    assert saved == asdict(CONSTANTS)


@pytest.mark.slow
def test_scans_that_meet_at_any_time_give_the_events_of_one(tmp_path):
    settings, rng = config(tmp_path), np.random.default_rng(0)
    project = Project.open(settings, waveforms=stream([], 10))
    plan = ImagingPlan.of(project)
    border_ns = plan.clock.time_ns(BlockReader(plan, project.archive).block)
    places_m = rng.uniform([-5e3, -5e3, 3e3], [5e3, 5e3, 9e3], (7, 3))
    amplitudes = 5, 30, 4, 7, 6, 20, 8
    sources = list(map(SyntheticSource, places_m, range(9, 52, 7), amplitudes))
    options = {"config": settings, "waveforms": stream(sources, 60, border_ns / 1e9 - 30)}
    whole = gpuloc.scan(**options).events
    assert 4 <= len(whole) <= 7 and min(np.diff([event.time_ns for event in whole])) > 5e9
    assert min(event.measures["log_bayes"] for event in whole) < 20
    assert all(event.measures["stations_hearing"] <= event.measures["stations"] for event in whole)
    for cut_ns in (border_ns, whole[-2].time_ns + 1, whole[1].time_ns):
        cut = np.datetime_as_string(np.datetime64(cut_ns, "ns"))
        parts = gpuloc.scan(**options, end=cut).events + gpuloc.scan(**options, start=cut).events
        assert [(e.id, e.place, e.measures) for e in parts] == [
            (e.id, e.place, e.measures) for e in whole
        ]


def test_a_faint_event_is_likelier_among_others_than_alone(tmp_path):
    faint = SyntheticSource((1340, -2710, 5450), 12, 4)
    others = [SyntheticSource((0, 0, 6000), time_s, 30) for time_s in (24, 36, 48)]

    def prior(sources):
        """Return the log odds of the faint event, less those that its own evidence gives."""
        events = gpuloc.scan(config(tmp_path), waveforms=stream(sources, 60), threads=1).events
        measures = events[0].measures
        odds = measures["probability"] / (1 - measures["probability"])
        return CONSTANTS.chance_temperature * np.log(odds) - measures["log_bayes"]

    assert prior([faint, *others]) > prior([faint]) + 1.5
