"""Onsets as a kernel, kernels/cuda/picker.cu, and the tables of its transforms and bands."""

from weakref import WeakKeyDictionary

import numpy as np

from gpuloc.backends.compiled.structs import packed
from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.device import Device, DeviceArray
from gpuloc.core.onsets import OnsetSearch, WindowOnsets, bands_of

_FEWEST_OCTAVES, _MOST_BANDS = 3, 64
_uploaded: WeakKeyDictionary[Device, tuple[DeviceArray, ...]] = WeakKeyDictionary()


def time_onsets(device: Device, search: OnsetSearch) -> WindowOnsets:
    octaves = int(search.octaves.max())
    teams = device.teams(search.n_windows, 20 * len(search.samples) // search.n_windows)
    team_size = 7 * 2**octaves + 4 * _MOST_BANDS + 8
    scratch = device.empty((teams, team_size), float)
    results = device.zeros((search.n_windows, len(WindowOnsets._fields)), float)
    tables = _uploaded.get(device)
    if tables is None or len(tables[-1]) <= octaves:
        tables = _uploaded[device] = _tables(device, octaves)
    given = packed(device, search), *tables
    device.run("picker.time_onsets", teams, *given, scratch, team_size, results)
    return WindowOnsets(*device.download(results).T)


def _tables(device: Device, most_octaves: int) -> tuple[DeviceArray, ...]:
    """Return the turns and bands of each size up to one, their orders, and where each starts."""
    tables, orders, places = list[FloatArray](), list[IntArray](), np.zeros((most_octaves + 1, 3))
    for octaves in range(_FEWEST_OCTAVES, most_octaves + 1):
        turns, order = _fourier_tables(octaves)
        first = sum(map(len, tables))
        places[octaves] = first, first + len(turns), sum(map(len, orders))
        tables += [turns, *map(np.ravel, bands_of(2**octaves))]
        orders.append(order)
    whole = np.concatenate(tables), np.concatenate(orders, dtype=np.int32), places.astype(np.int32)
    return tuple(map(device.upload, whole))


def _fourier_tables(octaves: int) -> tuple[FloatArray, IntArray]:
    """Return the factors of kernels/cuda/fourier.cuh, and the numbers with their bits reversed."""
    count, stages = 2 ** (octaves - 1), range(octaves - 1)
    numbers = np.arange(count + 1)
    cycles = [numbers / 2, *(numbers[: count // 2] >> stage << stage for stage in stages)]
    angles = (-2 * np.pi / count * each for each in cycles)
    turns = np.concatenate([part(each) for each in angles for part in (np.cos, np.sin)])
    return turns, np.sum([(numbers >> bit & 1) << stages[-1 - bit] for bit in stages], axis=0)
