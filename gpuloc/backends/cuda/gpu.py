"""One GPU and the work queued on it. Every call to CuPy's arrays and streams is made here."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import ModuleType
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpuloc.backends.cuda.compiler import compiled
from gpuloc.core.device import DeviceArray as DeviceArray
from gpuloc.core.errors import InputError

Kernel: TypeAlias = Any

LANES = 32
THREADS = 256
WARPS = THREADS // LANES
N_STREAMS = 2
MOST_INDEX = 2**30
"""Samples in a row, slots in a ring or items in a work list: kernels add two such in an ``int``."""
CONDITION_CODES = {"sum": 0, "product": 1, "semblance": 2}
TERMS_A_LAUNCH = 2**31
"""For each multiprocessor, which should add them in about 0.2 s. A display's watchdog ends a
kernel after two."""


class _Current:
    """A context in which one device is this thread's.

    It goes back to the previous device, which in a new thread is 0. That fails if GPU 0 is busy:
    CuPy's own context then raises, and this one stays where it is.
    """

    _busy: ClassVar[set[int]] = set()

    def __init__(self, runtime: ModuleType, index: int) -> None:
        self._runtime, self._index = runtime, index

    def __enter__(self) -> None:
        self._previous = self._runtime.getDevice()
        self._runtime.setDevice(self._index)

    def __exit__(self, *error: object) -> None:
        if self._previous != self._index and self._previous not in self._busy:
            try:
                self._runtime.setDevice(self._previous)
            except self._runtime.CUDARuntimeError:
                self._busy.add(self._previous)


class Gpu:
    """A device, its compiled kernels, and two streams so that one copies as the other computes."""

    def __init__(self, cupy: ModuleType, index: int) -> None:
        self.index = index
        self._cupy = cupy
        self._current = partial(_Current, cupy.cuda.runtime, index)
        properties = cupy.cuda.runtime.getDeviceProperties(index)
        self._capability = 10 * properties["major"] + properties["minor"]
        self._multiprocessors = properties["multiProcessorCount"]
        self.description = f"{properties['name'].decode()} (sm_{self._capability})"
        self._kernels: dict[tuple[str, str, tuple[str, ...]], Kernel] = {}
        with self._current():
            self._streams = [cupy.cuda.Stream(non_blocking=True) for _ in range(N_STREAMS)]

    def free_bytes(self) -> int:
        """Return the memory that is free, counting what CuPy's pool holds for reuse."""
        with self._current():
            unused_bytes = self._cupy.get_default_memory_pool().free_bytes()
            return self._cupy.cuda.runtime.memGetInfo()[0] + unused_bytes

    def blocks(self, n_items: int, per_block: int = 1) -> int:
        """Return a grid for a kernel that strides over its items: no more than fills the GPU."""
        return min(math.ceil(n_items / per_block), 8 * self._multiprocessors)

    def launches(self, n_items: int, terms_each: int) -> list[slice]:
        """Split some items into runs that are each short enough for one launch."""
        step = max(1, self._multiprocessors * TERMS_A_LAUNCH // max(1, terms_each))
        return [slice(first, min(first + step, n_items)) for first in range(0, n_items, step)]

    def kernel(self, file: str, name: str, defines: tuple[str, ...] = ()) -> Kernel:
        """Return a RawKernel, compiled on first use."""
        if (file, name, defines) not in self._kernels:
            path = compiled(self._cupy.cuda.nvrtc, file, defines, self._capability)
            with self._current():
                module = self._cupy.RawModule(path=str(path))
                self._kernels[file, name, defines] = module.get_function(name)
        return self._kernels[file, name, defines]

    def pinned(self, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        """Return an unfilled host array that any GPU can copy from while the host goes on."""
        with self._current():
            memory = self._cupy.cuda.alloc_pinned_memory(
                math.prod(shape) * np.dtype(dtype).itemsize
            )
        return np.ndarray(shape, dtype, buffer=memory)

    @contextmanager
    def work(self, turn: int = 0) -> Iterator["Work"]:
        """Queue work, and do not wait for it. Consecutive turns can overlap."""
        stream = self._streams[turn % N_STREAMS]
        try:
            with self._current(), stream:
                yield Work(self._cupy, self._current, stream)
        except self._cupy.cuda.memory.OutOfMemoryError as error:
            raise InputError(
                f"GPU {self.index}, {self.description}, is out of memory. {error}",
                remedy="Use a lower --memory or a coarser grid, free the GPU, or use "
                "--backend cpu.",
            ) from error


class Work:
    """Copies and launches that run in order on one stream.

    Queue them inside ``Gpu.work``; ``wait`` and ``download`` may come later. Memory freed early
    is safe, because CuPy's pool gives it again only to the stream that it was made on.
    """

    def __init__(self, cupy: ModuleType, current: Callable[[], _Current], stream: Any) -> None:
        self._cupy, self._current, self._stream = cupy, current, stream
        self._sources: list[NDArray[Any]] = []

    def empty(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> DeviceArray:
        return self._cupy.empty(shape, dtype)

    def zeros(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> DeviceArray:
        return self._cupy.zeros(shape, dtype)

    def blank(self, shape: tuple[int, ...], dtype: DTypeLike) -> DeviceArray:
        """Return floats that are all NaN."""
        array = self.empty(shape, dtype)
        array.data.memset_async(0xFF, array.nbytes, self._stream)
        return array

    def upload(self, source: NDArray[Any], into: DeviceArray = None) -> DeviceArray:
        """Start a copy to the device. The source must not change until the work is done."""
        source = np.ascontiguousarray(source)
        target = self.empty(source.shape, source.dtype) if into is None else into
        if source.size:
            target.set(source, stream=self._stream)
        self._sources.append(source)
        return target

    def upload_together(self, *sources: NDArray[Any]) -> list[DeviceArray]:
        """Start one copy for several small arrays of one type."""
        whole = self.upload(np.concatenate([source.ravel() for source in sources]))
        ends = np.cumsum([source.size for source in sources]).tolist()
        return [
            whole[end - source.size : end].reshape(source.shape)
            for source, end in zip(sources, ends, strict=True)
        ]

    def launch(
        self, kernel: Kernel, blocks: int | tuple[int, int], threads: int, *arguments: Any
    ) -> None:
        """Start a kernel. None is a null pointer.

        Python's integers go as ``int``, where CuPy would send 64 bits; one too large is an error.
        """
        grid = blocks if isinstance(blocks, tuple) else (blocks,)
        kernel(grid, (threads,), tuple(np.int32(a) if isinstance(a, int) else a for a in arguments))

    def wait(self) -> None:
        with self._current():
            self._stream.synchronize()

    def download(self, array: DeviceArray) -> NDArray[Any]:
        """Wait for the work, and return one of its results."""
        with self._current():
            return array.get(stream=self._stream)


def require_indexable(count: int, what: str, remedy: str) -> None:
    """Refuse a count that the kernels' 32-bit indices could not hold."""
    if count > MOST_INDEX:
        raise InputError(
            f"{count:,} {what} are more than the {MOST_INDEX:,} that a GPU can take at once.",
            remedy=remedy,
        )
