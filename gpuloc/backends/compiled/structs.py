"""Records as the structs that kernels take, filled by name from their declarations.

So no field can be left out, misplaced or of the wrong type, which a RawKernel would not notice.
"""

import re
import struct
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuloc.core.device import Device, DeviceArray, Resident, on_host

_ELEMENTS = {"double": np.float64, "float": np.float32, "int": np.int32, "Flag": np.uint8}
_NUMBERS = {"double": "d", "Index": "q"}


class Member(NamedTuple):
    """Of a struct. Each that is not itself a struct takes eight bytes."""

    kind: str
    is_array: bool
    name: str


class Struct(np.ndarray):
    """One element, with the bytes of a struct: CuPy passes that by value."""

    arrays: dict[str, DeviceArray]
    """Those that it points to, which it keeps alive."""


def kernel_folder() -> Path:
    """Return where the .cu files are, in an installed package or else in a checkout."""
    backends = Path(__file__).resolve().parents[1]
    installed = backends / "cuda" / "kernels"
    return installed if installed.is_dir() else backends.parents[1] / "kernels" / "cuda"


@cache
def declared() -> dict[str, list[Member]]:
    """Return the members of each struct in model.cuh."""
    source = re.sub("//.*", "", (kernel_folder() / "model.cuh").read_text(encoding="utf-8"))
    return {
        name: [
            Member(kind, bool(star), member)
            for kind, members in re.findall(r"(?:const )?(\w+)([^;]+);", body)
            for star, member in re.findall(r"(\*?) ?(\w+)", members)
        ]
        for name, body in re.findall(r"struct (\w+) \{([^}]*)\}", source)
    }


def packed(device: Device, record: Any) -> Struct:
    """Return a record as the struct of its class's name, with its arrays on a device."""
    arrays: dict[str, DeviceArray] = {}
    content = _content(device, record, arrays)
    result = np.frombuffer(content, f"V{len(content)}").view(Struct)
    result.arrays = arrays
    return result


def _content(device: Device, record: Any, arrays: dict[str, DeviceArray]) -> bytes:
    words = []
    for kind, is_array, name in _members(type(record).__name__, tuple(record.__dataclass_fields__)):
        value = getattr(record, name)
        if is_array:
            arrays[name] = array = on_device(device, value, _ELEMENTS[kind])
            address = array.ctypes.data if isinstance(array, np.ndarray) else array.data.ptr
            words.append(struct.pack("Q", address))
        elif kind in _NUMBERS:
            words.append(struct.pack(_NUMBERS[kind], value))
        else:
            words.append(_content(device, value, arrays))
    return b"".join(words)


@cache
def _members(name: str, fields: tuple[str, ...]) -> list[Member]:
    members = declared()[name]
    if left_out := set(fields) - {each.name for each in members}:
        raise TypeError(f"the struct {name} lacks {', '.join(sorted(left_out))}")
    return members


def on_device(device: Device, array: Any, dtype: Any) -> DeviceArray:
    """Return an array on a device. One that is there already stays."""
    if isinstance(array, Resident) and array.device is device and array.array.dtype == dtype:
        return array.array
    return device.upload(np.asarray(on_host(array)).astype(dtype, casting="same_kind", copy=False))
