"""Gives tests something for the cuda back end to run on.

``with cuda_device():`` uses a real GPU if there is one, and the host stand-in for CuPy if not.
A back end opened inside the block keeps working after it.
"""

import functools
import sys
from contextlib import contextmanager, nullcontext
from types import ModuleType, SimpleNamespace

import pytest

from tests.cuda.stand_in import launch, memory, nvrtc


def cuda_device():
    return nullcontext() if has_gpu() else stand_in()


@functools.cache
def has_gpu():
    try:
        import cupy

        return cupy.cuda.runtime.getDeviceCount() > 0
    except (ImportError, RuntimeError):
        return False


@contextmanager
def stand_in(n_devices=2, memory_bytes=2**30):
    """Make ``import cupy`` give the stand-in, and yield its machine, which keeps a log."""
    has_gpu()  # settled while the real CuPy, if any, can still be imported
    machine = memory.Machine(memory_bytes, [0] * n_devices, [])
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "cupy", _module(machine))
        yield machine


def _module(machine):
    """Return the part of CuPy that the back end may use."""

    def bound(function):
        return functools.partial(function, machine)

    def properties(device):
        return {"name": b"host stand-in", "major": 8, "minor": 0, "multiProcessorCount": 1}

    cupy = ModuleType("cupy")
    cupy.ndarray, cupy.RawKernel = memory.ndarray, launch.RawKernel
    cupy.empty, cupy.zeros = bound(memory.empty), bound(memory.zeros)
    cupy.RawModule = bound(launch.RawModule)
    cupy.get_default_memory_pool = lambda: SimpleNamespace(free_bytes=lambda: 0)
    cupy.cuda = SimpleNamespace(
        Device=bound(memory.Device),
        Stream=bound(memory.Stream),
        alloc_pinned_memory=memory.alloc_pinned_memory,
        memory=SimpleNamespace(OutOfMemoryError=memory.OutOfMemoryError),
        nvrtc=nvrtc,
        runtime=SimpleNamespace(
            getDeviceCount=lambda: len(machine.used), getDeviceProperties=properties
        ),
    )
    return cupy
