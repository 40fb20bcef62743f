"""The commands that a new user starts with, and the real records."""

import tomllib

import numpy as np
import pytest
from click.testing import CliRunner

import gpuloc
from bench.harness import score
from gpuloc.cli.group import gpuloc as cli
from gpuloc.formats.events.catalog import read_catalog


def invoke(*arguments):
    result = CliRunner().invoke(cli, list(map(str, arguments)))
    assert result.exit_code == 0, result.output
    return result.output


@pytest.mark.parametrize(
    ("example", "within_m"),
    [
        ("swarm", 500),
        pytest.param("surface", 60, marks=pytest.mark.slow),
        pytest.param("wells", 10, marks=pytest.mark.slow),
        ("lab", 0.004),
    ],
)
def test_each_example_finds_what_it_hid(tmp_path, example, within_m):
    events = gpuloc.demo(tmp_path, example=example, figures=False).events
    truth = read_catalog(tmp_path / "truth.csv")
    assert len(events) == len(truth)
    errors_m = [
        np.linalg.norm(a.place.xyz - b.place.xyz) for a, b in zip(events, truth, strict=True)
    ]
    assert np.median(errors_m) < within_m
    assert (tmp_path / "results" / "report.html").is_file()


def test_demo_can_be_run_again(tmp_path):
    first, second = (gpuloc.demo(tmp_path, example="lab", figures=False) for _ in range(2))
    assert [event.id for event in second.events] == [event.id for event in first.events] != []


def test_demo_leaves_a_folder_in_use_alone(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "gpuloc.toml").write_text("mine")
    for folder in (tmp_path, "~"):
        with pytest.raises(gpuloc.InputError, match="already in use"):
            gpuloc.demo(folder)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.slow
def test_from_real_records_to_a_report_with_nothing_edited(tmp_path, monkeypatch, real_data):
    monkeypatch.chdir(tmp_path)
    case = real_data / "iceland-dike"
    files = [
        "--stations",
        case / "stations.csv",
        "--waveforms",
        case / "waveforms",
        "--model",
        case / "model.csv",
    ]
    assert "points on a gradient" in invoke("init", *files)
    assert set(tomllib.loads((tmp_path / "gpuloc.toml").read_text())) > {"model", "grid", "signal"}
    assert CliRunner().invoke(cli, ["init", *map(str, files)]).exit_code == 2
    assert "Z7.DYJN  100%  HHE HHN HHZ" in invoke("check", "gpuloc.toml")
    invoke("scan", "gpuloc.toml", "--out", "results", "--no-figures")
    invoke("report", "results")
    scores = score("iceland-dike", tmp_path / "results" / "events.csv", radius_km=2)
    assert scores["found"] >= 24 and scores["reported"] <= 100


@pytest.mark.slow
def test_weak_real_events_are_located(tmp_path, real_data):
    case = real_data / "alpine-fault"
    result = gpuloc.locate(case, case / "catalog.csv", out=tmp_path, figures=False)
    assert score("alpine-fault", tmp_path / "events.csv")["epicentre_p50_km"] <= 1.5
    assert any("FRAN" in warning and "better sensor" in warning for warning in result.warnings)
