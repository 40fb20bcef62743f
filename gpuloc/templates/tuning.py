"""The filters and the window of a plan, measured round some of the known events.

A matched filter is best in white noise, and over as long as the signal lasts.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpuloc.backends.host import host_backend
from gpuloc.core.archive import Archive
from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.event import Event
from gpuloc.core.spans import intersect
from gpuloc.core.time import merge_spans
from gpuloc.signal.filters import median_of_numbers
from gpuloc.templates.plan import MatchPlan

WINDOW_PERIODS = 8, 32
"""The shortest and longest window that is chosen, in periods at the middle of the band."""
_SAMPLE_EVENTS = 12
_ENERGY_SHARE = 0.8
_PIECES_AN_EVENT, _FEWEST_PIECES = 12, 6
_MOST_TAPS = 128
_VALUES_AT_ONCE = 300_000


def tuned(
    plan: MatchPlan, archive: Archive, catalog: Sequence[Event], window_s: float | None
) -> MatchPlan:
    """Return the plan with whitening filters, and with windows that suit the events."""
    clock, grid = plan.clock, plan.times.grid
    spans_ns = merge_spans({s for c in plan.channels for s in archive.channels[c].spans_ns})
    located = [(event.time_ns, event.place.xyz) for event in catalog if event.place]
    located = [own for own in located if intersect([(own[0], own[0] + 1)], spans_ns)] or located
    located = located[:: -(-len(located) // _SAMPLE_EVENTS)]
    points_m = np.clip([xyz_m for _, xyz_m in located], grid.low_m, grid.high_m)
    travel = np.nan_to_num(plan.times.at(points_m), posinf=0) * clock.rate_hz
    p, s = np.rint(travel).astype(int).reshape(len(located), 2, -1).swapaxes(0, 1)

    taps = min(clock.samples(1 / plan.band_hz[0]), _MOST_TAPS)
    shortest, longest = (round(periods * plan.period) for periods in WINDOW_PERIODS)
    before, stations = _PIECES_AN_EVENT * 4 * taps, np.nonzero(plan.components >= 0)[0]
    noise, waves = [], []
    for (time_ns, _), own in zip(located, s - plan.lead, strict=True):
        origin = clock.sample(time_ns) - plan.lead
        samples = plan.read(archive, origin - before, origin + plan.lead + own.max() + longest)
        noise.append(samples[:, :before].copy())
        after = (before + plan.lead + own[stations])[:, None] + np.arange(-taps, longest)
        waves.append(np.take_along_axis(samples, after.clip(0), axis=1))
    pieces = np.hstack(noise).reshape(len(plan.channels), -1, 4 * taps)
    n_parts = min(len(pieces), 1 + pieces.size // _VALUES_AT_ONCE)
    filters = np.vstack([_whitening(plan, own, taps) for own in np.array_split(pieces, n_parts)])

    if window_s:
        length = clock.samples(window_s)
    else:
        pairs, whitened = zip(noise, waves, strict=True), host_backend().convolve_rows
        lasting = [_durations(whitened(n, filters), whitened(w, filters)) for n, w in pairs]
        durations = np.concatenate(lasting)
        length = max(shortest, int(np.median(durations))) if durations.size else shortest
    # The window of P reaches that of S, at the usual station.
    of_p = int(np.clip(np.median(s - p), min(3 * plan.lead, length), length))
    return replace(plan, whitening=filters, lengths=(of_p, length))


def _whitening(plan: MatchPlan, pieces: Float32Array, taps: int) -> FloatArray:
    """Return the prediction-error filters that flatten channels' noise within the band.

    A spectrum is the median of those of a channel's pieces (channels, pieces, samples), so events
    among them play little part. A channel with too few whole pieces is left as it is.
    """
    filters, length = np.zeros((len(pieces), taps + 1)), pieces.shape[2]
    filters[:, 0] = 1
    hz, (low_hz, high_hz) = np.fft.rfftfreq(length, plan.clock.period_s), plan.band_hz
    within = np.flatnonzero((low_hz <= hz) & (hz <= high_hz))
    if not within.size:
        return filters
    spectra = np.abs(np.fft.rfft(pieces * np.hanning(length))[..., within]) ** 2
    power = median_of_numbers(spectra.swapaxes(1, 2))
    is_known = (np.isfinite(spectra[..., 0]).sum(axis=1) >= _FEWEST_PIECES) & power.all(axis=1)
    power = power[is_known] / power[is_known].max(axis=1, keepdims=True)
    # Outside the band, the spectrum keeps its level at the nearer corner.
    covariance = np.fft.irfft(power[:, np.clip(np.arange(len(hz)) - within[0], 0, len(within) - 1)])
    lags = np.abs(np.subtract.outer(*[np.arange(taps)] * 2))
    predictors = np.linalg.solve(covariance[:, lags], covariance[:, 1 : taps + 1, None])
    filters[is_known, 1:] = -predictors[..., 0]
    return filters


def _durations(noise: Float32Array, waves: Float32Array) -> FloatArray:
    """Return how many samples hold most of the energy of S, on the channels where it is clear."""
    noise, waves = noise.astype(float), waves.astype(float)
    level = np.nansum(noise**2, axis=1) / np.maximum(np.isfinite(noise).sum(axis=1), 1)
    energy = np.cumsum(waves**2 - level[:, None], axis=1)
    is_clear = (level > 0) & (energy[:, -1] > level * waves.shape[1])
    return (energy[is_clear] >= _ENERGY_SHARE * energy[is_clear, -1:]).argmax(axis=1) + 1.0
