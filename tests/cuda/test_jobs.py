"""Whole jobs on the cuda back end, and in the scatter form."""

import json
import math
import subprocess
import sys
from dataclasses import replace

import pytest
from click.testing import CliRunner

import gpuloc
from gpuloc.backends import BackendStatus, open_backend
from gpuloc.backends.cpu.adapters import CpuStack
from gpuloc.backends.cuda import CudaBackend
from gpuloc.cli.group import gpuloc as cli
from gpuloc.formats.events.catalog import write_csv
from gpuloc.jobs import doctor
from gpuloc.pipeline.demos import DEMOS
from tests.cuda.device import host_gpus
from tests.realtime import scene
from tests.streams import as_stream

SOURCES = [replace(scene.SOURCES[0], xyz_m=(5500.0, -5500.0, 3000.0))]


def project(folder, extra=""):
    folder.mkdir(exist_ok=True)
    as_stream(scene.segments(SOURCES, 35)).write(folder / "records.mseed")
    config = scene.write_project(folder, extra)
    config.write_text(config.read_text().replace("spacing_km = 1", "spacing_km = 2"))
    return config


def replay(config, backend):
    messages = []
    result = gpuloc.live(config, replay=True, speed=0, backend=backend, on_message=messages.append)
    return result.events, messages


@pytest.mark.slow
@pytest.mark.parametrize("way", ["--races", "--quick"])
def test_the_command_line_gives_the_catalogue_of_the_cpu_and_its_costs(tmp_path, machine, way):
    config, report = project(tmp_path), tmp_path / "costs.json"
    scan = ["scan", str(config), "--no-figures", "--threads", "1"]
    assert not CliRunner().invoke(cli, [*scan, "--backend=cpu", f"--out={tmp_path}/cpu"]).exit_code
    host = [sys.executable, "-m", "tests.cuda.host", way, "--report", report, "--"]
    subprocess.run([*host, *scan, f"--out={tmp_path}/cuda"], check=True)
    on_cpu, on_gpu = ((tmp_path / name / "events.csv").read_text() for name in ("cpu", "cuda"))
    assert on_gpu == on_cpu
    assert on_gpu.count("\n") == 1 + len(SOURCES)
    costs = json.loads(report.read_text())
    assert 0 < sum(costs["kernel_cpu_s"].values()) < costs["cpu_s"] - costs["host_cpu_s"]
    assert 0 < costs["start_up_cpu_s"] < costs["host_cpu_s"]
    assert min(costs["launches"]["gather_maximum"], costs["uploads"], costs["downloads"]) > 2


def test_scan_and_locate_give_the_same_events_in_either_form(tmp_path, monkeypatch):
    gather, scatter = (
        project(tmp_path / "a"),
        project(tmp_path / "b", '[imaging]\nform = "scatter"'),
    )
    found = gpuloc.scan(gather, backend="cpu").events
    scene.assert_found(found, SOURCES)
    write_csv(found, events := tmp_path / "events.csv")
    located = gpuloc.locate(gather, events, backend="cpu").events

    monkeypatch.delattr(CpuStack, "maximum")
    scene.assert_same(gpuloc.scan(scatter, backend="cpu").events, found)
    scene.assert_same(gpuloc.locate(scatter, events, backend="cpu").events, located)


@pytest.mark.slow
def test_live_on_a_gpu_scatters_and_updates_alerts_from_unfinished_frames(tmp_path):
    config = project(tmp_path, "alert_stations = 4")
    expected, fitted = replay(config, "cpu")
    with host_gpus(1, seek_races=False) as machine:
        open_backend("cuda")
        machine.log.clear()
        events, messages = replay(config, "cuda")
    scene.assert_same(events, expected)
    assert [m["type"] for m in messages] == [m["type"] for m in fitted]
    updates = [m for m in messages if m["type"] == "update"]
    launches = machine.costs()["launches"]
    assert launches["scatter_samples"] > 8 * len(updates) > 0
    assert launches["reduce_frames"] - launches["scatter_samples"] == len(updates)
    for update in updates:
        assert update["x_m"] % 2000 == update["y_m"] % 2000 == 0  # on a node
        assert math.dist((update["x_m"], update["y_m"]), SOURCES[0].xyz_m[:2]) < 2000


@pytest.mark.slow
def test_live_gathers_if_the_ring_does_not_fit_unless_it_was_asked_for(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(CudaBackend, "memory_bytes", 100_000)
    with host_gpus(1, seek_races=False), caplog.at_level("INFO", "gpuloc"):
        scene.assert_found(replay(project(tmp_path), "cuda")[0], SOURCES)
        assert "Frames are gathered: a ring of" in caplog.text
        with pytest.raises(gpuloc.InputError, match='Set frames = "gather"'):
            replay(project(tmp_path, 'frames = "scatter"'), "cuda")


@pytest.mark.slow
def test_doctor_times_each_back_end_that_works(monkeypatch):
    whole = DEMOS["swarm"]()
    settings = whole.settings.replace("spacing_km = 0.5", "spacing_km = 2")
    small = replace(whole, sources=whole.sources[:1], duration_s=30, settings=settings)
    monkeypatch.setitem(DEMOS, "swarm", lambda: small)
    statuses = [BackendStatus(name, name != "cuda", "") for name in ("cuda", "cpu", "numpy")]
    monkeypatch.setattr(doctor, "backend_statuses", lambda threads: statuses)
    result = CliRunner().invoke(cli, ["doctor", "--bench", "--threads", "1"])
    lines = result.stdout.partition("A whole scan of 30 s")[2].splitlines()[1:]
    assert [(line.split()[0], line.split(", ")[-1]) for line in lines] == [
        ("cpu", "events found: 1"),
        ("numpy", "events found: 1"),
    ]
