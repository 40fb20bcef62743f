"""Mean powers to the characteristic function ``onset``: kernels/cuda/onset.cu."""

import math
from dataclasses import dataclass

import numpy as np

from gpuloc.backends.compiled.mask import ResidentMask
from gpuloc.backends.compiled.structs import packed
from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.device import Device, DeviceArray, Resident

_TILE = 512
_LINE = 16


@dataclass(frozen=True, eq=False, kw_only=True)
class OnsetRows:
    """What each row is made from. Windows are in samples."""

    feeds: IntArray
    """Shape (rows, 2, most): its channels, and those that it shares its rises with; then -1."""
    windows: IntArray
    """Shape (rows, 2, 2): its own short and recent windows, and those of P, which are no longer."""
    weights: FloatArray
    """Shape (rows, bands)."""
    long_window: int
    least_background: float
    highest_ratio: float
    recent_factor: float
    ratio_floor: float
    polarisation: float

    @property
    def n_rows(self) -> int:
        return len(self.feeds)

    @property
    def n_bands(self) -> int:
        return int(self.weights.shape[1])

    @property
    def most_channels(self) -> int:
        return int(self.feeds.shape[2])

    @property
    def ahead(self) -> int:
        return int(self.windows[..., 0].max())

    def of(
        self, device: Device, powers: DeviceArray, first: int, n_samples: int
    ) -> tuple[Resident, Resident]:
        """Return the values and where they are live, from powers (channels, bands, samples)."""
        (n_channels, n_bands, length), long, ahead = powers.shape, self.long_window, self.ahead
        has_rows = self.feeds.max() < n_channels and n_bands == self.n_bands
        if not (has_rows and long <= first <= length - n_samples - ahead):
            raise ValueError("the powers do not cover the rows and their windows")
        tile, n_levels = max(_TILE, 4 * long), max(long, ahead).bit_length()
        n_tiles = self.n_rows * math.ceil(n_samples / tile)
        warps = device.warps(n_tiles, tile * n_bands * self.most_channels)
        room, shape = _LINE * ((long + tile + ahead) // _LINE + 3), (self.n_rows, n_samples)
        floats = device.zeros((warps, 2 * n_levels + 12, room), np.float32)
        values, live = device.empty(shape, np.float32), device.empty(shape, np.uint8)
        given = packed(device, self), powers, length, first, n_samples, tile, n_levels, room
        device.run("onset.onset_rows", warps, *given, floats, values, live)
        return Resident(device, values), ResidentMask(device, live)
