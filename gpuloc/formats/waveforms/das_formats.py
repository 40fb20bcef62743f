"""One file of a fibre-optic interrogator, as recordings: runs of samples of all its channels.

SEG-Y is read here, as it is for geophones. Other formats go through DASCore (Chambers and others,
2024).
"""

import logging
import math
import threading
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.errors import InputError, require
from gpuloc.core.records import ChannelId
from gpuloc.core.time import NS_PER_S
from gpuloc.formats.waveforms import segy
from gpuloc.formats.waveforms.files import unreadable
from gpuloc.formats.waveforms.runs import Damaged, FilePart, SampleRun, Samples

logger = logging.getLogger(__name__)

_PICKLED = b"dascore.core"
"""DASCore unpickles a file with this near its start, which can run any code."""
_ANY = ChannelId("", "", "", "")
HDF5_LOCK = threading.Lock()


class Setup(NamedTuple):
    """What a file's channels are."""

    axis: str
    """``distance``, or ``channel`` where the file only numbers its channels."""
    first: float
    last: float
    step: float
    quantity: str
    """DASCore's ``data_type``, such as ``strain_rate``. Empty if the file does not say."""

    def __str__(self) -> str:
        kind = self.quantity.replace("_", " ") or "samples"
        return f"{kind} at {self.axis} {self.first:.6g} to {self.last:.6g}, every {self.step:.4g}"


class Recording(Protocol):
    """Evenly spaced samples of all channels, with no gap."""

    @property
    def name(self) -> str: ...

    @property
    def run(self) -> SampleRun: ...

    @property
    def setup(self) -> Setup: ...

    def positions(self) -> FloatArray:
        """Return each channel's number, or its distance in metres."""

    def read(self, first: int, stop: int) -> Samples:
        """Return (channels, samples), in the type in which they are stored."""


def recordings(path: Path) -> tuple[list[Recording], list[str]]:
    """Return a file's recordings, or none if its format is unknown, and notes for the user."""
    start = b"" if path.is_dir() else first_bytes(path)
    if _PICKLED in start[:100]:
        raise InputError(
            "this is a pickle, which is not read because it can run code.",
            file=path,
            remedy='Write it again with patch.io.write(name, "DASDAE").',
        )
    if segy.recognises(start):
        with _naming(path):
            return _segy_recordings(path)
    with _lent_dascore(path) as dascore:
        try:
            file = _DascoreFile(path, *dascore.get_format(path))
        except dascore.exceptions.UnknownFiberFormatError:
            return [], []
        if not (patches := dascore.scan(*file, progress=None)):
            raise Damaged("it is damaged or empty")
        return [own for patch in patches for own in _file_recordings(file, patch)], []


def patch_recordings(patch: Any) -> list[Recording]:
    """Return the recordings of a DASCore patch in memory."""
    try:
        setup = _setup(patch.attrs)
        runs = _even_runs(patch.get_array("time"))
    except Damaged as error:
        raise InputError(f"the patch cannot be used: {error}.") from error
    return [_InMemory("the patch", run, setup, patch) for run in runs]


def first_bytes(path: Path) -> bytes:
    with _naming(path), path.open("rb") as file:
        return file.read(4096)


@contextmanager
def _lent_dascore(path: Path) -> Iterator[Any]:
    """Lend DASCore to one thread, for work on a file."""
    dascore = require("dascore", "das")
    with HDF5_LOCK, warnings.catch_warnings(action="ignore"), _naming(path):
        yield dascore


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Name the file in whatever its reader raises."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise unreadable(path, error) from error


@dataclass(frozen=True, eq=False)
class _SegyRecord:
    """The traces that start together. The n-th is channel n, counted from zero."""

    name: str
    run: SampleRun
    setup: Setup
    traces: Mapping[int, int]
    """By channel, the number of its trace in the file. A dead channel has none."""

    def positions(self) -> FloatArray:
        return np.arange(self.setup.last + 1)

    def read(self, first: int, stop: int) -> Samples:
        parts = [FilePart(replace(self.run, number=n), first, stop) for n in self.traces.values()]
        with _naming(path := Path(self.name)):
            live = np.array(segy.read(path, parts))
        data = np.zeros((int(self.setup.last) + 1, stop - first), live.dtype)
        data[list(self.traces)] = live
        return data


def _segy_recordings(path: Path) -> tuple[list[Recording], list[str]]:
    live, notes = segy.scan(path)
    by_start = defaultdict(list)
    for run in live:
        by_start[run.start_ns].append(run)
    channels, rest = divmod(segy.trace_count(path), max(len(by_start), 1))
    records = [{run.number // channels for run in own} for own in by_start.values()]
    if rest or {len(numbers) for numbers in records} != {1}:
        raise Damaged("its traces do not make records of one start and one number of channels")
    setup = Setup("channel", 0, channels - 1, 1, "")
    return [
        _SegyRecord(str(path), own[0], setup, {run.number % channels: run.number for run in own})
        for own in by_start.values()
    ], notes


@dataclass(frozen=True, eq=False)
class _InMemory:
    name: str
    run: SampleRun
    setup: Setup
    patch: Any

    def positions(self) -> FloatArray:
        return _positions(self.patch, self.setup.axis)

    def read(self, first: int, stop: int) -> Samples:
        return _samples(self.patch, self, first, stop)


class _DascoreFile(NamedTuple):
    path: Path
    format: str
    version: str

    def patch(self, start_ns: int, last_ns: int) -> Any:
        """Return the patch that has most samples between two instants."""
        span = np.datetime64(start_ns, "ns"), np.datetime64(last_ns, "ns")
        spool = require("dascore", "das").read(*self, time=span)
        patches = [patch.select(time=span) for patch in spool]  # Not every reader cuts.
        if not patches:
            raise Damaged("it has changed since it was indexed")
        return max(patches, key=lambda patch: patch.size)


@dataclass(frozen=True, eq=False)
class _InFile:
    name: str
    run: SampleRun
    setup: Setup
    file: _DascoreFile

    def positions(self) -> FloatArray:
        with _lent_dascore(self.file.path):
            given = _positions(self._around(0, 1), self.setup.axis)
            stated_m = _stated_ends_m(self.file)
        return given if stated_m is None else _as_stated(given, *stated_m, self.name)

    def read(self, first: int, stop: int) -> Samples:
        with _lent_dascore(self.file.path):
            return _samples(self._around(first, stop), self, first, stop)

    def _around(self, first: int, stop: int) -> Any:
        """Read a little more, for readers round the ends of a span in their own ways."""
        run, margin_ns = self.run, math.ceil(2 * NS_PER_S / self.run.rate_hz)
        return self.file.patch(run.time_ns(first) - margin_ns, run.time_ns(stop) + margin_ns)


def _file_recordings(file: _DascoreFile, attributes: Any) -> list[Recording]:
    setup, time = _setup(attributes), attributes.coords["time"]
    start_ns, last_ns = _ns(time.min), _ns(time.max)
    if time.step is None or np.isnat(time.step):
        runs = _even_runs(file.patch(start_ns, last_ns).get_array("time"))
    else:
        step_ns = float(time.step / np.timedelta64(1, "ns"))
        count = round((last_ns - start_ns) / step_ns) + 1
        runs = [SampleRun(start_ns, NS_PER_S / step_ns, count, channel=_ANY)]
    return [_InFile(str(file.path), run, setup, file) for run in runs]


def _setup(attributes: Any) -> Setup:
    axes = set(attributes.dim_tuple) - {"time"}
    if len(attributes.dim_tuple) != 2 or axes not in ({"distance"}, {"channel"}):
        raise Damaged(f"its axes are {attributes.dims}, not time and distance")
    if not isinstance(attributes.coords["time"].min, np.datetime64):
        raise Damaged("its times have no date")
    along = attributes.coords[axis := axes.pop()]
    return Setup(axis, along.min, along.max, along.step or 0, attributes.data_type)


def _even_runs(times: Any) -> list[SampleRun]:
    """Cut time stamps where samples are missing. Those that jitter are taken as even."""
    times_ns = times.astype("datetime64[ns]").astype(np.int64)
    steps_ns = np.diff(times_ns)
    if not steps_ns.size or steps_ns.min() <= 0:
        raise Damaged("its times do not rise from one sample to the next")
    is_gap = steps_ns > 1.5 * np.median(steps_ns)
    runs = []
    for first, stop in pairwise([0, *(np.flatnonzero(is_gap) + 1).tolist(), len(times_ns)]):
        after_ns = times_ns[first:stop] - times_ns[first]
        step_ns = float(
            after_ns[-1] / (stop - first - 1) if stop - first > 1 else np.median(steps_ns)
        )
        if np.abs(after_ns - step_ns * np.arange(stop - first)).max() >= step_ns / 2:
            raise Damaged("its samples are not evenly spaced in time")
        runs.append(SampleRun(int(times_ns[first]), NS_PER_S / step_ns, stop - first, channel=_ANY))
    return runs


def _positions(patch: Any, axis: str) -> FloatArray:
    coordinate = patch.get_coord(axis)
    if axis == "distance" and coordinate.units:
        coordinate = coordinate.convert_units("m")
    return np.asarray(coordinate.values, float)


def _samples(patch: Any, recording: Recording, first: int, stop: int) -> Samples:
    """Return exactly some samples of a recording, from a patch that holds them."""
    run, times = recording.run, patch.get_array("time")
    earliest_ns = run.time_ns(first) - round(NS_PER_S / run.rate_hz / 2)
    at = int(np.searchsorted(times, np.datetime64(earliest_ns, "ns")))
    if at + stop - first > len(times):
        raise Damaged("it has changed since it was indexed")
    return np.asarray(patch.transpose(recording.setup.axis, "time").data[:, at : at + stop - first])


def _stated_ends_m(file: _DascoreFile) -> tuple[float, float] | None:
    """Return the distances of the first and the last channel in the header of Silixa's files.

    DASCore works them out from other fields, and is off by 240 m to a whole cable.
    """
    header: Mapping[str, Any] = {}
    if file.format == "Silixa_H5":
        import h5py

        with h5py.File(file.path) as opened:
            header = dict(opened["Acoustic"].attrs)
    elif file.format == "TDMS":
        from dascore.io.tdms.utils import _get_all_attrs

        with file.path.open("rb") as raw:
            header = _get_all_attrs(raw)[0]
    first, last = (header.get(f"{end} Distance (m)") for end in ("Start", "Stop"))
    return None if first is None or last is None else (float(first), float(last))


def _as_stated(given_m: FloatArray, first_m: float, last_m: float, name: str) -> FloatArray:
    """Return distances from a header's start, and warn unless they reach its end."""
    stated_m = given_m - given_m[0] + first_m
    if abs(stated_m[-1] - last_m) > 2 * np.abs(np.diff(given_m)).max(initial=0):
        message = "%s: the header ends the channels at %.6g m. By their spacing, %.6g m is used."
        logger.warning(message, name, last_m, stated_m[-1])
    return stated_m


def _ns(time: np.datetime64) -> int:
    return int(time.astype("datetime64[ns]").astype(np.int64))
