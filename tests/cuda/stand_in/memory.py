"""Devices, streams and arrays.

Work is done at once, but counts as in flight until the host waits for its stream. Anything that
would depend on timing on a GPU is a fault here.
"""

import math
import threading
import weakref
import zlib
from dataclasses import dataclass, field

import numpy as np

_GUARD = 256
_POISON = 0x7F  # a huge float, and an integer far out of bounds


class Fault(AssertionError):
    """What on a GPU would be an error, or go wrong in silence."""


class OutOfMemoryError(MemoryError):
    def __init__(self, size, total, limit=0):
        super().__init__(
            f"Out of memory allocating {size:,} bytes (allocated so far: {total:,} bytes)."
        )


@dataclass(frozen=True)
class Entry:
    """A line of a machine's log."""

    action: str
    """``upload``, ``pinned upload``, ``wait``, or the name of a kernel."""
    stream: "Stream"
    size: int = 0
    """Bytes copied, or loads and stores made."""


class Machine(threading.local):
    """Some GPUs. Each thread has its own current device and streams, and shares the rest."""

    def __init__(self, capacity, used, log):
        self.capacity, self.used, self.log = capacity, used, log
        self.devices, self.streams = [0], []
        for index in range(len(used)):
            with Device(self, index):
                self.streams.append([Stream(self)])

    @property
    def stream(self):
        return self.streams[self.devices[-1]][-1]


class Device:
    def __init__(self, machine, device=None):
        self._machine, self.id = machine, device

    def __enter__(self):
        self._machine.devices.append(self.id)
        return self

    def __exit__(self, *error):
        self._machine.devices.pop()

    @property
    def mem_info(self):
        return self._machine.capacity - self._machine.used[self.id], self._machine.capacity


class Stream:
    def __init__(self, machine, non_blocking=False):
        self._machine = machine
        self.device_id = machine.devices[-1]
        self.waits = 0
        self._copies = []

    def __enter__(self):
        self._check_device()
        self._machine.streams[self.device_id].append(self)
        return self

    def __exit__(self, *error):
        self._machine.streams[self.device_id].pop()

    def synchronize(self):
        self.waits += 1
        self._machine.log.append(Entry("wait", self))
        copies, self._copies = self._copies, []
        for source, checksum in copies:
            if source() is None or zlib.crc32(source()) != checksum:
                raise Fault("pinned memory was changed or freed while a copy from it was in flight")

    def _check_device(self):
        if self.device_id != self._machine.devices[-1]:
            raise Fault(f"a stream of device {self.device_id} is used on another device")


class Pinned(bytearray):
    """Host memory that a copy reads later. A copy from any other is staged at once."""


def alloc_pinned_memory(size):
    return Pinned(bytes([_POISON]) * size)


@dataclass(eq=False)
class _Allocation:
    machine: Machine
    device_id: int
    readers: dict = field(default_factory=dict)
    writers: dict = field(default_factory=dict)
    """For each stream, its count of waits when it last did so."""


class ndarray:
    """A device array: it can be sliced, copied to and from, and given to a kernel."""

    def __init__(self, data, allocation):
        self._data, self._allocation = data, allocation
        self.shape, self.dtype = data.shape, data.dtype

    def __len__(self):
        return len(self._data)

    def __getitem__(self, key):
        view = self._data[key]
        if not isinstance(view, np.ndarray) or view.base is not self._data.base:
            raise Fault("the host reads a device array")
        return ndarray(view, self._allocation)

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def set(self, arr, stream=None):
        if not isinstance(arr, np.ndarray) or (arr.dtype, arr.shape) != (self.dtype, self.shape):
            raise Fault(f"only a host array of {self.dtype} {self.shape} can be copied here")
        machine = self._allocation.machine
        stream = stream or machine.stream
        use(self, stream, write=True)[...] = arr
        owner = arr
        while isinstance(owner, np.ndarray):
            owner = owner.base
        pinned = isinstance(owner, Pinned) and arr.flags.c_contiguous
        if pinned:
            stream._copies.append((weakref.ref(owner), zlib.crc32(owner)))
        machine.log.append(Entry("pinned upload" if pinned else "upload", stream, arr.nbytes))

    def get(self, stream=None):
        stream = stream or self._allocation.machine.stream
        copy = use(self, stream, write=False).copy()
        stream.synchronize()
        return copy


def use(array, stream, *, write):
    """Return the memory of an array for work on a stream, if that is safe."""
    allocation = array._allocation
    stream._check_device()
    if allocation.device_id != stream.device_id:
        raise Fault(f"an array of device {allocation.device_id} is used on another device")
    if not array._data.flags.c_contiguous:
        raise Fault("an array is not contiguous")
    earlier = [*allocation.writers.items(), *(allocation.readers.items() if write else ())]
    if any(other is not stream and other.waits == waits for other, waits in earlier):
        raise Fault("an array is still in use on another stream: a wait is missing")
    (allocation.writers if write else allocation.readers)[stream] = stream.waits
    return array._data


def empty(machine, shape, dtype=float):
    index = machine.devices[-1]
    size = math.prod(np.atleast_1d(shape).tolist()) * np.dtype(dtype).itemsize
    if machine.used[index] + size > machine.capacity:
        raise OutOfMemoryError(size, machine.used[index])
    allocation = _Allocation(machine, index)
    _reserve(machine.used, index, size)
    weakref.finalize(allocation, _reserve, machine.used, index, -size)
    guarded = np.full(size + 2 * _GUARD, _POISON, dtype=np.uint8)
    return ndarray(guarded[_GUARD : _GUARD + size].view(dtype).reshape(shape), allocation)


def zeros(machine, shape, dtype=float):
    array = empty(machine, shape, dtype)
    use(array, machine.stream, write=True)[...] = 0
    return array


def _reserve(used, index, size):
    used[index] += size
