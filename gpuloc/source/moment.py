"""Moment magnitude from the displacement spectra of S waves.

At each station the spectrum of all components together is fitted, above its noise, by Brune's
(1970) source with attenuation along the path:

    U(f) = Ω₀ exp(-π f t*) / (1 + (f / fc)²).

The corner fc is the event's; Ω₀ (m s) and t* (s) are each station's. Then, with the density ρ, the
S velocities β at the source and β' at the station, the spreading distance r, the usual radiation R
and the free surface's gain F,

    M₀ = 4π ρ β^(5/2) β'^(1/2) r Ω₀ / (R F)    and    Mw = (log M₀ - 9.1) / 1.5.

Spectra have shape (stations, bands), in bands a tenth of a decade wide.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.event import MOMENT_COLUMNS, Magnitude, StationMagnitude
from gpuloc.core.response import Response, Responses
from gpuloc.core.time import to_ns
from gpuloc.signal.channels import phase_channels
from gpuloc.signal.filters import window_mean
from gpuloc.source.magnitude import FAINT, network_magnitude
from gpuloc.source.motion import Stretch
from gpuloc.source.screening import LG_END_M_S, Observation

RADIATION = 0.575
"""Of a double couple's S waves: the median over the focal sphere, as Mw is that of the stations."""
CROSSOVER_M = 100e3
"""Beyond this, S waves are trapped in the crust and spread as r^(-1/2)."""
BRUNE_RADIUS = 2.34 / (2 * math.pi)
"""The source's radius, in S wavelengths at the corner."""
LEAST_POWER_RATIO, LEAST_BANDS = 3.0, 5
"""A station needs this many bands round which the power is this far above that of the noise."""
SOURCE_PERIODS, USUAL_STRESS_PA, LONGEST_SOURCE_S = 10.0, 1e6, 40.0
"""The window holds this many periods of the corner that ML and this stress drop suggest."""

NO_PLATEAU = "no plateau in the band"

_EDGES_HZ = 10 ** (np.arange(-20.5, 71) / 10)
_BANDS_HZ = np.sqrt(_EDGES_HZ[:-1] * _EDGES_HZ[1:])
_LEAST_CYCLES, _HIGHEST = 2.0, 0.4
"""Bands lie between this many cycles in the window and this share of the sampling rate."""
_LEAST_Q, _MOST_SITE_S = 50.0, 0.1
"""t* is at most the travel time over this Q, plus this much from the site."""
_LEAST_GAIN = 0.1
"""The share of the misfit that a corner must remove to count as seen."""
_LEAST_PLATEAU, _STEEPEST_PLATEAU = 2.0, 1.4
"""A plateau spans this ratio of frequencies below the corner, and rises as no greater a power."""


@dataclass(frozen=True)
class MomentScale:
    """Turns an event's waveforms into its moment."""

    responses: Responses
    sites_m_s: Mapping[str, float]
    """The S velocity at each station, by name. With NaN, that at the source is taken."""
    density_kg_m3: float
    free_surface: float

    def span_s(self, p_s: float, s_s: float, distance_m: float) -> tuple[float, float]:
        """Return the waveform that the largest event needs, in seconds after the origin."""
        noise_s, signal_s = _windows_s(p_s, s_s, distance_m, LONGEST_SOURCE_S)
        return noise_s[0], signal_s[1]

    def measure(
        self,
        origin_ns: int,
        observations: Sequence[Observation],
        local: Magnitude,
        source_m_s: float,
    ) -> tuple[Magnitude, dict[str, float]]:
        """Return ML with each station's Mw added, and the catalogue's columns of the source.

        Stations and channels that ML found to be faulty, clipped or faint are left out here too.
        """
        expected_n_m = 10 ** (1.5 * (local.value or 0) + 9.1)
        radius_m = (7 / 16 * expected_n_m / USUAL_STRESS_PA) ** (1 / 3)
        source_s = min(SOURCE_PERIODS * radius_m / (BRUNE_RADIUS * source_m_s), LONGEST_SOURCE_S)
        logs, reasons = np.full((len(observations), len(_BANDS_HZ)), np.nan), []
        for row, (seen, screened) in enumerate(zip(observations, local.stations, strict=True)):
            if screened.value is None or screened.rejected.startswith(FAINT):
                reasons.append(screened.rejected)
                continue
            logs[row] = self._log_spectrum(origin_ns, seen, screened.channels.split(), source_s)
            is_clear = np.isfinite(logs[row]).sum() >= LEAST_BANDS
            reasons.append("" if is_clear else "too narrow a band above the noise")
        used = np.flatnonzero([not reason for reason in reasons])
        values, corner_hz, has_plateau = np.full(len(observations), np.nan), None, True
        if used.size:
            distances_m, s_s = np.array([(o.distance_m, o.s_s) for o in observations])[used].T
            levels, corner_hz, has_plateau = fit_brune(logs[used], s_s / _LEAST_Q + _MOST_SITE_S)
            spreading_m = np.minimum(distances_m, np.sqrt(distances_m * CROSSOVER_M))
            sites_m_s = np.array([self.sites_m_s[seen.station] for seen in observations])[used]
            sites_m_s = np.nan_to_num(sites_m_s, nan=source_m_s)
            medium = 4 * np.pi * self.density_kg_m3 * source_m_s**2.5 * sites_m_s**0.5
            moments_n_m = medium * spreading_m * np.exp(levels) / (RADIATION * self.free_surface)
            values[used] = (np.log10(moments_n_m) - 9.1) / 1.5
        if not has_plateau:
            values[:] = np.nan
        stations = [
            StationMagnitude(seen.station, value, rejected=reason)
            if math.isfinite(value)
            else StationMagnitude(seen.station, None, rejected=reason or NO_PLATEAU)
            for seen, value, reason in zip(observations, values.tolist(), reasons, strict=True)
        ]
        mw = network_magnitude(stations, "Mw")
        both = zip(local.stations, mw.stations, strict=True)
        joined = tuple(replace(ml, mw=own.value, mw_rejected=own.rejected) for ml, own in both)
        return replace(local, stations=joined), _measures(mw, corner_hz, source_m_s)

    def _log_spectrum(
        self, origin_ns: int, seen: Observation, codes: list[str], source_s: float
    ) -> FloatArray:
        """Return ln U by band, less the noise, and NaN where that is too strong.

        A missing component is taken to be like the mean of the others.
        """
        noise_s, signal_s = _windows_s(seen.p_s, seen.s_s, seen.distance_m, source_s)
        screened, powers = phase_channels(seen.channels, "S", None, seen.orientations), []
        for channel in seen.channels:
            stretch = seen.stretch(channel, origin_ns, signal_s, self.responses)
            if isinstance(stretch, str) or (channel in screened and channel.code not in codes):
                continue
            power = _band_powers(stretch, origin_ns, noise_s, seen.s_s)
            if power is not None:
                powers.append(power)
        if not powers:
            return np.full(len(_BANDS_HZ), np.nan)
        signal, noise = 3 * np.mean(powers, axis=0)
        # In a short window a band rises above the noise by chance, so its neighbours must too.
        ratios = (signal + 1e-300) / (noise + 1e-300)
        around = np.exp(window_mean(np.log(ratios), -2, 3))
        is_clear = (around > LEAST_POWER_RATIO) & (ratios > 2)
        return 0.5 * np.log(np.where(is_clear, signal - noise, np.nan))


def fit_brune(logs: FloatArray, most_t_star_s: FloatArray) -> tuple[FloatArray, float | None, bool]:
    """Return each station's ln Ω₀, the corner and whether a plateau shows, from ln U or NaN.

    For each trial corner, Ω₀ and t* are a straight line's. A corner above the bands is None.
    """
    seen = np.flatnonzero(np.isfinite(logs).any(axis=0))
    f_hz, logs = _BANDS_HZ[seen], logs[:, seen]
    counts = np.isfinite(logs).sum(axis=1)
    weights = np.isfinite(logs) / counts[:, None]
    corners_hz = np.append(np.geomspace(f_hz[0] / 4, 4 * f_hz[-1], 150), np.inf)
    lines = np.nan_to_num(logs) + np.log1p((f_hz / corners_hz[:, None, None]) ** 2)
    mean_hz = weights @ f_hz
    across_hz = f_hz - mean_hz[:, None]
    slopes = np.sum(weights * across_hz * lines, axis=2) / np.sum(weights * across_hz**2, axis=1)
    slopes = slopes.clip(-np.pi * most_t_star_s, 0)
    levels = np.sum(weights * lines, axis=2) - slopes * mean_hz
    residuals = lines - levels[..., None] - slopes[..., None] * f_hz
    # The root keeps one station with a strong site resonance from choosing the corner.
    misfits = np.sqrt(np.sum(weights * residuals**2, axis=2)) @ counts
    best = int(misfits.argmin())
    bands_hz = np.where(weights > 0, f_hz, np.nan)
    is_inside = corners_hz[best] <= np.median(np.nanmax(bands_hz, axis=1))
    is_seen = is_inside and misfits[best] ** 2 < (1 - _LEAST_GAIN) * misfits[-1] ** 2
    tilt = _plateau_slope(np.where(weights > 0, residuals[best], np.nan), f_hz)
    is_wide = corners_hz[best] >= _LEAST_PLATEAU * np.nanmin(bands_hz, axis=1).min()
    has_plateau = bool(is_wide and tilt < _STEEPEST_PLATEAU)
    return levels[best], float(corners_hz[best]) if is_seen else None, has_plateau


def _plateau_slope(residuals: FloatArray, f_hz: FloatArray) -> float:
    """Return the stations' median of d ln U / d ln f in their lowest bands, less the model's.

    It is near 0 for a source, and 2 or more below the corner of a geophone or a high-pass filter
    that the response leaves out. Sites and paths have given up to 1.2.
    """
    lowest = [np.flatnonzero(np.isfinite(own))[:LEAST_BANDS] for own in residuals]
    pairs = zip(residuals, lowest, strict=True)
    return float(np.median([np.polyfit(np.log(f_hz[at]), own[at], 1)[0] for own, at in pairs]))


def _windows_s(
    p_s: float, s_s: float, distance_m: float, source_s: float
) -> tuple[tuple[float, float], tuple[float, float]]:
    """Return the noise window before P, and the S window of the same length."""
    apart_s = max(s_s - p_s, 0.1 * s_s)
    start_s, end_s = s_s - 0.4 * apart_s, max(s_s + apart_s, distance_m / LG_END_M_S) + source_s
    onset_s = 0.9 * p_s
    return (onset_s - (end_s - start_s), onset_s), (start_s, end_s)


def _band_powers(
    stretch: Stretch, origin_ns: int, noise_s: tuple[float, float], s_s: float
) -> FloatArray | None:
    """Return U² of signal and noise, shape (2, bands), or None if samples are lacking.

    Counts are differenced first, so that microseisms do not leak out of a short window.
    """
    segment, signal_s, response = stretch
    assert response
    signal, noise = (
        segment.within(origin_ns + to_ns(start_s), origin_ns + to_ns(end_s)).data.astype(float)
        for start_s, end_s in (signal_s, noise_s)
    )
    if len(signal) < 8 or not np.isfinite(signal.sum() + noise.sum()):
        return None
    rate_hz, n_fft = segment.rate_hz, 2 << len(signal).bit_length()
    rise = max((s_s - signal_s[0]) * rate_hz / 2, 1)
    windows, energies = np.zeros((2, n_fft)), []
    for window, counts in zip(windows, (signal, noise[-len(signal) :]), strict=True):
        steps = np.arange(1, len(counts))
        ramps = np.minimum(steps / min(rise, len(counts) / 4), 4 - 4 * steps / len(counts))
        weights = np.sin(np.pi / 2 * ramps.clip(0, 1)) ** 2
        window[: len(weights)] = np.diff(counts) * weights
        energies.append(weights @ weights)
    powers = np.abs(np.fft.rfft(windows) / rate_hz) ** 2
    powers[1] *= energies[0] / max(energies[1], 1)
    edges = _EDGES_HZ * n_fft / rate_hz
    totals = [np.interp(edges, np.arange(len(p)) + 0.5, p.cumsum()) for p in powers]
    inside = (_LEAST_CYCLES * rate_hz / len(signal) <= _BANDS_HZ) & (
        _EDGES_HZ[1:] <= _HIGHEST * rate_hz
    )
    means = np.diff(totals) / np.diff(edges)
    return np.where(inside, means / _power_gain(response, rate_hz), np.nan)


@lru_cache(maxsize=1024)
def _power_gain(response: Response, rate_hz: float) -> FloatArray:
    """Return the square of the differenced counts that a metre gives, by band."""
    differencing = 2 * np.sin(np.pi * np.minimum(_BANDS_HZ / rate_hz, 0.5))
    return (np.abs(response.at(_BANDS_HZ)) * differencing) ** 2


def _measures(mw: Magnitude, corner_hz: float | None, source_m_s: float) -> dict[str, float]:
    if mw.value is None:
        return {}
    moment_n_m = 10 ** (1.5 * mw.value + 9.1)
    radius_m = BRUNE_RADIUS * source_m_s / corner_hz if corner_hz else None
    stress_mpa = radius_m and 7 / 16 * moment_n_m / radius_m**3 / 1e6
    uncertainty = mw.uncertainty and round(mw.uncertainty, 3)
    values = round(mw.value, 3), uncertainty, moment_n_m, corner_hz, stress_mpa
    return {k: value for k, value in zip(MOMENT_COLUMNS, values, strict=True) if value is not None}
