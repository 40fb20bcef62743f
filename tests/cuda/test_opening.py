"""Which GPUs are used, and what is said of those that are not."""

import sys

import pytest

from gpuloc.backends import open_backend
from gpuloc.backends.cuda import compiler, library, open_gpus
from gpuloc.core.errors import GpulocError, InputError
from tests.cuda.device import free_unused_memory, host_gpus
from tests.cuda.host.signatures import declarations


def test_auto_launches_every_kernel_on_every_gpu_once_a_process(machine):
    """A new kernel needs a problem in gpuloc/backends/check.py."""
    backend = open_backend()
    assert (backend.name, backend.description) == ("cuda", "2 × host (sm_81)")
    source = "".join(path.read_text() for path in compiler.kernel_folder().glob("*.cu"))
    kernels = set(declarations(source))
    assert len(kernels) == source.count("__global__")
    for device in (0, 1):
        assert kernels <= {entry.action for entry in machine.log if entry.stream.device == device}
    machine.log.clear()
    assert open_backend("cuda", threads=3) is backend
    assert not machine.log


def test_one_unusable_gpu_does_not_disable_the_others(caplog):
    with host_gpus(2, broken=(0,)) as machine:
        free_unused_memory(machine)
        description = open_backend().description
    assert description.startswith("1 × host (sm_81); not GPU 0 (")
    assert "busy or unavailable" in description
    assert "Leaving out GPU 0" in caplog.text


def test_a_kernel_that_is_wrong_keeps_auto_off_the_gpus(machine, kernels):
    path = kernels / "scatter.cu"
    path.write_text(path.read_text().replace("plane[slot] += value", "plane[slot] = value"))
    assert open_backend().name == "cpu"
    with pytest.raises(InputError, match=r"GPU 0 .*ring of frames differs.*GPU 1"):
        open_backend("cuda")


def test_no_gpu_no_compiler_no_driver_and_no_cupy_are_each_named(cupy, monkeypatch):
    def missing():
        raise RuntimeError("libnvrtc.so.12 not found")

    with host_gpus(0), pytest.raises(GpulocError, match="finds no GPU"):
        open_gpus()
    with monkeypatch.context() as patch:
        patch.setattr(cupy.cuda.nvrtc, "getSupportedArchs", missing)
        with pytest.raises(GpulocError, match=r"GPU 0 \(RuntimeError: libnvrtc"):
            open_gpus()
        patch.setattr(library, "missing_driver", lambda: "no libcuda")
        with pytest.raises(GpulocError, match=r"driver is not \(no libcuda"):
            open_gpus()
        patch.setitem(sys.modules, "cupy", None)
        with pytest.raises(InputError, match=r"not installed.*cuda12"):
            open_gpus()


def test_a_failed_import_of_cupy_gives_its_first_cause(tmp_path, monkeypatch):
    (tmp_path / "cupy.py").write_text(
        "raise ImportError('a page of advice') from ImportError('built for another NumPy')"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cupy", raising=False)
    monkeypatch.setattr(library, "missing_driver", lambda: None)
    monkeypatch.setattr(library.metadata, "packages_distributions", lambda: {"cupy": ["a", "b"]})
    with pytest.raises(GpulocError, match=r"\(built for another NumPy\). Keep only one of a and b"):
        open_gpus()
