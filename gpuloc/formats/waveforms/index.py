"""Finding the waveform files of a project and what each holds, remembered between runs."""

import contextlib
import hashlib
import json
import logging
import os
import re
from array import array
from collections.abc import Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from gpuloc.core.cache import cache_folder
from gpuloc.core.errors import InputError
from gpuloc.core.place import Place
from gpuloc.core.records import ChannelId
from gpuloc.core.units import few
from gpuloc.formats.atomic import write_text
from gpuloc.formats.finding import find_files
from gpuloc.formats.waveforms import files
from gpuloc.formats.waveforms.files import File
from gpuloc.formats.waveforms.runs import Contents, Damaged, SampleRun

_VERSION = 1
_STORED_FROM_BYTES = 1_000_000
_WAVEFORM_NAME = re.compile(
    r"\.(?:m(?:ini)?seed3?|msd|ms|sac|se?gy|seg2|sg2|gse2?|gcf)(?:\.gz|\.bz2)?$|\.D\.\d{4}\.\d{3}$",
    re.IGNORECASE,
)
_OTHER_NAME = re.compile(
    r"\.(?:csv|toml|json|geojson|xml|html|md|log|png|jpe?g|svg|pdf|xlsx?|docx?|py|sh|h5|nc|vti"
    r"|pkl|pickle)$",
    re.IGNORECASE,
)

logger = logging.getLogger(__name__)


def index_files(source: Path) -> list[tuple[File, list[SampleRun]]]:
    """Return the waveform files that a file, folder or pattern names, each with its runs."""
    source = source.absolute()
    is_named = source.is_file()
    paths = [source] if is_named else find_files(source)
    stored = _Store(source, paths)
    found, strays = [], []
    for path in paths:
        try:
            entry = None if _OTHER_NAME.search(path.name) and not is_named else stored.entry(path)
            is_expected = is_named or _WAVEFORM_NAME.search(path.name)
            if entry is None and is_expected and (is_named or path.stat().st_size):
                raise Damaged("it is in no known waveform format")
        except (Damaged, OSError) as error:
            stored.save()
            raise files.unreadable(path, error) from error
        if entry is None:
            strays.append(path.name)
            continue
        file, (runs, notes) = entry
        for note in notes:
            logger.warning("%s: %s", path, note)
        found.append((file, runs))
    stored.save()
    if not any(run.count for _, runs in found for run in runs):
        names = few(strays or [path.name for path in paths])
        raise InputError(
            f"no waveforms can be read from {names}." if paths else "no files are there.",
            file=source,
            remedy="Point `waveforms` at miniSEED, SAC, SEG-Y or another format of ObsPy's.",
        )
    if strays:
        logger.warning("%s: skipped as empty or not waveforms: %s.", source, few(strays))
    return found


class _Store:
    """What was found in each file, kept in the cache folder if the archive is large."""

    def __init__(self, source: Path, paths: Sequence[Path]) -> None:
        self._name = f"archives/{hashlib.sha256(os.fsencode(source)).hexdigest()[:24]}.runs.json"
        self._known: dict[str, tuple[File, Contents]] = {}
        self._is_changed = False
        present = set(map(str, paths))
        # A cache that is absent, damaged or of another version costs only time.
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            stored = json.loads((cache_folder() / self._name).read_bytes())
            if stored["version"] == _VERSION:
                self._known = {
                    file[0]: (File(*file), Contents([_decode(run) for run in runs], notes))
                    for file, runs, notes in stored["files"]
                    if file[0] in present
                }

    def entry(self, path: Path) -> tuple[File, Contents] | None:
        status = path.stat()
        now = (str(path), status.st_size, status.st_mtime_ns)
        if str(path) not in self._known or self._known[str(path)][0][:3] != now:
            if not status.st_size or (scanned := files.scan(path)) is None:
                return None
            self._known[str(path)] = File(*now, scanned[0]), scanned[1]
            self._is_changed = True
        return self._known[str(path)]

    def save(self) -> None:
        entries = self._known.values()
        if self._is_changed and sum(file.size for file, _ in entries) >= _STORED_FROM_BYTES:
            listed = [(file, list(map(_encode, runs)), notes) for file, (runs, notes) in entries]
            with contextlib.suppress(OSError, InputError):
                text = json.dumps({"version": _VERSION, "files": listed})
                write_text(cache_folder() / self._name, text)


def _encode(run: SampleRun) -> dict[str, Any]:
    values = {field.name: getattr(run, field.name) for field in fields(run)}
    offsets = run.offsets
    return values | {
        "offsets": [] if isinstance(offsets, range) else list(offsets),
        "range": [offsets.start, offsets.stop, offsets.step] if isinstance(offsets, range) else [],
        "firsts": list(run.firsts),
        "place": run.place and asdict(run.place),
    }


def _decode(values: dict[str, Any]) -> SampleRun:
    even, orientation = values.pop("range"), values["orientation_deg"]
    typed: dict[str, Any] = {
        "channel": ChannelId(*values["channel"]),
        "offsets": range(*even) if even else array("q", values["offsets"]),
        "firsts": array("q", values["firsts"]) if values["firsts"] else (),
        "place": values["place"] and Place(**values["place"]),
        "orientation_deg": orientation and tuple(orientation),
    }
    return SampleRun(**(values | typed))
