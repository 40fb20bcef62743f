"""Mean powers to the characteristic function ``onset``: kernels/cuda/onset.cu."""

import math
from dataclasses import dataclass

import numpy as np

from gpuloc.backends.fused.mask import ResidentMask
from gpuloc.core.arrays import Int32Array
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.device import Device, DeviceArray, Resident

_TILE = 512


@dataclass(frozen=True, eq=False)
class OnsetRows:
    """What each row is made from. Windows are in samples."""

    feeds: Int32Array
    """Shape (rows, 2, most): its channels, and those that it shares its rises with; then -1."""
    shorts: Int32Array
    """Shape (rows, 2): its own short window, and that of P, which is no longer."""
    long: int
    least_background: float
    highest_ratio: float

    def of(
        self, device: Device, powers: DeviceArray, first: int, n_samples: int
    ) -> tuple[Resident, Resident]:
        """Return the values and where they are live, from powers (channels, bands, samples)."""
        (n_rows, _, most), (n_channels, n_bands, length) = self.feeds.shape, powers.shape
        long, ahead = self.long, int(self.shorts.max())
        if not (long <= first <= length - n_samples - ahead and self.feeds.max() < n_channels):
            raise ValueError("the powers do not cover the rows and their windows")
        recent = np.minimum(long, np.rint(CONSTANTS.recent_windows * self.shorts))
        windows = np.stack([self.shorts, recent], axis=2).astype(np.int32)
        tile, n_levels = max(_TILE, 4 * long), max(long, ahead).bit_length()
        teams = device.teams(n_rows * math.ceil(n_samples / tile), tile * n_bands * most)
        values, live = (device.empty((n_rows, n_samples), kind) for kind in (np.float32, np.uint8))
        device.run(
            "onset.onset_rows",
            teams,
            *(powers, n_bands, length, device.upload(self.feeds), most, device.upload(windows)),
            *(n_rows, long, ahead, first, n_samples, tile, n_levels, self.least_background),
            *map(float, (CONSTANTS.recent_factor, self.highest_ratio, CONSTANTS.ratio_floor)),
            float(CONSTANTS.polarisation),
            device.empty((teams, 2 * n_levels + 2, long + tile + ahead), np.float32),
            *(device.empty((teams, 7, tile), float), values, live),
        )
        return Resident(device, values), ResidentMask(device, live)
