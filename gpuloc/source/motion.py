"""Ground motion in a band, from short stretches of waveform."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import compress
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gpuloc.core.block import Block
from gpuloc.core.excerpts import end_to_end, places_of
from gpuloc.core.records import Segment
from gpuloc.core.response import Response
from gpuloc.core.time import NS_PER_S
from gpuloc.signal.filters import HIGHEST_CORNER, Band

Output = Literal["displacement", "velocity", "wood-anderson"]

PAD_PERIODS = 3.0
"""Periods of the lowest corner that are tapered, and let the filter settle, at each end."""
WOOD_ANDERSON_PERIOD_S, WOOD_ANDERSON_DAMPING = 0.8, 0.7
WATER_LEVEL = 1e-3
"""The least gain that is divided by, as a share of the greatest in the band."""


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


_Sensor = tuple[float, Response | None, str]
"""A rate, a response, and the middle letter of a channel's code."""


class _Table(NamedTuple):
    """Of each stretch: its segment's start after the origin, rate and length, and its span."""

    zero_s: FloatArray
    rates_hz: FloatArray
    held: IntArray
    spans_s: FloatArray
    kinds: IntArray
    sensors: list[_Sensor]
    """Of each kind."""


def _numbered(sensors: Iterable[_Sensor]) -> tuple[IntArray, list[_Sensor]]:
    kinds: dict[_Sensor, int] = {}
    return np.array([kinds.setdefault(each, len(kinds)) for each in sensors], int), list(kinds)


class Stretches:
    """The samples of some stretches, laid end to end so that all are worked on at once.

    Arrays of samples are flat; other arrays have an entry for each stretch. Only each span and
    ``pad_s`` on either side are read, so nothing depends on how the waveforms were cut.
    """

    def __init__(
        self, table: _Table, samples: Callable[[IntArray, IntArray], FloatArray], pad_s: float
    ) -> None:
        """``samples`` gives a run of each stretch's segment, from their firsts and lengths."""
        zero_s, self.rates_hz, held, (from_s, to_s), self._kinds, self._sensors = table
        limits_s = np.array([from_s - pad_s, to_s + pad_s])
        firsts, stops = (
            np.ceil((limits_s - zero_s) * self.rates_hz - 1e-6).clip(0, held).astype(int)
        )
        self._sizes, self.starts_s = stops - firsts, zero_s + firsts / self.rates_hz
        self.ends_s = zero_s + stops / self.rates_hz
        lengths = 2 ** np.log2(self._sizes + pad_s * self.rates_hz / 2 + 2).astype(int) * 2
        order = np.argsort(lengths, kind="stable")
        self._offsets = (lengths[order].cumsum() - lengths[order])[order.argsort()]
        self.counts = np.zeros(lengths.sum(), np.float32)
        """Each stretch less its first sample, and then zeros."""
        values = samples(firsts, self._sizes)
        values -= values[(self._sizes.cumsum() - self._sizes).repeat(self._sizes)]
        self.counts[places_of(self._offsets, self._sizes)] = values

        # A waveform that stops early is still tapered, for a step would ring into the noise.
        spare_s = np.array([from_s - self.starts_s, np.maximum(self.ends_s - to_s, pad_s / 4)])
        heads, tails = np.maximum(0.6 * spare_s * self.rates_hz, 1)
        first, stop = self.bounds(self.ends_s - spare_s[1] / 5, self.ends_s)
        slopes = reduced(np.add, self.counts, first, stop) / np.maximum(
            (stop - first) * self._sizes, 1
        )
        shapes = np.array([slopes, heads, tails, self._sizes], np.float32)[..., None]
        self._groups = []
        for length in sorted(set(lengths.tolist())):
            rows = np.flatnonzero(lengths == length)
            steps = np.arange(max(self._sizes[rows].max(), 1), dtype=np.float32)
            slope, head, tail, size = shapes[:, rows]
            tapered = np.minimum(steps / head, (size - steps) / tail)
            np.sin(tapered.clip(0, 1, out=tapered) * (np.pi / 2), out=tapered)
            tapered *= tapered
            tapered *= self._group(self.counts, length, rows)[:, : len(steps)] - slope * steps
            # NumPy works in float32, and on several rows at once, only if padded and scaled so.
            padded = np.zeros((len(rows), length), np.float32)
            padded[:, : len(steps)] = tapered
            self._groups.append((length, rows, np.fft.rfft(padded, norm="ortho")))

    @classmethod
    def of(cls, stretches: Sequence[Stretch], origin_ns: int, pad_s: float) -> "Stretches":
        def samples(firsts: IntArray, sizes: IntArray) -> FloatArray:
            runs = zip(stretches, firsts.tolist(), sizes.tolist(), strict=True)
            return np.concatenate([[], *(each.segment.data[at:][:n] for each, at, n in runs)])

        described = [
            ((s.start_ns - origin_ns) / NS_PER_S, s.rate_hz, len(s.data), *span_s)
            for s, span_s, _ in stretches
        ]
        zero_s, rates_hz, held, *spans_s = np.array(described).reshape(-1, 5).T
        sensors = _numbered((s.rate_hz, own, s.channel.code[1:-1]) for s, _, own in stretches)
        return cls(_Table(zero_s, rates_hz, held, np.array(spans_s), *sensors), samples, pad_s)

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
        """Take a span (2, stretches) of each of some segments of a block."""
        zero_s, rates_hz = (block.start_ns[rows] - origin_ns) / NS_PER_S, block.rate_hz[rows]
        letters = (block.channels[number].code[1:-1] for number in block.channel[rows].tolist())
        sensors = _numbered(zip(rates_hz.tolist(), responses, letters, strict=True))
        table = _Table(zero_s, rates_hz, block.length[rows], spans_s, *sensors)
        return cls(table, partial(end_to_end, block, rows), pad_s)

    def _group(self, values: FloatArray, length: int, rows: IntArray) -> FloatArray:
        """Return a view, shape (rows, length), of the stretches that are padded to one length."""
        return values[self._offsets[rows[0]] :][: len(rows) * length].reshape(-1, length)

    def bounds(self, from_s: FloatArray, to_s: FloatArray) -> tuple[IntArray, IntArray]:
        """Return where a window of each stretch starts and stops in a flat array."""
        steps = np.ceil((np.array([from_s, to_s]) - self.starts_s) * self.rates_hz - 1e-6)
        first, stop = self._offsets + steps.clip(0, self._sizes).astype(int)
        return first, stop

    def gains(self, band_hz: Band) -> FloatArray:
        """Return the counts for a metre a second in the middle of a band; NaN with no response."""
        return np.array([_gain(response, band_hz) for _, response, _ in self._sensors])[self._kinds]

    def filtered(self, band_hz: Band, output: Output, wanted: BoolArray) -> FloatArray:
        """Return the motion through a causal band-pass, and zeros where it is not wanted.

        The unit is the metre, or the metre a second. With no response, counts stand for metres
        a second (a second squared if the channel's code says that it is an accelerometer).
        """
        motion = np.zeros_like(self.counts)
        for length, rows, spectra in self._groups:
            if len(chosen := self._kinds[rows[wanted[rows]]]):
                is_needed = np.bincount(chosen) > 0
                transfers = [
                    _transfer(length, band_hz, output, *sensor)
                    for sensor in compress(self._sensors, is_needed.tolist())
                ]
                product = np.array(transfers)[is_needed.cumsum()[chosen] - 1]
                product *= spectra[wanted[rows]]
                self._group(motion, length, rows)[wanted[rows]] = np.fft.irfft(
                    product, norm="ortho"
                )
        return motion

    def motions(self, band_hz: Band, output: Output) -> list[Motion]:
        """Return `filtered`, a stretch at a time."""
        motion = self.filtered(band_hz, output, np.ones(len(self._kinds), bool)).astype(float)
        each = zip(self.starts_s, self.rates_hz, self._offsets, self._sizes, strict=True)
        return [Motion(start_s, rate_hz, motion[at : at + n]) for start_s, rate_hz, at, n in each]


def reduced(how: np.ufunc, values: NDArray[Any], first: IntArray, stop: IntArray) -> FloatArray:
    """Reduce half-open runs of a flat array, which stop before its end. An empty run gives 0.

    >>> reduced(np.add, np.arange(6), np.array([3, 0, 1]), np.array([5, 3, 1])).tolist()
    [7.0, 3.0, 0.0]
    """
    order = first.argsort()
    runs = how.reduceat(values, np.array([first, stop]).T[order].ravel())[::2]
    return np.where(stop > first, runs[order.argsort()], 0).astype(float)


@lru_cache(maxsize=1024)
def _gain(response: Response | None, band_hz: Band) -> float:
    middle_hz = np.sqrt(np.prod(band_hz, keepdims=True))
    return (np.abs(response.at(middle_hz)) / (2 * np.pi * middle_hz)).item() if response else np.nan


@lru_cache(maxsize=1024)
def _transfer(
    n_fft: int,
    band_hz: Band,
    output: Output,
    rate_hz: float,
    response: Response | None,
    instrument: str,
) -> ComplexArray:
    """Return the factor from the spectrum of counts to that of the output.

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
    return np.concatenate([[0], factor]).astype(np.complex64)


def _low_pass(s: NDArray[Any], order: int) -> NDArray[np.complex128]:
    """Return the Butterworth filter with its corner at ``|s| = 1``."""
    poles = np.exp(0.5j * np.pi * (1 + np.arange(1, 2 * order, 2) / order))
    return 1 / np.prod(s[:, None] - poles, axis=1)
