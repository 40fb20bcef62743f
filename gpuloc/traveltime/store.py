"""The HDF5 file of travel times: a cube, or a 2-D table of range and depth, for each source."""

import hashlib
import io
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Protocol

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.errors import InputError
from gpuloc.core.grid import WHOLE, Box, Grid
from gpuloc.core.place import Projection
from gpuloc.core.worker import Worker

FORMAT = "gpuloc travel times"
VERSION = 1
BRICK = 16
"""The side of a cube's chunks, in nodes."""


@dataclass(frozen=True)
class Source:
    """Where one table's times are measured from: by reciprocity, a station."""

    _hashed_as = "Source"
    name: str
    """Empty for a 2-D table that stations share."""
    phase: str
    xyz_m: tuple[float, float, float]
    """For a 2-D table, x and y are zero."""


class Solver(Protocol):
    """A dataclass: its fields are hashed to tell stale tables, and pickled for other processes."""

    def __call__(self, source: Source, lattice: Grid) -> FloatArray:
        """Return the seconds from a source to the nodes of a lattice, in the lattice's shape."""

    def check(self, source: Source, lattice: Grid) -> float:
        """Refuse a table that cannot be solved; otherwise return the bytes that solving takes."""


@dataclass(frozen=True)
class Plan:
    """What a file holds."""

    _hashed_as = "Plan"
    kind: Literal["cubes", "sheets"]
    """As the file has it: ``sheets`` are 2-D tables."""
    grid: Grid
    projection: Projection
    lattice: Grid
    """The nodes of each table. A 2-D table's x is the range, and it has one node along y."""
    sources: tuple[Source, ...]

    @property
    def nbytes(self) -> int:
        return 4 * self.lattice.size * len(self.sources)


def digest(value: object) -> str:
    """Return a hash of nested dataclasses, containers, arrays and plain values.

    A dataclass counts as its ``_hashed_as`` and its fields' values in order, so it and its fields
    can be renamed. Changing that key, or adding a field, makes users' stored tables stale,
    unless the field is None and is marked as hashed ``if given``.
    """
    if is_dataclass(value):
        key: str = getattr(value, "_hashed_as")  # noqa: B009 (no common base class)
        parts = ((getattr(value, f.name), f.metadata.get("hashed")) for f in fields(value))
        content = [key, *(digest(p) for p, when in parts if p is not None or when != "if given")]
    elif isinstance(value, np.ndarray):
        data = hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()
        content = [str(value.dtype), str(value.shape), data]
    elif isinstance(value, Mapping):
        return digest(sorted(value.items()))
    elif isinstance(value, list | tuple):
        content = [digest(item) for item in value]
    else:
        content = [repr(float(value) if isinstance(value, int | float) else value)]
    return hashlib.sha256(" ".join(content).encode()).hexdigest()


def open_hdf5(path: Path) -> Any:
    """Open a file for reading, or say whether it is absent, foreign or cut short."""
    import h5py

    try:
        return h5py.File(path, "r")
    except OSError as error:
        if not path.is_file():
            raise InputError("there is no such file.", file=path) from error
        if isinstance(error, PermissionError):
            raise InputError("permission to read it is denied.", file=path) from error
        if isinstance(error, BlockingIOError):
            raise InputError("another program is writing to it.", file=path) from error
        if not h5py.is_hdf5(path):
            raise InputError("this is not an HDF5 file.", file=path) from error
        raise InputError("this HDF5 file is cut short or damaged.", file=path) from error


def stored_hash(path: Path) -> str:
    """Return the hash of what made a file. Raise InputError if it is not a sound one of ours."""
    with open_hdf5(path) as file:
        return _checked_hash(file, path)


def _checked_hash(file: Any, path: Path) -> str:
    try:
        name, version, inputs = (str(file.attrs.get(k)) for k in ("format", "version", "hash"))
        is_whole = "times_s" in file
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError("this HDF5 file is cut short or damaged.", file=path) from error
    if name != FORMAT or not is_whole:
        raise InputError("this HDF5 file does not hold gpuloc's travel times.", file=path)
    if version != str(VERSION):
        cause = f"these travel times have format version {version}; this gpuloc reads {VERSION}."
        raise InputError(cause, file=path)
    return inputs


class PatientFile(io.FileIO):
    """A file that keeps its errors for later: HDF5 crashes the process after a failed write.

    HDF5 also reads back what it wrote, and follows the addresses in it. So what the disk has
    refused is held in memory, and a writer must stop soon after a `failure`.
    """

    failure: OSError | None = None
    _refused: tuple[tuple[int, bytes], ...] = ()

    def write(self, data: Any) -> int:
        start = self.tell()
        whole = left = memoryview(data).cast("B")
        try:
            while left and not self.failure:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        if left:
            self._refused += ((start, bytes(whole)),)
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        start, into = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(into) or 0
        into[count:] = bytes(len(into) - count)
        for at, data in self._refused:
            low, high = max(at, start), min(at + len(data), start + len(into))
            if low < high:
                into[low - start : high - start] = data[low - at : high - at]
        return len(into)

    def truncate(self, size: int | None = None) -> int:
        return 0 if self.failure else super().truncate(size)


def write_tables(path: Path, plan: Plan, inputs_hash: str, tables: Iterable[FloatArray]) -> None:
    """Write the table of each source in turn."""
    import h5py

    shape = plan.lattice.shape
    side = BRICK if plan.kind == "cubes" else BRICK**2
    with PatientFile(path, "w+") as raw, h5py.File(raw, "w") as file:
        file.attrs.update(format=FORMAT, version=VERSION, hash=inputs_hash, kind=plan.kind)
        file.attrs["projection"] = plan.projection.definition
        file.attrs["rotation_deg"] = plan.projection.rotation_deg
        for name, grid in (("grid", plan.grid), ("lattice", plan.lattice)):
            for field in fields(grid):
                file.attrs[f"{name}_{field.name}"] = getattr(grid, field.name)
        file["station"] = [source.name.encode() for source in plan.sources]
        file["phase"] = [source.phase.encode() for source in plan.sources]
        file["source_m"] = [source.xyz_m for source in plan.sources]
        times = file.create_dataset(
            "times_s",
            (len(plan.sources), *shape),
            np.float32,
            chunks=(1, *(min(side, count) for count in shape)),
            fletcher32=True,
        )
        for index, table in enumerate(tables):
            times[index] = table
            if raw.failure:
                break
    if raw.failure:
        raise raw.failure


@dataclass(frozen=True, eq=False)
class Tables(Worker):
    """A stored file, opened on first use in each process."""

    path: Path
    plan: Plan
    inputs_hash: str

    @cached_property
    def _times(self) -> Any:
        file = open_hdf5(self.path)
        if _checked_hash(file, self.path) != self.inputs_hash:
            raise InputError(
                "another run has replaced these travel times with those of other inputs.",
                file=self.path,
                remedy="Give each project its own [model] cubes, or leave the key out.",
            )
        return file["times_s"]

    def read(self, indices: Sequence[int], box: Box = WHOLE) -> Float32Array:
        """Return a box of some tables: shape (tables, x, y, depth)."""
        shape = [len(axis[part]) for axis, part in zip(self.plan.lattice.axes, box, strict=True)]
        times = np.empty((len(indices), *shape), np.float32)
        try:
            for row, index in enumerate(indices):
                times[row] = self._times[(index, *box)]
        except (OSError, KeyError) as error:
            raise InputError(
                "these travel times are damaged.",
                file=self.path,
                remedy="Delete the file; it is built again.",
            ) from error
        return times
