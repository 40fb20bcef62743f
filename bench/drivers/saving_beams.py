"""Run a gpuloc command, and keep the maxima of its coherent stacks in a folder.

    python -m bench.drivers.saving_beams FOLDER scan gpuloc.toml --backend cpu

The simulated GPU then need not spend minutes on the same sums.
"""

import sys
import uuid
from pathlib import Path

import numpy as np

from gpuloc.backends.cpu import CpuBackend
from gpuloc.cli import main

folder, beam_maxima = Path(sys.argv.pop(1)), CpuBackend.beam_maxima


def saving(backend, beams):
    value, node = beam_maxima(backend, beams)
    sizes, sums = (
        (*beams.traces.shape, len(beams.delays), beams.n_origins),
        beams.traces.sum(axis=0),
    )
    np.savez(folder / uuid.uuid4().hex, sizes=sizes, sums=sums, value=value, node=node)
    return value, node


CpuBackend.beam_maxima = saving
main()
