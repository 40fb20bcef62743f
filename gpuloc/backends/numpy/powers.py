"""Raw samples to band-passed mean powers, one run and band at a time."""

import math
from collections.abc import Sequence

import numpy as np

from gpuloc.backends.arguments import check_runs
from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.block import Block
from gpuloc.core.powers import MeanPowers, PowerRuns, power_type

_FEW_SAMPLES = 100


@np.errstate(over="ignore", invalid="ignore")
def mean_powers(
    runs: PowerRuns, exponents: Sequence[int], shape: tuple[int, int, int]
) -> MeanPowers:
    check_runs(runs, exponents, shape)
    powers = np.full((len(exponents), *shape), np.nan, power_type(exponents))
    for run, length in enumerate(runs.length):
        samples = runs.samples[runs.first[run] :][:length]
        bands = _filtered(
            samples, runs.sections[runs.filter[run]], runs.state[run], runs.resume[run]
        )
        columns = slice(runs.column[run], runs.column[run] + runs.intervals[run])
        for power, exponent in zip(powers, exponents, strict=True):
            raised = bands
            for _ in range(exponent // 2):
                raised = raised * raised
            means = _means(raised, runs.edge[run], runs.step[run], runs.intervals[run])
            power[runs.channel[run], :, columns] = means
    return powers


def flat_stretches(block: Block, fewest: IntArray) -> IntArray:
    """Return where equal samples start and stop in a block's samples, shape (stretches, 2).

    They are those at the end of each segment, and any others of at least its ``fewest``.
    """
    found = [np.empty((0, 2), np.int64)]
    for segment, first, least in zip(block, block.first, fewest, strict=True):
        edges = np.flatnonzero(np.r_[True, segment.data[1:] != segment.data[:-1], True])
        kept = np.flatnonzero(np.append(np.diff(edges[:-1]) >= least, True))
        found.append(first + np.c_[edges[kept], edges[kept + 1]])
    return np.concatenate(found)


def _filtered(samples: FloatArray, bank: FloatArray, states: FloatArray, resume: int) -> FloatArray:
    """Return the samples in each band, shape (bands, samples), and move the states on."""
    bands = np.tile(samples.astype(float), (len(bank) or 1, 1))
    for band, sections, state in zip(bands, bank, states, strict=False):
        if resume:
            band[:resume], state[:] = _sosfilt(sections, band[:resume], state)
        if resume < len(band):
            band[resume:] = _sosfilt(sections, band[resume:], state)[0]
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


def _means(values: FloatArray, edge: float, step: float, intervals: int) -> FloatArray:
    edges = edge + step * np.arange(intervals + 1)
    low, high = edges[:-1], edges[1:]
    total = np.zeros((len(values), intervals))
    for offset in range(math.ceil(step) + 2):
        sample = low.astype(int) + offset
        share = np.minimum(sample + 1, high) - np.maximum(sample, low)
        total += np.where(share > 0, share * values.take(sample, axis=1, mode="clip"), 0)
    return total * (1 / step)
