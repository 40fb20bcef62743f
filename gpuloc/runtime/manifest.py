"""run.json: what a finished job was given, what it chose, and how it went."""

import json
import math
import os
import platform
import sys
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from gpuloc.config.root import Config
from gpuloc.core.errors import InputError
from gpuloc.core.grid import Grid
from gpuloc.core.place import Place, Projection
from gpuloc.core.station import Station
from gpuloc.core.version import VERSION
from gpuloc.formats.atomic import write_text
from gpuloc.formats.text import read_text

RECORD_NAME = "run.json"
FORMAT_VERSION = 1
_FORMAT = "gpuloc run"
_STATION_FIELDS = tuple(field.name for field in fields(Station) if field.name != "epochs")
_LIBRARIES = ("numpy", "scipy", "obspy", "h5py", "pyproj", "skfmm", "cupy", "distributed", "devito")


@dataclass(frozen=True, kw_only=True)
class RunRecord:
    """The content of run.json."""

    job: str
    started: str
    fingerprint: Mapping[str, str]
    """Digests of everything that decides the result."""
    config: Config
    arguments: Mapping[str, Any]
    choices: Mapping[str, Any]
    """The settings that were derived from the data."""
    backend: Mapping[str, str] | None
    """Its ``name`` and ``description``."""
    versions: Mapping[str, str]
    stages_s: Mapping[str, float]
    """Summed over threads and workers, but for ``total``: the wall time since the last start."""
    warnings: tuple[str, ...]
    dropped: Mapping[str, str]
    """Channels and stations that were left out, and why."""
    projection: Projection
    grid: Grid | None
    stations: tuple[Station, ...]
    files: tuple[str, ...]
    """The outputs, relative to the folder."""


def versions() -> dict[str, str]:
    """Return the versions of gpuloc, Python and the libraries that have been used."""
    used = {name: getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES}
    found = {name: str(version) for name, version in used.items() if version}
    return {"gpuloc": VERSION, "python": platform.python_version(), **found}


def plain(value: Any) -> Any:
    """Return a value in JSON's own types, with None for a number that is not finite.

    >>> plain({"band_hz": np.array([2, np.inf]), "file": Path("a")})
    {'band_hz': [2.0, None], 'file': 'a'}
    """
    if value is None or type(value) in (str, int):
        return value
    if type(value) is float:
        return value if math.isfinite(value) else None
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def write_record(record: RunRecord, folder: Path) -> None:
    """Write run.json, with a station a line."""
    content: dict[str, Any] = vars(record) | {
        "config": record.config.model_dump(mode="json"),
        "projection": asdict(record.projection),
        "grid": record.grid and asdict(record.grid),
        "stations": [],
    }
    document = {"format": _FORMAT, "format_version": FORMAT_VERSION, **plain(content)}
    lines = ",".join(f"\n  {json.dumps(_stored(station))}" for station in record.stations)
    text = json.dumps(document, indent=1).replace('\n "stations": [', f'\n "stations": [{lines}')
    write_text(folder / RECORD_NAME, text + "\n")


def _stored(station: Station) -> dict[str, Any]:
    values = {name: getattr(station, name) for name in _STATION_FIELDS}
    return plain(values | {"place": vars(station.place)})


def read_document(folder: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the JSON in a folder's run.json, once it is known to be gpuloc's."""
    path = Path(folder) / RECORD_NAME
    if not path.is_file():
        raise InputError(
            f"there is no {RECORD_NAME} here, so this is not a finished run.",
            file=folder,
            remedy="Give the --out folder of a job. If that was interrupted, run it again.",
        )
    try:
        document = json.loads(read_text(path))
        version = int(document["format_version"]) if document["format"] == _FORMAT else 0
    except (ValueError, LookupError, TypeError):
        version = 0
    if version < 1:
        raise _damaged(path)
    if version > FORMAT_VERSION:
        raise InputError(
            f"this has format version {version}, and gpuloc {VERSION} reads {FORMAT_VERSION}.",
            file=path,
            remedy="Upgrade gpuloc.",
        )
    return document


def read_record(folder: str | os.PathLike[str]) -> RunRecord:
    """Read the run.json of a finished run."""
    document = read_document(folder)
    try:
        content = {field.name: document[field.name] for field in fields(RunRecord)}
        grid = content["grid"]
        content.update(
            config=Config.model_validate(content["config"]),
            warnings=tuple(content["warnings"]),
            projection=Projection(**content["projection"]),
            grid=grid and Grid(**{key: tuple(value) for key, value in grid.items()}),
            stations=tuple(map(_station, content["stations"])),
            files=tuple(content["files"]),
        )
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise _damaged(Path(folder) / RECORD_NAME) from error
    return RunRecord(**content)


def _station(stored: dict[str, Any]) -> Station:
    place = {key: value for key, value in stored["place"].items() if value is not None}
    orientations = {code: tuple(angles) for code, angles in stored["orientations"].items()}
    return Station(**{**stored, "place": Place(**place), "orientations": orientations})


def _damaged(path: Path) -> InputError:
    return InputError(
        "this is damaged, or gpuloc did not write it.", file=path, remedy="Run the job again."
    )
