"""Digests of what decides a result, to tell the same command from a changed one.

Threads, back end, memory and scheduler are left out: results do not depend on them.
"""

import glob
import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sized
from dataclasses import fields
from pathlib import Path
from typing import Any

from gpuloc.config.section import Section
from gpuloc.core.event import Event, Magnitude, Mechanism, Pick, StationMagnitude
from gpuloc.core.place import Place
from gpuloc.core.station import Station
from gpuloc.core.version import VERSION
from gpuloc.formats.tabular.frames import frame_text, is_frame
from gpuloc.formats.waveforms.das import is_patches
from gpuloc.runtime.manifest import RECORD_NAME, plain

Fingerprint = dict[str, str]

UNFINISHED_NAME = ".unfinished"
_PLAIN = (list, tuple, Mapping)
_CACHE_KEYS = ("cubes",)
_READ_WHOLE_BYTES = 20_000_000
_KEYS: dict[type, str] = {
    Event: "Event id time_ns place covariance_m2 picks magnitude mechanism measures flags reason",
    Magnitude: "Magnitude value kind uncertainty stations",
    Mechanism: "Mechanism tensor planes_deg fit",
    Pick: "Pick station phase time_ns uncertainty_s weight snr channel residual_s",
    Place: "Place depth_m latitude longitude x_m y_m",
    Station: "Station code place network group delays_s orientations",
    StationMagnitude: "StationMagnitude station value amplitude rejected",
}
"""The words under which a type and its first fields are hashed. Users' folders depend on them."""


def fingerprint(
    job: str, config: Section, arguments: Mapping[str, Any], inputs: Iterable[object], out: Path
) -> Fingerprint:
    """Return a digest of each ingredient, under a name fit for a message."""
    digests = {"the job": job, "the version of gpuloc": VERSION}
    for key, value in _settings(config):
        if isinstance(value, tuple) and value and isinstance(value[0], Path):
            pieces = (piece for path in value for piece in _of_path(path, out))
            digests[f"an input that {key} names"] = _digest(pieces)
        elif not isinstance(value, Path):
            digests[f"{key} in the config"] = _digest([repr(value)])
        elif not key.endswith(_CACHE_KEYS):
            digests[f"the input that {key} names"] = _digest(_of_path(value, out))
    digests["an option"] = _digest([json.dumps(plain(arguments), sort_keys=True)])
    digests["an input"] = _digest(piece for item in inputs for piece in _of_input(item, out))
    return digests


def changes(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """Return the ingredients that differ."""
    return [name for name in {**before, **now} if before.get(name) != now.get(name)]


def stable_key(value: Any) -> str:
    """Return a value's repr, as it is whatever the core types and their fields are now called.

    >>> stable_key([(Place(depth_m=5.0),)])
    '[(Place(depth_m=5.0, latitude=nan, longitude=nan, x_m=nan, y_m=nan),)]'
    """
    if type(value) in _KEYS:
        name, *words = _KEYS[type(value)].split()
        pairs = zip(words, fields(value), strict=False)
        return f"{name}({', '.join(f'{w}={stable_key(getattr(value, f.name))}' for w, f in pairs)})"
    if type(value) in (list, tuple):
        items = ", ".join(map(stable_key, value))
        return f"[{items}]" if type(value) is list else f"({items}{',' * (len(value) == 1)})"
    return repr(value)


def _digest(pieces: Iterable[str | bytes]) -> str:
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(os.fsencode(piece) + b"\0")
    return digest.hexdigest()[:16]


def _settings(section: Section, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the values that differ from their defaults, so that spelling one out is no change."""
    for name, value in section:
        if isinstance(value, Section):
            yield from _settings(value, f"[{name}] ")
        elif value != type(section).model_fields[name].default:
            yield prefix + name, value


def _of_input(item: Any, out: Path) -> Iterator[str | bytes]:
    """Describe a path, an object of ObsPy, pandas or DASCore, or some core types or times."""
    if isinstance(item, str | os.PathLike):
        yield from _of_path(Path(item), out)
    elif is_frame(item):
        yield frame_text(item)
    elif is_patches(item):
        for patch in [item] if hasattr(item, "dims") else item:
            yield patch.attrs.data_type
            yield from (patch.get_array(name).tobytes() for name in patch.dims)
            yield patch.data.tobytes()
    elif hasattr(item, "traces"):
        for trace in item:
            yield f"{trace.id} {trace.stats.starttime.ns} {trace.stats.sampling_rate}"
            yield trace.data.tobytes()
    elif hasattr(item, "networks"):
        from gpuloc.formats.stations.lists import read_stations

        yield stable_key(read_stations(item))
    elif hasattr(item, "resource_id"):
        from gpuloc.formats.events.catalog import read_catalog

        # An event that came without an id is given a random one.
        yield from (stable_key((e.time_ns, e.place, e.picks)) for e in read_catalog(item))
    elif isinstance(item, Iterable) and isinstance(item, Sized) and not isinstance(item, _PLAIN):
        yield stable_key(list(item))  # The repr of a result or an array leaves most of it out.
    else:
        yield stable_key(item)


def _of_path(path: Path, out: Path) -> Iterator[str | bytes]:
    """Describe a small file by its content, and other files by their names, sizes and dates."""
    if path.is_file() and path.stat().st_size <= _READ_WHOLE_BYTES and os.access(path, os.R_OK):
        yield path.read_bytes()
        return
    if (path / RECORD_NAME).is_file():
        yield (path / RECORD_NAME).read_bytes()
        return
    # What does not exist is a glob, or the root of a NonLinLoc grid's files.
    patterns = [glob.escape(str(path))] if path.exists() else [str(path), f"{path}.*"]
    matches = {match for pattern in patterns for match in glob.glob(pattern, recursive=True)}  # noqa: PTH207
    files = {file for match in matches for file in _files(Path(match), out, set())}
    for file in sorted(files, key=lambda file: file.parts):
        status = file.stat()
        yield f"{file.name} {status.st_size} {status.st_mtime_ns}"


def _files(path: Path, out: Path, seen: set[Path]) -> Iterator[Path]:
    """Yield the files in a tree, but for hidden ones and the folders of runs."""
    if path.is_file():
        yield path
    elif path.is_dir() and (real := path.resolve()) not in seen and os.access(path, os.R_OK):
        names = {entry.name: entry.is_file(follow_symlinks=False) for entry in os.scandir(path)}
        if seen and (real == out.resolve() or names.keys() & {RECORD_NAME, UNFINISHED_NAME}):
            return
        seen.add(real)
        for name, is_plain in names.items():
            if not name.startswith("."):
                yield from [path / name] if is_plain else _files(path / name, out, seen)
