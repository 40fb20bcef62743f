"""The stand-in is evidence only if it rejects what would go wrong on a GPU."""

import importlib
import shutil

import numpy as np
import pytest

from gpuloc.backends.cuda import CudaBackend, compiler, gpu
from tests.backends.cases import hostile_features, random_migration
from tests.cuda.device import stand_in
from tests.cuda.stand_in.memory import Fault


def stack(backend):
    rng = np.random.default_rng(0)
    migration = random_migration(rng, (4, 4, 8), 12)
    backend.stack(migration).maximum(hostile_features(rng, "noise", migration, 128), 128)


def scatter(backend):
    rng = np.random.default_rng(0)
    migration = random_migration(rng, (2, 2, 2), 3)
    backend.frames(migration).push(hostile_features(rng, "noise", migration, 40))


MUTATIONS = {
    "no barrier after staging": (
        *(stack, "gather.cu", "__syncthreads();  // the next", "// the next"),
        "read of window before any write",
    ),
    "no barrier before restaging": (
        *(stack, "gather.cu", "__syncthreads();  // the last", "// the last"),
        "race on staged_rays",
    ),
    "a barrier that some threads miss": (
        *(stack, "gather.cu", "__syncthreads();  // the last", "if (warp) __syncthreads(); //"),
        "not all threads reach",
    ),
    "one sample too few staged": (
        *(stack, "gather.cu", "i < TILE + ray.spread", "i < TILE + ray.spread - 1"),
        "read of window before any write",
    ),
    "a shared array one too short": (
        *(stack, "gather.cu", "staged_rays[WARPS]", "staged_rays[WARPS - 1]"),
        "out-of-bounds write",
    ),
    "one sample too many scattered": (
        *(scatter, "scatter.cu", "i < n_samples", "i <= n_samples"),
        "out-of-bounds read of 4 bytes",
    ),
    "no warp barrier between terms": (
        *(scatter, "scatter.cu", "__syncwarp();", ""),
        "race on global memory",
    ),
}


@pytest.mark.parametrize(("job", "file", "old", "new", "fault"), MUTATIONS.values(), ids=MUTATIONS)
def test_a_mutated_kernel_is_caught(tmp_path, monkeypatch, job, file, old, new, fault):
    with stand_in():
        job(CudaBackend())
        folder = shutil.copytree(compiler.kernel_folder(), tmp_path / "kernels")
        source = (folder / file).read_text()
        assert source.count(old) == 1
        (folder / file).write_text(source.replace(old, new))
        monkeypatch.setattr(compiler, "kernel_folder", lambda: folder)
        with pytest.raises(Fault, match=fault):
            job(CudaBackend())


def test_a_missing_wait_for_the_delays_is_caught(monkeypatch):
    migration = random_migration(np.random.default_rng(0), (2, 2, 2), 2)
    monkeypatch.setattr(gpu.Work, "wait", lambda work: None)
    with stand_in(), pytest.raises(Fault, match="a wait is missing"):
        CudaBackend().stack(migration).maximum(np.zeros((2, 5000)), 4200)


@pytest.fixture
def cupy():
    with stand_in():
        yield importlib.import_module("cupy")


@pytest.fixture
def launch(cupy):
    """Return a correct launch of a small kernel, any part of which can be replaced."""
    path = compiler.compiled(cupy.cuda.nvrtc, "prune", (), 80)
    kernel = cupy.RawModule(path=str(path)).get_function("double_span")
    one, eight = np.int32(1), np.int32(8)

    def run(grid=(1,), block=(32,), narrow=None, span=one, extra=()):
        narrow = cupy.zeros(8, np.float32) if narrow is None else narrow
        kernel(grid, block, (narrow, span, one, eight, cupy.empty(8, np.float32), *extra))

    run()
    return run


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda cupy: {"extra": (np.int32(0),)}, "6 arguments for 5"),
        (lambda cupy: {"span": 1}, "argument 1 has the wrong type"),
        (lambda cupy: {"span": np.float32(1)}, "argument 1 has the wrong type"),
        (lambda cupy: {"narrow": cupy.zeros(8, np.float64)}, "argument 0 has the wrong type"),
        (lambda cupy: {"narrow": np.zeros(8, np.float32)}, "argument 0 has the wrong type"),
        (lambda cupy: {"narrow": cupy.zeros(16, np.float32)[::2]}, "not contiguous"),
        (lambda cupy: {"narrow": cupy.zeros(16, np.float32)[:7]}, "out-of-bounds read"),
        (lambda cupy: {"block": (1056,)}, "past the limits"),
        (lambda cupy: {"grid": (1, 65536)}, "past the limits"),
        (lambda cupy: {"grid": (0,)}, "past the limits"),
        (lambda cupy: {"grid": (1, 2)}, "race on global memory"),
    ],
)
def test_a_bad_launch_is_rejected(cupy, launch, change, fault):
    with pytest.raises(Fault, match=fault):
        launch(**change(cupy))


def test_an_array_of_another_device_is_rejected(cupy, launch):
    with cupy.cuda.Device(1):
        elsewhere = cupy.zeros(8, np.float32)
    with pytest.raises(Fault, match="array of device 1 is used on another"):
        launch(narrow=elsewhere)


def test_the_host_cannot_use_a_device_array(cupy):
    array = cupy.zeros(4, np.float32)
    for use in (np.asarray, np.sum, list, lambda a: a[0], lambda a: a[[0, 1]], lambda a: a + 1):
        with pytest.raises((TypeError, Fault)):
            use(array)


@pytest.mark.parametrize("freed", [False, True])
def test_pinned_memory_must_outlast_its_copy(cupy, freed):
    stream = cupy.cuda.Stream(non_blocking=True)
    source = np.ndarray(4, np.float32, buffer=cupy.cuda.alloc_pinned_memory(16))
    cupy.empty(4, np.float32).set(source, stream=stream)
    if freed:
        del source
    else:
        source[0] = 1
    with pytest.raises(Fault, match="in flight"):
        stream.synchronize()
