"""What a live run keeps: a usual run folder that is always current, and what a restart needs.

An event is *written* once it is in a tar file in the folder's hidden part. The catalogue is made
again from that file, as often as takes a small share of the time.
"""

import json
import shutil
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.core.place import Projection
from gpuloc.core.time import format_time
from gpuloc.formats import tar
from gpuloc.formats.atomic import safe_name, write_text
from gpuloc.formats.events.outputs import write_catalog
from gpuloc.formats.events.rows import to_row
from gpuloc.formats.events.stored import from_json, to_json
from gpuloc.realtime.buffer import NEVER
from gpuloc.runtime.files import VIEWS_NAME
from gpuloc.runtime.fingerprint import Fingerprint
from gpuloc.runtime.folder import Folder
from gpuloc.runtime.log import stage
from gpuloc.runtime.manifest import RunRecord, plain, write_record
from gpuloc.runtime.spool import Spool

Message = dict[str, Any]

FORMAT_VERSION = 1
"""Of messages, status.json and the checkpoint."""
_MESSAGES, _STATUS, _CHECKPOINT = "messages.jsonl", "status.json", "checkpoint.json"
_EVENTS = "events.tar"
_OWN = (
    *("events.csv", "events.xml", "events.geojson", "picks.csv", "station_magnitudes.csv"),
    *(_MESSAGES, _STATUS, VIEWS_NAME, "views/*/[!.]*", "ruptures/*/[!.]*"),
)
_REST_PER_WORK, _LEAST_REST_S, _LONGEST_REST_S = 20, 1.0, 10.0


@dataclass
class Checkpoint:
    """Where a restart goes on from. Only the session changes it."""

    needed_ns: int | None = None
    """Waveforms are needed again from here."""
    final_ns: int = NEVER
    """All events before this origin time are written."""
    alerted_ns: int = NEVER
    """Alerts have been sought in the waveforms up to here."""
    alerts: list[dict[str, Any]] = field(default_factory=list)
    server: str = ""
    """The SeedLink address that has worked. If it fails now, that is an outage."""


class LiveState:
    """Keeps events in a folder or, with none, in memory."""

    def __init__(self, path: Path | None, digests: Fingerprint, overwrite: bool) -> None:
        self.path, self._is_stale = path, overwrite
        self._folder = Folder(path, digests, overwrite) if path else None
        self._in_memory: list[Event] = []
        self._has_news, self._refreshed_at, self._rest_s = True, -_LONGEST_REST_S, 0.0

    def load(self) -> Checkpoint:
        """Take the folder, and return the checkpoint of an earlier attempt or else a new one."""
        if not (folder := self._folder):
            return Checkpoint()
        folder.check()
        if not self._is_stale:
            folder.open()
            tar.mend(folder.path / VIEWS_NAME)
            tar.mend(folder.parts / _EVENTS)
        if self._is_stale or not (path := folder.parts / _CHECKPOINT).is_file():
            return Checkpoint()
        try:
            content = json.loads(path.read_bytes())
            if content.pop("format_version") != FORMAT_VERSION:
                raise ValueError("another version")
            content.pop("sequence_numbers", None)  # Older versions resumed by these.
            return Checkpoint(**content)
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            self.close(False)
            raise InputError(
                "this is damaged, or another version of gpuloc wrote it.",
                file=path,
                remedy="Delete it to go on from the present, with the events so far.",
            ) from error

    def begin(self) -> None:
        """Give up the results that are being overwritten, now that new ones are on their way."""
        if (folder := self._folder) and self._is_stale:
            folder.open()
            folder.publish()  # Nothing is staged, so this only removes.
            for pattern in _OWN:
                for path in folder.path.glob(pattern):
                    path.unlink()
            shutil.rmtree(folder.parts)
            folder.parts.mkdir()
        self._is_stale = False

    def events(self, projection: Projection) -> Sequence[Event]:
        """Return the written events in order of time, in a projection that may be a new one."""
        placed = (
            replace(e, place=e.place and projection.complete(e.place)) for e in self._stored()
        )
        events = Spool(placed, self.path)
        return Spool((events[number] for number in events.by_time()), self.path)

    def _stored(self) -> Iterator[Event]:
        """Yield the last that was written under each id. Earlier versions wrote a file for each."""
        if not self._folder:
            yield from self._in_memory
            return
        parts = self._folder.parts
        extents = dict(tar.members(parts / _EVENTS))
        for name in sorted({*extents, *(path.name for path in parts.glob("event-*.json"))}):
            extent = extents.get(name)
            content = tar.read(parts / _EVENTS, extent) if extent else (parts / name).read_bytes()
            yield from_json(json.loads(content))

    def write(self, event: Event) -> None:
        self._has_news = True
        if self._folder:
            file = f"event-{safe_name(event.id)}.json", json.dumps(to_json(event)).encode()
            tar.append(self._folder.parts / _EVENTS, [file])
        else:
            self._in_memory.append(event)

    def save(self, checkpoint: Checkpoint) -> None:
        if self._folder:
            content = {"format_version": FORMAT_VERSION, **asdict(checkpoint)}
            write_text(self._folder.parts / _CHECKPOINT, json.dumps(content))

    def post(self, kind: str, event: Event, data_ns: int) -> Message:
        """Log and return a message: an event's columns of the catalogue, but for its covariance."""
        row = {name: value for name, value in to_row(event).items() if not name.startswith("cov_")}
        start = {"version": FORMAT_VERSION, "type": kind, "event_id": event.id}
        message: Message = plain({**start, "data_time": format_time(data_ns), **row})
        if self.path:
            with (self.path / _MESSAGES).open("a", encoding="utf-8") as file:
                file.write(json.dumps(message) + "\n")
        return message

    def posted_finals(self) -> set[str]:
        """Return the ids whose final message was given. A line that a crash cut short goes."""
        if not (self.path and (path := self.path / _MESSAGES).is_file()):
            return set()
        whole = (text := path.read_text(encoding="utf-8"))[: text.rfind("\n") + 1]
        if whole != text:
            write_text(path, whole)
        finals = (line for line in whole.splitlines() if '"type": "final"' in line)
        return {json.loads(line)["event_id"] for line in finals}

    def refresh(
        self, describe: Callable[[], tuple[RunRecord, Mapping[str, Any]]], *, at_once: bool = False
    ) -> None:
        """Bring the catalogue, run.json and status.json up to date, if that is due."""
        started = time.monotonic()
        rest_s = self._rest_s if self._has_news else _LONGEST_REST_S
        if not (folder := self._folder) or not (at_once or started - self._refreshed_at >= rest_s):
            return
        record, status = describe()
        with stage("write"):
            if self._has_news:
                write_catalog(self.events(record.projection), record.projection, folder.path)
                self._rest_s = max(_LEAST_REST_S, _REST_PER_WORK * (time.monotonic() - started))
            write_text(folder.path / _STATUS, json.dumps(status, indent=1) + "\n")
            paths = (path for pattern in _OWN for path in folder.path.glob(pattern))
            files = sorted(path.relative_to(folder.path).as_posix() for path in paths)
            record = replace(record, fingerprint=folder.fingerprint, files=tuple(files))
            write_record(record, folder.path)
        self._has_news, self._refreshed_at = False, time.monotonic()

    def close(self, is_complete: bool) -> None:
        """Give the folder up. Unless the run is complete, the same command goes on in it."""
        if self._folder:
            self._folder.close(is_complete)
