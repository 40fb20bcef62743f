"""`make demo` from a fresh clone, against commit 5c5a65c, and again after a kernel has changed.

Each clone downloads its libraries into an empty cache. It takes about five minutes.
"""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from bench.harness import ROOT, Figure, Usage, measure

_BASELINE = "5c5a65c"


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        clone = _clone(Path(folder, "new"), "HEAD")
        new, old = _demo(clone), _demo(_clone(Path(folder, "old"), _BASELINE))
        note = f"{new.wall_s:.0f} s against {old.wall_s:.0f} s"
        yield Figure("make demo from a clone", old.wall_s / new.wall_s, "×", at_least=2, note=note)
        (clone / "kernels/cpu/frames.hpp").touch()
        yield Figure("make demo after a change to one kernel", _demo(clone).wall_s, "s")


def _clone(folder: Path, commit: str) -> Path:
    measure(["git", "clone", "--quiet", ROOT, clone := folder / "gpuloc"])
    measure(["git", "-C", clone, "checkout", "--quiet", commit])
    return clone


def _demo(clone: Path) -> Usage:
    caches = [f"{name}={clone.parent / name}" for name in ("UV_CACHE_DIR", "GPULOC_CACHE")]
    # A Python from the caller's own environment would lend the clone its libraries.
    others = (each for each in os.get_exec_path() if not Path(each).is_relative_to(ROOT))
    measure(["rm", "-rf", clone / "demo"])
    return measure(["env", *caches, f"PATH={os.pathsep.join(others)}", "make", "-C", clone, "demo"])
