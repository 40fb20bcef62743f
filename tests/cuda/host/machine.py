"""Devices, their memory and their streams.

Work is done at once, but counts as in flight until the host waits for its stream. Whatever would
depend on timing on a GPU is a fault here.
"""

import bisect
import ctypes
import mmap
import threading
import time
import zlib
from collections import Counter
from dataclasses import dataclass, field

from tests.cuda.host import interpreter
from tests.cuda.host.ptx import Fault

HOST = -1
"""The device of pinned memory."""

_POISON = 0x7F  # a huge float, and an integer far out of bounds
_MOST_POISON = 1 << 24
"""The rest of an allocation takes no real memory until it is used."""


@dataclass(eq=False)
class Stream:
    device: int
    uses: set = field(default_factory=set)
    """The work in flight: an address, a size and whether it is written."""
    sources: list = field(default_factory=list)
    """Pinned memory that is being copied from: an address, a size and a checksum."""


@dataclass(frozen=True)
class Entry:
    """A line of the log."""

    action: str
    """``upload``, ``pinned upload``, ``download``, ``wait``, or the name of a kernel."""
    stream: Stream
    size: int = 0
    """Bytes copied, or loads and stores made."""
    cpu_s: float = 0.0
    """Spent inside a kernel."""


@dataclass
class Setup:
    """The GPUs that can be seen."""

    n_devices: int = 4
    """No more than this: CuPy counts them once."""
    memory_bytes: int = 2**30
    capability: int = 81
    """NVRTC knows no such GPU, so it gives PTX: that of sm_80."""
    multiprocessors: int = 1
    broken: tuple[int, ...] = ()
    """Devices that are listed, but refuse all work."""
    seek_races: bool = True
    stand_ins: object = None
    """A `stand_ins.StandIns`, which does the work of some kernels in place of the interpreter."""


class _Current(threading.local):
    device = 0
    arrays = arguments = ()
    """Those of the launch that is being made."""


class Machine:
    def __init__(self):
        self.setup, self.current = Setup(), _Current()
        self.log = []
        self.overhead_s = 0.0
        """CPU time spent in standing in for the driver and the devices, kernels included."""
        self.used, self.peak = Counter(), Counter()
        """Bytes, by device."""
        self.streams = []
        self._allocations, self._addresses = {}, []

    def costs(self):
        """Return what the log adds up to."""
        copies = {"upload": "uploads", "pinned upload": "uploads", "download": "downloads"}
        totals, launches, kernel_s = Counter(), Counter(), Counter()
        for entry in self.log:
            if entry.action == "wait":
                totals["waits"] += 1
            elif entry.action in copies:
                totals[copies[entry.action]] += 1
                totals[f"{copies[entry.action][:-1]}_bytes"] += entry.size
            else:
                launches[entry.action] += 1
                kernel_s[entry.action] += entry.cpu_s
        counts = "uploads", "upload_bytes", "downloads", "download_bytes", "waits"
        return {name: totals[name] for name in counts} | {
            "launches": dict(launches),
            "kernel_cpu_s": dict(kernel_s),
            "peak_device_bytes": max((n for d, n in self.peak.items() if d != HOST), default=0),
        }

    def allocate(self, device, size):
        """Return an address, or None if there is no room."""
        if device in self.setup.broken:
            raise Fault("the device is busy or unavailable")
        if device != HOST and self.used[device] + size > self.setup.memory_bytes:
            return None
        no_reserve = getattr(mmap, "MAP_NORESERVE", 0x4000)
        pages = mmap.mmap(-1, size, mmap.MAP_PRIVATE | no_reserve)
        address = ctypes.addressof(ctypes.c_char.from_buffer(pages))
        ctypes.memset(address, _POISON, min(size, _MOST_POISON))
        self._allocations[address] = device, pages
        bisect.insort(self._addresses, address)
        self.used[device] += size
        self.peak[device] = max(self.peak[device], self.used[device])
        return address

    def free(self, address):
        """Wait for the device, as CUDA does, and then free."""
        for stream in self.streams:
            if self.device_of(address) in (stream.device, HOST):
                self._finish(stream)
        device, pages = self._allocations.pop(address)
        self._addresses.remove(address)
        self.used[device] -= len(pages)

    def device_of(self, address):
        """Return None for the host's ordinary memory."""
        if place := bisect.bisect(self._addresses, address):
            device, pages = self._allocations[start := self._addresses[place - 1]]
            if address < start + len(pages):
                return device
        return None

    def fill(self, stream, address, byte, size):
        self._use(stream, address, size, is_written=True)
        ctypes.memset(address, byte, size)

    def copy(self, stream, target, source, size):
        origin, destination = self.device_of(source), self.device_of(target)
        if origin not in (None, HOST):
            self._use(stream, source, size, is_written=False)
        if destination not in (None, HOST):
            self._use(stream, target, size, is_written=True)
        ctypes.memmove(target, source, size)
        if origin == HOST:
            stream.sources.append((source, size, _checksum(source, size)))
        if origin in (None, HOST):
            self.log.append(Entry("pinned upload" if origin == HOST else "upload", stream, size))
        elif destination in (None, HOST):
            self.log.append(Entry("download", stream, size))

    def launch(self, stream, kernel, grid, block, parameters):
        arrays, started_s = self.current.arrays, time.thread_time()
        try:
            for array in arrays:
                self._use(stream, array.address, array.size, is_written=array.is_written)
            stand_ins, accesses = self.setup.stand_ins, 0
            if not (stand_ins and stand_ins.run(kernel.name, self.current.arguments)):
                accesses = interpreter.run(
                    kernel, grid, block, parameters, arrays, seek_races=self.setup.seek_races
                )
        except Fault as fault:
            raise Fault(f"{kernel.name}: {fault}") from None
        self.log.append(Entry(kernel.name, stream, accesses, time.thread_time() - started_s))

    def wait(self, stream):
        self.log.append(Entry("wait", stream))
        self._finish(stream)

    def _finish(self, stream):
        sources, stream.sources, stream.uses = stream.sources, [], set()
        if any(_checksum(address, size) != before for address, size, before in sources):
            raise Fault("pinned memory was changed while a copy from it was in flight")

    def _use(self, stream, address, size, *, is_written):
        if stream.device != self.current.device:
            raise Fault(f"a stream of device {stream.device} is used on another device")
        if (owner := self.device_of(address)) != stream.device:
            raise Fault(f"an array of device {owner} is used on another device")
        for other in self.streams:
            for start, length, was_written in other.uses if other is not stream else ():
                overlaps = start < address + size and address < start + length
                if overlaps and (is_written or was_written):
                    raise Fault("an array is still in use on another stream: a wait is missing")
        stream.uses.add((address, size, is_written))


def _checksum(address, size):
    return zlib.crc32((ctypes.c_char * size).from_address(address))
