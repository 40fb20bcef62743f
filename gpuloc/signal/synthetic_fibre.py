"""Synthetic strain rate along a fibre in a uniform medium, from closed forms.

A channel is the difference of the ground's velocity along the fibre between the two ends of its
gauge. How that depends on a wave's direction is not put in: it follows.
"""

import math
from collections.abc import Sequence

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.signal.synthetic import Medium, SyntheticSource, random_double_couple, wavelet

_UP = np.array([1.0, 1.0, -1.0])
_GAUGE_CHANNELS = 4
_SCATTERERS = 10
_WAVELET_PERIODS = 3
_COMMON_MODE, _FADED_NOISE, _FADED_SHARE = 3.0, 10.0, 0.02


def along_path(corners_m: FloatArray) -> FloatArray:
    """Return the distance of each corner (n, 3) of a path from the first."""
    return np.r_[0, np.linalg.norm(np.diff(corners_m, axis=0), axis=1).cumsum()]


def synthesize_fibre(
    corners_m: FloatArray,
    distances_m: FloatArray,
    sources: Sequence[SyntheticSource],
    medium: Medium,
    *,
    duration_s: float,
    rate_hz: float,
    frequency_hz: float,
    seed: int = 0,
) -> Float32Array:
    """Return (channels, samples) at even distances along a path, in units of a channel's noise.

    Beside P and S there are S waves from point scatterers, travel-time errors that vary smoothly
    along the cable, noise common to all channels at three times their own, and faded channels.
    """
    rng, count = np.random.default_rng(seed), len(distances_m)
    section = rng.standard_normal((count, round(duration_s * rate_hz)), dtype=np.float32)
    section[rng.random(count) < _FADED_SHARE] *= _FADED_NOISE
    section += _COMMON_MODE * rng.standard_normal(section.shape[1], dtype=np.float32)
    gauge_m = _GAUGE_CHANNELS * (distances_m[1] - distances_m[0])
    ends_m = distances_m + np.array([[-0.5], [0.5]]) * gauge_m
    points_m = np.stack([np.interp(ends_m, along_path(corners_m), a) for a in corners_m.T], -1)
    points_m *= _UP
    fibre = (points_m[1] - points_m[0]) / gauge_m
    # An S wave along the fibre would have the source's amplitude, were the fibre to sense it.
    scale = medium.vs_m_s / (2 * math.pi * frequency_hz * gauge_m)
    steps = np.arange(math.ceil(_WAVELET_PERIODS * rate_hz / frequency_hz))

    def add(times_s: FloatArray, motion: FloatArray) -> None:
        for sign, own_s, along in zip((-1, 1), times_s, (motion * fibre).sum(-1), strict=True):
            columns = np.ceil(own_s * rate_hz).astype(int)[:, None] + steps
            waves = along[:, None] * wavelet((columns / rate_hz - own_s[:, None]) * frequency_hz)
            inside = (columns >= 0) & (columns < section.shape[1])
            section[np.nonzero(inside)[0], columns[inside]] += sign * scale * waves[inside]

    for source in sources:
        origin_m = np.multiply(source.xyz_m, _UP)
        tensor = random_double_couple(rng) if source.tensor is None else source.tensor
        rays, range_m = _rays(origin_m, points_m)
        traction, usual_m = rays @ tensor, float(np.median(range_m))
        radial = rays * np.sum(traction * rays, axis=-1, keepdims=True)
        size = 2 * source.amplitude * usual_m / range_m[..., None]
        for speed, motion in (
            (medium.vp_m_s, radial * (medium.vs_m_s / medium.vp_m_s) ** 2),
            (medium.vs_m_s, traction - radial),
        ):
            turns = ends_m[..., None] / usual_m * rng.uniform(0.2, 1, 4) + rng.random(4)
            error = medium.model_error * np.sin(2 * np.pi * turns).sum(axis=-1) / math.sqrt(2)
            add(source.time_s + (1 + error) * range_m / speed, size * motion)
        spread_m = medium.coda_periods * medium.vs_m_s / frequency_hz / 2
        for offset_m in spread_m * rng.normal(size=(_SCATTERERS, 3)):
            rays, range_m = _rays(origin_m + offset_m, points_m)
            motion = medium.coda * size * np.cross(rays, rng.normal(size=3)) / 4
            add(source.time_s + (np.linalg.norm(offset_m) + range_m) / medium.vs_m_s, motion)
    return section


def _rays(origin_m: FloatArray, points_m: FloatArray) -> tuple[FloatArray, FloatArray]:
    range_m = np.linalg.norm(points_m - origin_m, axis=-1)
    return (points_m - origin_m) / range_m[..., None], range_m
