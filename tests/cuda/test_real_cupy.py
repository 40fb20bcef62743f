"""The stand-in offers nothing that CuPy lacks. These need CuPy installed, but no GPU."""

import importlib
import inspect
import re
import struct
from operator import attrgetter

import pytest

from gpuloc.backends.cuda.compiler import compiled
from tests.cuda.device import stand_in

cupy = pytest.importorskip("cupy")

NVRTC = "createProgram compileProgram getCUBIN getPTX getProgramLog destroyProgram getVersion"
CALLS = [
    *("empty", "zeros", "ndarray.set", "ndarray.get", "get_default_memory_pool"),
    *("RawModule", "RawModule.get_function", "RawKernel.__call__"),
    *("cuda.Device", "cuda.Stream", "cuda.Stream.synchronize", "cuda.alloc_pinned_memory"),
    *("cuda.runtime.getDeviceCount", "cuda.runtime.getDeviceProperties"),
    *(f"cuda.nvrtc.{name}" for name in (*NVRTC.split(), "getSupportedArchs")),
    "cuda.memory.OutOfMemoryError",
]


def parameters(function):
    """Return the names, from the first line of the docstring where Cython hides them."""
    try:
        return [name for name in inspect.signature(function).parameters if name != "self"]
    except ValueError:
        listed = re.search(r"\((.*)\)", function.__doc__.partition("\n")[0])[1].split(",")
        return [name.partition("=")[0].split()[-1] for name in listed if name]


@pytest.mark.parametrize("call", CALLS)
def test_cupy_has_the_call_with_those_parameters(call):
    with stand_in():
        ours = importlib.import_module("cupy")
    for name in call.split("."):
        ours = getattr(ours, name, None) or getattr(ours.func, name)  # classes come in a partial
    real = iter(parameters(attrgetter(call)(cupy)))
    assert all(name in real for name in parameters(ours))  # in the same order


def test_cupy_has_the_attributes():
    assert hasattr(cupy.cuda.Device, "mem_info")
    assert callable(cupy.get_default_memory_pool().free_bytes)
    assert issubclass(cupy.cuda.nvrtc.NVRTCError, RuntimeError)


def test_the_cached_cubin_is_a_whole_elf_file():
    binary = compiled(cupy.cuda.nvrtc, "prune", (), 80).read_bytes()
    segments, sections, segment_size, n_segments, section_size, n_sections = struct.unpack_from(
        "<QQ6xHHHH", binary, 32
    )
    assert binary.startswith(b"\x7fELF")
    assert len(binary) >= segments + segment_size * n_segments
    assert len(binary) >= sections + section_size * n_sections
