"""Other programs to measure against, and gpuloc's last release, installed at first use.

The others are GPL. Each gets an environment of its own under .peers/, and a separate process.
"""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bench.harness import ROOT
from gpuloc.core.errors import GpulocError, InputError

RELEASE = "5c5a65cbdee38637ab8a5c18aecb5d7bee25d94e"
"""The commit of the last release."""


@dataclass(frozen=True)
class Peer:
    """A release on PyPI. If ``needs`` is given, it replaces the release's own dependencies."""

    name: str
    version: str
    needs: tuple[str, ...] | None = None
    least_python: tuple[int, int] = (3, 11)
    options: tuple[str, ...] = ()
    """For pip."""

    def python(self) -> Path:
        """Return the interpreter of the peer's environment, installing that if need be."""
        release = f"{self.name}=={self.version}"
        steps = [[release]] if self.needs is None else [[*self.needs], ["--no-deps", release]]
        commands = [["--no-compile", *self.options, *step] for step in steps if step]
        return _installed(f"{self.name}-{self.version}", self.least_python, commands)


QSEEK = Peer("qseek", "0.4.4", needs=("numpy>=2.3",), least_python=(3, 12))
BEAMPOWER = Peer("beampower", "1.0.4", needs=("numpy",))


def released_python() -> Path:
    """Return an interpreter that has the last release: the user's, or one made from git."""
    if given := os.environ.get("GPULOC_RELEASED_PYTHON"):
        return Path(given).absolute()
    source = f"git+{ROOT.as_uri()}@{RELEASE}"
    return _installed(f"gpuloc-{RELEASE[:7]}", (3, 11), [[source]])


def _installed(name: str, least_python: tuple[int, int], commands: list[list[str]]) -> Path:
    """Return the interpreter of an environment, made by some ``pip install`` if it is not there."""
    home = ROOT / ".peers" / name
    python, complete = home / "bin" / "python", home / "complete"
    if not (complete.exists() and python.exists()):
        print(f"Installing {name} in {home}", file=sys.stderr)
        _run(_interpreter(least_python), "-m", "venv", "--clear", home)
        for command in commands:
            _run(python, "-m", "pip", "install", *command)
        complete.touch()
    return python


def _interpreter(least: tuple[int, int]) -> str:
    check = f"import sys; sys.exit(sys.version_info < {least})"
    for candidate in _candidates(least):
        if subprocess.run([candidate, "-c", check], capture_output=True).returncode == 0:
            return candidate
    raise InputError(
        f"this benchmark needs Python {least[0]}.{least[1]} or later for another program.",
        remedy="Put one on PATH, or name it in GPULOC_PEER_PYTHON.",
    )


def _candidates(least: tuple[int, int]) -> Iterator[str]:
    """Yield the interpreters named by the user, running now, on PATH and known to pyenv."""
    names = [f"python3.{minor}" for minor in range(least[1], least[1] + 4)]
    given = [os.environ.get("GPULOC_PEER_PYTHON", ""), sys.executable, *names]
    yield from filter(None, map(shutil.which, given))
    versions = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv")) / "versions"
    for name in names:
        yield from map(str, sorted(versions.glob(f"*/bin/{name}")))


def _run(*command: object) -> None:
    words = [str(word) for word in command]
    done = subprocess.run(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if done.returncode:
        raise GpulocError(f"{' '.join(words)} failed:\n{done.stdout[-3000:]}")
