"""Many small files in one tar file that only grows. Of two with one name, the later counts.

Nothing is ever rewritten, so a kill can only cut the last member short, and a reader needs no
lock. The file has no end marker, which tar programs do without.
"""

import os
import tarfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple


class Extent(NamedTuple):
    """Where a member's content lies, in bytes."""

    start: int
    size: int


def append(path: Path, files: Iterable[tuple[str, bytes]]) -> list[Extent]:
    """Add files by name, and see them onto the disk. They bear no date, so runs can be compared."""
    path.parent.mkdir(parents=True, exist_ok=True)
    extents = []
    with path.open("ab") as file:
        end = file.tell()
        for name, content in files:
            member = tarfile.TarInfo(name)
            member.size = len(content)
            header = member.tobuf(tarfile.GNU_FORMAT)
            extents.append(Extent(end + len(header), len(content)))
            end += file.write(header + content + bytes(-len(content) % tarfile.BLOCKSIZE))
        file.flush()
        os.fsync(file.fileno())
    return extents


def members(path: Path) -> Iterator[tuple[str, Extent]]:
    """Yield the name and extent of each whole member. Damaged headers are stepped over."""
    if not path.is_file():
        return
    length = path.stat().st_size
    try:
        with tarfile.open(path, "r:", ignore_zeros=True) as archive:
            while (member := archive.next()) and _end(member.offset_data, member.size) <= length:
                archive.members.clear()  # type: ignore[attr-defined]  # It would keep them all.
                yield member.name, Extent(member.offset_data, member.size)
    except tarfile.ReadError:
        return


def read(path: Path, extent: Extent) -> bytes:
    with path.open("rb") as file:
        file.seek(extent.start)
        return file.read(extent.size)


def mend(path: Path) -> None:
    """Remove what a kill or a full disk left of a last member, so that more can be appended."""
    if path.is_file():
        os.truncate(path, max((_end(*extent) for _, extent in members(path)), default=0))


def _end(start: int, size: int) -> int:
    return start + size + -size % tarfile.BLOCKSIZE
