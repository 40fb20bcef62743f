"""The result of one task, and its file in an unfinished run."""

import json
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.event import Event
from gpuloc.formats.atomic import atomic_path
from gpuloc.formats.events.stored import from_json, to_json
from gpuloc.runtime.log import RunLog

_INDEX = "part.json"


@dataclass(frozen=True, eq=False)
class Part:
    """What one task found."""

    events: Sequence[Event] = ()
    arrays: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    """Numbers that a later stage needs."""
    files: Mapping[str, bytes] = field(default_factory=dict)
    """Outputs, by their name in the run's folder. They are written and not kept."""


def write_part(part: Part, log: RunLog, path: Path) -> None:
    """Write a zip file of the events as JSON and the arrays as ``.npy``."""
    index = {
        "events": [to_json(event) for event in part.events],
        "arrays": list(part.arrays),
        "journal": asdict(log),
    }
    with atomic_path(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(_INDEX, json.dumps(index))
        for number, array in enumerate(part.arrays.values()):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read_part(path: Path) -> tuple[Part, RunLog] | None:
    """Return a stored part, or None if it is absent or damaged and must be computed again."""
    try:
        with zipfile.ZipFile(path) as archive:
            index = json.loads(archive.read(_INDEX))
            arrays = {
                name: np.load(archive.open(f"{number}.npy"), allow_pickle=False)
                for number, name in enumerate(index["arrays"])
            }
        events = tuple(map(from_json, index["events"]))
        return Part(events, arrays), RunLog(**index["journal"])
    except (OSError, ValueError, LookupError, EOFError, zipfile.BadZipFile):
        return None
