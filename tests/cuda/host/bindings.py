"""Puts a `Machine` under the real CuPy.

CuPy reaches CUDA through the C functions that cuda.bindings exports to Cython modules, and looks
them up as it is imported. `install` first swaps those for the methods of `Cuda`. Everything above
them is CuPy's own: pools, streams, copies and the packing of arguments. NVRTC is the real one.
"""

import ctypes
import functools
import os
import sys
import threading
import time
from ctypes import c_char_p, c_int, c_size_t, c_uint64, c_void_p, py_object
from pathlib import Path

from gpuloc.backends.cuda import compiler
from tests.cuda.host import interpreter, signatures
from tests.cuda.host.machine import HOST, Machine, Stream
from tests.cuda.host.ptx import Fault

_OUT_OF_MEMORY, _FAILURE = 2, 999
_INT = 0xFFFFFFFF
"""Every argument is taken as 64 bits, of which an int fills only these."""
_PROPERTIES = {"bytes": 1032, "major": 360, "minor": 364, "multiProcessorCount": 388}
"""The size of CUDA 12's cudaDeviceProp, and where some fields lie. The name comes first."""


def _put(pointer, value, kind=c_int):
    kind.from_address(pointer).value = value


class Cuda:
    """The calls of the runtime and the driver. One returns an error code, or None for success."""

    def __init__(self, machine):
        self._machine, self._lock = machine, threading.RLock()
        self._handles, self._null_streams = {}, {}
        self._messages = {_OUT_OF_MEMORY: b"out of memory"}
        self._callbacks = []

    def callback(self, name):
        """Return the address of a C function that makes a call, or says that it is missing."""

        def missing():
            raise Fault(f"{name} is not modelled")

        method = getattr(self, name, missing)

        def call(*arguments):
            with self._lock:
                started_s = time.thread_time()
                try:
                    return method(*arguments) or 0
                except Exception as error:  # CuPy raises it again, as the text of an error code.
                    self._messages[_FAILURE] = f"{type(error).__name__}: {error}".encode()
                    return _FAILURE
                finally:
                    self._machine.overhead_s += time.thread_time() - started_s

        count = 0 if method is missing else method.__code__.co_argcount - 1
        self._callbacks.append(ctypes.CFUNCTYPE(c_uint64, *[c_uint64] * count)(call))
        return ctypes.cast(self._callbacks[-1], c_void_p)

    def _new_handle(self, pointer, thing):
        self._handles[handle := 16 + len(self._handles)] = thing
        _put(pointer, handle, c_void_p)

    def _new_stream(self):
        self._machine.streams.append(Stream(self._machine.current.device))
        return self._machine.streams[-1]

    def _stream(self, handle):
        if handle in self._handles:
            return self._handles[handle]
        if (device := self._machine.current.device) not in self._null_streams:
            self._null_streams[device] = self._new_stream()
        return self._null_streams[device]

    def cudaGetErrorString(self, code):
        return ctypes.cast(self._messages[code & _INT], c_void_p).value

    def cudaGetErrorName(self, code):
        is_memory = code & _INT == _OUT_OF_MEMORY
        return ctypes.cast(b"cudaErrorMemoryAllocation" if is_memory else b"fault", c_void_p).value

    def cuGetErrorString(self, code, text):
        _put(text, self.cudaGetErrorString(code), c_void_p)

    def cuGetErrorName(self, code, text):
        _put(text, self.cudaGetErrorName(code), c_void_p)

    def cudaGetLastError(self):
        pass

    def cudaRuntimeGetVersion(self, version):
        _put(version, 12090)

    cudaDriverGetVersion = cudaRuntimeGetVersion

    def cudaGetDeviceCount(self, count):
        _put(count, self._machine.setup.n_devices)

    def cudaGetDevice(self, device):
        _put(device, self._machine.current.device)

    def cudaSetDevice(self, device):
        """From CUDA 12 on this initialises the device."""
        if device & _INT in self._machine.setup.broken:
            raise Fault("the device is busy or unavailable")
        self._machine.current.device = device & _INT

    def cudaGetDeviceProperties(self, properties, device):
        ctypes.memmove(properties, b"host".ljust(_PROPERTIES["bytes"], b"\0"), _PROPERTIES["bytes"])
        major, minor = divmod(self._machine.setup.capability, 10)
        count = self._machine.setup.multiprocessors
        for name, value in {"major": major, "minor": minor, "multiProcessorCount": count}.items():
            _put(properties + _PROPERTIES[name], value)

    def cudaMemGetInfo(self, free, total):
        machine = self._machine
        _put(free, machine.setup.memory_bytes - machine.used[machine.current.device], c_size_t)
        _put(total, machine.setup.memory_bytes, c_size_t)

    def cudaMalloc(self, pointer, size):
        address = self._machine.allocate(self._machine.current.device, size)
        _put(pointer, address, c_void_p)
        return None if address else _OUT_OF_MEMORY

    def cudaHostAlloc(self, pointer, size, flags):
        _put(pointer, self._machine.allocate(HOST, size), c_void_p)

    def cudaFree(self, address):
        if address:
            self._machine.free(address)

    cudaFreeHost = cudaFree

    def cudaMemsetAsync(self, address, byte, size, stream):
        self._machine.fill(self._stream(stream), address, byte & 0xFF, size)

    def cudaMemcpyAsync(self, target, source, size, kind, stream):
        self._machine.copy(self._stream(stream), target, source, size)

    def cudaStreamCreateWithFlags(self, pointer, flags):
        self._new_handle(pointer, self._new_stream())

    def cudaStreamCreateWithPriority(self, pointer, flags, priority):
        self._new_handle(pointer, self._new_stream())

    def cudaStreamDestroy(self, stream):
        self._stream(stream).uses, self._stream(stream).sources = set(), []

    def cudaStreamSynchronize(self, stream):
        self._machine.wait(self._stream(stream))

    def cudaStreamIsCapturing(self, stream, status):
        _put(status, 0)

    def cuModuleLoad(self, module, path):
        kernels = interpreter.load(Path(os.fsdecode(ctypes.string_at(path))).read_text())
        self._new_handle(module, (kernels, self._machine.current.device))

    def cuModuleUnload(self, module):
        pass

    def cuModuleGetFunction(self, function, module, name):
        kernels, device = self._handles[module]
        self._new_handle(function, (kernels[ctypes.string_at(name).decode()], device))

    def cuLaunchKernel(self, function, gx, gy, gz, bx, by, bz, shared, stream, values, extra):
        kernel, device = self._handles[function]
        if device != self._machine.current.device:
            raise Fault(f"a kernel of device {device} is launched on another device")
        if shared & _INT:
            raise Fault("dynamic shared memory is not modelled")
        pointers = (c_void_p * len(kernel.parameters)).from_address(values)
        parameters = [
            ctypes.string_at(pointer, len(parameter.content))
            for pointer, parameter in zip(pointers, kernel.parameters, strict=True)
        ]
        grid, block = (tuple(n & _INT for n in sizes) for sizes in ((gx, gy, gz), (bx, by, bz)))
        self._machine.launch(self._stream(stream), kernel, grid, block, parameters)


@functools.cache
def install():
    """Import CuPy on top of a machine, and return that."""
    from cuda.bindings import cydriver, cyruntime

    if "cupy" in sys.modules:
        raise RuntimeError("CuPy was imported before the host's GPUs were installed.")
    name_of = ctypes.PYFUNCTYPE(c_void_p, py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    capsule = ctypes.PYFUNCTYPE(py_object, c_void_p, c_void_p, c_char_p)(
        ("PyCapsule_New", ctypes.pythonapi)
    )
    interpreter.CACHE.mkdir(parents=True, exist_ok=True)
    compiler.cache_folder = lambda: interpreter.CACHE
    machine = Machine()
    cuda = Cuda(machine)
    for exports in (cyruntime.__pyx_capi__, cydriver.__pyx_capi__):
        for name, old in exports.items():
            if name.startswith("cu"):
                exports[name] = capsule(cuda.callback(name), name_of(old), None)
    # CuPy frees memory until the very end of the process, so the callbacks are never released.
    ctypes.pythonapi.Py_IncRef(py_object(cuda))

    import cupy

    # CuPy makes room for the pools, streams and contexts of as many devices as it first sees.
    cupy.get_default_memory_pool().free_bytes()
    cupy.cuda.Stream.null.use()
    cupy.cuda.Module().load_file(os.devnull)
    cupy.RawModule = functools.partial(_CheckedModule, machine, cupy.RawModule)
    return machine


class _CheckedModule:
    """A RawModule whose kernels tell the machine which arrays they have been given."""

    def __init__(self, machine, raw_module, **options):
        self._machine, self._module = machine, raw_module(**options)

    def get_function(self, name):
        kernel, started_s = self._module.get_function(name), time.thread_time()
        source = "".join(path.read_text() for path in compiler.kernel_folder().glob("*.cu"))
        parameters = _declarations(source)[name]
        self._machine.overhead_s += time.thread_time() - started_s

        def launch(grid, block, arguments):
            started_s = time.thread_time()
            self._machine.current.arrays = signatures.checked_arrays(parameters, arguments)
            self._machine.overhead_s += time.thread_time() - started_s
            self._machine.current.arguments = arguments
            try:
                kernel(grid, block, arguments)
            finally:
                self._machine.current.arguments = ()  # They would keep their memory.

        return launch


_declarations = functools.cache(signatures.declarations)
