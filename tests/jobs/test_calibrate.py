"""`calibrate` on picks whose times are in closed form."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

import gpuloc
from gpuloc.cli.group import gpuloc as command
from gpuloc.config.write import config_text
from gpuloc.core.event import Event, Pick
from gpuloc.core.time import to_ns
from gpuloc.picks.systematic import systematic_share
from gpuloc.pipeline.calibration import Calibrator
from tests.small_project import write_project
from tests.traveltime.exact import Gradient, layered_times, volume_config

TOPS_M, SPEEDS = [0, 3000, 8000], {"P": [4800, 5700, 6300], "S": [2700, 3300, 3650]}
RNG = np.random.default_rng(0)
STATIONS_M = RNG.uniform([-18e3, -18e3, 0], [18e3, 18e3, 0], (12, 3))
SOURCES_M = RNG.uniform([-10e3, -10e3, 1e3], [10e3, 10e3, 12e3], (30, 3))
DELAYS_S = RNG.normal(0, 0.06, 12)
CONFIG = """\
stations = "stations.csv"
[model]
{model}
[grid]
x_km = [-14, 14]
y_km = [-14, 14]
depth_km = [0, 16]
spacing_km = 1
"""
LAYERS = 'file = "start.csv"\ninterpolation = "layers"\nvp_vs = 1.73\ncubes = "old.h5"'
UNIFORM = "vp_km_s = 6\nvs_km_s = 3.5"
DISTANCES_M = np.linalg.norm(SOURCES_M[:, None] - STATIONS_M, axis=2)
STRAIGHT_S = {"P": DISTANCES_M / 6000, "S": DISTANCES_M / 3500}


def write(folder, model, travel_s, events=30, wrong=0.0):
    """Write a project and its picks, with errors of 10 ms and a share that are far out."""
    rng = np.random.default_rng(1)
    rows = "".join(f"S{n},{x},{y},0\n" for n, (x, y, _) in enumerate(STATIONS_M))
    (folder / "stations.csv").write_text(f"station,x_m,y_m,depth_m\n{rows}")
    (folder / "start.csv").write_text("depth_km,vp_km_s\n0,5.2\n3.6,5.3\n7.4,5.8\n40,8\n")
    (folder / "gpuloc.toml").write_text(CONFIG.format(model=model))
    picked = []
    for row in range(events):
        picks = []
        for phase, times_s in travel_s.items():
            errors_s = rng.normal(0, np.where(rng.random(12) < wrong, 1, 0.01))
            for n, time_s in enumerate(100 * row + times_s[row] + errors_s):
                picks.append(Pick(station=f"S{n}", phase=phase, time_ns=to_ns(time_s)))
        picked.append(Event(id=f"e{row}", time_ns=to_ns(100 * row), picks=tuple(picks)))
    gpuloc.write_picks(picked, folder / "picks.csv")
    return folder, folder / "picks.csv"


def errors_m(result):
    places_m = np.array([event.place.xyz for event in result.events])
    return np.linalg.norm(places_m - SOURCES_M[: len(places_m)], axis=1)


@pytest.fixture(autouse=True)
def one_fold(monkeypatch):
    monkeypatch.setattr("gpuloc.pipeline.calibration._ENOUGH_HELD_OUT", 60)


@pytest.fixture(scope="module")
def layered(tmp_path_factory):
    """Wrong velocities and interfaces, station delays, and wrong picks: one by a day."""
    travel_s = {
        phase: layered_times(TOPS_M, SPEEDS[phase], SOURCES_M, STATIONS_M) + factor * DELAYS_S
        for phase, factor in (("P", 1), ("S", 1.75))
    }
    travel_s["P"][3, 4] -= 86_400
    folder, picks = write(tmp_path_factory.mktemp("layered"), LAYERS, travel_s, wrong=0.1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gpuloc.pipeline.calibration._ENOUGH_HELD_OUT", 60)
        return gpuloc.calibrate(folder, picks, out=folder / "fit", threads=1)


def test_velocities_terms_and_hypocentres_are_recovered(layered):
    model = layered.choices["model"]
    tops_m = 1000 * np.array(model["depth_km"])
    assert np.abs(tops_m[:, None] - TOPS_M).min(axis=0).max() < 300
    layer = np.searchsorted(TOPS_M, tops_m + np.diff(tops_m, append=1e5) / 2) - 1
    for phase in "PS":
        resolved = np.array([phase in text for text in model["resolved"]])
        ratios = 1000 * np.array(model[f"v{phase.lower()}_km_s"]) / np.take(SPEEDS[phase], layer)
        assert set(layer[resolved]) == {0, 1, 2}
        assert np.abs(ratios[resolved] - 1).max() < 0.02
    terms_s = [layered.choices["station_terms_s"][f"S{n} P"] for n in range(12)]
    assert np.std(terms_s - DELAYS_S) < 0.01
    assert np.median(errors_m(layered)) < 150
    assert layered.choices["held_out"]["fall"] > 0.7
    assert [warning[:23] for warning in layered.warnings] == ["event e3: left out S4 P"]


def test_layers_under_all_rays_are_not_resolved(layered):
    model = layered.choices["model"]
    assert (model["depth_km"][-1], model["resolved"][-1]) == (40, "no")
    assert re.search(r"from (9|1[0-4])[.\d]* km down", layered.choices["unresolved"]["P"])


def test_the_new_configuration_runs_after_the_project_has_moved(layered, tmp_path):
    moved = shutil.copytree(layered.folder.parent, tmp_path / "moved")
    assert "old.h5" not in (moved / "fit" / "gpuloc.toml").read_text()
    assert gpuloc.load_config(moved / "fit").stations.resolve() == moved / "stations.csv"
    again = gpuloc.invert(moved / "fit", moved / "picks.csv", threads=1)
    np.testing.assert_allclose(errors_m(again), errors_m(layered), atol=1)


def test_the_report_shows_the_figure(layered):
    assert 'src="data:image/png;base64,iVBOR' in gpuloc.report(layered.folder).read_text()


def test_residuals_are_systematic_only_in_the_wrong_model(layered):
    folder = layered.folder.parent
    assert systematic_share(gpuloc.invert(folder, folder / "picks.csv", threads=1).events) > 0.3
    assert systematic_share(layered.events) < 0.1


@pytest.mark.slow
def test_a_gradient_stays_a_gradient(tmp_path):
    p_s = Gradient(4500, [0, 0, 0.15]).times(SOURCES_M, STATIONS_M)
    model = 'file = "start.csv"\ninterpolation = "linear"\nvp_vs = 1.7'
    result = gpuloc.calibrate(*write(tmp_path, model, {"P": p_s, "S": 1.8 * p_s}, 20), threads=1)
    depths_km, vp, vs, *_, resolved = map(np.array, result.choices["model"].values())
    both = resolved == "PS"
    assert both.sum() >= 3
    np.testing.assert_allclose(vp[both], 4.5 + 0.15 * depths_km[both], rtol=0.02)
    np.testing.assert_allclose((vp / vs)[both], 1.8, rtol=0.01)
    assert np.median(errors_m(result)) < 150


def test_a_right_model_gains_nothing_and_the_command_says_so(tmp_path):
    """The delays of the station list are part of that model, and are not fitted again."""
    folder, picks = write(tmp_path, UNIFORM, {"P": STRAIGHT_S["P"] + DELAYS_S}, 12)
    rows = (f"S{n},{x},{y},0,{DELAYS_S[n]}\n" for n, (x, y, _) in enumerate(STATIONS_M))
    (folder / "stations.csv").write_text("station,x_m,y_m,depth_m,p_delay_s\n" + "".join(rows))
    words = ["calibrate", folder, "--picks", picks, "--out", folder / "fit", "--threads", 1]
    done = CliRunner().invoke(command, list(map(str, words)))
    assert done.exit_code == 0, done.output
    assert "does not clearly predict held-out picks better" in done.output
    assert "Vs is not resolved at any depth." in done.output
    terms_s = re.findall(r'"delay_s": ([^}]+)', (folder / "fit" / "corrections.json").read_text())
    assert len(terms_s) == 12
    assert np.abs(np.array(terms_s, float)).max() < 0.02


@pytest.mark.slow
def test_p_arrivals_taken_for_s_are_not_fitted(tmp_path):
    travel_s = STRAIGHT_S | {"S": np.r_[STRAIGHT_S["P"][:1], STRAIGHT_S["S"][1:]]}
    folder, picks = write(tmp_path, UNIFORM, travel_s, 6)
    false, *real = gpuloc.read_picks(picks)
    gpuloc.write_picks([replace(false, picks=false.picks[12:]), *real], picks)
    result = gpuloc.calibrate(folder, picks, threads=1)
    assert "not fitted to event e0." in result.warnings[0]
    assert (result.choices["fitted"]["events"], len(result.events)) == (5, 6)


def test_held_out_picks_do_not_reach_the_fit(tmp_path, monkeypatch):
    seen = []

    def stop(calibrator, fold):
        seen.append(calibrator)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Calibrator, "compute", stop)
        gpuloc.calibrate(*write(tmp_path, UNIFORM, STRAIGHT_S, 6), threads=1)
    honest = seen[0]
    late = replace(honest.picks, time_s=honest.picks.time_s + 0.02 * (honest.fold == 0))
    usual, shifted = honest.compute(0).arrays, replace(honest, picks=late).compute(0).arrays
    for name in ("before_s", "after_s"):
        np.testing.assert_allclose(shifted[name] - usual[name], 0.02, atol=1e-9)


@pytest.mark.parametrize(("events", "each", "spare"), [(4, 24, 80), (20, 5, 20), (20, 4, 0)])
def test_too_few_picks_are_refused(tmp_path, events, each, spare):
    folder, picks = write(tmp_path, UNIFORM, STRAIGHT_S, events)
    gpuloc.write_picks([replace(e, picks=e.picks[:each]) for e in gpuloc.read_picks(picks)], picks)
    with pytest.raises(gpuloc.InputError, match=f"too few picks.* {spare} to spare"):
        gpuloc.calibrate(folder, picks, out=tmp_path / "fit")
    assert not (tmp_path / "fit").exists()


def test_a_3d_model_is_refused(tmp_path):
    volume_config(tmp_path, [np.array([-2e4, 2e4])] * 3, lambda xyz: 6000 + xyz[..., 0] / 100)
    with pytest.raises(gpuloc.InputError, match="3-D"):
        gpuloc.calibrate(*write(tmp_path, 'file = "model.h5"\nvp_vs = 1.7', STRAIGHT_S, 6))


def test_the_projects_own_configuration_is_never_replaced(tmp_path):
    project = write(tmp_path, UNIFORM, STRAIGHT_S, 6)
    with pytest.raises(gpuloc.InputError, match="did not write this"):
        gpuloc.calibrate(*project, out=tmp_path, overwrite=True)
    assert UNIFORM in (tmp_path / "gpuloc.toml").read_text()


def test_a_written_configuration_reads_back_the_same(tmp_path):
    folder = write_project(tmp_path)
    with (folder / "gpuloc.toml").open("a") as file:
        file.write('exclude = ["S\\"1", "Ö*"]\nchannels = {P = "*Z", S = ["*N", "*E"]}\n')
    config = gpuloc.load_config(folder)
    (folder / "again.toml").write_text(config_text(config, folder), encoding="utf-8")
    assert gpuloc.load_config(folder / "again.toml") == config


@pytest.mark.slow
def test_an_interrupted_run_resumes_and_its_files_can_be_replaced(tmp_path, monkeypatch):
    folder, picks = write(tmp_path, UNIFORM, STRAIGHT_S, 6)
    with (folder / "gpuloc.toml").open("a") as file:
        file.write("[picks]\nfixed_depth_km = 5\n")
    compute, folds = Calibrator.compute, []

    def interrupted_once(calibrator, fold):
        folds.append(fold)
        if folds == [-1, 0]:
            raise KeyboardInterrupt
        return compute(calibrator, fold)

    monkeypatch.setattr(Calibrator, "compute", interrupted_once)
    monkeypatch.setattr("gpuloc.pipeline.calibration._ENOUGH_HELD_OUT", 1)
    with pytest.raises(KeyboardInterrupt):
        gpuloc.calibrate(folder, picks, out=folder / "fit", threads=1)
    resumed = gpuloc.calibrate(folder, picks, out=folder / "fit", threads=1)
    assert folds == [-1, 0, 0]
    assert {event.place.depth_m for event in resumed.events} == {5000}
    again = gpuloc.calibrate(folder, picks, out=folder / "fit", overwrite=True, threads=1)
    assert again.choices == resumed.choices


@pytest.mark.slow
def test_scan_suggests_calibration_until_it_is_done(tmp_path, monkeypatch):
    monkeypatch.setattr("gpuloc.picks.systematic._LEAST_EVENTS", 6)
    folder = write_project(tmp_path)
    heading, *rows = (folder / "stations.csv").read_text().splitlines()
    misplaced = (f"{row[:-1]}{100 * (-1) ** n}" for n, row in enumerate(rows))
    (folder / "stations.csv").write_text("\n".join([heading, *misplaced]))
    first = gpuloc.scan(folder, out=folder / "first", figures=False, threads=1)
    gpuloc.calibrate(folder, first.folder, out=folder / "fit", threads=1)
    second = gpuloc.scan(folder / "fit", threads=1)
    assert ["calibrate" in " ".join(run.warnings) for run in (first, second)] == [True, False]
    assert len(second.events) == 6
