"""The rest of `doctor`'s check: a GPU compiles its stacks apart for each kind of problem.

A job checks only the usual kinds, since each takes a second or two to compile.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any, get_args

import numpy as np

from gpuloc.backends.numpy import NumpyBackend
from gpuloc.core.beams import Beams
from gpuloc.core.errors import GpulocError
from gpuloc.core.stack import Backend, Condition, Migration

_SHAPE = 32, 2, 1
"""Long enough to give each of eight GPUs a slab."""
_CHANNELS, _SAMPLES = 4, 24


def check_variants(backend: Backend) -> None:
    """Raise unless each kind of stack gives NumPy's result."""
    pairs = zip(_results(backend), _results(NumpyBackend()), strict=True)
    for (name, found), (_, expected) in pairs:
        if not all(map(np.array_equal, found, expected)):
            raise GpulocError(f"its result for a small {name} differs from NumPy's.")


def _results(backend: Backend) -> Iterator[tuple[str, Any]]:
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((_CHANNELS, 2**16 + 2 * _SAMPLES), np.float32)
    short = rng.integers(0, _SAMPLES, (np.prod(_SHAPE), _CHANNELS), np.int32)
    some_weights = rng.random(short.shape, np.float32)
    for condition, weights, bits in product(get_args(Condition), (None, some_weights), (16, 32)):
        delays = short + np.array([0, 0, 0, 2**16 if bits == 32 else 0], np.int32)
        groups = (2, 2) if condition == "product" else ()
        stack = backend.stack(Migration(delays, _SHAPE, weights, condition, groups))
        name = f"{'plain' if weights is None else 'weighted'} {condition} with {bits}-bit delays"
        yield name, (*stack.maximum(rows, _SAMPLES, prune=True), stack.image(rows, 0, _SAMPLES))

    # Small whole numbers, so that a fused multiply-add has nothing to round.
    traces = np.rint(8 * rows[:, : 2 * _SAMPLES])
    patterns = rng.integers(-3, 4, (8, _CHANNELS, 6)).astype(np.float32)
    cell_starts = np.arange(0, len(short) + 1, len(short) // 8, dtype=np.int32)
    beams = Beams(traces, short.astype(np.uint16), patterns, cell_starts, _SAMPLES)
    yield "coherent stack of full tensors", backend.beam_maxima(beams)
