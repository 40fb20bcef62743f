"""Compiled code that does the heavy kernels' work in the GPU's memory, for long runs.

The host's side of a job is then as it always is, with the same launches, copies and results, and
takes minutes where the interpreter takes hours. It checks nothing of these kernels.
"""

import ctypes
import functools
import zlib

import numpy as np

from gpuloc.backends.cpu import CpuBackend
from gpuloc.backends.cuda.keys import floor_keys, split_keys
from gpuloc.backends.cuda.search import TILE
from gpuloc.backends.numpy.fourier import HostFourier
from gpuloc.core.beams import Beams
from gpuloc.core.fourier import Filters
from gpuloc.core.powers import PowerRuns
from gpuloc.core.stack import Migration
from tests.cuda.host.ptx import Fault

_SHARED = (
    *("onset_rows", "flag_peaks", "list_peaks", "subtract", "return_periods"),
    *("stacked_rows", "radial_times", "fit_trials", "weigh_points", "envelope_rows"),
    *("time_onsets", "fit_errors", "filter_stretches"),
)
"""The CPU's modules are built from the same text."""
_PRUNING = "pair_samples", "double_span", "sift_cells"
"""They only spare the gather kernel work, so its stand-in needs none of them."""


class StandIns:
    def __init__(self, beams_folder=None):
        """``beams_folder`` may hold coherent stacks that bench/drivers/saving_beams.py has kept."""
        self._cpu, self._stacks = CpuBackend(1), {}
        self._saved = [np.load(path) for path in beams_folder.iterdir()] if beams_folder else []
        self._kernels = {
            **{name: functools.partial(self._cpu.device.run, f".{name}", 1) for name in _SHARED},
            **dict.fromkeys(_PRUNING, lambda *_: None),
            "mean_powers": self._mean_powers,
            "frame_powers": _frame_powers,
            "filtered_spectra": _filtered_spectra,
            "filtered_signals": _filtered_signals,
            "beams": self._beams,
            "gather_maximum": self._gather_maximum,
            "gather_image": self._gather_image,
        }

    def run(self, name, arguments):
        """Do a kernel's work, or return False if there is no stand-in for it."""
        if name in self._kernels:
            self._kernels[name](*map(_on_host, arguments))
        return name in self._kernels

    def _mean_powers(self, *arguments):
        *samples, table, timing, _, _, sections, before, squarings, _, states, floats, doubles = (
            arguments
        )
        if sections is None:
            raise Fault("the stand-in always filters")
        output, states[:] = doubles if floats is None else floats, before
        names = "first", "filter", "intervals", "resume", "channel", "column", "edge", "step"
        runs = PowerRuns(
            samples=next(own for own in samples if own is not None),
            sections=sections,
            state=states,
            **dict(zip(names, [*table.T, *timing.T], strict=True)),
        )
        output[:] = self._cpu.mean_powers(runs, [2**squarings], output.shape)[0]

    def _beams(self, traces, delays, patterns, cell_starts, n_origins, *arguments):
        *_, first_node, keys, energies = arguments
        nodes = slice(cell_starts[0], cell_starts[-1])
        beams = Beams(traces, delays[nodes], patterns, cell_starts - nodes.start, n_origins)
        if keys is None:
            energies[nodes] = self._cpu.beam_energies(beams)
        elif saved := self._saved_stack(traces, delays, n_origins):
            keys[:] = floor_keys(saved["value"]) - (saved["node"] + 1).astype(np.uint64)
        else:
            value, node = self._cpu.beam_maxima(beams)
            numbers = (first_node + nodes.start + node + 1).astype(np.uint64)
            np.maximum(keys, floor_keys(value) - numbers, out=keys)

    def _saved_stack(self, traces, delays, n_origins):
        """Return the maxima that the CPU has found for the same nodes and, to rounding, traces."""
        sizes, sums = (*traces.shape, len(delays), n_origins), traces.sum(axis=0)
        for saved in self._saved:
            if tuple(saved["sizes"]) == sizes and np.allclose(saved["sums"], sums, atol=0.5):
                return saved
        return None

    def _gather_maximum(self, rows, pairs, _, __, starts, *arguments):
        _, _, first_item, _, _, nodes, _, _, _, delays, _, best = arguments
        if first_item:
            return  # The first launch has done the work of all.
        if pairs is None:
            raise Fault("the stand-in makes only plain sums")
        numbers, first = np.unique(nodes, return_index=True)
        columns = starts[:, None] + np.arange(TILE)
        floor = np.full(columns.max() + 1, np.inf, np.float32)
        floor[columns] = np.nextafter(split_keys(best)[0], -np.inf)  # A lower node wins a tie.
        floor[floor == np.finfo(np.float32).max] = np.inf
        value, node = self._stack(delays, first).maximum(rows, len(floor), floor=floor, prune=True)
        keys = floor_keys(value) - (numbers[node] + 1).astype(np.uint64)
        np.maximum(best, np.where(node >= 0, keys, 0)[columns], out=best)

    def _gather_image(self, rows, _, n_samples, __, ___, windows, delays, weights, peaks):
        if weights is not None or windows[..., 3].any():
            raise Fault("the stand-in makes only plain sums")
        stack = self._stack(delays, np.arange(peaks.size))
        peaks[:] = stack.image(rows, 0, n_samples).reshape(peaks.shape)

    def _stack(self, delays, places):
        """Return the stack of some places among delays (bricks, channels, 64)."""
        if (key := (zlib.crc32(delays), delays.shape, len(places))) not in self._stacks:
            by_node = delays.swapaxes(1, 2).reshape(-1, delays.shape[1])[places]
            self._stacks[key] = self._cpu.stack(Migration(by_node))
        return self._stacks[key]


def _frame_powers(first, *arguments):
    """As with the next two, the first launch does the work of all."""
    *_, samples, _, _, step, window, powers = arguments
    if not first:
        powers[:] = HostFourier().powers(samples, window, step)


def _filtered_spectra(first, *arguments):
    *_, samples, _, responses, kinds, gains, _, step, spectra = arguments
    if not first:
        spectra[:] = HostFourier().spectra(samples, Filters(responses, kinds, gains, step))


def _filtered_signals(first, *arguments):
    *_, spectra, sources, responses, kinds, gains, _, step, signals = arguments
    if not first:
        signals[:] = HostFourier().signals(spectra, sources, Filters(responses, kinds, gains, step))


def _on_host(argument):
    """Return a NumPy view of one of CuPy's arrays, or a scalar in Python's own type."""
    if not hasattr(argument, "__cuda_array_interface__"):
        return argument.item() if isinstance(argument, np.generic) else argument
    memory = (ctypes.c_char * argument.nbytes).from_address(argument.data.ptr)
    return np.ndarray(argument.shape, argument.dtype, memory)
