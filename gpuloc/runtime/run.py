"""The context that every job runs in."""

import logging
import os
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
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
from gpuloc.formats.events.outputs import write_catalog
from gpuloc.runtime.files import output_path, save_files
from gpuloc.runtime.fingerprint import fingerprint
from gpuloc.runtime.folder import Folder
from gpuloc.runtime.log import RunLog, recording, stage
from gpuloc.runtime.manifest import RECORD_NAME, RunRecord, plain, versions, write_record
from gpuloc.runtime.parallel import Pool, run_tasks
from gpuloc.runtime.part import Part
from gpuloc.runtime.part_queue import PartQueue
from gpuloc.runtime.result import Result
from gpuloc.runtime.spool import Spool

logger = logging.getLogger(__name__)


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
        folder = self._opened()
        return folder.staged if folder else None

    def path(self, name: str) -> Path:
        """Return where to write the output that will have a name in the run's folder."""
        if (staging := self.staging) is None:
            raise GpulocError(f"{name!r} is not inside an output folder.")
        path = output_path(staging, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def save(self, files: Mapping[str, bytes]) -> None:
        """Write outputs, by their names in the run's folder."""
        if staging := self.staging:
            save_files(staging, files)

    def parts(
        self, compute: Callable[[Any], Any], tasks: Sequence[Any], **options: Any
    ) -> list[Part]:
        """Return all the parts of `stream` at once."""
        return list(self.stream(compute, tasks, **options))

    def stream(
        self,
        compute: Callable[[Any], Any],
        tasks: Sequence[Any],
        *,
        label: str,
        prepare: Callable[[Any], Any] | None = None,
        finish: Callable[[Any], Any] | None = None,
        scheduler: str | None = None,
        pool: Pool | None = None,
        batch: int | None = None,
    ) -> Iterator[Part]:
        """Give each task's part in turn, computing those that no earlier attempt finished.

        Tasks run as in `run_tasks`. With a ``batch``, the steps take and give lists of up to so
        many. What is written does not depend on it, or on the order in which tasks finish.
        """
        queue = PartQueue(self._opened(), label, tasks)
        left = queue.resume()
        if done := len(tasks) - len(left):
            logger.info("%s: resuming with %d of %d done.", label, done, len(tasks))
        if batch is None:
            batch, compute = 1, partial(_each, compute)
            prepare, finish = (step and partial(_each, step) for step in (prepare, finish))
        batches = [left[first : first + batch] for first in range(0, len(left), batch)]
        logs: dict[int, RunLog] = {}
        outcomes = run_tasks(
            compute,
            [[tasks[number] for number in numbers] for numbers in batches],
            label=label,
            prepare=prepare,
            finish=finish,
            scheduler=scheduler,
            pool=pool,
            logs=logs,
            sizes=[len(numbers) for numbers in batches],
        )

        def in_turn() -> Generator[Part, None, None]:
            with queue, closing(outcomes):  # type: ignore[type-var]
                for index, parts in outcomes:
                    queue.put(dict(zip(batches[index], parts, strict=True)), logs.pop(index))
                    yield from queue.due()
                yield from queue.due()

        # If the caller fails between two parts, the writes must end before the folder is given up.
        return self._exits.enter_context(closing(in_turn()))

    def spool(self, events: Iterable[Event]) -> Spool:
        """Return events as a sequence that is kept on disk, if it is long and the run writes."""
        folder = self._opened()
        return Spool(events, folder.path if folder else None)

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
        result = partial(Result, events or (), choices=choices, projection=projection)
        if (folder := self._opened()) is None:
            return result(warnings=tuple(self._log.warnings))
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
        return result(folder=folder.path, warnings=record.warnings)

    def _opened(self) -> Folder | None:
        if self._folder:
            self._folder.open()
        return self._folder


def _each(step: Callable[[Any], Any], batch: list[Any]) -> list[Any]:
    return [step(item) for item in batch]
