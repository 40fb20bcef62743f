"""Synthetic records in a uniform medium, from closed forms and not from any table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.station import Station

_UP = np.array([1.0, 1.0, -1.0])
_AXES = {"E": 0, "N": 1, "Z": 2}


@dataclass(frozen=True)
class SyntheticSource:
    """A point source. ``amplitude`` is that of its S wave at the median station."""

    xyz_m: tuple[float, float, float]
    time_s: float
    """After the start of the records."""
    amplitude: float = 10.0
    tensor: FloatArray | None = None
    """The moment tensor in east, north and up. Left out, a random double couple."""


@dataclass(frozen=True)
class Medium:
    vp_m_s: float = 6000.0
    vs_m_s: float = 3500.0
    model_error: float = 0.0
    """The standard deviation of each station-phase's travel time, as a share of it."""
    coda: float = 0.3
    """The amplitude of scattered waves, as a share of their direct wave's."""
    coda_periods: float = 4.0
    """How many periods the coda takes to fall by a factor e."""
    static_s: float = 0.0
    """The standard deviation of each station's own delay of P. That of S is in proportion."""


def random_double_couple(rng: np.random.Generator) -> FloatArray:
    """Return the tensor, of unit moment, of slip in any direction on any plane."""
    normal, slip, _ = np.linalg.qr(rng.normal(size=(3, 3)))[0].T
    return np.outer(normal, slip) + np.outer(slip, normal)


def synthesize(
    stations: Sequence[Station],
    sources: Sequence[SyntheticSource],
    medium: Medium,
    *,
    duration_s: float,
    rate_hz: float,
    frequency_hz: float,
    start_ns: int = 0,
    noise: float = 1.0,
    components: str = "ZNE",
    seed: int = 0,
) -> list[Segment]:
    """Return far-field P and S waves, their coda and white noise at each station.

    The wavelet is a damped sine that starts at the arrival time; amplitudes fall as 1/distance.
    """
    rng = np.random.default_rng(seed)
    receivers = np.array([station.place.xyz for station in stations])
    axes = [_AXES[component] for component in components]
    shape = len(stations), len(axes), round(duration_s * rate_hz)
    motion = noise * rng.standard_normal(shape, dtype=np.float32)
    length = math.ceil(max(4.0, 6 * medium.coda_periods) * rate_hz / frequency_hz)
    statics_s = medium.static_s * np.random.default_rng(0).normal(size=len(stations))
    for source in sources:
        tensor = random_double_couple(rng) if source.tensor is None else source.tensor
        offsets = (receivers - source.xyz_m) * _UP
        distance_m = np.linalg.norm(offsets, axis=1)
        station_phase = offsets / distance_m[:, None]
        traction = station_phase @ tensor
        along = station_phase * np.sum(traction * station_phase, axis=1, keepdims=True)
        spreading = source.amplitude * np.median(distance_m) / distance_m
        p_size = (medium.vs_m_s / medium.vp_m_s) ** 2
        for speed, size, pattern in (
            (medium.vp_m_s, p_size, along),
            (medium.vs_m_s, 1.0, traction - along),
        ):
            error = 1 + medium.model_error * rng.normal(size=len(stations))
            travel_s = (error * distance_m + statics_s * medium.vp_m_s) / speed
            for index, arrival_s in enumerate(source.time_s + travel_s):
                first = math.ceil(arrival_s * rate_hz)
                samples = np.arange(max(first, 0), min(first + length, shape[2]))
                periods = (samples / rate_hz - arrival_s) * frequency_hz
                wave = 2 * pattern[index, axes, None] * wavelet(periods)
                wave += medium.coda * _coda(periods, medium.coda_periods, len(axes), rng)
                motion[index][:, samples] += size * spreading[index] * wave
    return [
        Segment(ChannelId(station.network, station.code, "", "HH" + name), start_ns, rate_hz, data)
        for station, rows in zip(stations, motion, strict=True)
        for name, data in zip(components, rows, strict=True)
    ]


def wavelet(periods: FloatArray) -> FloatArray:
    return 1.6 * np.sin(2 * np.pi * periods) * np.exp(-2 * periods)


def _coda(periods: FloatArray, decay: float, rows: int, rng: np.random.Generator) -> FloatArray:
    """Return random waves round the wavelet's frequency, which rise at once and fade."""
    tones, phases = 2 ** rng.uniform(-1, 1, (rows, 12, 1)), rng.random((rows, 12, 1))
    waves = np.sin(2 * np.pi * (tones * periods + phases)).sum(axis=1) / math.sqrt(12)
    return waves * -np.expm1(-2 * periods) * np.exp(-periods / decay)
