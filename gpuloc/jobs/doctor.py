"""What works in this installation."""

import importlib.metadata
import platform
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
    "live": "seedlink-client",
    "waves": "devito",
}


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

    @property
    def is_healthy(self) -> bool:
        """Tell whether the compiled kernels work. A machine need not have a GPU."""
        return any(status.works for status in self.backends if status.name == "cpu")


def doctor(threads: int | None = None) -> Diagnosis:
    """Check each back end against NumPy, and find the optional libraries and the cache."""
    cache = cache_folder()
    return Diagnosis(
        system=f"gpuloc {VERSION}, Python {platform.python_version()}, {platform.platform()}",
        backends=tuple(backend_statuses(threads)),
        extras={extra: _installed(library) for extra, library in _EXTRAS.items()},
        cache=cache,
        cache_bytes=sum(path.stat().st_size for path in cache.rglob("[!.]*") if path.is_file()),
    )


def _installed(library: str) -> str | None:
    try:
        return f"{library} {importlib.metadata.version(library)}"
    except importlib.metadata.PackageNotFoundError:
        return None
