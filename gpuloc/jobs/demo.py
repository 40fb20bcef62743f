"""The job `demo`: write a synthetic project, scan it and report on it."""

import logging
from os import PathLike
from pathlib import Path

import numpy as np

from gpuloc.core.errors import InputError, require
from gpuloc.core.event import Event
from gpuloc.core.time import to_ns
from gpuloc.core.units import round_to_digits, with_unit
from gpuloc.formats.atomic import write_text
from gpuloc.formats.events.catalog import write_csv
from gpuloc.jobs.report import report
from gpuloc.jobs.scan import scan
from gpuloc.pipeline.demos import DEMOS, START_NS, Demo
from gpuloc.pipeline.shale_demo import shale
from gpuloc.runtime.result import Result

logger = logging.getLogger(__name__)


def demo(
    folder: str | PathLike[str] = "demo",
    *,
    example: str = "swarm",
    figures: bool | None = None,
    backend: str = "auto",
    threads: int | None = None,
) -> Result:
    """Write a synthetic project into a new folder, and its results into ``results`` there.

    The demos are ``swarm``, ``surface``, ``nodes``, ``wells``, ``shale``, ``lab`` and ``fibre``.
    A folder that holds the same demo, unchanged, is run again.
    """
    demos = DEMOS | {"shale": shale}
    if example not in demos:
        raise InputError(
            f"there is no example {example!r}.", remedy=f"Choose from {', '.join(demos)}."
        )
    if example == "fibre":
        require("dascore", "das")
    path, project = Path(folder).expanduser(), demos[example]()
    config = path / "gpuloc.toml"
    is_ours = config.is_file() and config.read_bytes() == _config_text(project).encode()
    if not is_ours and path.exists() and (path.is_file() or any(path.iterdir())):
        raise InputError("this is already in use.", file=path, remedy="Name a new folder.")
    truth = write_project(project, path)
    logger.info("%s: %d events are hidden in %s.", project.title, len(truth), path)
    result = scan(
        config,
        out=path / "results",
        overwrite=True,
        figures=figures,
        backend=backend,
        threads=threads,
    )
    _compare(result, truth)
    logger.info("Open %s in a browser.", report(path / "results"))
    return result


def write_project(project: Demo, folder: Path) -> list[Event]:
    """Write a demo's files, keeping any that are there. Return its true events."""
    folder.mkdir(parents=True, exist_ok=True)
    truth = [
        Event(
            id=f"true-{n}",
            time_ns=START_NS + to_ns(s.time_s),
            place=project.projection.place(s.xyz_m),
        )
        for n, s in enumerate(project.sources, 1)
    ]
    writers = {
        "gpuloc.toml": lambda path: write_text(path, _config_text(project)),
        **dict(zip(project.files, (project.write_stations, project.write_records), strict=True)),
        "truth.csv": lambda path: write_csv(truth, path),
    }
    for name, write in writers.items():
        if not (folder / name).exists():
            write(folder / name)
    return truth


def _config_text(project: Demo) -> str:
    return (
        f"# {project.title}. The records are synthetic; truth.csv lists their events.\n"
        f"{project.inputs}\n{project.settings}"
    )


def _compare(result: Result, truth: list[Event]) -> None:
    """Say how near the events found are to those that were hidden."""
    errors_m = []
    interval_ns = np.diff([event.time_ns for event in truth]).min()
    for true in truth:
        for event in result.events:
            if event.place and true.place and abs(event.time_ns - true.time_ns) < interval_ns / 4:
                errors_m.append(np.linalg.norm(event.place.xyz - true.place.xyz))
                break
    error = ""
    if errors_m:
        error = f", typically within {with_unit(round_to_digits(float(np.median(errors_m))), 'm')}"
    logger.info("Found %d of the %d%s.", len(errors_m), len(truth), error)
