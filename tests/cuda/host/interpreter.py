"""Builds interpreter.cpp, once for a machine, and runs kernels with it."""

import ctypes
import functools
import hashlib
import math
import os
import platform
import shlex
import subprocess
from ctypes import c_char_p, c_int64, c_uint32, c_uint64, c_void_p
from pathlib import Path

import numpy as np
import platformdirs
from filelock import FileLock

from tests.cuda.host.ptx import Fault, read_module

HERE = Path(__file__).parent
CACHE = platformdirs.user_cache_path("gpuloc-tests")
"""Holds the interpreter and the kernels' PTX from one run of the tests to the next."""

_FLAGS = "-std=c++20 -O2 -ftree-vectorize -fwrapv -fno-math-errno -ffp-contract=off -fPIC"
_CONSTANT, _GLOBAL, _SHARED, _LOCAL = range(4)
_SPACES = {"shared": _SHARED, "local": _LOCAL}
_MOST_SHARED_BYTES = 48 * 1024
_GRID_LIMITS = 2**31 - 1, 65535, 65535


class Region(ctypes.Structure):
    _fields_ = (
        *(("address", c_uint64), ("bytes", c_uint64), ("data", c_void_p)),
        *(("name", c_char_p), ("space", c_int64), ("words", c_void_p)),
    )


class Launch(ctypes.Structure):
    _fields_ = (
        *(("code", c_void_p), ("constants", c_void_p), ("regions", ctypes.POINTER(Region))),
        *(("n_constants", c_uint32), ("n_regions", c_uint32), ("n_registers", c_uint32)),
        *(("grain", c_uint32), ("seeks_races", c_uint32)),
        *(("grid", c_uint32 * 3), ("block", c_uint32 * 3), ("n_accesses", c_uint64)),
    )


@functools.cache
def library():
    command = [*shlex.split(os.environ.get("CXX", "c++")), *_FLAGS.split()]
    command += ["-march=native"] if platform.machine() == "x86_64" else []
    sources = [path.read_bytes() for path in sorted(HERE.glob("*.?pp"))]
    digest = hashlib.sha256(repr((command, platform.node(), sources)).encode()).hexdigest()
    path = CACHE / f"interpreter-{digest[:16]}.so"
    CACHE.mkdir(parents=True, exist_ok=True)
    with FileLock(CACHE / "lock"):
        if not path.exists():
            partial = path.with_suffix(".partial")
            subprocess.run(
                [*command, "-shared", HERE / "interpreter.cpp", "-o", partial], check=True
            )
            partial.replace(path)
    loaded = ctypes.CDLL(str(path))
    loaded.find_operation.restype, loaded.run.restype = c_void_p, c_char_p
    return loaded


@functools.cache
def load(text):
    """Return the kernels in some PTX, by name."""
    return read_module(text, functools.cache(library().find_operation))


def run(kernel, grid, block, parameters, arrays, *, seek_races):
    """Run a kernel on the bytes of its parameters. Return the number of loads and stores.

    ``arrays`` are the `signatures.Array` that it may use.
    """
    sizes = zip((math.prod(block), *grid), (kernel.most_threads, *_GRID_LIMITS), strict=True)
    if not all(1 <= size <= limit for size, limit in sizes):
        raise Fault(f"grid {grid} of block {block} is past the limits")
    variables = kernel.variables.values()
    if sum(len(each.content) for each in variables if each.space == "shared") > _MOST_SHARED_BYTES:
        raise Fault("the shared memory is past the limit")

    regions, buffers = [], []
    for array in sorted(arrays, key=lambda array: not array.is_written):
        space = _GLOBAL if array.is_written else _CONSTANT
        regions.append(Region(array.address, array.size, array.address, array.name.encode(), space))
    given = dict(zip(kernel.parameters, parameters, strict=True))
    for each in variables:
        copies = math.prod(block) if each.space == "local" else 1
        buffers.append(ctypes.create_string_buffer(given.get(each, each.content) * copies))
        data, space = ctypes.addressof(buffers[-1]), _SPACES.get(each.space, _CONSTANT)
        region = Region(each.address, len(each.content), data, each.name.encode(), space)
        regions.insert(0 if space == _SHARED else len(regions), region)
    constants = np.array(list(kernel.constants.items()), np.uint64)
    launch = Launch(
        *(kernel.code.ctypes.data, constants.ctypes.data, (Region * len(regions))(*regions)),
        *(len(constants), len(regions), len(kernel.registers)),
        *(kernel.narrowest_store.bit_length() - 1, seek_races, grid, block),
    )
    if fault := library().run(ctypes.byref(launch)):
        raise Fault(fault.decode())
    return launch.n_accesses
