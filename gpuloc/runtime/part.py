"""The result of one task, and where an unfinished run keeps it."""

import hashlib
import io
import json
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, repeat
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.errors import GpulocError
from gpuloc.core.event import Event
from gpuloc.formats import tar
from gpuloc.formats.events.stored import from_json, to_json
from gpuloc.runtime.fingerprint import stable_key
from gpuloc.runtime.log import RunLog

PARTS_NAME = "parts.tar"
_INDEX = "part.json"
_RENAMED = {"page": "block"}
"""Arrays, by the names that earlier parts have for them."""


@dataclass(frozen=True, eq=False)
class Part:
    """What one task found."""

    events: Sequence[Event] = ()
    arrays: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    """Numbers that a later stage needs."""
    files: Mapping[str, bytes] = field(default_factory=dict)
    """Outputs, by their name in the run's folder. They are written, not handed on."""


def encode_part(part: Part, log: RunLog) -> bytes:
    """Return a zip file of the events as JSON, the arrays as ``.npy``, and the files."""
    index = {
        "events": [to_json(event) for event in part.events],
        "arrays": list(part.arrays),
        "files": list(part.files),
        "journal": vars(log),
    }
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr(_INDEX, json.dumps(index))
        for number, array in enumerate(part.arrays.values()):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
        for name, data in part.files.items():
            archive.writestr(name, data)
    return content.getvalue()


def decode_part(content: bytes) -> tuple[Part, RunLog] | None:
    """Undo `encode_part`, or return None if the part is damaged and must be computed again."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            index = json.loads(archive.read(_INDEX))
            arrays = {
                _RENAMED.get(name, name): np.load(archive.open(f"{number}.npy"), allow_pickle=False)
                for number, name in enumerate(index["arrays"])
            }
            files = {name: archive.read(name) for name in index.get("files", ())}
        events = tuple(map(from_json, index["events"]))
        return Part(events, arrays, files), RunLog(**index["journal"])
    except (OSError, ValueError, LookupError, EOFError, zipfile.BadZipFile):
        return None


class StoredParts:
    """The parts of some tasks, among the members of a folder's tar file or as files beside it.

    A part is known again by its task's label, number and `stable_key`.
    """

    def __init__(self, folder: Path, label: str, tasks: Sequence[Any]) -> None:
        self._folder, self._label, self._tasks = folder, label, tasks
        self._path = folder / PARTS_NAME
        self._extents = np.zeros((len(tasks), 2), np.int64)

    def earlier(self) -> Iterator[tuple[int, RunLog]]:
        """Yield the number and log of each task that an earlier attempt finished."""
        tar.mend(self._path)
        found = set()
        loose = ((path.name, tar.Extent(0, 0)) for path in self._folder.glob("[0-9]*.zip"))
        for name, extent in chain(loose, tar.members(self._path)):
            number = int(name.partition("-")[0])
            if number < len(self._tasks) and name == self._name(number):
                self._extents[number] = extent
                found.add(number)
        for number in sorted(found):
            if stored := self._read(number):
                yield number, stored[1]

    def add(self, parts: Mapping[int, Part], log: RunLog) -> None:
        """Store parts by their numbers. The first carries the log of them all."""
        logs = chain([log], repeat(RunLog()))
        files = zip(map(self._name, parts), map(encode_part, parts.values(), logs), strict=True)
        self._extents[list(parts)] = tar.append(self._path, files)

    def __getitem__(self, number: int) -> Part:
        if stored := self._read(number):
            return stored[0]
        raise GpulocError(f"{self._path} was damaged during the run. Run the same command again.")

    def _read(self, number: int) -> tuple[Part, RunLog] | None:
        extent = tar.Extent(*self._extents[number].tolist())
        if extent.size:
            return decode_part(tar.read(self._path, extent))
        return decode_part((self._folder / self._name(number)).read_bytes())

    def _name(self, number: int) -> str:
        key = stable_key((self._label, self._tasks[number]))
        return f"{number}-{hashlib.sha256(key.encode()).hexdigest()[:16]}.zip"
