"""Stands in for ``cupy.cuda.nvrtc``: a "cubin" is a shared library built by the host's compiler."""

import functools
import os
import re
import shlex
import subprocess
import tempfile
import zlib
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).parent
END = b"end of cubin\0"

_FLAGS = "-std=c++17", "-O1", "-fPIC", "-fvisibility=hidden", "-fno-exceptions", "-ffp-contract=off"
_KERNEL = re.compile(
    r'extern "C" __global__ void\s+(?:__launch_bounds__\(([^,)]+).*?\)\s+)?(\w+)\('
)
_SHARED = re.compile(r"__shared__ (?:__align__\(\d+\) )?(\w+) (\w+)((?:\[[^\]]+\])*);")


class NVRTCError(RuntimeError):
    pass


@dataclass
class _Program:
    source: str
    name: str
    log: str = ""
    binary: bytes = b""


def getVersion():
    """Change with the stand-in, so that a cached binary is never stale or taken for a real one."""
    return 0, zlib.crc32(b"".join(p.read_bytes() for p in sorted(HERE.glob("*.*"))))


def getSupportedArchs():
    return 70, 80, 90


def createProgram(src, name, headers, include_names):
    return _Program(src, name)


def compileProgram(prog, options):
    defines = tuple(option for option in options if option.startswith("-D"))
    try:
        prog.binary = _build(prog.source, prog.name, defines)
    except subprocess.CalledProcessError as error:
        prog.log = error.stderr
        raise NVRTCError("NVRTC_ERROR_COMPILATION") from error


def getCUBIN(prog):
    return (prog.binary + END)[:-1]  # as CuPy does


def getPTX(prog):
    return getCUBIN(prog)


def getProgramLog(prog):
    return prog.log


def destroyProgram(prog):
    prog.binary = b""


def _as_cpp(source, name):
    """Change only the declarations of shared arrays, and export the kernels."""
    body = _SHARED.sub(r'auto& \2 = *(\1 (*)\3)stand_in::shared("\2", sizeof(\1\3));', source)
    exports = [
        f"EXPORT_KERNEL({kernel}) EXPORTED const int threads_{kernel} = {bound or 1024};"
        for bound, kernel in _KERNEL.findall(source)
    ]
    return "\n".join([f'#include "builtins.h"\n#line 1 "{name}"', body, *exports])


@functools.cache
def _build(source, name, defines):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "kernel.cpp").write_text(_as_cpp(source, name))
        (folder / "runtime.o").write_bytes(_runtime())
        _run(folder, "-c", "-fsanitize=thread", f"-I{HERE}", *defines, "kernel.cpp")
        _run(folder, "-shared", "kernel.o", "runtime.o", "-o", "kernel.so")
        return (folder / "kernel.so").read_bytes()


@functools.cache
def _runtime():
    with tempfile.TemporaryDirectory() as scratch:
        _run(scratch, "-c", "-O2", HERE / "runtime.cpp")
        return (Path(scratch) / "runtime.o").read_bytes()


def _run(folder, *arguments):
    command = [*shlex.split(os.environ.get("CXX", "c++")), *_FLAGS, *arguments]
    subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
