"""The NumPy back end: the fallback, and the definition that the others must match."""

import numpy as np

from gpuloc.backends.numpy.beams import beam_energies, beam_maxima
from gpuloc.backends.numpy.correlation import NumpyCorrelator
from gpuloc.backends.numpy.frames import NumpyFrames
from gpuloc.backends.numpy.misfit import NumpyMisfit
from gpuloc.backends.numpy.model import NumpyModel
from gpuloc.backends.numpy.powers import flat_stretches, mean_powers
from gpuloc.backends.numpy.resampling import convolve_rows, inverse_norms, resample
from gpuloc.backends.numpy.stack import NumpyStack
from gpuloc.backends.numpy.times import fill_nodes, radial_at
from gpuloc.core.arrays import Float32Array
from gpuloc.core.stack import Migration


class NumpyBackend:
    """Plain array arithmetic on one thread. It never prunes."""

    name = "numpy"
    description = f"NumPy {np.__version__}, 1 thread"
    memory_bytes = None
    device = None
    model = NumpyModel()

    mean_powers = staticmethod(mean_powers)
    flat_stretches = staticmethod(flat_stretches)
    resample = staticmethod(resample)
    convolve_rows = staticmethod(convolve_rows)
    inverse_norms = staticmethod(inverse_norms)
    beam_energies = staticmethod(beam_energies)
    beam_maxima = staticmethod(beam_maxima)
    fill_nodes = staticmethod(fill_nodes)
    radial_at = staticmethod(radial_at)

    def stack(self, migration: Migration) -> NumpyStack:
        return NumpyStack(migration)

    def frames(self, migration: Migration) -> NumpyFrames:
        return NumpyFrames(migration)

    def misfit(self, times_s: Float32Array, shape: tuple[int, int, int]) -> NumpyMisfit:
        return NumpyMisfit(times_s, shape)

    def correlator(self, waveforms: Float32Array, scales: Float32Array) -> NumpyCorrelator:
        return NumpyCorrelator(waveforms, scales)
