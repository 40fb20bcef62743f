"""The files that a folder or a pattern names."""

import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path

from gpuloc.core.errors import InputError

MAX_FILES = 1_000_000


def find_files(source: Path) -> list[Path]:
    """Return the files that an absolute path names, but for hidden ones and those of runs."""
    # A folder's name may hold brackets: only what follows the last real folder is a pattern.
    root = next(folder for folder in (source, *source.parents) if folder.is_dir())
    pattern = str(source.relative_to(root))
    matches = glob.glob(pattern, root_dir=root, recursive=True)  # noqa: PTH207
    if not matches:
        cause = "no file matches this pattern." if re.search(r"[*?[]", pattern) else "not found."
        raise InputError(cause, file=source, remedy="Check the path.")
    found: set[Path] = set()
    visited: set[Path] = set()
    for match in sorted(matches):
        for path in _walk(root / match, visited):
            found.add(path)
            if len(found) > MAX_FILES:
                raise InputError(
                    f"more than the limit of {MAX_FILES:,} files.",
                    file=source,
                    remedy="Name fewer, with a pattern such as archive/2024/**/*HH?.D.*",
                )
    return sorted(found, key=lambda path: path.parts)


def _walk(path: Path, visited: set[Path]) -> Iterator[Path]:
    """Yield the files under a path that are not hidden, following each link to a folder once."""
    if path.is_file() or not path.exists():
        yield path
    elif path.is_dir() and (real := path.resolve()) not in visited:
        visited.add(real)
        try:
            children = sorted(os.scandir(path), key=lambda entry: entry.name)
        except OSError as error:
            raise InputError(f"cannot be listed ({error.strerror}).", file=path) from error
        if len(visited) > 1 and any(child.name == "run.json" for child in children):
            return  # The output of a run.
        for child in children:
            if not child.name.startswith("."):
                is_plain = child.is_file(follow_symlinks=False)
                yield from [path / child.name] if is_plain else _walk(path / child.name, visited)
