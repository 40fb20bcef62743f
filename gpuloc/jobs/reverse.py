"""Events one by one: read, send back, focus and write."""

import math
import os
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, get_args

from gpuloc.backends.cpu import usable_cores
from gpuloc.config.size import parse_size
from gpuloc.core.errors import EventError, InputError, require
from gpuloc.core.event import Event
from gpuloc.core.place import Projection
from gpuloc.core.station import coverage
from gpuloc.core.time import to_ns
from gpuloc.formats.events.catalog import further_id, read_catalog
from gpuloc.pipeline.reverse.choices import MethodName, choose
from gpuloc.pipeline.reverse.files import source_files
from gpuloc.pipeline.reverse.recorder import Recorder
from gpuloc.pipeline.views import draw_figures
from gpuloc.project.inputs import ConfigSource, Project
from gpuloc.runtime.log import stage
from gpuloc.runtime.parallel import run_tasks, threads_here
from gpuloc.runtime.part import Part
from gpuloc.runtime.progress import showing
from gpuloc.runtime.result import Result
from gpuloc.runtime.run import Run
from gpuloc.waves.scene import ReceiverGather, WaveMethod


def reverse(
    config: ConfigSource,
    catalog: Any,
    *,
    method: MethodName = "wavefield",
    window_s: float | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    waveforms: Any = None,
    stations: Any = None,
    threads: int | None = None,
    scheduler: str | None = None,
    memory: str | int | None = None,
) -> Result:
    """Locate by time reversal the events of a file, a run's folder or an ObsPy Catalog.

    Only their times are used: origins are sought ``window_s`` to each side. Each source's image
    is kept in ``out``/volumes.
    """
    if method not in get_args(MethodName):
        raise InputError(f"{method!r} is not a method.", remedy="Choose wavefield or beams.")
    if window_s is not None and not 0 < window_s < math.inf:
        raise InputError(f"a window of {window_s:g} s is no use.", remedy="Give a positive time.")
    project = Project.open(
        config, waveforms=waveforms, stations=stations, threads=threads, scheduler=scheduler
    )
    arguments = {"method": method, "window_s": window_s}
    inputs = [catalog, waveforms, stations]
    with Run(
        "reverse", project.config, out, overwrite=overwrite, arguments=arguments, inputs=inputs
    ) as run:
        with stage("read"):
            events = read_catalog(catalog)
        project = project.around_records()
        choices = choose(project, method, window_s, parse_size(memory))
        if method == "wavefield" and not scheduler:
            require("devito", "waves")
        # A cluster is a task; with one group an event, the event is.
        by_event = choices.summary().get("condition") == "maximum"
        reverser = Reverser(
            choices.recorder,
            choices.method,
            project.projection,
            run.writes,
            threads,
            None if by_event else scheduler,
            frozenset(event.id for event in events),
        )
        parts = run.parts(
            reverser.compute,
            [(event.id, event.time_ns) for event in events],
            label="Reversing",
            scheduler=scheduler if by_event else None,
        )
        events = [event for part in parts for event in part.events]
        if folder := run.staging:
            with stage("figures"):
                draw_figures(folder, events, list(project.matched), threads=threads)
        return run.finish(
            events,
            stations=project.stations,
            projection=project.projection,
            grid=project.grid,
            choices=choices.summary(),
            dropped=choices.dropped,
        )


@dataclass(frozen=True)
class Reverser:
    """Images events, with their groups of sensors here or on a Dask cluster."""

    recorder: Recorder
    method: WaveMethod
    projection: Projection
    writes: bool
    threads: int | None
    scheduler: str | None
    taken: frozenset[str]
    """The ids of the catalogue."""

    def compute(self, task: tuple[str, int]) -> Part:
        name, time_ns = task
        try:
            return self._locate(name, time_ns)
        except EventError as error:
            return Part([Event(id=name, time_ns=time_ns, reason=str(error))])

    def _locate(self, name: str, time_ns: int) -> Part:
        with stage("read"):
            recording = self.recorder.record(time_ns)
        sizes: list[int] = []
        with stage("reverse"), showing(lambda label, total: nullcontext(lambda: None)):
            foci = self.method.focus(self._propagated(recording.gather, sizes), recording.gather)
        if not foci:
            raise EventError("no arrival leads back into the grid")
        scene, events = self.method.scene, []
        files: dict[str, bytes] = {}
        for rank, focus in enumerate(foci, 1):
            event = Event(
                id=further_id(name, rank, self.taken),
                time_ns=recording.start_ns + to_ns(focus.origin_s),
                place=self.projection.place(focus.xyz),
                measures={"focus": focus.value, "image_bytes": sum(sizes)}
                | coverage(focus.xyz, recording.stations),
                flags=("edge",) if scene.grid.on_edge(focus.xyz) else (),
            )
            events.append(event)
            if self.writes:
                with stage("figures"):
                    files |= source_files(event, focus, recording, scene, self.projection)
        return Part(events, files=files)

    def _propagated(self, gather: ReceiverGather, sizes: list[int]) -> Iterator[Any]:
        """Yield what each group sends back, and note its bytes."""
        propagate = partial(_propagate, self.method, self.threads)
        groups = self.method.split(gather)
        for _, part in run_tasks(propagate, groups, label="Clusters", scheduler=self.scheduler):
            sizes.append(part.nbytes)
            yield part


def _propagate(method: WaveMethod, threads: int | None, gather: ReceiverGather) -> Any:
    return method.propagate(gather, threads_here(threads) or usable_cores())
