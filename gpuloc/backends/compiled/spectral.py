"""The kernels that work on spectra, kernels/cuda/{picker,stretches}.cu, and their tables."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from gpuloc.backends.compiled.structs import packed
from gpuloc.core.arrays import FloatArray, Int32Array
from gpuloc.core.device import Device, DeviceArray, Resident
from gpuloc.core.onsets import OnsetSearch, WindowOnsets, bands_of
from gpuloc.core.stretches import Filtered, Filtering

_FEWEST_OCTAVES, _MOST_BANDS = 3, 64
_Table = tuple[DeviceArray, DeviceArray]
"""A table for each number of octaves, end to end, and where each starts."""
_uploaded: WeakKeyDictionary[Device, dict[object, _Table]] = WeakKeyDictionary()


def time_onsets(device: Device, search: OnsetSearch) -> WindowOnsets:
    octaves = int(search.octaves.max())
    warps = device.warps(search.n_windows, 20 * len(search.samples) // search.n_windows)
    warp_size = 7 * 2**octaves + 4 * _MOST_BANDS + 8
    scratch = device.empty((warps, warp_size), float)
    results = device.zeros((search.n_windows, len(WindowOnsets._fields)), float)
    tables = packed(device, Transforms.of(device, octaves)), *_table(device, _bands, octaves)
    given = packed(device, search), *tables, scratch, warp_size
    device.run("picker.time_onsets", warps, *given, results)
    return WindowOnsets(*device.download(results).T)


def filter_stretches(device: Device, filtering: Filtering) -> Filtered:
    octaves, count = int(filtering.octaves.max()), filtering.n_stretches
    warps, warp_size = device.warps(count, 5 * 2**octaves), 3 * 2**octaves + 8
    scratch, readings = device.empty((warps, warp_size), float), device.empty((count, 5), float)
    motions = device.empty(len(filtering.samples), float)
    given = packed(device, filtering), packed(device, Transforms.of(device, octaves))
    device.run("stretches.filter_stretches", warps, *given, scratch, warp_size, motions, readings)
    return Filtered(Resident(device, motions), *device.download(readings).T)


@dataclass(frozen=True, eq=False)
class Transforms:
    """The tables of kernels/cuda/fourier.cuh."""

    turns: Resident
    first_turns: Resident
    orders: Resident
    first_orders: Resident

    @classmethod
    def of(cls, device: Device, most_octaves: int) -> "Transforms":
        tables = *_table(device, _turns, most_octaves), *_table(device, _order, most_octaves)
        return cls(*(Resident(device, table) for table in tables))


def _table(device: Device, make: Callable[[int], NDArray[Any]], most_octaves: int) -> _Table:
    """The longest that has been asked for stays on the device."""
    tables = _uploaded.setdefault(device, {})
    if (table := tables.get(make)) is None or len(table[1]) <= most_octaves:
        parts = [make(octaves) for octaves in range(_FEWEST_OCTAVES, most_octaves + 1)]
        starts = np.cumsum([0] * (_FEWEST_OCTAVES + 1) + list(map(len, parts[:-1])), dtype=np.int32)
        table = tables[make] = device.upload(np.concatenate(parts)), device.upload(starts)
    return table


def _bands(octaves: int) -> FloatArray:
    return np.concatenate([each.ravel() for each in bands_of(2**octaves)])


def _turns(octaves: int) -> FloatArray:
    """Return the cosines and sines for the real samples, and then those of each stage."""
    count, stages = 2 ** (octaves - 1), range(octaves - 1)
    numbers = np.arange(count + 1)
    cycles = [numbers / 2, *(numbers[: count // 2] >> stage << stage for stage in stages)]
    angles = (-2 * np.pi / count * each for each in cycles)
    return np.concatenate([part(each) for each in angles for part in (np.cos, np.sin)])


def _order(octaves: int) -> Int32Array:
    """Return the numbers of a spectrum's lines with their bits reversed."""
    numbers, bits = np.arange(2 ** (octaves - 1) + 1), range(octaves - 1)
    return np.sum([(numbers >> bit & 1) << bits[-1 - bit] for bit in bits], axis=0, dtype=np.int32)
