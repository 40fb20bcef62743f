"""Where rows have waveforms. Most have them throughout, so most need not come down from a GPU."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.device import Resident


class ResidentMask(Resident):
    """Flags (rows, samples), as uint8."""

    @cached_property
    def host(self) -> NDArray[np.uint8]:
        """Bring down each row's count, and the runs of rows that are neither full nor empty."""
        device, (n_rows, length) = self.device, self.array.shape
        if isinstance(self.array, np.ndarray):
            return self.array
        counted, warps = device.zeros(n_rows, np.int32), device.warps(n_rows, length)
        device.run("layout.count_flags", warps, self.array, n_rows, length, counted)
        counts = device.download(counted)
        mask = (counts > 0).astype(np.uint8)[:, None].repeat(length, axis=1)
        edges = np.diff((counts > 0) & (counts < length), prepend=False, append=False)
        for first, stop in np.flatnonzero(edges).reshape(-1, 2).tolist():
            mask[first:stop] = device.download(self.array[first:stop])
        return mask
