"""Each key of [imaging] does what it says."""

from dataclasses import replace

import numpy as np
import pytest

import gpuloc
from gpuloc.pipeline.engine import Engine, Settings
from gpuloc.pipeline.plan import ImagingPlan
from gpuloc.project.inputs import Project
from gpuloc.signal.synthetic import SyntheticSource
from tests.network import STATIONS, catalog, config, stream

SOURCE = SyntheticSource((1340, -2710, 5450), 12.3, 40)
RECORDS = stream([SOURCE], 25)


def scan(folder, **imaging):
    return gpuloc.scan(config(folder, imaging=imaging), waveforms=RECORDS).events


def node_weights(folder, **imaging):
    """Return the stack's weights (nodes, stations) for P, from the nearest station outwards."""
    plan = ImagingPlan.of(Project.open(config(folder, imaging=imaging), waveforms=RECORDS))
    search = Engine(plan, Settings("cpu", 1)).detector.search
    offsets_m = search.times.grid.points()[:, None] - [station.place.xyz for station in STATIONS]
    order = np.linalg.norm(offsets_m, axis=2).argsort(axis=1)
    return np.take_along_axis(search.migration().weights[:, ::2], order, axis=1)


def test_only_the_nearest_stations_are_stacked_and_fitted(tmp_path):
    weights = node_weights(tmp_path, nearest=6)
    assert weights[:, :6].all() and not weights[:, 6:].any()
    (event,) = scan(tmp_path, nearest=6)
    assert event.measures["stations_hearing"] == 6


def test_weights_fall_with_distance(tmp_path):
    weights = node_weights(tmp_path, weights="distance")
    assert np.all(np.diff(weights) <= 0) and np.all(weights[:, 0] > 1.1 * weights[:, -1])


def test_a_detection_must_pass_each_limit(tmp_path):
    (event,) = scan(tmp_path)
    hearing, stack = event.measures["stations_hearing"], event.measures["stack"]
    assert len(scan(tmp_path, min_stations=hearing, threshold=0.8 * stack)) == 1
    assert not scan(tmp_path, min_stations=hearing + 1)
    assert not scan(tmp_path, threshold=1.2 * stack)
    assert not scan(tmp_path, false_alarms_per_hour=1e-60)


def test_the_origin_time_is_that_of_the_onsets_and_not_of_the_later_peaks(tmp_path):
    """The grid is the source alone, so that depth cannot make up for a late time."""
    grid = {
        f"{axis}_m": [at, at] for axis, at in zip(("x", "y", "depth"), SOURCE.xyz_m, strict=True)
    }
    settings = config(tmp_path, grid=grid, signal={"band_hz": [3, 20], "short_s": 0.3})
    records = stream([replace(SOURCE, amplitude=15)], 25)
    (event,) = gpuloc.locate(settings, catalog(tmp_path, [12]), waveforms=records).events
    assert event.time_ns / 1e9 == pytest.approx(SOURCE.time_s, abs=0.1)
