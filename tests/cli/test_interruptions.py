"""Whole commands that are killed, run out of disk or are given bad input."""

import shutil
import signal
import subprocess
import sys

import pytest
from click.testing import CliRunner

from gpuloc.cli.group import gpuloc
from tests.small_project import TIMES_S, contents, write_project

AFTER_TWO_PARTS = """
import os, resource
from gpuloc.cli import main
from gpuloc.runtime.part import StoredParts

def add(*arguments, write=StoredParts.add, done=[]):
    done.append(write(*arguments))
    if len(done) == 2:
        {}

StoredParts.add = add
main()
"""


def command(job, project, out, *options):
    catalog = ["--catalog", project / "catalog.csv"] if job == "locate" else []
    words = job, project / "gpuloc.toml", *catalog, "--out", out, "--no-figures", *options
    return [str(word) for word in words]


def invoke(*arguments):
    return CliRunner().invoke(gpuloc, command(*arguments))


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """The project, with the results of each job in a folder of that name."""
    folder = write_project(tmp_path_factory.mktemp("project"))
    for job in ("scan", "locate"):
        result = invoke(job, folder, folder / job)
        assert f"{len(TIMES_S)} events located" in result.stdout, result.output
    return folder


@pytest.mark.parametrize(
    ("job", "mishap", "code", "message"),
    [
        ("scan", "os.kill(os.getpid(), 9)", -signal.SIGKILL, ""),
        ("locate", "resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))", 1, "Make room"),
    ],
    ids=["kill -9", "full disk"],
)
def test_the_same_command_finishes_the_same_results(project, tmp_path, job, mishap, code, message):
    script = AFTER_TWO_PARTS.format(mishap)
    done = subprocess.run(
        [sys.executable, "-c", script, *command(job, project, tmp_path)],
        capture_output=True,
        text=True,
    )
    assert done.returncode == code, done.stderr
    assert message in done.stderr
    assert "Traceback" not in done.stderr
    assert not (tmp_path / "events.csv").exists()

    changed = invoke(job, project, tmp_path, "--mechanism")
    assert changed.exit_code == 2
    assert "unfinished run, and since then this has changed: an option" in changed.stderr

    resumed = invoke(job, project, tmp_path, "--threads", 1)
    assert "resuming with 2 of" in resumed.stderr
    assert contents(tmp_path, ["run.json"]) == contents(project / job, ["run.json"])

    again = invoke(job, project, tmp_path)
    assert again.exit_code == 2
    assert "already finished" in again.stderr


@pytest.mark.parametrize(
    ("file", "old", "new", "options", "cause"),
    [
        ("stations.csv", b"\nS", b"\nT", [], "no station in common"),
        ("gpuloc.toml", b"", b"", ["--start=2001-01-02", "--end=2001-01-01"], "range is empty"),
        ("gpuloc.toml", b"", b"", ["--start=2001-01-01"], "no records in the time range"),
        ("gpuloc.toml", b"", b"", ["--start=noon"], "noon"),
        ("gpuloc.toml", b"", b"", ["--memory=lots"], "not an amount of memory"),
        ("records.mseed", b"D S", b"\xff\xff\xff", [], "records.mseed"),
        ("gpuloc.toml", b"= 3.5", b"= 0", [], "line 6: vs_km_s = 0 must be above 0"),
        ("gpuloc.toml", b"= 0.2", b"= 0.00001", [], "nodes"),
        ("gpuloc.toml", b"band_hz", b"bandhz", [], "Did you mean band_hz?"),
    ],
)
def test_bad_input_exits_2_and_touches_nothing(project, tmp_path, file, old, new, options, cause):
    copy = shutil.copytree(project, tmp_path / "copy")
    (copy / file).write_bytes((copy / file).read_bytes().replace(old, new))
    before = sorted(copy.rglob("*")), contents(copy)
    for out in ("scan", "new"):
        result = invoke("scan", copy, copy / out, "--overwrite", *options)
        assert result.exit_code == 2, result.output
        assert cause in result.stderr.partition("Error: ")[2]
        assert (sorted(copy.rglob("*")), contents(copy)) == before
