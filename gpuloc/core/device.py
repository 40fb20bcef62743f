"""Where the kernels run that the CPU and CUDA share, and the arrays that stay there."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpuloc.core.powers import PowerRuns

DeviceArray: TypeAlias = Any
"""NumPy's array on the CPU, and CuPy's on a GPU."""
Array: TypeAlias = Any
"""NumPy's array, or a `Resident` one of the back end that made it."""


class Device(Protocol):
    """Runs kernels in order. Their results do not depend on the device or the number of warps."""

    def warps(self, n_items: int, item_size: int) -> int:
        """Return how many warps should share some items, each of about so many values."""

    def empty(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> DeviceArray: ...

    def zeros(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> DeviceArray: ...

    def upload(self, array: NDArray[Any]) -> DeviceArray:
        """Return an array on the device, which may be the one given."""

    def download(self, array: DeviceArray) -> NDArray[Any]:
        """Return an array on the host, which may be the one given."""

    def mean_powers(
        self, runs: PowerRuns, exponents: Sequence[int], shape: tuple[int, int, int]
    ) -> DeviceArray:
        """Do as `core.stack.Backend.mean_powers` does, but the states need not be moved on."""

    def run(self, kernel: str, warps: int, *arguments: DeviceArray | float | None) -> None:
        """Run a kernel, named as ``file.function``. It checks types, but no sizes."""


@dataclass(frozen=True, eq=False)
class Resident:
    """An array on a device, which comes down when it is first read."""

    device: Device
    array: DeviceArray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @cached_property
    def host(self) -> NDArray[Any]:
        return self.device.download(self.array)


def on_host(array: NDArray[Any] | Resident) -> NDArray[Any]:
    return array.host if isinstance(array, Resident) else array


@dataclass(frozen=True, eq=False)
class ResidentRows:
    """A run of the columns of finite float32 rows, which are zero past their end.

    A stack on their own GPU reads them where they are. To all else they are an array.
    """

    whole: Resident
    columns: range

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.whole.array), len(self.columns)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(padded_run(self.whole.host, self.columns), dtype, copy=copy)


def padded_run(rows: NDArray[Any], columns: range) -> NDArray[Any]:
    """Return some columns, with zeros past the end of the rows."""
    rows = np.ascontiguousarray(rows[:, columns.start : columns.stop : columns.step])
    missing = len(columns) - rows.shape[1]
    return np.pad(rows, ((0, 0), (0, missing))) if missing else rows
