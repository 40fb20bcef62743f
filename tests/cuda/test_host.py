"""The host's GPUs are evidence only if they compute rightly, and reject what a GPU would."""

import numpy as np
import pytest

from gpuloc.backends.cuda import CudaBackend
from tests.backends.cases import hostile_features, random_migration
from tests.cuda.host.ptx import Fault

FAULT = Fault, RuntimeError  # CuPy raises those that come from under it


def stack(backend):
    rng = np.random.default_rng(0)
    migration = random_migration(rng, (4, 4, 4), 20, weighted=True)
    backend.stack(migration).image(hostile_features(rng, "noise", migration, 256), 0, 256)


def scatter(backend):
    rng = np.random.default_rng(0)
    migration = random_migration(rng, (2, 2, 2), 3)
    backend.frames(migration).push(hostile_features(rng, "noise", migration, 40))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


MUTATIONS = {
    "no barrier between stages": slow(
        stack, "gather", "__syncthreads();  // this stage", "//", "stages"
    ),
    "no barrier between tiles": slow(
        stack, "gather", "__syncthreads();  // the last tile", "//", "race on stages"
    ),
    "a barrier that some threads miss": slow(
        stack, "gather", "__syncthreads();  // the last", "if (warp) __syncthreads(); //", "not all"
    ),
    "one sample too few staged": slow(
        stack, "gather", "WORDS + next.spread", "WORDS + next.spread - 1", "before any write"
    ),
    "a copy that is waited for too late": slow(
        *(stack, "gather", "wait_for_copies();\n        __syncthreads();"),
        *("__syncthreads(); wait_for_copies();", "race on stages"),
    ),
    "one sample too many scattered": (
        *(scatter, "scatter", "i < n_samples", "i <= n_samples", "out-of-bounds read of 4 bytes"),
    ),
    "no warp barrier between terms": (scatter, "scatter", "__syncwarp();", "", "race on ring"),
}


@pytest.mark.parametrize(("job", "file", "old", "new", "fault"), MUTATIONS.values(), ids=MUTATIONS)
def test_a_mutated_kernel_is_caught(gpu, kernels, job, file, old, new, fault):
    source = (kernels / f"{file}.cu").read_text()
    assert source.count(old) == 1
    (kernels / f"{file}.cu").write_text(source.replace(old, new))
    with pytest.raises(FAULT, match=fault):
        job(CudaBackend([gpu]))


def test_a_missing_wait_is_caught(gpu):
    with gpu.work(0) as first:
        array = first.zeros(4, np.float32)
    with gpu.work(1) as second, pytest.raises(FAULT, match="a wait is missing"):
        second.download(array)
    first.wait()
    assert not second.download(array).any()


TRIALS = """
extern "C" __global__ void load_four(const float* from, int skip, float* to) {
    *(float4*)to = *(const float4*)(from + skip);
}
extern "C" __global__ void reverse(int length, float* values) {
    __shared__ float held[32];
    held[threadIdx.x] = values[threadIdx.x];
    __syncthreads();
    values[threadIdx.x] = held[length - 1 - threadIdx.x];
}
extern "C" __global__ void floats(const float* x, float* y) {
    const float v = x[threadIdx.x], results[] = {
        logf(v), expf(v), log1pf(v), powf(v, 1.7f), sinf(v), tanhf(v), erff(v), rsqrtf(v),
        floorf(-v), rintf(v), (float)(int)-v, __expf(v), atan2f(v, 2.0f), roundf(v)};
    for (int i = 0; i < 14; ++i) y[i * 32 + threadIdx.x] = results[i];
}
extern "C" __global__ void doubles(const float* x, double* y) {
    const double v = x[threadIdx.x], results[] = {log(v), exp(-v), sqrt(v), 1 / v, floor(v)};
    for (int i = 0; i < 5; ++i) y[i * 32 + threadIdx.x] = results[i];
}
extern "C" __global__ void together(const double* x, double* sums, int* counts) {
    const int lane = threadIdx.x % 32;
    double sum = x[threadIdx.x];
    for (int step = 1; step < 32; step *= 2) {
        const double before = __shfl_up_sync(~0u, sum, step);
        if (lane >= step) sum += before;
    }
    sums[1 + threadIdx.x] = __shfl_down_sync(~0u, sum, 1, 16);
    if (lane == 31) atomicAdd(sums, sum);
    atomicAdd(counts + (long long)(x[threadIdx.x] * 1000) % 7, 1);
}
"""


@pytest.fixture
def trial(gpu, kernels):
    """Return a function that runs one of the trials, and returns its arrays afterwards."""
    (kernels / "trials.cu").write_text(TRIALS)

    def run(name, threads, *arguments):
        with gpu.work() as work:
            given = [work.upload(a) if isinstance(a, np.ndarray) else a for a in arguments]
            work.launch(gpu.kernel("trials", name), 1, threads, *given)
        return [work.download(a) for a in given if hasattr(a, "get")]

    return run


def test_a_misaligned_load_is_caught(trial):
    values, target = np.arange(8, dtype=np.float32), np.zeros(4, np.float32)
    assert trial("load_four", 1, values, 4, target)[1].tolist() == [4, 5, 6, 7]
    with pytest.raises(FAULT, match="misaligned read of 16 bytes"):
        trial("load_four", 1, values, 2, target)


def test_a_read_past_a_shared_array_is_caught(trial):
    values = np.arange(32, dtype=np.float32)
    assert trial("reverse", 32, 32, values)[0].tolist() == values[::-1].tolist()
    with pytest.raises(FAULT, match="out-of-bounds read"):
        trial("reverse", 32, 33, values)


def test_the_maths_library_agrees_with_numpy(trial):
    from scipy.special import erf

    x = np.geomspace(1e-3, 30, 32, dtype=np.float32)
    v = x.astype(float)
    expected = [
        *(np.log(v), np.exp(v), np.log1p(v), v ** np.float32(1.7), np.sin(v), np.tanh(v), erf(v)),
        *(v**-0.5, np.floor(-v), np.rint(v), np.trunc(-v), np.exp(v), np.arctan2(v, 2), v.round()),
    ]
    found = trial("floats", 32, x, np.zeros((14, 32), np.float32))[1]
    np.testing.assert_allclose(found, expected, rtol=3e-6)
    expected = [np.log(v), np.exp(-v), np.sqrt(v), 1 / v, np.floor(v)]
    np.testing.assert_allclose(trial("doubles", 32, x, np.zeros((5, 32)))[1], expected, rtol=1e-15)


def test_shuffles_and_atomics_agree_with_numpy(trial):
    x = np.random.default_rng(0).integers(0, 999, 64) / 8
    _, sums, counts = trial("together", 64, x, np.zeros(65), np.zeros(7, np.int32))
    running = x.reshape(2, 32).cumsum(axis=1).reshape(4, 16)
    assert sums.tolist() == [x.sum(), *running[:, [*range(1, 16), 15]].ravel()]
    assert counts.tolist() == np.bincount((x * 1000).astype(int) % 7).tolist()


@pytest.fixture
def launch(cupy, gpu):
    """Return a correct launch of a small kernel, any part of which can be replaced."""
    kernel, one, eight = gpu.kernel("prune", "double_span"), np.int32(1), np.int32(8)

    def run(grid=(1,), block=(32,), narrow=None, span=one, extra=()):
        narrow = cupy.zeros(8, np.float32) if narrow is None else narrow
        kernel(grid, block, (narrow, span, one, eight, cupy.empty(8, np.float32), *extra))

    run()
    yield run
    cupy.cuda.Stream.null.synchronize()


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda cupy: {"extra": (np.int32(0),)}, "6 arguments for 5"),
        (lambda cupy: {"span": 1}, "span has the wrong type"),
        (lambda cupy: {"span": np.float32(1)}, "span has the wrong type"),
        (lambda cupy: {"narrow": cupy.zeros(8, np.float64)}, "narrow has the wrong type"),
        (lambda cupy: {"narrow": np.zeros(8, np.float32)}, "narrow has the wrong type"),
        (lambda cupy: {"narrow": cupy.zeros(16, np.float32)[::2]}, "not contiguous"),
        (lambda cupy: {"narrow": cupy.zeros(16, np.float32)[:7]}, "out-of-bounds read"),
        (lambda cupy: {"block": (1056,)}, "past the limits"),
        (lambda cupy: {"grid": (1, 65536)}, "past the limits"),
        (lambda cupy: {"grid": (1, 2)}, "race on wide"),
    ],
)
def test_a_bad_launch_is_rejected(cupy, launch, change, fault):
    with pytest.raises(FAULT, match=fault):
        launch(**change(cupy))


def test_an_array_of_another_device_is_rejected(cupy, launch):
    with cupy.cuda.Device(1):
        elsewhere = cupy.empty(8, np.float32)
    with pytest.raises((*FAULT, ValueError), match="device"):
        launch(narrow=elsewhere)


@pytest.mark.parametrize("is_freed", [False, True])
def test_pinned_memory_must_outlast_its_copy(gpu, is_freed):
    source = gpu.pinned((4,), np.float32)
    source[:] = 0
    with gpu.work() as work:
        work.upload(source)
    if is_freed:
        work._sources.clear()
        del source
        source = gpu.pinned((4,), np.float32)
    source[0] = 1
    with pytest.raises(FAULT, match="in flight"):
        work.wait()
