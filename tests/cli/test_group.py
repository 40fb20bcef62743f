import errno
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from click.testing import CliRunner

import gpuloc
from gpuloc.backends.choice import forget_backends
from gpuloc.cli.group import gpuloc as command
from gpuloc.jobs import doctor


def python(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_help_lists_every_job_and_imports_nothing_heavy():
    listing = python(
        "import sys; from gpuloc.cli.group import gpuloc\n"
        "gpuloc(['--help'], standalone_mode=False)\n"
        "assert not {'numpy', 'pydantic', 'rich'} & set(sys.modules)"
    )
    for name in set(gpuloc.__all__) - set(gpuloc._HOMES):
        assert f"\n  {name} " in listing or name.endswith("Error")


def test_every_public_name_is_callable():
    assert [name for name in gpuloc.__all__ if not callable(getattr(gpuloc, name))] == []


def test_report_is_both_a_package_and_a_job(tmp_path):
    import gpuloc.plotting.view

    assert gpuloc.plotting.view.__name__ == "gpuloc.plotting.view"
    with pytest.raises(gpuloc.InputError, match="not a finished run"):
        gpuloc.report(tmp_path)


def test_version_and_misspelt_command():
    assert CliRunner().invoke(command, ["--version"]).output == f"gpuloc {gpuloc.__version__}\n"
    result = CliRunner().invoke(command, ["docter"])
    assert result.exit_code == 2
    assert "Did you mean 'doctor'?" in result.output


@pytest.mark.parametrize(
    ("error", "code", "message"),
    [
        (gpuloc.InputError("no rows.", file="a.csv"), 2, "Error: a.csv: no rows.\n"),
        (gpuloc.GpulocError("it broke."), 1, "Error: it broke.\n"),
        (OSError(errno.ENOSPC, "", "a.csv"), 1, "a.csv: No space left on device. Make room"),
        (MemoryError(), 1, "out of memory"),
        (KeyboardInterrupt(), 1, "interrupted"),
        (ZeroDivisionError("oops"), 1, "ZeroDivisionError: oops\nThis is a fault in gpuloc"),
    ],
)
def test_a_failure_is_one_message_and_an_exit_code(monkeypatch, error, code, message):
    def fail(threads, **options):
        raise error

    monkeypatch.setattr(doctor, "doctor", fail)
    monkeypatch.delenv("GPULOC_TRACEBACK", raising=False)
    result = CliRunner().invoke(command, ["doctor"])
    assert (result.exit_code, type(result.exception)) == (code, SystemExit)
    assert message in result.output


def test_doctor_finds_the_compiled_kernels():
    result = CliRunner().invoke(command, ["doctor"])
    assert result.exit_code == 0, result.output
    assert "cpu      ok" in result.output
    assert "numpy    ok" in result.output
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"].keys() - {"test"}
    assert {line.split()[0] for line in result.output.splitlines() if line} >= extras


def test_doctor_fails_without_them(monkeypatch, request):
    request.addfinalizer(forget_backends)
    monkeypatch.setitem(sys.modules, "gpuloc.backends.cpu", None)
    result = CliRunner().invoke(command, ["doctor"])
    assert result.exit_code == 1
    assert "cpu      no" in result.output
