"""invert, relocate, corrections and network, as users run them."""

import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import gpuloc
from gpuloc.cli.group import gpuloc as cli
from gpuloc.config.relocate import RelocateConfig
from gpuloc.core.errors import InputError
from gpuloc.core.place import Projection
from gpuloc.formats.events.catalog import read_catalog
from gpuloc.formats.events.outputs import write_catalog
from gpuloc.formats.events.quakeml import to_obspy
from gpuloc.formats.models.corrections import read_corrections
from gpuloc.formats.picks import read_picks, write_picks
from gpuloc.project.inputs import Project
from gpuloc.runtime.files import Views
from gpuloc.signal.synthetic import Medium, SyntheticSource, synthesize
from tests.picks.uniform import (
    START_NS,
    STATIONS,
    picked_events,
    places_m,
    relative_errors_m,
    sources,
    travel_s,
    write_project,
)
from tests.plotting.scenes import THRUST
from tests.streams import as_stream

STORED = Path(__file__).parents[1] / "samples" / "corrections-1.json"


def run(*arguments):
    result = CliRunner().invoke(cli, [str(argument) for argument in arguments])
    assert result.exit_code == 0, result.output
    return result.output


def as_run(folder, events):
    write_catalog(events, Projection(), folder / "given")
    return folder / "given"


def test_invert_then_relocate_with_no_file_between(tmp_path):
    config, true_m = write_project(tmp_path), sources(12, 200)
    true_m[5] += [2500, 0, 2500]
    times_s = travel_s(true_m) + np.random.default_rng(0).normal(0, 0.03, 16)
    times_s[0, 3:] = np.nan
    write_picks(picked_events(times_s), tmp_path / "picks.obs")
    output = run("invert", config, "--picks", tmp_path / "picks.obs", "--out", tmp_path / "a")
    assert "11 events located" in output and "e0: too few picks" in output
    assert len(Views(tmp_path / "a")) == 11

    config = write_project(tmp_path, more="[relocate]\nmax_separation_km = 1", grid=False)
    output = run("relocate", config, "--picks", tmp_path / "a", "--out", tmp_path / "b")
    assert "e0: too few picks" in output and "e5: unlinked" in output
    events = read_picks(tmp_path / "b")
    assert [event.id for event in events] == [f"e{row}" for row in range(12)]
    rows = [row for row, event in enumerate(events) if event.place]
    assert relative_errors_m(places_m([events[row] for row in rows]), true_m[rows]).max() < 15


def test_volumes_hold_the_misfit_and_have_a_figure(tmp_path):
    from scipy.io import netcdf_file

    write_picks(picked_events(travel_s([[500, -1000, 2000]])), tmp_path / "picks.csv")
    gpuloc.invert(write_project(tmp_path), tmp_path / "picks.csv", volumes=True, out=tmp_path / "a")
    assert (tmp_path / "a" / "volumes" / "e0.png").read_bytes().startswith(b"\x89PNG")
    with netcdf_file(tmp_path / "a" / "volumes" / "e0.nc", mmap=False) as file:
        misfit_s = file.variables["misfit_s"][:]
    assert misfit_s.shape == (13, 13, 13) and np.sum(misfit_s < 1e-6) == 1


def test_invert_takes_a_catalog_and_fixes_the_depth(tmp_path):
    catalog = to_obspy(picked_events(travel_s([[100, 200, 2200]])))
    config = write_project(tmp_path, more="[picks]\nfixed_depth_km = 2.2")
    (event,) = gpuloc.invert(config, catalog, method="geiger").events
    assert event.place.xyz == pytest.approx([100, 200, 2200], abs=1)
    with pytest.raises(InputError, match=r"fixed_depth.*outside the grid"):
        gpuloc.invert(write_project(tmp_path, more="[picks]\nfixed_depth_km = 9"), catalog)


def test_picks_of_another_network_are_refused(tmp_path):
    (tmp_path / "picks.csv").write_text("event,station,phase,time\n1,FAR,P,2020-01-01T00:00:00")
    with pytest.raises(InputError, match=r"none of its stations.*FAR"):
        gpuloc.invert(write_project(tmp_path), tmp_path / "picks.csv", out=tmp_path / "a")
    assert not (tmp_path / "a").exists()


def test_relocate_locates_bare_picks_first_and_holds_a_master(tmp_path):
    config, true_m = write_project(tmp_path, grid=False), sources(5, 200)
    write_picks(picked_events(travel_s(true_m)), tmp_path / "picks.csv")
    events = gpuloc.relocate(config, tmp_path / "picks.csv", master="e2").events
    assert np.abs(places_m(events) - true_m).max() < 1 and events[2].measures["moved_km"] == 0
    with pytest.raises(InputError, match="master, e9"):
        gpuloc.relocate(config, tmp_path / "picks.csv", master="e9")


def test_a_new_place_keeps_the_doubt_of_a_mechanism_and_a_far_one_is_named(tmp_path, caplog):
    config, true_m = write_project(tmp_path), sources(4, 200)
    events = picked_events(travel_s(true_m), true_m + np.outer([0, 0, 0, 1e8], [1, 0, 0]))
    events[0] = replace(events[0], mechanism=THRUST, flags=("ambiguous", "doubtful-mechanism"))
    given = as_run(tmp_path, events)
    for job in (gpuloc.invert, gpuloc.relocate):
        first, *_ = job(config, given).events
        assert first.mechanism and first.flags == ("doubtful-mechanism",)
    assert "is not used: event e3" in caplog.text


def test_relocate_measures_delays_from_the_records(tmp_path):
    random, true_m = np.random.default_rng(0), sources(10, 60)
    tensor = np.array([[0.2, 1, 0.4], [1, -0.5, 0.6], [0.4, 0.6, 0.3]])
    shots = [SyntheticSource(tuple(xyz), 4.0 * row, 100, tensor) for row, xyz in enumerate(true_m)]
    segments = synthesize(
        STATIONS, shots, Medium(coda=0), duration_s=40, rate_hz=200, frequency_hz=15
    )
    stream = as_stream(replace(segment, start_ns=START_NS) for segment in segments)
    times_s = travel_s(true_m) + random.normal(0, 0.015, (10, 16))
    given = as_run(tmp_path, picked_events(times_s, true_m + random.normal(0, 80, (10, 3)), 4))
    config = write_project(tmp_path, more="[signal]\nband_hz = [5, 30]", grid=False)
    rough, fine = (gpuloc.relocate(config, given, waveforms=w) for w in (None, stream))
    rough_m, fine_m = (
        np.median(relative_errors_m(places_m(r.events), true_m)) for r in (rough, fine)
    )
    assert rough_m > 30 and fine_m < 3
    assert fine.choices["residuals"]["correlation"]["median_after_s"] < 0.1 / 200


@pytest.mark.slow
def test_calaveras_agrees_with_hypodd(real_data):
    case = real_data / "calaveras"
    quick = {"relocate": RelocateConfig(iterations=4, bootstrap=0)}
    config = gpuloc.load_config(case / "gpuloc.toml").model_copy(update=quick)
    events = gpuloc.relocate(config, case / "Calaveras.pha", cc=case / "dt.cc").events
    frame = Projection.around([events[0].place])
    theirs = {event.id: event.place for event in read_catalog(case / "reference.csv")}
    offsets_m = np.array(
        [frame.complete(e.place).xyz - frame.complete(theirs[e.id]).xyz for e in events]
    )
    offsets_m -= offsets_m.mean(axis=0)
    assert np.median(np.hypot(*offsets_m[:, :2].T)) < 40 and np.median(abs(offsets_m[:, 2])) < 40


def test_corrections_reach_the_times_that_imaging_uses(tmp_path):
    random = np.random.default_rng(0)
    west = np.arange(60) < 30
    true_m = sources(60, 300) + np.where(west, -1500, 1500)[:, None] * [1, 0, 0]
    static_s, local_s = random.normal(0, 0.05, 16), random.normal(0, 0.02, 16)
    times_s = travel_s(true_m) + static_s + np.where(west, -1, 1)[:, None] * local_s
    given = as_run(tmp_path, picked_events(times_s, true_m))
    write_picks(picked_events(times_s), tmp_path / "picks.csv")

    def error_m(config):
        events = gpuloc.invert(config, tmp_path / "picks.csv", method="l2").events
        return np.median(np.linalg.norm(places_m(events) - true_m, axis=1))

    errors_m, config = [], write_project(tmp_path)
    for options in ([], ["--source-specific", "--radius-km", 0.5, "--overwrite"]):
        errors_m.append(error_m(config))
        run("corrections", config, "--picks", given, "--out", tmp_path / "terms.json", *options)
        config = write_project(tmp_path, model='corrections = "terms.json"')
    assert errors_m[0] > 1.5 * errors_m[1] and errors_m[1] > 5 * error_m(config)
    times = Project.open(config).times.select([5, 2])
    box = slice(1, 9, 2), slice(None), slice(4, 7)
    assert times.nodes(box) == pytest.approx(times.at(times.grid.points(box)), abs=1e-6)
    with pytest.raises(InputError, match="exists"):
        gpuloc.corrections(config, given, out=tmp_path / "terms.json")


def test_stored_corrections_open_and_others_are_named(tmp_path):
    stored = read_corrections(STORED)
    assert stored.station_phases == (("XX.S0", "P"), ("XX.S1", "S")) and stored.static_s[1] == -0.04
    assert stored.sources[0].depth_m == 3000 and np.isnan(stored.remainders_s[0, 1])
    document = json.loads(STORED.read_text())
    for change, words in (({"version": 2}, "version 2"), ({"static": [{}]}, "damaged")):
        (tmp_path / "bad.json").write_text(json.dumps(document | change))
        with pytest.raises(InputError, match=words):
            read_corrections(tmp_path / "bad.json")


def test_network_predicts_the_scatter_of_locations(tmp_path):
    config = write_project(tmp_path, more="[picks]\nmodel_error_s = 1e-6")
    run("network", config, "--out", tmp_path / "a", "--depth-km", 2, "--pick-error-s", 0.01)
    assert (tmp_path / "a" / "network.png").read_bytes().startswith(b"\x89PNG")
    with (tmp_path / "a" / "network.csv").open() as file:
        (middle,) = [row for row in csv.DictReader(file) if row["x_m"] == row["y_m"] == "0"]
    assert (float(middle["gap_deg"]), float(middle["nearest_km"])) == pytest.approx((45, 1.5))

    errors_s = np.tile([0.01, 0.02], 8)
    times_s = travel_s([[0, 0, 2000]]) + np.random.default_rng(0).normal(0, errors_s, (300, 16))
    events = [
        replace(
            e, picks=tuple(replace(p, uncertainty_s=errors_s[i]) for i, p in enumerate(e.picks))
        )
        for e in picked_events(times_s)
    ]
    write_picks(events, tmp_path / "picks.csv")
    found_m = places_m(gpuloc.invert(config, tmp_path / "picks.csv", method="l2").events)
    expected_km = [float(middle[name]) for name in ("erh_km", "erh_km", "erz_km")]
    assert found_m.std(axis=0) / 1000 == pytest.approx(expected_km, rel=0.12)


def test_the_best_site_fills_the_empty_side(tmp_path):
    config = write_project(tmp_path)
    rows = (tmp_path / "stations.csv").read_text().splitlines()
    (tmp_path / "stations.csv").write_text("\n".join(rows[:1] + rows[2:5]))
    result = gpuloc.network(config)
    assert result.best_site.x_m < -1000
    assert result.mean_error_with_site_m < 0.9 * result.mean_error_m
