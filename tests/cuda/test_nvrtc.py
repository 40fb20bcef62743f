"""NVIDIA's own compiler builds every kernel. It needs no GPU and no driver."""

import ctypes
import itertools
import os
import re
import struct
import sys
from importlib import metadata

import pytest

from gpuloc.backends.cuda.compiler import OPTIONS, compiled, kernel_folder, kernel_source
from gpuloc.core.errors import GpulocError

ARCHITECTURES = [70, 75, 80, 86, 89, 90, 100, 120]
FILES = sorted(path.stem for path in kernel_folder().glob("*.cu"))
GATHER_VARIANTS = [
    (f"-DCONDITION={condition}", f"-DWEIGHTED={weighted}", f"-DDELAY_BITS={bits}")
    for bits, condition, weighted in itertools.product([16, 32], range(3), range(2))
]


def builds():
    """Return each file for the oldest GPUs to the newest, with the gather variants in turn.

    All but those for sm_80 are marked slow.
    GPULOC_ALL_VARIANTS=1 asks for every variant on every architecture, which takes minutes.
    """
    if os.environ.get("GPULOC_ALL_VARIANTS"):
        architectures, pairs = ARCHITECTURES, itertools.product(GATHER_VARIANTS, ARCHITECTURES)
    else:
        architectures = [70, 80, 90, 120]
        pairs = zip(GATHER_VARIANTS, itertools.cycle(ARCHITECTURES[::-1]))
    plain = [(f, (), arch) for f in FILES if f not in ("gather", "beams") for arch in architectures]
    plain += [
        ("beams", (f"-DTENSORS={count}",), arch) for count in (5, 6) for arch in architectures
    ]
    return [
        pytest.param(file, defines, arch, marks=() if arch == 80 else pytest.mark.slow)
        for file, defines, arch in plain + [("gather", *pair) for pair in pairs]
    ]


@pytest.fixture(scope="module")
def nvrtc():
    """Return a function from source and options to the PTX and the compiler's report."""
    try:
        files = metadata.files("nvidia-cuda-nvrtc-cu12")
    except metadata.PackageNotFoundError:
        needed = os.environ.get("CI") and sys.platform == "linux"
        (pytest.fail if needed else pytest.skip)("nvidia-cuda-nvrtc-cu12 is not installed")
    library = ctypes.CDLL(str(next(f for f in files if f.name == "libnvrtc.so.12").locate()))

    def text(program, what):
        size = ctypes.c_size_t()
        library[f"nvrtcGet{what}Size"](program, ctypes.byref(size))
        buffer = ctypes.create_string_buffer(size.value + 1)
        library[f"nvrtcGet{what}"](program, buffer)
        return buffer.value.decode()

    def build(source, *extra):
        options = [option.encode() for option in (*OPTIONS, "--ptxas-options=-v", *extra)]
        program = ctypes.c_void_p()
        library.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"k.cu", 0, None, None)
        status = library.nvrtcCompileProgram(
            program, len(options), (ctypes.c_char_p * len(options))(*options)
        )
        ptx, report = text(program, "PTX"), text(program, "ProgramLog")
        library.nvrtcDestroyProgram(ctypes.byref(program))
        assert status == 0, report
        return ptx, report

    return build


def local_bytes(report):
    """Return, for each kernel, the bytes of stack frame and of register spills."""
    pattern = r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads"
    return [sum(map(int, numbers)) for numbers in re.findall(pattern, report)]


def inexact_instructions(ptx):
    """Return those that fuse, flush or approximate, or that the assembler would be free to fuse."""
    return set(re.findall(r"\b(?:fma\.\S+|\S+\.(?:ftz|approx|full)\S*|(?:add|sub|mul)\.f32)", ptx))


@pytest.mark.parametrize(("file", "defines", "arch"), builds(), ids=str)
def test_compiles_with_no_spills_and_exact_arithmetic(nvrtc, file, defines, arch):
    source = kernel_source(file)
    ptx, report = nvrtc(source, f"-arch=sm_{arch}", *defines)
    assert "#include" not in source
    assert not re.search(r"k\.cu.*warning", report), report
    assert local_bytes(report) == [0] * source.count("__global__"), report
    assert ".entry" in ptx
    # The coherent stack alone fuses its multiply-adds.
    assert inexact_instructions(ptx) == ({"fma.rn.f32"} if file == "beams" else set())


@pytest.mark.slow
def test_spills_and_flushing_would_be_seen(nvrtc):
    source = kernel_source("gather").replace("SUM ? 2 : 1", "SUM ? 8 : 1")
    ptx, report = nvrtc(source, "-arch=sm_80", "--ftz=true")
    assert max(local_bytes(report)) > 0
    assert "add.rn.ftz.f32" in inexact_instructions(ptx)


def test_a_gpu_that_nvrtc_knows_gets_a_whole_cubin_and_only_once(cupy, monkeypatch):
    path = compiled(cupy.cuda.nvrtc, "scatter", (), 80)
    binary = path.read_bytes()
    segments, sections, segment_size, n_segments, section_size, n_sections = struct.unpack_from(
        "<QQ6xHHHH", binary, 32
    )
    assert binary.startswith(b"\x7fELF")
    assert len(binary) >= segments + segment_size * n_segments
    assert len(binary) >= sections + section_size * n_sections
    monkeypatch.delattr(cupy.cuda.nvrtc, "createProgram")
    assert compiled(cupy.cuda.nvrtc, "scatter", (), 80) == path
    with pytest.raises(GpulocError, match="as old as sm_35"):
        compiled(cupy.cuda.nvrtc, "scatter", (), 35)
