"""The coherent stack on some GPUs. Each gets all the traces, and a run of the cells."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gpuloc.backends.cuda.gpu import THREADS, DeviceArray, Gpu, Work, require_indexable
from gpuloc.backends.cuda.keys import collect_keys, split_keys
from gpuloc.core.arrays import Float32Array, Int32Array
from gpuloc.core.beams import Beams

TILE = 256
"""The origin times of a warp, as in beams.cu."""


def beam_energies(gpus: Sequence[Gpu], beams: Beams) -> Float32Array:
    results = []
    for gpu, first_node, share in _shares(gpus, beams):
        with gpu.work() as work:
            energies = work.empty((len(share.delays), share.n_origins), np.float32)
            _launch(gpu, work, share, first_node, None, energies)
        results.append((work, energies))
    return np.concatenate([work.download(energies) for work, energies in results])


def beam_maxima(gpus: Sequence[Gpu], beams: Beams) -> tuple[Float32Array, Int32Array]:
    results = []
    for gpu, first_node, share in _shares(gpus, beams):
        with gpu.work() as work:
            keys = work.zeros(share.n_origins, np.uint64)
            _launch(gpu, work, share, first_node, keys, None)
        results.append((work, keys))
    return split_keys(collect_keys(results))


def _shares(gpus: Sequence[Gpu], beams: Beams) -> Iterator[tuple[Gpu, int, Beams]]:
    """Yield each GPU that has work, the number of its first node, and its part of the stack."""
    require_indexable(beams.traces.shape[1], "samples", "Use a lower band.")
    if len(gpus) == 1:
        yield gpus[0], 0, beams
        return
    count = math.ceil(len(beams.patterns) / len(gpus))
    for gpu, cell in zip(gpus, range(0, len(beams.patterns), count), strict=False):
        starts = beams.cell_starts[cell : cell + count + 1]
        delays, patterns = beams.delays[starts[0] : starts[-1]], beams.patterns[cell : cell + count]
        share = replace(beams, delays=delays, patterns=patterns, cell_starts=starts - starts[0])
        yield gpu, int(starts[0]), share


def _launch(
    gpu: Gpu, work: Work, beams: Beams, first_node: int, keys: DeviceArray, energies: DeviceArray
) -> None:
    n_cells, n_rows, n_tensors = beams.patterns.shape
    n_tiles, n_samples = math.ceil(beams.n_origins / TILE), beams.traces.shape[1]
    require_indexable(n_cells * n_tiles, "tiles of the coherent stack", "Use a smaller grid.")
    traces, delays = work.upload(beams.traces), work.upload(beams.delays)
    patterns, cell_starts = work.upload(beams.patterns), work.upload(beams.cell_starts)
    # A sample's multiply-adds take about as long as two terms of a plain sum.
    terms_a_cell = 2 * int(np.diff(beams.cell_starts).max()) * n_rows * n_tiles * TILE
    for cells in gpu.launches(n_cells, terms_a_cell):
        count = cells.stop - cells.start
        work.launch(
            gpu.kernel("beams", "beams", (f"TENSORS={n_tensors}",)),
            count * n_tiles,
            THREADS,
            *(traces, delays, patterns[cells], cell_starts[cells.start : cells.stop + 1]),
            *(beams.n_origins, n_samples, n_rows, count, first_node, keys, energies),
        )
