"""Telling a waveform file's format, once, and reading it in the cheapest way that it allows."""

import bz2
import gzip
import lzma
import re
import tarfile
import tempfile
import threading
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import IO, Any, NamedTuple

from gpuloc.core.errors import InputError
from gpuloc.formats.waveforms import miniseed, sac, seg2, segy, streams
from gpuloc.formats.waveforms.runs import Contents, Damaged, FilePart, Samples

MAX_WHOLE_BYTES = 2_000_000_000
"""Of a file that is read whole: a packed one, or one in none of the three formats below."""

_BY_WINDOW = {"miniseed": miniseed, "sac": sac, "segy": segy}
_WHOLE = "whole"
_KEPT_BYTES = 256_000_000
_PACKED = re.compile(rb"\x1f\x8b\x08|BZh[1-9]1AY|\xfd7zXZ|PK\x03\x04|.{257}ustar", re.S)
_UNPACKERS: dict[bytes, Any] = {b"\x1f": gzip.open, b"B": bz2.open, b"\xfd": lzma.open}
_PACKING_ERRORS = (EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile)
_as_path = lru_cache(maxsize=4096)(Path)


class File(NamedTuple):
    """A waveform file as it was when it was indexed."""

    path: str
    size: int
    modified_ns: int
    format: str

    def read(self, parts: Sequence[FilePart]) -> list[Samples]:
        try:
            if (path := _as_path(self.path)).stat().st_size < self.size:
                raise Damaged("it has changed since it was indexed")
            if self.format == _WHOLE:
                data = _recent.samples(self)
                found = [data[run.number][first:stop] for run, first, stop in parts]
            else:
                found = _BY_WINDOW[self.format].read(path, parts)
            if any(len(data) != p.stop - p.first for data, p in zip(found, parts, strict=True)):
                raise Damaged("it has changed since it was indexed")
        except (Damaged, OSError, IndexError) as error:
            raise unreadable(self.path, error) from error
        return found


def scan(path: Path) -> tuple[str, Contents] | None:
    """Return a file's format and contents, or None if it is no waveform file. Raises Damaged."""
    start = _start(path)
    for name, module in _BY_WINDOW.items():
        if module.recognises(start):
            try:
                return name, module.scan(path)
            except Damaged:
                if module is not segy or not _has_uneven_traces(path):
                    raise
    if seg2.recognises(start):
        seg2.check_whole(path)
    loaded = _load(path)
    return None if loaded is None else (_WHOLE, loaded[0])


def unreadable(path: str | Path, error: Exception) -> InputError:
    cause = error.strerror if isinstance(error, OSError) and error.strerror else error
    return InputError(
        f"this waveform file cannot be read: {str(cause).strip().rstrip('.')}.",
        file=path,
        remedy="Replace it, or move it out of the waveforms.",
    )


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)


def _has_uneven_traces(path: Path) -> bool:
    """Tell whether SEG-Y that segyio refuses is whole, with traces of several lengths."""
    loaded = _load(path)
    return loaded is not None and len({run.count for run in loaded[0].runs}) > 1


def _load(path: Path) -> streams.Loaded | None:
    _check_size(path.stat().st_size)
    if not _PACKED.match(_start(path)) and path.suffix != ".tar":
        return streams.load(path)
    contents, data = Contents([], []), list[Samples]()
    with tempfile.TemporaryDirectory() as folder:
        for member in _unpacked(path, Path(folder)):
            (runs, notes), samples = _load_member(member) or (Contents([], []), [])
            contents.runs.extend(replace(run, number=run.number + len(data)) for run in runs)
            contents.notes.extend(notes)
            data.extend(samples)
    return (contents, data) if data else None


def _load_member(path: Path) -> streams.Loaded | None:
    start = _start(path)
    for module in _BY_WINDOW.values():
        if module.recognises(start):
            runs, notes = module.scan(path)
            data = module.read(path, [FilePart(run, 0, run.count) for run in runs])
            runs = [replace(run, number=n, sample_type="") for n, run in enumerate(runs)]
            return Contents(runs, notes), data
    return streams.load(path) if start else None


def _unpacked(path: Path, folder: Path) -> Iterator[Path]:
    """Yield each member of a packed file, written into a folder under its last name only."""
    total = 0
    try:
        for name, member in _members(path):
            target = folder / re.sub(r"[^\w.-]|^\.*$", "_", name.rpartition("/")[2])[-100:]
            with member, target.open("wb") as file:
                while block := member.read(1 << 20):
                    total += file.write(block)
                    _check_size(total)
            yield target
            target.unlink()
    except (*_PACKING_ERRORS, RuntimeError) as error:
        raise Damaged(f"it cannot be unpacked: {error}") from error


def _members(path: Path) -> Iterator[tuple[str, IO[bytes]]]:
    first_byte = _start(path)[:1]
    if tarfile.is_tarfile(path):
        with tarfile.open(path) as tar:
            for entry in tar:
                if entry.isfile() and (member := tar.extractfile(entry)):
                    yield entry.name, member
    elif first_byte in _UNPACKERS:
        yield path.stem, _UNPACKERS[first_byte](path)
    else:
        with zipfile.ZipFile(path) as packed:
            for name in packed.namelist():
                yield name, packed.open(name)


def _check_size(size: int) -> None:
    if size > MAX_WHOLE_BYTES:
        raise Damaged(
            f"past {MAX_WHOLE_BYTES / 1e9:g} GB, only unpacked miniSEED, SAC and SEG-Y are read"
        )


class _Recent:
    """The files last read whole, so that the next window does not read them again."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._kept: dict[File, tuple[int, list[Samples]]] = {}

    def samples(self, file: File) -> list[Samples]:
        with self._lock:
            if file not in self._kept:
                _, data = _load(Path(file.path)) or (None, [])
                self._kept[file] = sum(samples.nbytes for samples in data), data
            self._kept[file] = self._kept.pop(file)
            while len(self._kept) > 1 and sum(n for n, _ in self._kept.values()) > _KEPT_BYTES:
                del self._kept[next(iter(self._kept))]
            return self._kept[file][1]


_recent = _Recent()
