"""Raw samples to mean powers on one GPU. The samples of each type go up in one copy."""

from collections.abc import Sequence

import numpy as np

from gpuloc.backends.arguments import checked_runs
from gpuloc.backends.cuda.gpu import LANES, Gpu, require_indexable
from gpuloc.core.device import DeviceArray
from gpuloc.core.powers import PowerRun, blank_powers

_TYPES = [np.dtype(np.int32), np.dtype(np.float32), np.dtype(np.float64)]


def queue_powers(
    gpu: Gpu, runs: Sequence[PowerRun], exponents: Sequence[int], shape: tuple[int, int, int]
) -> tuple[DeviceArray, DeviceArray]:
    """Return where the powers will be, and the runs' next states (runs, bands, 3, 2)."""
    runs, dtype = checked_runs(runs, exponents, shape), blank_powers(exponents, (0, 0, 0)).dtype
    require_indexable(shape[2], "samples", "Use a lower sampling rate.")
    table, sizes, by_type = [], [0, 0, 0], [list[np.ndarray]() for _ in _TYPES]
    for run in runs:
        kind = _TYPES.index(run.samples.dtype)
        table.append((sizes[kind], kind, run.intervals, run.resume, run.channel, run.column))
        by_type[kind].append(run.samples)
        sizes[kind] += len(run.samples)
    with gpu.work() as work:
        powers = work.blank((len(exponents), *shape), dtype)
        states = work.empty((len(runs), shape[1], 3, 2), float)
        if not runs:
            return powers, states
        samples = [work.upload(np.concatenate(own)) if own else None for own in by_type]
        places = work.upload(np.array(table, np.int64))
        timing = work.upload(np.array([(run.edge, run.step) for run in runs], float))
        sections = np.array([run.sections for run in runs])[..., [0, 4, 5]]
        both = np.concatenate([sections, np.array([run.state for run in runs])], axis=3)
        filters = work.upload(both) if both.size else None
        for number, exponent in enumerate(exponents):
            work.launch(
                gpu.kernel("powers", "mean_powers"),
                gpu.blocks(len(runs) * shape[1], LANES),
                LANES,
                *(*samples, places, timing, len(runs), shape[1], filters, exponent // 2),
                *(int(shape[2]), states),
                *((powers[number], None) if dtype == np.float32 else (None, powers[number])),
            )
    return powers, states
