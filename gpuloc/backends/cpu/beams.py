"""The coherent stack on top of a compiled module, which needs a whole tile of origin times."""

from dataclasses import replace
from types import ModuleType

import numpy as np

from gpuloc.core.arrays import Float32Array, Int32Array
from gpuloc.core.beams import Beams


def beam_energies(kernels: ModuleType, beams: Beams, threads: int) -> Float32Array:
    padded = _padded(beams, kernels.BEAM_TILE)
    energies = np.empty((len(beams.delays), padded.n_origins), np.float32)
    kernels.Beams(**vars(padded)).energies(threads, energies)
    return energies[:, : beams.n_origins]


def beam_maxima(kernels: ModuleType, beams: Beams, threads: int) -> tuple[Float32Array, Int32Array]:
    padded = _padded(beams, kernels.BEAM_TILE)
    best, node = np.zeros(padded.n_origins, np.float32), np.zeros(padded.n_origins, np.int32)
    kernels.Beams(**vars(padded)).maxima(threads, best, node)
    return best[: beams.n_origins], node[: beams.n_origins]


def _padded(beams: Beams, tile: int) -> Beams:
    if (missing := tile - beams.n_origins) <= 0:
        return beams
    return replace(beams, traces=np.pad(beams.traces, ((0, 0), (0, missing))), n_origins=tile)
