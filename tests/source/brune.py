"""Waveforms of a Brune source in a uniform half space, made in the time domain."""

from dataclasses import replace

import numpy as np
from scipy import signal

from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.response import Response
from gpuloc.core.time import to_ns
from gpuloc.source.magnitude import LAWS, Scale
from gpuloc.source.moment import MomentScale
from gpuloc.source.screening import Observation
from tests.source.observed import paths_of

VP_M_S, VS_M_S, DENSITY_KG_M3 = 6000.0, 3500.0, 2700.0
ORIGIN_S, DURATION_S, COUNTS_PER_M_S = 30.0, 80.0, 1e9
_FINER = 4


def corner_hz(mw, stress_pa):
    return 0.4906 * VS_M_S * (stress_pa / 10 ** (1.5 * mw + 9.1)) ** (1 / 3)


def observations(mw, stress_pa=3e6, *, seed=0, count=12, rate_hz=200.0, q=200.0, noise_m_s=3e-8):
    """Return three-component stations round a double couple of random orientation, 4 km deep."""
    rng = np.random.default_rng(seed)
    normal, slip, _ = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    tensor = 10 ** (1.5 * mw + 9.1) * (np.outer(normal, slip) + np.outer(slip, normal))
    reach_m, omega = 5e3 * max(1.5, mw), 2 * np.pi * corner_hz(mw, stress_pa)
    time_s = np.arange(round(DURATION_S * rate_hz * _FINER)) / (rate_hz * _FINER) - ORIGIN_S
    found = []
    for number in range(count):
        offset_m = np.append(rng.uniform(-reach_m, reach_m, 2), 4e3)
        distance_m = np.linalg.norm(offset_m)
        ray = offset_m / distance_m
        along = ray * (ray @ tensor @ ray)
        displacement = np.zeros((3, len(time_s)))
        for velocity, vector in ((VP_M_S, along), (VS_M_S, tensor @ ray - along)):
            # Attenuation is a Cauchy kernel, whose spectrum is exp(-π f t*).
            after = omega * (time_s - distance_m / velocity).clip(0)
            rate = np.gradient(1 - (1 + after) * np.exp(-after), time_s)
            half_s = distance_m / velocity / q / 2
            lags_s = time_s[: round(2 * rate_hz * _FINER) + 1] - time_s[0] - 1
            kernel = half_s / (half_s**2 + lags_s**2)
            pulse = signal.oaconvolve(rate, kernel / kernel.sum(), "same")
            scale = 2 / (4 * np.pi * DENSITY_KG_M3 * velocity**3 * distance_m)
            displacement += scale * np.outer(vector, pulse)
        motion = signal.resample_poly(np.gradient(displacement, time_s, axis=1), 1, _FINER, axis=1)
        motion += noise_m_s * rng.normal(size=motion.shape)
        motion += 10 * noise_m_s * np.sin(1.2 * time_s[::_FINER] + rng.uniform(0, 6, (3, 1)))
        segments = [
            Segment(
                ChannelId("", f"S{number}", "", f"HH{letter}"), 0, rate_hz, COUNTS_PER_M_S * row
            )
            for letter, row in zip("NEZ", motion, strict=True)
        ]
        late = 1 + 0.02 * rng.normal()
        times_s = late * distance_m / VP_M_S, late * distance_m / VS_M_S
        found.append(Observation(f"S{number}", segments, distance_m, *times_s))
    return found


def measured(seen, site_m_s=VS_M_S, is_faulty=False):
    """Return the magnitude, with each station's Mw, and the columns of the source."""
    frequencies_hz = np.geomspace(0.01, 500, 50)
    flat = Response(0, 2**62, frequencies_hz, COUNTS_PER_M_S * 2j * np.pi * frequencies_hz)
    responses = {channel: [flat] for station in seen for channel in station.channels}
    responses |= {channel: [replace(flat, is_faulty=is_faulty)] for channel in seen[0].channels}
    local = Scale((1.0, 30.0), LAWS["hutton-boore"], responses, 3, 0, (0.4, 0.1))
    sites_m_s = {station.station: site_m_s for station in seen}
    scale, origin_ns = MomentScale(responses, sites_m_s, DENSITY_KG_M3, 2), to_ns(ORIGIN_S)
    return scale.measure(origin_ns, seen, local.measure(origin_ns, *paths_of(seen)), VS_M_S)
