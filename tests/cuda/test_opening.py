"""Which GPUs are used, and what is said of those that are not."""

import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from gpuloc.backends import backend_statuses, open_backend
from gpuloc.backends.check import check_backend
from gpuloc.backends.cuda import CudaBackend, compiler, library, open_gpus
from gpuloc.backends.cuda.gpu import Gpu
from gpuloc.core.errors import GpulocError, InputError
from tests.cuda.device import host_gpus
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


def test_a_busy_gpu_0_does_not_disable_the_others(caplog):
    """Each new thread begins on GPU 0."""

    def in_new_thread(function):
        with ThreadPoolExecutor(1) as executor:
            return executor.submit(function).result()

    with host_gpus(2, broken=(0,)):
        backend = in_new_thread(open_backend)
        in_new_thread(lambda: check_backend(backend))
    assert backend.description.startswith("1 × host (sm_81); not GPU 0 (")
    assert "busy or unavailable" in backend.description
    assert "Leaving out GPU 0" in caplog.text


def test_long_launches_are_split_and_give_the_same_results(machine, monkeypatch):
    backend = CudaBackend([Gpu(library.import_cupy(), 0)])

    def launches():
        machine.log.clear()
        check_backend(backend)
        return machine.costs()["launches"]

    whole = launches()
    monkeypatch.setattr("gpuloc.backends.cuda.gpu.TERMS_A_LAUNCH", 1)
    split = {name for name, count in launches().items() if count > whole[name]}
    gathers = {"gather_maximum", "gather_image", "sift_cells"}
    transforms = {"frame_powers", "filtered_spectra", "filtered_signals"}
    assert split == gathers | transforms | {
        "scatter_samples",
        "misfit_minimum",
        "beams",
        "correlate",
    }


@pytest.mark.slow
def test_doctor_runs_every_variant_of_the_gather_kernel(monkeypatch):
    variants, kernel = set(), Gpu.kernel

    def noted(gpu, file, name, defines=()):
        variants.add((name, defines))
        return kernel(gpu, file, name, defines)

    monkeypatch.setattr(Gpu, "kernel", noted)
    with host_gpus(1, seek_races=False):
        assert backend_statuses()[0].works
    counts = Counter(name for name, _ in variants)
    assert (counts["gather_maximum"], counts["gather_image"], counts["beams"]) == (12, 12, 2)


@pytest.mark.slow
def test_doctor_names_a_variant_that_is_wrong(kernels):
    path = kernels / "gather.cu"
    path.write_text(path.read_text().replace("WEIGHTED ? weight * ", "WEIGHTED ? weight + "))
    with host_gpus(1, seek_races=False):
        status = backend_statuses()[0]
    assert not status.works
    assert "weighted sum with 16-bit delays differs" in status.detail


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
