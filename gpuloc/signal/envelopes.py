"""The envelopes that the papers stack: each channel has one gain, whatever the time.

A running background would rise with a source that lasts, and hide it.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from gpuloc.backends.compiled.envelope import EnvelopeRows
from gpuloc.backends.host import host_backend
from gpuloc.core.arrays import FloatArray
from gpuloc.core.block import Block
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.features import CharacteristicFunctions, ResidentFunctions
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.stack import Backend
from gpuloc.signal.features import CfMaker
from gpuloc.signal.filters import gaussian_mean
from gpuloc.signal.meter import mean_powers


@dataclass(frozen=True, eq=False)
class EnvelopeMaker(CfMaker):
    """Makes ln((r + ½) / 1½), where r is the power in a Gaussian taper over that of the noise.

    That is averaged over a row's channels. Its root is the envelope, in units of the noise.
    """

    noise: Mapping[ChannelId, float] = field(default_factory=dict, kw_only=True)
    """Each channel's power in the band."""

    def from_segments(
        self, segments: Iterable[Segment], start: int, stop: int, backend: Backend | None = None
    ) -> CharacteristicFunctions:
        cf, backend, window_ns = self.cf, backend or host_backend(), self.window_ns(start, stop)
        assert cf.band_hz
        reach = cf.short("P")
        sigma, floor = (reach - 0.5) / 3, CONSTANTS.ratio_floor
        within = Block.of(segments).within(*window_ns)
        within = within.take(within.places_among(list(self.noise))[within.channel] >= 0)
        recipe = within, self.channels, cf.clock, [cf.band_hz], [2], start - reach, stop + reach
        inverse_noise = np.array([1 / self.noise.get(each, np.inf) for each in self.channels])
        feeds = self.numbered_feeds
        if (device := backend.device) and stop > start:
            taper = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
            rows = EnvelopeRows(
                feeds=feeds, inverse_noise=inverse_noise, taper=taper, ratio_floor=floor
            )
            return ResidentFunctions(start, *rows.of(device, mean_powers(*recipe, device)[0]))

        powers = gaussian_mean(mean_powers(*recipe)[0, :, 0].astype(float), sigma)[:, reach:-reach]
        ratios = np.where(feeds[..., None] >= 0, (inverse_noise[:, None] * powers)[feeds], np.nan)
        counts = np.isfinite(ratios).sum(axis=1)
        means = np.where(counts > 0, np.nansum(ratios, axis=1) / np.maximum(counts, 1), 1)
        values = np.log((means + floor) / (1 + floor)).astype(np.float32)
        return CharacteristicFunctions(start, values, counts > 0)

    def noise_in(self, segments: Iterable[Segment], start: int, stop: int) -> FloatArray:
        """Return each channel's median power in a run of samples; NaN where it has none."""
        cf, short = self.cf, self.cf.short("P")
        assert cf.band_hz
        powers = mean_powers(segments, self.channels, cf.clock, [cf.band_hz], [2], start, stop)
        whole = powers[0, :, 0, : (stop - start) // short * short].reshape(
            len(powers[0]), -1, short
        )
        ranked = np.sort(whole.mean(axis=2))
        return ranked[np.arange(len(ranked)), np.isfinite(ranked).sum(axis=1) // 2]
