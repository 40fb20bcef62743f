"""Importing CuPy, and saying why when that cannot be done."""

import ctypes
import importlib
import sys
from importlib import metadata
from importlib.util import find_spec
from types import ModuleType

from gpuloc.core.errors import GpulocError, require

_DRIVER = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"


def import_cupy() -> ModuleType:
    """Return CuPy. It is slow to import, so a machine with no driver is spared that."""
    if find_spec("cupy") is None:
        return require("cupy", "cuda12")
    if cause := missing_driver():
        raise GpulocError(f"CuPy is installed, but NVIDIA's driver is not ({cause}).")
    try:
        return importlib.import_module("cupy")
    except ImportError as error:
        # CuPy wraps the first error in a page of advice.
        first = error.__cause__ or error
        builds = sorted(set(metadata.packages_distributions().get("cupy", ())))
        clash = f" Keep only one of {' and '.join(builds)}." if len(builds) > 1 else ""
        raise GpulocError(f"CuPy is installed, but cannot be imported ({first}).{clash}") from error


def missing_driver() -> str | None:
    """Return why the driver's library cannot be loaded, or None if it can."""
    try:
        ctypes.CDLL(_DRIVER)
    except OSError as error:
        return str(error)
    return None
