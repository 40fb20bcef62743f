"""Modules and kernels. A launch is checked against the kernel's real C++ signature."""

import ctypes
from pathlib import Path

import numpy as np

from tests.cuda.stand_in.memory import Entry, Fault, ndarray, use
from tests.cuda.stand_in.nvrtc import END

_VALUE, _WRITABLE = 0, 2
_GRID_LIMITS = 2**31 - 1, 65535


class RawModule:
    def __init__(self, machine, *, path=None):
        if not Path(path).read_bytes().endswith(END):
            raise Fault(f"{path} is cut short")
        # PyDLL keeps the GIL, so the runtime's globals need no lock.
        self._machine, self._library = machine, ctypes.PyDLL(path)
        self._library.launch.restype = ctypes.c_char_p

    def get_function(self, name):
        return RawKernel(self._machine, self._library, name)


class RawKernel:
    def __init__(self, machine, library, name):
        self._machine, self._library, self.name = machine, library, name
        self._most_threads = ctypes.c_int.in_dll(library, f"threads_{name}").value
        described = np.zeros((64, 3), dtype=np.intc)
        self._parameters = described[: library[f"describe_{name}"](described.ctypes)].tolist()

    def __call__(self, grid, block, args):
        try:
            self._check_launch(grid, block, args)
            self._launch((*grid, 1)[:2], block[0], args)
        except Fault as fault:
            raise Fault(f"{self.name}: {fault}") from None

    def _check_launch(self, grid, block, args):
        if not all(isinstance(given, tuple) for given in (grid, block, args)):
            raise Fault("the grid, block and arguments must be tuples")
        if len(grid) > 2 or len(block) > 1 or block[0] % 32:
            raise Fault("only 2-D grids of 1-D blocks of whole warps are modelled")
        limits = zip((*block, *grid), (self._most_threads, *_GRID_LIMITS), strict=False)
        if not all(1 <= size <= limit for size, limit in limits):
            raise Fault(f"grid {grid} of block {block} is past the limits")
        if len(args) != len(self._parameters):
            raise Fault(f"{len(args)} arguments for {len(self._parameters)} parameters")
        for place, (argument, parameter) in enumerate(zip(args, self._parameters, strict=True)):
            if not _fits(argument, *parameter):
                raise Fault(f"argument {place} has the wrong type")

    def _launch(self, grid, threads, args):
        stream, values, arrays = self._machine.stream, [], []
        for argument, (_, _, passing) in zip(args, self._parameters, strict=True):
            if passing == _VALUE:
                values.append(np.array(argument))
            else:
                data = use(argument, stream, write=passing == _WRITABLE)
                values.append(np.array(data.ctypes.data, dtype=np.uintp))
                arrays.append((data.ctypes.data, data.nbytes, passing == _WRITABLE))
        accesses = ctypes.c_ulonglong()
        fault = self._library.launch(
            self._library[f"call_{self.name}"],
            np.array([value.ctypes.data for value in values], dtype=np.uintp).ctypes,
            np.array(arrays, dtype=np.uint64).ctypes,
            *(len(arrays), *grid, threads, ctypes.byref(accesses)),
        )
        if fault:
            raise Fault(fault.decode())
        self._machine.log.append(Entry(self.name, stream, accesses.value))


def _fits(argument, kind, size, passing):
    """As in CuPy, a Python int is 64 bits wide and a float is a double."""
    if not isinstance(argument, (np.generic, int, float) if passing == _VALUE else ndarray):
        return False
    dtype = np.asarray(argument).dtype if passing == _VALUE else argument.dtype
    if chr(kind) == "V":  # a struct of 32-bit fields, along the last axis
        return dtype.itemsize == 4 and 4 * argument.shape[-1] == size
    return (dtype.kind, dtype.itemsize) == (chr(kind), size)
