"""Mean powers to envelopes over a fixed noise level: kernels/cuda/envelope.cu."""

from dataclasses import dataclass

import numpy as np

from gpuloc.backends.compiled.mask import ResidentMask
from gpuloc.core.arrays import FloatArray, Int32Array
from gpuloc.core.device import Device, DeviceArray, Resident


@dataclass(frozen=True, eq=False, kw_only=True)
class EnvelopeRows:
    """What each row is made from."""

    feeds: Int32Array
    """Shape (rows, most): its channels, and then -1."""
    inverse_noise: FloatArray
    """One over each channel's power in noise."""
    taper: FloatArray
    """An odd number of weights, centred on a sample."""
    ratio_floor: float

    def of(self, device: Device, powers: DeviceArray) -> tuple[Resident, Resident]:
        """Return values and where they are live, from float32 powers (channels, 1, samples).

        They lack half of the taper at each end.
        """
        (n_channels, _, length), reach = powers.shape, len(self.taper) // 2
        shape = len(self.feeds), length - 2 * reach
        if not (self.feeds.max() < n_channels == len(self.inverse_noise) and shape[1] > 0):
            raise ValueError("the powers do not cover the rows and their taper")
        values, live = device.empty(shape, np.float32), device.empty(shape, np.uint8)
        device.run(
            "envelope.envelope_rows",
            device.warps(shape[0], length * len(self.taper)),
            *(powers, int(length), device.upload(self.inverse_noise), device.upload(self.feeds)),
            *(self.feeds.shape[1], shape[0], device.upload(self.taper), reach, self.ratio_floor),
            *(values, live),
        )
        return Resident(device, values), ResidentMask(device, live)
