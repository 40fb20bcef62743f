"""The context that every job runs in."""

import hashlib
import logging
import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from contextvars import copy_context
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from gpuloc.config.root import Config
from gpuloc.core.errors import GpulocError
from gpuloc.core.event import Event
from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.core.stack import Backend
from gpuloc.core.station import Station
from gpuloc.core.time import format_time
from gpuloc.formats.atomic import write_bytes
from gpuloc.formats.events.outputs import write_catalog
from gpuloc.runtime.fingerprint import fingerprint, stable_key
from gpuloc.runtime.folder import Folder, is_inside
from gpuloc.runtime.log import RunLog, absorb, recording, stage
from gpuloc.runtime.manifest import RECORD_NAME, RunRecord, plain, versions, write_record
from gpuloc.runtime.parallel import Pool, run_tasks
from gpuloc.runtime.part import Part, read_part, write_part
from gpuloc.runtime.result import Result

logger = logging.getLogger(__name__)

_UNSTORED = 4
"""Parts that may wait for the disk while the work goes on."""


class Run:
    """A context that records a job, lets it resume, and writes its results all at once.

    Entering refuses a folder that is taken, and changes nothing: the folder is made by the
    first part or output, so a job validates its input inside the context. With ``out=None``
    nothing is written at all.

    ``arguments`` (JSON values) and ``inputs`` (paths or objects) are whatever decides the result
    beside the config and the files that it names.
    """

    def __init__(
        self,
        job: str,
        config: Config,
        out: str | os.PathLike[str] | None,
        *,
        overwrite: bool = False,
        arguments: Mapping[str, Any] | None = None,
        inputs: Iterable[object] = (),
    ) -> None:
        self._job, self._config, self._arguments = job, config, arguments or {}
        self._started_ns, self._started_s = time.time_ns(), time.perf_counter()
        self._log = RunLog()
        self._exits = ExitStack()
        self._finished = False
        self._folder: Folder | None = None
        self._overwrite = overwrite
        if out is not None:
            path = Path(out).expanduser().absolute()
            digests = fingerprint(job, config, self._arguments, inputs, path)
            self._folder = Folder(path, digests, overwrite)

    def __enter__(self) -> Self:
        if self._folder:
            self._folder.check()
        self._exits.enter_context(recording(self._log))
        self.warn_without_out(volumes=self._arguments.get("volumes"), overwrite=self._overwrite)
        return self

    def __exit__(self, *error: object) -> None:
        self._exits.close()
        if self._folder:
            self._folder.close(self._finished)

    def warn_without_out(self, **arguments: object) -> None:
        """Name the arguments that are set, if they only decide what is written and nothing is."""
        for name in (name for name, value in arguments.items() if value and not self.writes):
            logger.warning("%s has no effect without out, for nothing is written.", name)

    @property
    def writes(self) -> bool:
        return self._folder is not None

    @property
    def staging(self) -> Path | None:
        """Where further outputs are written. They appear in the run's folder at `finish`."""
        if self._folder is None:
            return None
        self._folder.open()
        return self._folder.staged

    def path(self, name: str) -> Path:
        """Return where to write the output that will have a name in the run's folder."""
        staging = self.staging
        if staging is None or not is_inside(name, staging):
            raise GpulocError(f"{name!r} is not inside an output folder.")
        (staging / name).parent.mkdir(parents=True, exist_ok=True)
        return staging / name

    def parts(
        self,
        compute: Callable[[Any], Any],
        tasks: Sequence[Any],
        *,
        label: str,
        prepare: Callable[[Any], Any] | None = None,
        finish: Callable[[Any], Part] | None = None,
        scheduler: str | None = None,
        pool: Pool | None = None,
    ) -> list[Part]:
        """Return the part of each task, computing those that an earlier attempt did not finish.

        Tasks run as in `run_tasks`. A part is known again by its label, number and `stable_key`.
        """
        paths = self._part_paths(tasks, label)
        done: dict[int, Part] = {}
        for index, path in enumerate(paths):
            if stored := read_part(path):
                done[index] = stored[0]
                absorb(stored[1], announce=True)
        if done:
            logger.info("%s: resuming with %d of %d done.", label, len(done), len(tasks))
        left = [index for index in range(len(tasks)) if index not in done]
        logs: dict[int, RunLog] = {}
        waiting = [tasks[index] for index in left]
        storing: deque[Future[None]] = deque()
        with ThreadPoolExecutor(1, thread_name_prefix="write-behind") as writer:
            for number, part in run_tasks(
                compute,
                waiting,
                label=label,
                prepare=prepare,
                finish=finish,
                scheduler=scheduler,
                pool=pool,
                logs=logs,
            ):
                if paths:
                    store = partial(self._store, part, logs.pop(number), paths[left[number]])
                    storing.append(writer.submit(copy_context().run, store))
                while storing and (storing[0].done() or len(storing) > _UNSTORED):
                    storing.popleft().result()
                done[left[number]] = replace(part, files={})
        for each in storing:
            each.result()
        return [done[index] for index in range(len(tasks))]

    def finish(
        self,
        events: Sequence[Event] | None,
        *,
        stations: Iterable[Station],
        projection: Projection,
        grid: Grid | None = None,
        backend: Backend | None = None,
        choices: Mapping[str, Any] | None = None,
        dropped: Mapping[Any, str] | None = None,
    ) -> Result:
        """Write the catalogue and run.json, and put all outputs in the run's folder.

        A job that makes no catalogue gives None for its events.
        """
        choices = plain(choices or {})
        result = Result(tuple(events or ()), choices=choices, projection=projection)
        folder = self._folder
        if folder is None:
            return replace(result, warnings=tuple(self._log.warnings))
        folder.open()
        if events is not None:
            with stage("write"):
                write_catalog(events, projection, folder.staged)
        stages_s = {**self._log.stages_s, "total": time.perf_counter() - self._started_s}
        record = RunRecord(
            job=self._job,
            started=format_time(self._started_ns - self._started_ns % 1000),
            fingerprint=folder.fingerprint,
            config=self._config,
            arguments=self._arguments,
            choices=choices,
            backend={"name": backend.name, "description": backend.description} if backend else None,
            versions=versions(),
            stages_s={name: round(seconds, 3) for name, seconds in stages_s.items()},
            warnings=tuple(self._log.warnings),
            dropped=dropped or {},
            projection=projection,
            grid=grid,
            stations=tuple(stations),
            files=tuple(name for name in folder.staged_files() if name != RECORD_NAME),
        )
        write_record(record, folder.staged)
        folder.publish()
        self._finished = True
        return replace(result, folder=folder.path, warnings=record.warnings)

    def _part_paths(self, tasks: Sequence[Any], label: str) -> list[Path]:
        if self._folder is None:
            return []
        self._folder.open()
        digests = (hashlib.sha256(stable_key((label, t)).encode()).hexdigest() for t in tasks)
        return [self._folder.parts / f"{n}-{digest[:16]}.zip" for n, digest in enumerate(digests)]

    def _store(self, part: Part, log: RunLog, path: Path) -> None:
        with stage("write"):
            for name, content in part.files.items():
                write_bytes(self.path(name), content)
            write_part(part, log, path)
