"""Ground motion in a band, from short stretches of waveform."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuloc.backends.host import host_backend
from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.block import Block
from gpuloc.core.device import on_host
from gpuloc.core.excerpts import end_to_end
from gpuloc.core.model import Model
from gpuloc.core.records import Segment
from gpuloc.core.response import Response
from gpuloc.core.stretches import Filtered, Filtering
from gpuloc.core.time import NS_PER_S
from gpuloc.signal.filters import HIGHEST_CORNER, Band

Output = Literal["displacement", "velocity", "wood-anderson"]

PAD_PERIODS = 3.0
"""Periods of the lowest corner that are tapered, and let the filter settle, at each end."""
WOOD_ANDERSON_PERIOD_S, WOOD_ANDERSON_DAMPING = 0.8, 0.7
WATER_LEVEL = 1e-3
"""The least gain that is divided by, as a share of the greatest in the band."""
_OUTWARDS = np.array([[-1], [1]])


@dataclass(frozen=True)
class Motion:
    """Filtered samples, timed in seconds after an origin."""

    start_s: float
    rate_hz: float
    values: FloatArray

    def at(self, times_s: FloatArray) -> FloatArray:
        """Interpolate; there is no motion outside the record."""
        samples = (times_s - self.start_s) * self.rate_hz
        return np.interp(samples, np.arange(len(self.values)), self.values, left=0, right=0)


def covering(segments: Sequence[Segment], start_ns: int, end_ns: int) -> Segment | None:
    """Return the segment that holds a whole window, if one does."""
    return next((s for s in segments if s.start_ns <= start_ns and end_ns <= s.end_ns), None)


class Stretch(NamedTuple):
    """What is wanted of one channel: a span in seconds after the origin."""

    segment: Segment
    span_s: tuple[float, float]
    response: Response | None


Sensor = tuple[float, Response | None, str]
"""A rate, a response, and the middle letter of a channel's code."""


@dataclass(frozen=True, eq=False)
class Stretches:
    """A span of each of some segments, and a margin either side, in seconds after an origin.

    Nothing else is read, so nothing depends on how the waveforms were cut.
    """

    samples: FloatArray
    """End to end. The other arrays have an entry for each stretch."""
    lengths: IntArray
    starts_s: FloatArray
    rates_hz: FloatArray
    spans_s: FloatArray
    """Shape (2, stretches)."""
    pad_s: float
    sensors: Sequence[Sensor]

    @classmethod
    def of(cls, stretches: Sequence[Stretch], origin_ns: int, pad_s: float) -> "Stretches":
        described = [
            ((s.start_ns - origin_ns) / NS_PER_S, s.rate_hz, len(s.data), *span_s)
            for s, span_s, _ in stretches
        ]
        columns = np.array(described).reshape(-1, 5).T
        (zero_s, rates_hz, held), spans_s = columns[:3], columns[3:]
        firsts, stops = _places(spans_s + pad_s * _OUTWARDS, zero_s, rates_hz, held)
        runs = zip(stretches, firsts.tolist(), stops.tolist(), strict=True)
        samples = np.concatenate([[], *(each.segment.data[a:b] for each, a, b in runs)])
        sensors = [(s.rate_hz, response, s.channel.code[1:-1]) for s, _, response in stretches]
        starts_s = zero_s + firsts / rates_hz
        return cls(samples, stops - firsts, starts_s, rates_hz, spans_s, pad_s, sensors)

    @classmethod
    def in_block(
        cls,
        block: Block,
        rows: IntArray,
        spans_s: FloatArray,
        responses: Sequence[Response | None],
        origin_ns: int,
        pad_s: float,
    ) -> "Stretches":
        zero_s, rates_hz = (block.start_ns[rows] - origin_ns) / NS_PER_S, block.rate_hz[rows]
        firsts, stops = _places(spans_s + pad_s * _OUTWARDS, zero_s, rates_hz, block.length[rows])
        samples = end_to_end(block, rows, firsts, stops - firsts)
        letters = (block.channels[number].code[1:-1] for number in block.channel[rows].tolist())
        sensors = list(zip(rates_hz.tolist(), responses, letters, strict=True))
        starts_s = zero_s + firsts / rates_hz
        return cls(samples, stops - firsts, starts_s, rates_hz, spans_s, pad_s, sensors)

    @cached_property
    def firsts(self) -> IntArray:
        return np.cumsum(self.lengths) - self.lengths

    @cached_property
    def ends_s(self) -> FloatArray:
        return self.starts_s + self.lengths / self.rates_hz

    def places(self, times_s: FloatArray) -> IntArray:
        """Return each stretch's first sample from some times (..., stretches) on."""
        return _places(times_s, self.starts_s, self.rates_hz, self.lengths)

    def gains(self, band_hz: Band) -> FloatArray:
        """Return the counts for a metre a second in the middle of a band; NaN with no response."""
        return np.array([_gain(own, band_hz) if own else np.nan for _, own, _ in self.sensors])

    def filtered(
        self, model: Model, band_hz: Band, output: Output, windows: IntArray, chosen: IntArray
    ) -> Filtered:
        """Pass some stretches through a causal band-pass, and read them in `Filtering.windows`.

        The unit is the metre, or the metre a second. With no response, counts stand for metres
        a second (a second squared if the channel's code says that it is an accelerometer).
        """
        octaves = np.log2(self.lengths + self.pad_s * self.rates_hz / 2 + 2).astype(int).clip(2) + 1
        kinds: dict[tuple[int, Sensor], int] = {}
        sized = zip(octaves[chosen].tolist(), map(self.sensors.__getitem__, chosen), strict=True)
        numbers = [kinds.setdefault(each, len(kinds)) for each in sized]
        transfers = [_transfer(2**power, band_hz, output, *sensor) for power, sensor in kinds]
        # A waveform that stops early is still tapered, for a step would ring into the noise.
        before_s = self.spans_s[0] - self.starts_s
        after_s = np.maximum(self.ends_s - self.spans_s[1], self.pad_s / 4)
        heads, tails = np.maximum(0.6 * np.array([before_s, after_s]) * self.rates_hz, 1)
        filtering = Filtering(
            samples=self.samples,
            transfers=np.concatenate(transfers),
            firsts=self.firsts[chosen],
            lengths=self.lengths[chosen],
            octaves=octaves[chosen],
            first_factors=np.cumsum([0, *map(len, transfers)])[numbers],
            heads=heads[chosen],
            tails=tails[chosen],
            levelled=self.places(self.ends_s - after_s / 5)[chosen],
            windows=windows[chosen],
        )
        return model.filter_stretches(filtering)

    def motions(self, band_hz: Band, output: Output) -> list[Motion]:
        """Return the motion of each stretch, as it is `filtered`."""
        if not (count := len(self.lengths)):
            return []
        unread, model = np.zeros((count, 4), int), host_backend().model
        motions = on_host(self.filtered(model, band_hz, output, unread, np.arange(count)).motions)
        return list(map(Motion, self.starts_s, self.rates_hz, np.split(motions, self.firsts[1:])))


def _places(times_s: FloatArray, zero_s: FloatArray, rates_hz: FloatArray, held: Any) -> IntArray:
    return np.ceil((times_s - zero_s) * rates_hz - 1e-6).clip(0, held).astype(int)


@lru_cache(maxsize=1024)
def _gain(response: Response, band_hz: Band) -> float:
    middle_hz = np.sqrt(np.prod(band_hz, keepdims=True))
    return (np.abs(response.at(middle_hz)) / (2 * np.pi * middle_hz)).item()


@lru_cache(maxsize=1024)
def _transfer(
    n_fft: int,
    band_hz: Band,
    output: Output,
    rate_hz: float,
    response: Response | None,
    instrument: str,
) -> FloatArray:
    """Return the factor from the spectrum of counts to that of the output, as `Filtering` has it.

    ``instrument`` is the middle letter of the channel's code.
    """
    frequencies_hz = np.fft.rfftfreq(n_fft, 1 / rate_hz)[1:]
    s = 2j * np.pi * frequencies_hz
    low_hz, high_hz = band_hz[0], min(band_hz[1], HIGHEST_CORNER * rate_hz)
    order = 3 if output == "velocity" else 5  # Microseisms dwarf a small event's displacement.
    factor = _low_pass(2 * np.pi * low_hz / s, order) * _low_pass(s / (2 * np.pi * high_hz), 3)
    if response is None:
        factor /= s**2 if instrument.upper() == "N" else s
    else:
        per_velocity = response.at(frequencies_hz) / s
        gain = np.abs(per_velocity)
        in_band = np.interp(np.geomspace(low_hz, high_hz, 16), frequencies_hz, gain)
        factor /= s * per_velocity * np.maximum(1, WATER_LEVEL * in_band.max() / gain)
        # The digitiser's own filter leaves nothing up there to restore.
        factor *= np.clip((0.45 - frequencies_hz / rate_hz) / 0.05, 0, 1)
    if output == "velocity":
        factor *= s
    elif output == "wood-anderson":
        natural = 2 * np.pi / WOOD_ANDERSON_PERIOD_S
        factor *= s**2 / (s**2 + 2 * WOOD_ANDERSON_DAMPING * natural * s + natural**2)
    return np.r_[0, factor.real, 0, factor.imag[:-1], 0]


def _low_pass(s: NDArray[Any], order: int) -> NDArray[np.complex128]:
    """Return the Butterworth filter with its corner at ``|s| = 1``."""
    poles = np.exp(0.5j * np.pi * (1 + np.arange(1, 2 * order, 2) / order))
    return 1 / np.prod(s[:, None] - poles, axis=1)
