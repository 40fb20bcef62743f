"""An array calibrated on its own clearest events: statics, gains and a wavelet for each phase.

Envelopes give a start. Then the events, the wavelets and the rows' terms are fitted in turn.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import scipy

from gpuloc.coherent.alignment import Source, align
from gpuloc.coherent.array import Array
from gpuloc.coherent.constants import COHERENT
from gpuloc.coherent.detection import surroundings
from gpuloc.coherent.fit import Fit, fit_source
from gpuloc.coherent.resolution import Resolution, survey_of
from gpuloc.coherent.statics import Correlation, Gauge, Terms
from gpuloc.coherent.traces import Traces
from gpuloc.coherent.wavelet import Wavelet, centre_period_s
from gpuloc.coherent.whitening import Whitened
from gpuloc.core.arrays import BoolArray, FloatArray
from gpuloc.core.event import Event

_ROUNDS = 5
_CUT_PERIODS = 2 * COHERENT.static_periods + 2 * COHERENT.surroundings_periods
"""Of the band's centre, either side of an arrival: what is kept of a clear event."""
_FEWEST_TO_CHECK = 3
"""With fewer events, none can be left out to check the rest."""


@dataclass(frozen=True, eq=False)
class ClearEvent:
    """An event that envelopes have located, and each row's waveform round its arrival."""

    source: Source
    cut: Whitened

    @classmethod
    def of(cls, event: Event, array: Array, whitened: Whitened) -> "ClearEvent":
        assert event.place
        clock = whitened.clock
        origin_s = (event.time_ns - clock.time_ns(whitened.start)) / 1e9
        source = Source(event.place.xyz, origin_s).moved(np.zeros(4), array)
        arrivals = (origin_s + array.travel_s(source.xyz_m[None])[0]) * clock.rate_hz
        half = scipy.fft.next_fast_len(
            clock.samples(_CUT_PERIODS * centre_period_s(array.band_hz)), True
        )
        firsts = np.rint(arrivals).astype(int) - half
        return cls(source, whitened.cut(array.channel_of_row, firsts, 2 * half))

    def matched(self, array: Array) -> Traces:
        return self.cut.matched(array, np.arange(len(array)))


@dataclass(frozen=True, eq=False)
class Learnt:
    array: Array
    """A phase that is not worth stacking has gains of zero."""
    shared_covariance: FloatArray
    """Of x, y, depth and origin time: the error that the statics leave in every event."""
    fits: list[Fit]
    coheres: BoolArray
    """For each event, whether the calibration holds for it."""


def learn(array: Array, events: Sequence[ClearEvent]) -> Learnt:
    traces = [event.matched(array) for event in events]
    array, sources = align(array, traces, [event.source for event in events])
    fits, survey = _strongest_phase_fits(array, traces, sources), survey_of(array)
    for _ in range(_ROUNDS):
        array = _with_wavelets(array, events, fits)
        traces = [event.matched(array) for event in events]
        period_s = Resolution.of(array, survey).period_s
        fits = _fits(array, traces, [Source(fit.xyz_m, fit.origin_s) for fit in fits])
        correlations = [
            Correlation.of(array, *pair, period_s) for pair in zip(traces, fits, strict=True)
        ]
        terms = Terms.of(array, reduce(Correlation.plus, correlations), period_s)
        sources = [Source(fit.xyz_m, fit.origin_s) for fit in fits]
        gauge = Gauge.of(array, terms, sources)
        before, array = array, replace(array, statics_s=gauge.statics_s, gains=terms.gains)
        sources = [source.moved(gauge.step, array) for source in sources]
        fits = _fits(array, traces, sources)
        if _has_settled(before, array, period_s):
            break

    trust, kept = _cross_validated(before, correlations, period_s)
    array = replace(array, gains=array.gains * trust)
    fits = _fits(array, traces, sources)
    threshold = Resolution.of(before, survey).threshold(COHERENT.chances_per_hour)
    coherences = [surroundings(*pair, period_s)[0] for pair in zip(traces, fits, strict=True)]
    is_significant = np.array([fit.score >= threshold for fit in fits])
    coheres = is_significant & (kept * coherences >= COHERENT.clear_coherence)
    return Learnt(array, gauge.covariance, fits, coheres)


def _has_settled(before: Array, after: Array, period_s: float) -> bool:
    """Tell whether a round has changed the rows' terms by too little to matter to the score."""
    turns = 2 * np.pi * (after.statics_s - before.statics_s) / period_s
    return bool(np.var(turns) + np.var(after.gains - before.gains) < COHERENT.settled_loss)


def _fits(array: Array, traces: Sequence[Traces], sources: Sequence[Source]) -> list[Fit]:
    period_s = centre_period_s(array.band_hz)
    return [
        fit_source(array, own, period_s, source.xyz_m, source.origin_s)
        for own, source in zip(traces, sources, strict=True)
    ]


def _strongest_phase_fits(
    array: Array, traces: Sequence[Traces], sources: Sequence[Source]
) -> list[Fit]:
    """Fit one phase alone, since the size and sign of one against another are not yet known."""
    trials = []
    for rows in array.rows_of_phase.values():
        is_own = np.isin(np.arange(len(array)), rows)
        trials.append(_fits(replace(array, gains=array.gains * is_own), traces, sources))
    return max(trials, key=lambda fits: sum(fit.score for fit in fits))


def _with_wavelets(array: Array, events: Sequence[ClearEvent], fits: Sequence[Fit]) -> Array:
    """Return the array with the wavelets that fit best, each timed from its onset.

    A rising moment starts upwards, so the first swing of the first phase is made positive.
    """
    found, statics_s = _stacked_wavelets(array, events, fits), array.statics_s.copy()
    first = next(iter(found.values()))
    noise = COHERENT.chance_swing / np.sqrt(1 + sum(fit.score for fit in fits))
    scale, wavelets = first.first_motion(noise)[1] / np.abs(first.samples).max(), {}
    for phase, rows in array.rows_of_phase.items():
        onset_s = found[phase].first_motion(noise)[0]
        wavelets[phase] = found[phase].trimmed(onset_s, array.band_hz).scaled(scale)
        statics_s[rows] += onset_s
    return replace(array, wavelets=wavelets, statics_s=statics_s)


def _stacked_wavelets(
    array: Array, events: Sequence[ClearEvent], fits: Sequence[Fit]
) -> dict[str, Wavelet]:
    """A row of amplitude a holds V = a W / N, so W = Σ w a V / Σ (w a² / N) over all of them."""
    clock, period_s = events[0].cut.clock, centre_period_s(array.band_hz)
    reach = clock.samples((COHERENT.tail_periods + 2 * COHERENT.onset_periods) * period_s)
    stacks = {phase: np.zeros(2 * reach + 1) for phase in array.rows_of_phase}
    norms = {phase: np.zeros(events[0].cut.inverse_noise.shape[1]) for phase in stacks}
    for event, fit in zip(events, fits, strict=True):
        gather = event.cut.unmatched.gather(fit.arrivals_s, reach)
        amplitudes = array.gains * (array.radiation(fit.xyz_m[None])[0] @ fit.elements)
        weights = fit.weights * _evened(event.cut)
        for phase, rows in array.rows_of_phase.items():
            stacks[phase] += (weights * amplitudes)[rows] @ gather[rows]
            norms[phase] += (weights * amplitudes**2)[rows] @ event.cut.inverse_noise[rows]

    frequencies_hz = scipy.fft.rfftfreq(2 * reach + 1, clock.period_s)
    noise_hz = events[0].cut.noise_frequencies_hz
    first = reach - clock.samples(COHERENT.onset_periods * period_s)
    stop, wavelets = reach + clock.samples(COHERENT.tail_periods * period_s), {}
    for phase, stack in stacks.items():
        # So short a stack shows the noise's lines no sharper than its own frequencies are apart.
        smoothed = scipy.ndimage.uniform_filter1d(norms[phase], 1 + len(noise_hz) // reach)
        norm = np.interp(frequencies_hz, noise_hz, smoothed)
        spectrum = scipy.fft.rfft(stack) / (norm + 1e-3 * norm.max() + 1e-300)
        samples = scipy.fft.irfft(spectrum, len(stack))[first:stop]
        wavelets[phase] = Wavelet(samples, (first - reach) * clock.period_s, clock.period_s)
    return wavelets


def _evened(cut: Whitened) -> FloatArray:
    """Return weights under which no row counts for more than the median one, however quiet."""
    quietness = cut.inverse_noise.mean(axis=1)
    usual = np.median(quietness[quietness > 0]) if quietness.any() else 1.0
    return usual / np.maximum(quietness, usual)


def _cross_validated(
    array: Array, correlations: Sequence[Correlation], period_s: float
) -> tuple[FloatArray, FloatArray]:
    """Predict each event with terms from the others alone.

    Return each row's factor on its gain, which is the share of its phase's predicted amplitude
    that was then found, and the share of its score that each event kept.
    """
    total = reduce(Correlation.plus, correlations)
    terms = Terms.of(array, total, period_s)
    fitted = left_out = np.array([terms.explained(each) for each in correlations])
    if len(correlations) >= _FEWEST_TO_CHECK:
        left_out = np.array(
            [Terms.of(array, total.plus(c, -1), period_s).explained(c) for c in correlations]
        )
    found, predicted = left_out.sum(axis=0)
    trust = np.zeros(len(array))
    for rows in array.rows_of_phase.values():
        if found[rows].sum() > COHERENT.least_phase_share * abs(found.sum()):
            trust[rows] = min(1, found[rows].sum() / predicted[rows].sum())

    def scores(explained: FloatArray) -> FloatArray:
        products, energies = explained[:, 0] @ trust, explained[:, 1] @ trust**2
        return products.clip(0) ** 2 / np.maximum(energies, 1e-30)

    return trust, scores(left_out) / np.maximum(scores(fitted), 1e-30)
