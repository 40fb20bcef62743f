"""Gives tests something for the cuda back end to run on.

``with cuda_device():`` uses a real GPU if there is one, and those of `tests.cuda.host` if not.
A back end opened inside the block keeps working after it.
"""

import gc
import os
import sys
from contextlib import contextmanager, nullcontext
from importlib import metadata
from unittest import mock

from gpuloc.backends import choice
from gpuloc.backends.cuda import library


def cuda_device():
    return nullcontext() if has_driver() else host_gpus()


def has_driver():
    return library.missing_driver() is None and "tests.cuda.host.bindings" not in sys.modules


@contextmanager
def host_gpus(n_devices=2, **setup):
    """Let CuPy see some GPUs, as in `machine.Setup`, and yield their machine with an empty log."""
    _require_cupy()
    from tests.cuda.host.bindings import install
    from tests.cuda.host.machine import Setup

    machine = install()
    before, machine.setup = machine.setup, Setup(n_devices, **setup)
    machine.log.clear()
    choice.forget_backends()
    try:
        with mock.patch.object(library, "missing_driver", lambda: None):
            yield machine
    finally:
        machine.setup = before
        choice.forget_backends()


def free_unused_memory(machine):
    """Empty CuPy's pool on the first GPU, and return the bytes that are still in use."""
    import cupy

    gc.collect()
    cupy.get_default_memory_pool().free_all_blocks()
    machine.peak[0] = machine.used[0]
    return machine.used[0]


def _require_cupy():
    if has_driver():
        _skip("CuPy is kept for the real GPU")
    try:
        metadata.version("cupy-cuda12x")
    except metadata.PackageNotFoundError:
        _skip("the cuda12 extra is not installed", is_failure=bool(os.environ.get("CI")))


def _skip(reason, is_failure=False):
    import pytest

    (pytest.fail if is_failure else pytest.skip)(reason)
