"""Checks a launch against the kernel's declaration. CuPy checks neither number nor type."""

import re
from dataclasses import dataclass

import numpy as np

from gpuloc.backends.compiled.structs import Struct
from tests.cuda.host.ptx import Fault

_TYPES = {
    **{"float": "f4", "double": "f8", "bool": "b1", "signed char": "i1", "unsigned char": "u1"},
    **{"short": "i2", "unsigned short": "u2", "int": "i4", "unsigned": "u4"},
    **{"long long": "i8", "unsigned long long": "u8", "Index": "i8", "Key": "u8"},
}
"""An array of any other type, such as a struct, is checked only by its bounds."""


@dataclass(frozen=True)
class Array:
    name: str
    address: int
    size: int
    """In bytes."""
    is_written: bool


def declarations(source):
    """Return the parameters of each kernel in some CUDA: a type, a name and how it is passed."""
    kernels = re.findall(r"__global__ void\s+(?:__launch_bounds__.*\s+)?(\w+)\(([^)]*)\)", source)
    pattern = r"\s*(const )?([\w ]+?)(\*)?(?: __restrict__)? (\w+)\s*"
    return {
        name: [re.fullmatch(pattern, each).groups() for each in parameters.split(",")]
        for name, parameters in kernels
    }


def checked_arrays(parameters, arguments):
    """Return the arrays among some arguments, if all fit. None is a null pointer."""
    if len(arguments) != len(parameters):
        raise Fault(f"{len(arguments)} arguments for {len(parameters)} parameters")
    arrays = []
    for argument, (const, kind, pointer, name) in zip(arguments, parameters, strict=True):
        if pointer and argument is None:
            continue
        if isinstance(argument, Struct):
            arrays += [
                Array(member, array.data.ptr, array.nbytes, is_written=False)
                for member, array in argument.arrays.items()
                if array.size
            ]
            continue
        is_array = hasattr(argument, "__cuda_array_interface__")
        dtype = argument.dtype if is_array else np.asarray(argument).dtype
        if is_array != bool(pointer) or dtype != _TYPES.get(kind, dtype):
            raise Fault(f"{name} has the wrong type")
        if is_array and not argument.flags.c_contiguous:
            raise Fault(f"{name} is not contiguous")
        if is_array and argument.size:
            arrays.append(Array(name, argument.data.ptr, argument.nbytes, not const))
    return arrays
