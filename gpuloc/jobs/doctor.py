"""What works in this installation."""

import importlib.metadata
import platform
import tempfile
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from gpuloc.backends import BackendStatus, backend_statuses
from gpuloc.core.cache import cache_folder
from gpuloc.core.version import VERSION

_EXTRAS = {
    "cuda12": "cupy-cuda12x",
    "cuda13": "cupy-cuda13x",
    "cluster": "distributed",
    "das": "dascore",
    "live": "seedlink-client",
    "neural": "onnxruntime",
    "notebook": "xarray",
    "terrain": "rasterio",
    "waves": "devito",
}


@dataclass(frozen=True)
class JobTiming:
    """How long a back end took over the demo ``swarm``, from its files to its events."""

    backend: str
    wall_s: float
    waveform_s: float
    n_events: int


@dataclass(frozen=True)
class Diagnosis:
    """The state of an installation."""

    system: str
    backends: tuple[BackendStatus, ...]
    """Best first, each checked against NumPy."""
    extras: Mapping[str, str | None]
    """By extra, the library and version installed, or None."""
    cache: Path
    cache_bytes: int
    timings: tuple[JobTiming, ...] = ()

    @property
    def is_healthy(self) -> bool:
        """Tell whether the compiled kernels work. A machine need not have a GPU."""
        return any(status.works for status in self.backends if status.name == "cpu")


def doctor(threads: int | None = None, *, bench: bool = False) -> Diagnosis:
    """Check each back end against NumPy, and find the optional libraries and the cache.

    ``bench`` also times a small synthetic scan on each back end that works.
    """
    cache, statuses = cache_folder(), tuple(backend_statuses(threads))
    working = [status.name for status in statuses if status.works]
    return Diagnosis(
        system=f"gpuloc {VERSION}, Python {platform.python_version()}, {platform.platform()}",
        backends=statuses,
        extras={extra: _installed(library) for extra, library in _EXTRAS.items()},
        cache=cache,
        cache_bytes=sum(path.stat().st_size for path in cache.rglob("[!.]*") if path.is_file()),
        timings=_time_scans(working, threads) if bench else (),
    )


def _time_scans(backends: list[str], threads: int | None) -> tuple[JobTiming, ...]:
    from gpuloc.jobs.demo import write_project
    from gpuloc.jobs.scan import scan
    from gpuloc.pipeline.demos import DEMOS

    demo = DEMOS["swarm"]()
    with tempfile.TemporaryDirectory() as folder:
        write_project(demo, Path(folder))

        def timed(name: str) -> JobTiming:
            started_s = time.perf_counter()
            events = scan(Path(folder, "gpuloc.toml"), backend=name, threads=threads).events
            return JobTiming(name, time.perf_counter() - started_s, demo.duration_s, len(events))

        timed(backends[0])  # The first run imports libraries and compiles kernels.
        return tuple(map(timed, backends))


def _installed(library: str) -> str | None:
    try:
        return f"{library} {importlib.metadata.version(library)}"
    except importlib.metadata.PackageNotFoundError:
        return _installed("onnxruntime-gpu") if library == "onnxruntime" else None
