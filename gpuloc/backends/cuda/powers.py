"""Raw samples to mean powers on one GPU. The samples go up in one copy."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpuloc.backends.arguments import SAMPLE_TYPES, check_runs
from gpuloc.backends.cuda.gpu import LANES, Gpu, require_indexable
from gpuloc.core.device import DeviceArray
from gpuloc.core.powers import PowerRuns, power_type


def queue_powers(
    gpu: Gpu, runs: PowerRuns, exponents: Sequence[int], shape: tuple[int, int, int]
) -> tuple[DeviceArray, DeviceArray]:
    """Return where the powers will be, and the runs' next states."""
    check_runs(runs, exponents, shape)
    require_indexable(shape[2], "samples", "Use a lower sampling rate.")
    n_runs, dtype = len(runs.first), power_type(exponents)
    with gpu.work() as work:
        powers, states = work.blank((len(exponents), *shape), dtype), work.upload(runs.state)
        if not n_runs:
            return powers, states
        runs = _compact(runs)
        samples = [
            work.upload(runs.samples) if runs.samples.dtype == t else None for t in SAMPLE_TYPES
        ]
        sections = work.upload(runs.sections) if runs.sections.size else None
        given = *samples, *map(work.upload, runs.tables()), n_runs, int(shape[1]), sections, states
        next_states = work.empty(runs.state.shape, float)
        for number, exponent in enumerate(exponents):
            work.launch(
                gpu.kernel("powers", "mean_powers"),
                gpu.blocks(n_runs * shape[1], LANES),
                LANES,
                *(*given, exponent // 2, int(shape[2]), next_states),
                *((powers[number], None) if dtype == np.float32 else (None, powers[number])),
            )
    return powers, next_states


def _compact(runs: PowerRuns) -> PowerRuns:
    """Leave out the samples of no run, if they are the greater part."""
    length = runs.length
    if 2 * length.sum() > len(runs.samples):
        return runs
    ranges = map(slice, runs.first.tolist(), (runs.first + length).tolist())
    samples = np.concatenate([runs.samples[each] for each in ranges])
    return replace(runs, samples=samples, first=np.cumsum(length) - length)
