"""Runs a finite-difference scheme with Devito, on plain arrays.

A scheme is generated and compiled once for each number of axes. Sizes, coefficients, sources and
probes are arguments, so the same code serves every model and station.
"""

import ctypes
import math
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpuloc.core.arrays import Float32Array, FloatArray, IntArray
from gpuloc.core.errors import InputError, require

HALO = 4
"""The cells that a stencil reaches to each side."""

_LANGUAGE = "openmp" if sys.platform == "linux" else "C"  # Apple's compiler has no OpenMP.
_SYMBOLIC = threading.Lock()  # Devito and SymPy keep global caches.


class Symbols:
    """The terms in which a scheme is written. Axes are numbered, and the last is depth."""

    def __init__(self, devito: Any, axes: int) -> None:
        self.axes = range(axes)
        self.fields: dict[str, Any] = {}
        self._tables: dict[str, Any] = {}
        self._devito = devito
        self._grid = devito.Grid(shape=(2 * HALO,) * axes)
        self.here: tuple[Any, ...] = self._grid.dimensions
        self.now = self._grid.stepping_dim

    def field(self, name: str, levels: int) -> Any:
        """Return a wavefield that keeps some levels of time, to be indexed by time and node."""
        self.fields[name] = self._devito.TimeFunction(
            name=name, grid=self._grid, space_order=HALO, save=self._devito.Buffer(levels)
        )
        return self.fields[name]

    def coefficient(self, name: str, axis: int | None = None) -> Any:
        """Return a given array's value at this node. It spans the mesh, or one axis of it."""
        along = self.here if axis is None else (self.here[axis],)
        return self.table(name, along)[along]

    def table(self, name: str, dimensions: Sequence[Any], dtype: DTypeLike = np.float32) -> Any:
        """Return a given array, to be indexed."""
        if name not in self._tables:
            shape = (2 * HALO,) * len(dimensions)
            self._tables[name] = self._devito.Function(
                name=name, dimensions=dimensions, shape=shape, space_order=0, dtype=dtype
            )
        return self._tables[name]

    def beside(self, axis: int, cells: int) -> tuple[Any, ...]:
        """Return the node some cells along an axis from this one."""
        return tuple(index + cells * (i == axis) for i, index in enumerate(self.here))


@dataclass(frozen=True)
class Equations:
    """One time step."""

    updates: list[tuple[Any, Any]]
    """What is assigned, and its value, in order."""
    driven: list[Any]
    """The fields that sources are added to, and whose sum the probes read."""


Scheme = Callable[[Symbols], Equations]


@dataclass(frozen=True, eq=False)
class Sources:
    """At each step, ``weights * signals[step, columns]`` is added at some nodes."""

    nodes: IntArray
    """Shape (terms, axes)."""
    weights: FloatArray
    columns: IntArray
    signals: FloatArray
    """Shape (steps, columns)."""


class Simulation:
    """A wavefield that starts at rest, and is read at ``probes`` (n, axes) every few steps."""

    def __init__(
        self,
        scheme: Scheme,
        shape: Sequence[int],
        coefficients: Mapping[str, FloatArray],
        sources: Sources,
        probes: IntArray,
        threads: int,
    ) -> None:
        with _SYMBOLIC:
            self._operator, levels = _compile(scheme, len(shape))
        with_halo = [count + 2 * HALO for count in shape]
        self._step, self._steps, self._probes = 0, len(sources.signals), len(probes)
        self._arguments: dict[str, Any] = {
            **{name: _zeros((count, *with_halo), np.float32) for name, count in levels.items()},
            **{name: _copy(values, np.float32) for name, values in coefficients.items()},
            **{f"source{i}": _copy(index, np.int32) for i, index in enumerate(sources.nodes.T)},
            **{f"probe{i}": _copy(index, np.int32) for i, index in enumerate(probes.T)},
            "weights": _copy(sources.weights, np.float32),
            "columns": _copy(sources.columns, np.int32),
            "signals": _copy(sources.signals, np.float32),
        }
        if _LANGUAGE == "openmp":
            self._arguments |= {"nthreads": threads, "nthreads_nonaffine": threads}

    def advance(self, frames: int, every: int) -> Float32Array:
        """Take ``frames * every`` steps; return the probes after each ``every``: (frames, n)."""
        first, self._step = self._step, self._step + frames * every
        slots = _copy(np.full(self._steps, -1), np.int32)
        slots[first + every - 1 : self._step : every] = np.arange(frames)
        movie = _zeros((frames, self._probes), np.float32)
        with _SYMBOLIC, _own_arithmetic():
            self._operator.apply(
                time_m=first, time_M=self._step - 1, slots=slots, movie=movie, **self._arguments
            )
        return movie


@cache
def _compile(scheme: Scheme, axes: int) -> tuple[Any, dict[str, int]]:
    """Return a scheme's operator, and the levels of time that each of its fields keeps."""
    with _own_arithmetic():
        devito = require("devito", "waves")
    devito.configuration["log-level"] = "ERROR"
    symbols = Symbols(devito, axes)
    equations = scheme(symbols)
    time, after = symbols.now.parent, symbols.now + 1
    term, column, probe, frame = map(devito.Dimension, ("term", "column", "probe", "frame"))

    def listed(name: str, along: Any) -> Any:
        return symbols.table(name, (along,), np.int32)[along]

    source = [listed(f"source{axis}", term) for axis in symbols.axes]
    signal = symbols.table("signals", (time, column))[time, listed("columns", term)]
    push = symbols.table("weights", (term,))[term] * signal
    probed = [listed(f"probe{axis}", probe) for axis in symbols.axes]
    slot = listed("slots", time)
    is_frame = devito.ConditionalDimension("is_frame", time, condition=devito.Ge(slot, 0))
    reading = devito.Eq(
        symbols.table("movie", (frame, probe))[slot, probe],
        sum(field[after, *probed] for field in equations.driven),
        implicit_dims=(is_frame, probe),
    )
    steps = [devito.Eq(target, value) for target, value in equations.updates]
    steps += [devito.Inc(f[after, *source], push, implicit_dims=time) for f in equations.driven]
    try:
        operator = devito.Operator([*steps, reading], name=scheme.__name__, language=_LANGUAGE)
    except RuntimeError as error:
        if "compiler" not in str(error):
            raise
        cause = f"finite differences need a C compiler ({error})."
        raise InputError(cause, remedy="Install one, or name it in the variable CC.") from error
    return operator, {name: field.shape[0] for name, field in symbols.fields.items()}


@contextmanager
def _own_arithmetic() -> Iterator[None]:
    """Undo what Devito's code does to the calling thread: it leaves subnormals flushed to zero."""
    library, state = ctypes.CDLL(None), ctypes.create_string_buffer(256)
    library.fegetenv(state)
    try:
        yield
    finally:
        library.fesetenv(state)


def _zeros(shape: Sequence[int], dtype: DTypeLike) -> NDArray[Any]:
    """Return zeros that start on a multiple of 64 bytes, as the generated code assumes."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    space = np.zeros(size + 64, np.uint8)
    start = -space.ctypes.data % 64
    return space[start : start + size].view(dtype).reshape(shape)


def _copy(values: NDArray[Any], dtype: DTypeLike) -> NDArray[Any]:
    copy = _zeros(values.shape, dtype)
    copy[...] = values
    return copy
