"""Outputs that are whole or absent, under names that stay inside their folder."""

import hashlib
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_PLAIN_NAME = re.compile(r"[A-Za-z0-9](?:[A-Za-z0-9._-]{0,98}[A-Za-z0-9])?")
_WINDOWS_DEVICE = re.compile(r"(?:con|prn|aux|nul|com\d|lpt\d)(?:\..*)?", re.IGNORECASE)


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path that takes the place of ``path`` if the block succeeds.

    It has the same suffix, for writers that choose a format by it. The folder is made if need be.
    """
    final = Path(path)
    final.parent.mkdir(parents=True, exist_ok=True)
    temporary = final.with_name(f".{final.stem}.{os.urandom(4).hex()}.tmp{final.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(final)
    finally:
        temporary.unlink(missing_ok=True)


def write_bytes(path: str | os.PathLike[str], data: bytes) -> None:
    """Write a file atomically."""
    with atomic_path(path) as temporary:
        temporary.write_bytes(data)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text atomically, with its line ends as they are."""
    write_bytes(path, text.encode())


def safe_name(name: str) -> str:
    """Return a file name for a user's name, such as an event id. No two names share one.

    A plain name is kept. Any other ends in ``~`` and its hash, and so does one with capitals,
    which its twin in small letters would overwrite on macOS and Windows.

    >>> safe_name("20161104064824.680"), safe_name("ci38457511"), safe_name("../../x")
    ('20161104064824.680', 'ci38457511', 'x~9cdf6a50100a')
    """
    if _PLAIN_NAME.fullmatch(name) and name == name.lower() and not _WINDOWS_DEVICE.fullmatch(name):
        return name
    readable = re.sub(r"[^A-Za-z0-9-]+", "_", name).strip("_-")[:60]
    digest = hashlib.sha256(name.encode(errors="backslashreplace")).hexdigest()
    return f"{readable or '_'}~{digest[:12]}"
