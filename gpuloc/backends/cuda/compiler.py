"""Compiling kernels with NVRTC, once for each GPU model.

CuPy's own compile step always flushes denormals to zero, which would part the results from
NumPy's. So NVRTC is called directly, and CuPy loads the binary.
"""

import hashlib
import re
import tempfile
from pathlib import Path
from typing import Any

from gpuloc.backends.compiled.structs import kernel_folder as kernel_folder
from gpuloc.core.cache import cache_folder
from gpuloc.core.errors import GpulocError

OPTIONS = ("--std=c++17", "--fmad=false", "--ftz=false", "--prec-div=true", "--prec-sqrt=true")


def kernel_source(name: str) -> str:
    """Return the text of a kernel file, with the header that it includes."""
    source = (kernel_folder() / f"{name}.cu").read_text(encoding="utf-8")

    def included(found: re.Match[str]) -> str:
        line = source.count("\n", 0, found.start()) + 2
        return f"{(kernel_folder() / found[1]).read_text(encoding='utf-8')}#line {line}"

    return re.sub(r'#include "(.+)"', included, source)


def compiled(nvrtc: Any, name: str, defines: tuple[str, ...], capability: int) -> Path:
    """Return the cached binary of a kernel file, for a compute capability such as 86."""
    source = kernel_source(name)
    target = _target(nvrtc, capability)
    options = (*OPTIONS, f"--gpu-architecture={target}", *(f"-D{define}" for define in defines))
    digest = hashlib.sha256(repr((source, options, nvrtc.getVersion())).encode()).hexdigest()
    native = target.startswith("sm_")
    path = cache_folder() / "cuda" / f"{name}-{digest[:24]}.{'cubin' if native else 'ptx'}"
    if not path.exists():
        binary = _compile(nvrtc, name, source, options, native=native)
        path.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            (Path(scratch) / path.name).write_bytes(binary)
            (Path(scratch) / path.name).replace(path)
    return path


def _target(nvrtc: Any, capability: int) -> str:
    """Name the GPU itself or, if NVRTC does not know it, PTX that the driver can translate."""
    known = [arch for arch in nvrtc.getSupportedArchs() if arch <= capability]
    if not known:
        raise GpulocError(
            f"NVRTC {nvrtc.getVersion()[0]} cannot compile for a GPU as old as sm_{capability}. "
            "The cuda12 extra reaches further back than cuda13."
        )
    return f"sm_{capability}" if capability in known else f"compute_{max(known)}"


def _compile(
    nvrtc: Any, name: str, source: str, options: tuple[str, ...], *, native: bool
) -> bytes:
    program = nvrtc.createProgram(source, f"{name}.cu", [], [])
    try:
        nvrtc.compileProgram(program, options)
        # CuPy drops the last byte of either, a zero, which a cubin on disk needs.
        return (nvrtc.getCUBIN(program) if native else nvrtc.getPTX(program)) + b"\0"
    except nvrtc.NVRTCError as error:
        raise GpulocError(f"{name}.cu does not compile: {nvrtc.getProgramLog(program)}") from error
    finally:
        nvrtc.destroyProgram(program)
