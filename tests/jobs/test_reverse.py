import json
import os
import subprocess
import sys

import numpy as np
import obspy
import pytest
from click.testing import CliRunner
from scipy.io import netcdf_file

import gpuloc
from gpuloc.cli.group import gpuloc as command
from gpuloc.core.errors import InputError
from gpuloc.formats.events.catalog import read_catalog
from gpuloc.waves.onsets import ricker
from tests.waves.scenes import LINE, RATE_HZ, records

SOURCE_M, ORIGIN_S = np.array([430.0, 0, 480]), 0.4
CONFIG = """stations = "stations.csv"
waveforms = "records.mseed"
[grid]
x_m = [200, 700]
y_m = [0, 0]
depth_m = [250, 700]
spacing_m = 10
[signal]
band_hz = [5, 45]
[model]
vp_m_s = 2000
vs_m_s = 1100
"""


def write_project(folder, sensors_m, channels):
    rows = "".join(f"S{n},{x},{y},{z}\n" for n, (x, y, z) in enumerate(sensors_m))
    (folder / "stations.csv").write_text("station,x_m,y_m,depth_m\n" + rows)
    traces = [
        obspy.Trace(data, {"station": f"S{n}", "channel": code, "sampling_rate": RATE_HZ})
        for code, rows in channels.items()
        for n, data in enumerate(rows)
    ]
    obspy.Stream(traces).write(folder / "records.mseed")
    (folder / "catalog.csv").write_text("event_id,time\nquake,1970-01-01T00:00:00.3Z\n")
    (folder / "gpuloc.toml").write_text(CONFIG)
    return folder / "gpuloc.toml", folder / "catalog.csv"


@pytest.fixture
def project(tmp_path):
    """A line with an offset, gains, a dead sensor and one far off the plane."""
    sensors_m = np.vstack([LINE.sensors_m, [400, 900, 0]])
    traces = (
        50 + records(sensors_m, [(SOURCE_M, ORIGIN_S)], 1.2) * np.geomspace(1, 1e3, 25)[:, None]
    )
    traces[7] = 0
    return write_project(tmp_path, sensors_m, {"HHZ": traces})


def test_the_command_writes_the_catalogue_image_and_figure(project, tmp_path):
    config, catalog = project
    catalog.write_text(catalog.read_text() + "silence,1980-01-01T00:00:00Z\n")
    out = tmp_path / "out"
    arguments = ["reverse", config, "--catalog", catalog, "--out", out, "--threads", 1]
    result = CliRunner().invoke(command, list(map(str, arguments)))
    assert result.exit_code == 0, result.output
    found, failed = read_catalog(out)
    assert np.linalg.norm(found.place.xyz - SOURCE_M) < 25
    assert found.time_ns / 1e9 == pytest.approx(ORIGIN_S, abs=0.012)
    assert failed.place is None and "0 stations" in failed.reason
    record = json.loads((out / "run.json").read_text())
    assert (record["choices"]["signal"], record["choices"]["dimensions"]) == ("waveform", 2)
    assert "from the plane" in record["dropped"]["S24"]
    assert any("S7 is dead" in warning for warning in record["warnings"])
    assert (out / "figures" / "quake.png").read_bytes().startswith(b"\x89PNG")
    with netcdf_file(out / "volumes" / "quake.nc", mmap=False) as file:
        assert file.variables["focus"][:].max() == pytest.approx(found.measures["focus"], rel=0.05)


def test_clusters_on_dask_give_the_same_source_and_bytes(project):
    (here,) = gpuloc.reverse(*project, method="beams").events
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(  # In this process: another would spend seconds on imports.
        n_workers=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        address = cluster.scheduler_address
        (there,) = gpuloc.reverse(*project, method="beams", scheduler=address).events
    assert np.linalg.norm(here.place.xyz - SOURCE_M) < 25
    assert there.place.xyz == pytest.approx(here.place.xyz, abs=2)
    assert there.measures["image_bytes"] == here.measures["image_bytes"] > 0


def test_what_is_not_used_is_named_and_does_not_widen_the_grid(tmp_path):
    traces = records(LINE.sensors_m, [(SOURCE_M, ORIGIN_S)], 1.2)
    sensors_m = np.vstack([LINE.sensors_m, [50_000, 0, 0]])
    config, catalog = write_project(tmp_path, sensors_m, {"HHZ": traces[:23], "HHN": traces})
    (tmp_path / "terms.csv").touch()
    text = CONFIG.replace("x_m = [200, 700]\n", "").replace("[model]", 'channels.P = "*Z"\n[model]')
    config.write_text(text + 'corrections = "terms.csv"')
    result = gpuloc.reverse(config, catalog, method="beams", out=tmp_path / "out", threads=1)
    record = json.loads((tmp_path / "out" / "run.json").read_text())
    assert np.linalg.norm(result.events[0].place.xyz - SOURCE_M) < 25
    assert record["grid"]["shape"][0] < 200
    assert {"S23", "S24"} <= set(record["dropped"])
    assert any("corrections" in warning for warning in result.warnings)


@pytest.mark.parametrize("method", ["wavefield", "beams"])
def test_a_sparse_array_sends_back_p_and_s_envelopes_of_any_polarity(method, tmp_path):
    sensors_m, rng = np.outer(np.arange(-1, 7), [180.0, 0, 0]), np.random.default_rng(0)
    range_m = np.linalg.norm(sensors_m - SOURCE_M, axis=1, keepdims=True)
    since_s = np.arange(2400) / RATE_HZ - 3
    channels = {
        code: rng.choice([-1, 1], (8, 1)) * ricker(25 * (since_s - 0.03 - range_m / speed_m_s))
        + rng.normal(0, 0.05, (8, 2400))
        for code, speed_m_s in (("HHZ", 2000), ("HHN", 1100))
    }
    config, catalog = write_project(tmp_path, sensors_m, channels)
    catalog.write_text("time\n1970-01-01T00:00:02.5Z\n")
    result = gpuloc.reverse(config, catalog, method=method, threads=1)
    assert (result.choices["signal"], result.choices["phases"]) == ("envelope", ["P", "S"])
    assert np.linalg.norm(result.events[0].place.xyz - SOURCE_M) < 60
    assert result.events[0].time_ns / 1e9 == pytest.approx(3, abs=0.05)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CONFIG.replace("spacing_m = 10", "spacing_m = 100"), {}, r"\[grid\] spacing_m to 44\.4 "),
        (CONFIG + "[reverse]\nstep_s = 0.01", {}, "unstable"),
        (CONFIG + "[reverse]\nstep_s = 1e-12", {}, r"GB of memory.*Lengthen \[reverse\] step_s"),
        (CONFIG, {"window_s": 1e9}, "GB of memory.*shorter --window-s"),
        (CONFIG.replace("[0, 0]", "[5000, 5000]"), {}, "needs 3 stations"),
        (CONFIG, {"memory": "1MB"}, "GB of memory"),
        (CONFIG, {"window_s": 0}, "positive"),
        (CONFIG, {"method": "rays"}, "not a method"),
    ],
    ids=["grid", "step", "tiny step", "long window", "plane", "memory", "window", "method"],
)
def test_a_refusal_comes_before_any_output(project, tmp_path, text, options, message):
    project[0].write_text(text)
    with pytest.raises(InputError, match=message):
        gpuloc.reverse(*project, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_missing_compiler_is_named(project, tmp_path):
    arguments = ["reverse", project[0], "--catalog", project[1], "--out", tmp_path / "out"]
    done = subprocess.run(
        [sys.executable, "-m", "gpuloc", *arguments],
        env=os.environ | {"PATH": "", "CC": "absent-cc"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2 and "need a C compiler" in done.stderr, done.stderr


def test_the_wavefield_solver_fills_the_usual_store(project):
    project[0].write_text(CONFIG + 'solver = "wavefield"\nfrequency_hz = 8\n')
    built = gpuloc.tables(project[0], threads=1)
    ranges_m = np.array(
        [np.linalg.norm(r.station.place.xyz - SOURCE_M) for r in built.times.station_phases]
    )
    exact_s = ranges_m / np.tile([2000, 1100], 25)
    assert built.file.is_file()
    assert 1e-5 < np.abs(built.times.at(SOURCE_M[None])[0] - exact_s).max() < 0.1 / 8


def test_real_events_outside_their_array_are_found_by_beams(real_data):
    case = real_data / "toc2me"
    result = gpuloc.reverse(case / "gpuloc.toml", case / "catalog.csv", method="beams")
    for event, known in zip(result.events, read_catalog(case / "reference.csv"), strict=True):
        offset_m = event.place.xyz - result.projection.complete(known.place).xyz
        assert np.hypot(*offset_m[:2]) < 200
