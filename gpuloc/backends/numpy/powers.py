"""Raw samples to band-passed mean powers, one run and band at a time."""

import math
from collections.abc import Sequence

import numpy as np

from gpuloc.backends.arguments import checked_runs
from gpuloc.core.arrays import FloatArray
from gpuloc.core.powers import MeanPowers, PowerRun, blank_powers

_FEW_SAMPLES = 100


@np.errstate(over="ignore", invalid="ignore")
def mean_powers(
    runs: Sequence[PowerRun], exponents: Sequence[int], shape: tuple[int, int, int]
) -> MeanPowers:
    powers = blank_powers(exponents, shape)
    for run in checked_runs(runs, exponents, shape):
        bands = _filtered(run)
        for power, exponent in zip(powers, exponents, strict=True):
            raised = bands
            for _ in range(exponent // 2):
                raised = raised * raised
            power[run.channel, :, run.column : run.column + run.intervals] = _means(raised, run)
    return powers


def _filtered(run: PowerRun) -> FloatArray:
    """Return the samples in each band, shape (bands, samples), and move the state on."""
    bands = np.tile(run.samples.astype(float), (len(run.sections) or 1, 1))
    for band, sections, state in zip(bands, run.sections, run.state, strict=False):
        if run.resume:
            band[: run.resume], state[:] = _sosfilt(sections, band[: run.resume], state)
        if run.resume < len(band):
            band[run.resume :] = _sosfilt(sections, band[run.resume :], state)[0]
    return bands


def _sosfilt(
    sections: FloatArray, samples: FloatArray, state: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return SciPy's bits. Every job checks a few samples, which repay no import of a second."""
    if len(samples) > _FEW_SAMPLES:
        from scipy.signal import sosfilt

        return sosfilt(sections, samples, zi=state)
    values, states = samples.tolist(), state.tolist()
    for (b0, b1, b2, _, a1, a2), own in zip(sections.tolist(), states, strict=True):
        for number, x in enumerate(values):
            values[number] = y = b0 * x + own[0]
            own[:] = b1 * x - a1 * y + own[1], b2 * x - a2 * y
    return np.array(values), np.array(states)


def _means(values: FloatArray, run: PowerRun) -> FloatArray:
    edges = run.edge + run.step * np.arange(run.intervals + 1)
    low, high = edges[:-1], edges[1:]
    total = np.zeros((len(values), run.intervals))
    for offset in range(math.ceil(run.step) + 2):
        sample = low.astype(int) + offset
        share = np.minimum(sample + 1, high) - np.maximum(sample, low)
        total += np.where(share > 0, share * values.take(sample, axis=1, mode="clip"), 0)
    return total * (1 / run.step)
