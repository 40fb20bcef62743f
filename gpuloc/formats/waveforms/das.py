"""The files of a fibre-optic interrogator, through DASCore (Chambers and others, 2024)."""

import logging
import math
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.errors import InputError, require
from gpuloc.core.records import ChannelId
from gpuloc.core.time import NS_PER_S
from gpuloc.core.units import few
from gpuloc.formats.atomic import atomic_path
from gpuloc.formats.finding import find_files
from gpuloc.formats.waveforms.files import unreadable
from gpuloc.formats.waveforms.runs import Chain, Damaged, SampleRun, chains

logger = logging.getLogger(__name__)

_MAGIC = (b"\x89HDF", b"TDSm")
_PICKLED = b"dascore.core"
"""DASCore unpickles a file with this near its start, which can run any code."""
_AT_ONCE = 16_000_000
"""Samples of all channels together."""
_ANY = ChannelId("", "", "", "")
_hdf5 = threading.Lock()


class DasFile(NamedTuple):
    path: Path
    format: str
    version: str


@dataclass(frozen=True, eq=False)
class DasFiles:
    """Files with the same channels, laid in order of time. None is held open."""

    files: list[DasFile]
    stretches: list[Chain]
    """Each has no gap."""
    axis: str
    """``distance``, or ``channel`` where the files only number their channels."""
    positions: FloatArray
    """Of each channel along that axis; distances are in metres."""
    quantity: str
    """DASCore's ``data_type``, such as ``strain_rate``. Empty if the files do not say."""

    @classmethod
    def open(cls, source: Path) -> "DasFiles":
        """Index a file, a pattern or a folder tree."""
        found, strays = [], []
        is_dataset = source.is_dir() and _format(source)
        for path in [source] if is_dataset else find_files(source.absolute()):
            if file := _format(path):
                with _reading(path) as dascore:
                    patches = dascore.scan(path, file.format, file.version, progress=None)
                    if not patches:
                        raise Damaged("it is damaged or empty")
                    found += [(file, patch, _run(file, patch)) for patch in patches]
            elif path == source.absolute() or _start(path).startswith(_MAGIC):
                raise unreadable(path, Damaged("it is cut short, or in no format of DASCore's"))
            else:
                strays.append(path.name)
        if not found:
            raise InputError(
                f"DASCore reads none of {few(strays) or 'these files'}.",
                file=source,
                remedy="`stations` is a cable, so point `waveforms` at its interrogator's files.",
            )
        if strays:
            logger.warning("%s: skipped, as DASCore cannot read them: %s.", source, few(strays))
        first, patch, run = found[0]
        for file, other, _ in found:
            if (own := _describe(other)) != (usual := _describe(patch)):
                raise InputError(
                    f"it has {own}, and {first.path.name} has {usual}.",
                    file=file.path,
                    remedy="Make a project for each set-up of the interrogator.",
                )
        with _reading(first.path):
            coordinate = _patch(first, run, 0, 1).get_coord(axis := _axis(patch))
            if axis == "distance" and coordinate.units:
                coordinate = coordinate.convert_units("m")
        return cls(
            [file for file, _, _ in found],
            chains((number, run) for number, (_, _, run) in enumerate(found)),
            axis,
            np.asarray(coordinate.values, float),
            patch.data_type,
        )

    def read(self, stretch: Chain, first: int, stop: int) -> Iterator[Float32Array]:
        """Yield samples of a stretch in order, in pieces of (channels, samples) of bounded size."""
        most = max(1, _AT_ONCE // len(self.positions))
        for at, (number, part) in zip(stretch.firsts, stretch.links, strict=True):
            low = part.first + max(first - at, 0)
            high = min(part.first + stop - at, part.stop)
            for start in range(low, high, most):
                with _reading((file := self.files[number]).path):
                    patch = _patch(file, part.run, start, min(start + most, high))
                    data = patch.transpose(self.axis, "time").data
                yield np.ascontiguousarray(data, np.float32)


def looks_like_das(source: object) -> bool:
    """Tell, without DASCore, whether some waveforms are in the containers of interrogators."""
    try:
        paths = find_files(Path(source).absolute()) if isinstance(source, str | Path) else []
        return any(_start(path).startswith(_MAGIC) for path in paths[:20])
    except InputError:
        return False


def write_das(
    strain_rate: Float32Array, distances_m: FloatArray, start_ns: int, rate_hz: float, path: Path
) -> None:
    """Write (channels, samples) in DASCore's own format."""
    dascore = require("dascore", "das")
    steps_ns = round(NS_PER_S / rate_hz) * np.arange(strain_rate.shape[1])
    patch = dascore.Patch(
        data=strain_rate,
        coords={"distance": distances_m, "time": (start_ns + steps_ns).astype("datetime64[ns]")},
        dims=("distance", "time"),
        attrs={"data_type": "strain_rate"},
    )
    with atomic_path(path) as temporary, _hdf5:
        temporary.unlink(missing_ok=True)
        dascore.write(patch.set_units(distance="m"), temporary, "DASDAE")


@contextmanager
def _reading(path: Path) -> Iterator[Any]:
    """Lend DASCore to one thread, and name the file in whatever its many readers raise."""
    dascore = require("dascore", "das")
    try:
        with _hdf5, warnings.catch_warnings(action="ignore"):
            yield dascore
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise unreadable(path, error) from error


def _start(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(100)
    except OSError as error:
        raise unreadable(path, error) from error


def _format(path: Path) -> DasFile | None:
    if not path.is_dir() and _PICKLED in _start(path):
        raise InputError(
            "this is a pickle, which is not read because it can run code.",
            file=path,
            remedy='Write it again with patch.io.write(name, "DASDAE").',
        )
    with _reading(path) as dascore:
        try:
            return DasFile(path, *dascore.get_format(path))
        except dascore.exceptions.UnknownFiberFormatError:
            return None


def _axis(patch: Any) -> str:
    axes = set(patch.dim_tuple) - {"time"}
    if len(patch.dim_tuple) != 2 or axes not in ({"distance"}, {"channel"}):
        raise Damaged(f"its axes are {patch.dims}, not time and distance")
    return axes.pop()


def _describe(patch: Any) -> str:
    along = patch.coords[axis := _axis(patch)]
    kind = patch.data_type.replace("_", " ") or "samples"
    return f"{kind} at {axis} {along.min:.6g} to {along.max:.6g}, every {along.step or 0:.4g}"


def _run(file: DasFile, patch: Any) -> SampleRun:
    """Return a patch's sampling. Time stamps that jitter are taken as even between their ends."""
    _axis(patch)
    time = patch.coords["time"]
    if not isinstance(time.min, np.datetime64):
        raise Damaged("its times have no date")
    start_ns, last_ns = _ns(time.min), _ns(time.max)
    if time.step is not None and not np.isnat(time.step):
        step_ns = float(time.step / np.timedelta64(1, "ns"))
    else:
        times = _read(file, start_ns, last_ns).get_array("time")
        step_ns = (last_ns - start_ns) / (len(times) - 1)
        lags_ns = (times - times[0]) / np.timedelta64(1, "ns") - step_ns * np.arange(len(times))
        if np.abs(lags_ns).max() >= step_ns / 2:
            raise Damaged("its samples are not evenly spaced in time")
    count = round((last_ns - start_ns) / step_ns) + 1
    return SampleRun(start_ns, NS_PER_S / step_ns, count, channel=_ANY)


def _read(file: DasFile, start_ns: int, last_ns: int) -> Any:
    """Return the patch of a file that has most samples between two instants."""
    span = np.datetime64(start_ns, "ns"), np.datetime64(last_ns, "ns")
    spool = require("dascore", "das").read(*file, time=span)
    patches = [patch.select(time=span) for patch in spool]  # Not every reader cuts.
    if not patches:
        raise Damaged("it has changed since it was indexed")
    return max(patches, key=lambda patch: patch.size)


def _patch(file: DasFile, run: SampleRun, first: int, stop: int) -> Any:
    """Return exactly some samples of a run. Readers round the ends of a span in their own ways."""
    margin_ns = math.ceil(2 * NS_PER_S / run.rate_hz)
    patch = _read(file, run.time_ns(first) - margin_ns, run.time_ns(stop) + margin_ns)
    at = round((_ns(patch.get_coord("time").min()) - run.start_ns) / NS_PER_S * run.rate_hz)
    if at > first or at + len(patch.get_coord("time")) < stop:
        raise Damaged("it has changed since it was indexed")
    return patch.select(time=(first - at, stop - at), samples=True)


def _ns(time: np.datetime64) -> int:
    return int(time.astype("datetime64[ns]").astype(np.int64))
