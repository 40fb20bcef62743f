"""The output folder, which may be left at any instant and taken up again.

Work goes on in a hidden folder inside it, which holds the lock, the fingerprint, the finished
parts and the staged outputs. The outputs are then linked into place, run.json last. The
fingerprint goes last of all: while it is there, the same command resumes.
"""

import errno
import json
import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from gpuloc.core.errors import InputError
from gpuloc.formats.atomic import write_text
from gpuloc.runtime.files import VIEWS_NAME, is_inside
from gpuloc.runtime.fingerprint import UNFINISHED_NAME, Fingerprint, changes
from gpuloc.runtime.manifest import RECORD_NAME, read_document

_RESULT_NAMES = (RECORD_NAME, "events.csv", "events.xml", "picks.csv")
_MADE_LATER = ("report.html",)
_ELSEWHERE = "Choose another --out, or add --overwrite to"


class Folder:
    """Where one run writes. Nothing is made or changed before `open`."""

    def __init__(self, path: Path, fingerprint: Fingerprint, overwrite: bool) -> None:
        self.path = path
        self.fingerprint = fingerprint
        self._overwrite = overwrite
        self._work = path / UNFINISHED_NAME
        self._marker = self._work / "fingerprint.json"
        self._lock: Any = None
        self._made: list[Path] = []
        self.parts = self._work / "parts"
        self.staged = self._work / "staged"

    def check(self) -> None:
        """Refuse a folder that this run may not write to."""
        nearest = next(path for path in (self.path, *self.path.parents) if path.exists())
        if not nearest.is_dir():
            raise InputError("this is a file.", file=nearest, remedy="Give a folder for --out.")
        if not os.access(nearest, os.W_OK):
            raise InputError("this cannot be written to.", file=nearest, remedy="Change --out.")
        if self._lock is None and self._work.is_dir():
            self._locked().release()
        if not self._overwrite:
            self._refuse_other_runs()

    def open(self) -> None:
        """Take the folder, keeping what the same command has left in it."""
        if self._lock:
            return
        self._made = [path for path in (self.path, *self.path.parents) if not path.exists()]
        self._work.mkdir(parents=True, exist_ok=True)
        lock = self._locked()
        try:
            if not self._overwrite:
                self._refuse_other_runs()  # One may have come and gone since the check.
        except InputError:
            lock.release()
            raise
        self._lock = lock
        if self._unfinished() != self.fingerprint:
            self._marker.unlink(missing_ok=True)
            self._clear()
            write_text(self._marker, json.dumps(self.fingerprint))
        self.parts.mkdir(exist_ok=True)
        self.staged.mkdir(exist_ok=True)
        (self.staged / VIEWS_NAME).unlink(missing_ok=True)  # The parts give them again.

    def staged_files(self) -> list[str]:
        """Return the outputs so far. Hidden files are what a kill left of an atomic write."""
        files = (path for path in self.staged.rglob("[!.]*") if path.is_file())
        return sorted(path.relative_to(self.staged).as_posix() for path in files)

    def publish(self) -> None:
        """Put the staged outputs in place of any earlier ones."""
        names = self.staged_files()
        for name in self._earlier_files() - set(names):
            (self.path / name).unlink(missing_ok=True)
            for folder in Path(name).parents[:-1]:
                with suppress(OSError):
                    (self.path / folder).rmdir()
        for name in sorted(names, key=lambda name: name == RECORD_NAME):
            self._place(name)

    def close(self, finished: bool) -> None:
        """Give the folder up. A run that failed before any part was done leaves no trace."""
        if self._lock is None:
            return
        worth_resuming = any(self.parts.glob("[!.]*")) or (self.staged / RECORD_NAME).exists()
        lock, self._lock = self._lock, None
        if worth_resuming and not finished:
            lock.release()
            return
        self._clear()
        self._marker.unlink(missing_ok=True)
        lock.release()
        shutil.rmtree(self._work, ignore_errors=True)
        for folder in self._made:
            with suppress(OSError):
                folder.rmdir()

    def _locked(self) -> Any:
        import filelock

        lock = filelock.FileLock(self._work / "lock", timeout=0, thread_local=False)
        try:
            lock.acquire()
        except filelock.Timeout as error:
            raise InputError(
                "another run is writing to this folder now.",
                file=self.path,
                remedy="Wait for it, or choose another --out.",
            ) from error
        return lock

    def _unfinished(self) -> Fingerprint | None:
        try:
            return dict(json.loads(self._marker.read_bytes()))
        except (OSError, ValueError, TypeError):
            return None

    def _refuse_other_runs(self) -> None:
        unfinished = self._unfinished()
        if unfinished == self.fingerprint:
            return
        if unfinished is not None:
            changed = "; ".join(changes(unfinished, self.fingerprint))
            cause = f"this holds an unfinished run, and since then this has changed: {changed}."
            remedy = f"Undo that to resume. {_ELSEWHERE} start afresh."
        elif found := [name for name in _RESULT_NAMES if (self.path / name).exists()]:
            cause = f"this already holds results ({found[0]})."
            remedy = f"{_ELSEWHERE} replace them."
            if self._earlier().get("fingerprint") == self.fingerprint:
                cause = "this same command has already finished here, and its results are complete."
        else:
            return
        raise InputError(cause, file=self.path, remedy=remedy)

    def _earlier(self) -> dict[str, Any]:
        try:
            return read_document(self.path)
        except InputError:
            return {}

    def _earlier_files(self) -> set[str]:
        """Return the outputs of the run that is being replaced, and none of the user's files."""
        earlier = self._earlier()
        names = {*map(str, earlier.get("files", ())), *(_MADE_LATER if earlier else ())}
        return {name for name in names if is_inside(name, self.path)}

    def _place(self, name: str) -> None:
        """Put one output in place, leaving it staged too for a run that has to do this again."""
        spare, final = self._work / "placing", self.path / name
        spare.unlink(missing_ok=True)
        final.parent.mkdir(parents=True, exist_ok=True)
        try:
            spare.hardlink_to(self.staged / name)
        except OSError as error:
            if error.errno == errno.ENOSPC:
                raise
            shutil.copyfile(self.staged / name, spare)
        spare.replace(final)

    def _clear(self) -> None:
        """Remove the parts first: each vouches for the files that it has staged."""
        for folder in (self.parts, self.staged):
            if folder.exists():
                shutil.rmtree(folder)
