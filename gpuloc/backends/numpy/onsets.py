"""The onset of a wave: a filter brings it out of the noise, and Akaike's criterion times it.

With the spectra N of the noise and (1 + s) N of the wave, the likelihood ratio is the energy behind
the filter |H|² = s / (1 + s) / N. It whitens the frequencies at which the wave stands above the
noise, and drops the others. Its phase is the minimum one, so nothing comes before an onset.
"""

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.onsets import OnsetSearch, WindowOnsets, bands_of, chance_ratio

_RAMP = 0.15
"""The share of the noise in which a trace is faded in, and which is of no use afterwards."""
_HIGHEST = 0.4
"""Of the sampling rate. A digitiser's filter rings before an onset at higher frequencies."""
_LEAST_CYCLES = 1.5
"""In the wave's window."""
_NOISE_PERIODS = 16
"""How much of the record before an onset measures the noise."""
_FREEDOM_PER_PERIOD = 2
"""Independent samples in one period of band-passed noise."""


def time_onsets(search: OnsetSearch) -> WindowOnsets:
    found = np.zeros((search.n_windows, 5))
    for window, octaves in enumerate(search.octaves.tolist()):
        count, length = search.counts[window], search.lengths[window]
        expected, reach, wave = (a[window] for a in (search.expected, search.reaches, search.waves))
        samples = search.samples[search.firsts[window] :][: count * (length + 1)]
        steps, noise_end = np.diff(samples.reshape(count, -1)), int(expected - reach)
        moving = [n for n, own in enumerate(steps) if _is_moving(own, search.flat_samples)]
        whitened, energies, frequencies = _whitened(search, steps[moving], noise_end, 2**octaves)
        if not energies.any():
            continue
        period, skip = energies.sum() / (energies @ frequencies), int(_RAMP * noise_end)
        burst = min(max(search.burst_periods * period, search.burst_share * wave), wave)
        power = np.sum(whitened[energies > 0, skip:length] ** 2, axis=0)
        if onset := find_onset(power, expected - skip, reach, period, max(round(burst), 2)):
            found[window] = skip + onset[0], onset[1], period, onset[2], moving[energies.argmax()]
    return WindowOnsets(*found.T)


def _is_moving(steps: FloatArray, flat_samples: int) -> bool:
    flat = bytes(min(flat_samples - 1, len(steps)))
    return bool(np.isfinite(steps).all()) and flat not in (steps != 0).tobytes()


def _whitened(
    search: OnsetSearch, traces: FloatArray, noise_end: int, size: int
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return filtered traces, their waves' energies over the noise, and their mean frequencies.

    The energy is zero if no frequency stands out.
    """
    bands, length = bands_of(size), traces.shape[1]
    traces = traces / np.sqrt(np.mean(traces**2, axis=1, keepdims=True))
    noise = _spectra(traces, 0, noise_end, 0.3, size) @ bands.means.T + 1e-30
    ratios = _spectra(traces, noise_end, length, 0.2, size) @ bands.means.T / noise

    cycles = bands.centres * (length - noise_end) / _LEAST_CYCLES
    freedom = 1 + 2 * bands.widths / (1 / noise_end + 1 / (length - noise_end))
    excess = (ratios - chance_ratio(freedom, search.spectrum_deviations)).clip(0)
    weights = excess / (1 + excess) * (bands.centres <= _HIGHEST) * (cycles >= 1)
    is_heard = weights * (ratios > chance_ratio(freedom, search.heard_deviations))
    weights *= is_heard.any(axis=1, keepdims=True)
    weights += search.spectrum_floor * weights.max(axis=1)[:, None] * np.minimum(1, cycles) ** 4
    energies = weights * ratios * bands.widths

    log_gains = np.log((weights + 1e-20) / noise) / 2
    gains = np.exp(log_gains @ bands.log_gains + 1j * (log_gains @ bands.phases))
    faded = traces * _smooth_step(np.arange(length) / (_RAMP * noise_end))
    total = energies.sum(axis=1)
    frequencies = energies @ bands.centres / total.clip(1e-30)
    return np.fft.irfft(np.fft.rfft(faded, size) * gains), total, frequencies


def _spectra(traces: FloatArray, start: int, stop: int, edge: float, size: int) -> FloatArray:
    """Return the power spectra of a window that is tapered over a share ``edge`` at each end."""
    middles = np.arange(traces.shape[1]) + 0.5
    taper = _smooth_step(np.minimum(middles - start, stop - middles) / (edge * (stop - start)))
    return np.abs(np.fft.rfft(traces * taper, size)) ** 2 / (taper @ taper)


def _smooth_step(values: FloatArray) -> FloatArray:
    values = values.clip(0, 1)
    return values * values * (3 - 2 * values)


def aic(total: FloatArray, onsets: IntArray) -> FloatArray:
    """Return AIC(k) = k ln(mean power before k) + (n − k) ln(mean power from k) (Maeda, 1985).

    ``total[k]`` is the energy of the first k samples of n. The AIC is infinite where the power
    falls at k, which is no onset.

    >>> aic(np.cumsum([0.0, 1, 1, 1, 9, 9]), np.array([2, 3, 4])).round(1).tolist()
    [5.5, 4.4, 6.6]
    """
    floor, rest = 1e-12 * total[-1] / (len(total) - 1), len(total) - 1 - onsets
    before, after = total[onsets] / onsets + floor, (total[-1] - total[onsets]) / rest + floor
    return np.where(after > before, onsets * np.log(before) + rest * np.log(after), np.inf)


def find_onset(
    power: FloatArray, expected: float, reach: float, period: float, burst: int
) -> tuple[float, float, float] | None:
    """Return an onset, its error and its signal-to-noise ratio, unless the power never rises.

    The AIC is taken up to the end of the strongest burst, so that a fading coda does not blur it.
    exp(−AIC / 2), counted over independent samples, is the likelihood of each onset. A Gaussian
    prior with σ of half the reach multiplies it. The pick is at the peak, and its error is the
    spread about that.
    """
    total, first = np.r_[0, power.cumsum()], max(round(max(expected - reach, period)), 2)
    samples = np.arange(first, min(round(expected + reach), len(power) - burst) + 1)
    energies, prior = (
        total[samples + burst] - total[samples],
        (2 * (samples - expected) / reach) ** 2,
    )
    if len(samples) < 2 or energies[strongest := np.argmax(energies * np.exp(-prior / 4))] <= 0:
        return None
    samples = samples[: strongest + burst // 2]
    costs = aic(total[: first + strongest + burst + 1], samples)
    costs = costs * min(1, _FREEDOM_PER_PERIOD / period) + prior[: len(samples)]
    if np.isinf(costs[best := int(costs.argmin())]):
        return None
    onset, chances = first + best, np.exp((costs[best] - costs) / 2)
    variance = chances @ (samples - onset) ** 2 / chances.sum()
    quiet = max(onset - round(_NOISE_PERIODS * period), 0)
    signal, noise = energies[best] / burst, (total[onset] - total[quiet]) / (onset - quiet)
    snr = np.sqrt(signal / max(noise, 1e-12 * signal)) if signal > 0 else 0
    return onset - 0.5, np.sqrt(variance + 1 / 12), snr
