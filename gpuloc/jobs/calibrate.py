"""The job `calibrate`: fit a 1-D model, station terms and orientations to a catalogue's picks."""

import os
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.core.grid import Grid
from gpuloc.formats.atomic import write_bytes
from gpuloc.formats.picks import read_picks
from gpuloc.picks.calibration import RESOLVED, Calibration
from gpuloc.picks.locator import Matched
from gpuloc.pipeline import calibration_summary as summary
from gpuloc.pipeline.calibrated import CalibratedFiles, refuse_users_files, with_fibre_spacing
from gpuloc.pipeline.calibration import Calibrator, best_picked, starting_model
from gpuloc.pipeline.inversion import Inverter, batches, picked_times
from gpuloc.pipeline.orienting import ShotOrientation
from gpuloc.pipeline.shots import pair_shots, read_shots, shot_errors
from gpuloc.project.inputs import ConfigSource, Project
from gpuloc.project.picked import at_depth, station_names, with_named_stations
from gpuloc.runtime.log import stage
from gpuloc.runtime.part import Part
from gpuloc.runtime.result import Result
from gpuloc.runtime.run import Run
from gpuloc.traveltime.models import Profile


def calibrate(
    config: ConfigSource,
    picks: Any,
    *,
    shots: Any = None,
    anisotropy: bool = False,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    backend: str = "auto",
    threads: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Fit a 1-D P and S model, station terms and hypocentres to ``picks``, and relocate them.

    ``picks`` is a run's folder, a file or an ObsPy Catalog. ``shots`` is a catalogue of those of
    its events whose positions are known; if the project has waveforms, they also orient its
    sensors. With ``anisotropy``, Thomsen's epsilon, delta and gamma are fitted too.

    ``out`` gets what was fitted, and a gpuloc.toml that uses it. The result's ``choices`` hold the
    ``model``, its ``unresolved`` depths, the ``station_terms_s`` and the ``held_out`` residuals,
    with the ``anisotropy``, the ``orientations`` and the errors of the ``shots`` if there are any.
    """
    project = Project.open(config, threads=threads, scheduler=scheduler)
    arguments = {"anisotropy": True} if anisotropy else {}
    inputs = [picks] if shots is None else [picks, shots]
    run = Run(
        "calibrate", project.config, out, overwrite=overwrite, arguments=arguments, inputs=inputs
    )
    with run, ExitStack() as temporary:
        if out is not None:
            refuse_users_files(Path(out).expanduser())
        start, kept = _start(project), with_fibre_spacing(project)
        with stage("read"):
            events = read_picks(picks)
        project = with_named_stations(project, station_names(events))
        times, matched = picked_times(project, events)
        listed = [] if shots is None else read_shots(project, shots)
        paired = pair_shots(listed, events, matched, times)
        inverter = Inverter(
            times, _grid(project), project.projection, project.config.picks, "l1", backend, threads
        )
        with stage("locate"):
            calibrator = Calibrator.of(
                inverter.locator,
                start,
                best_picked(events, matched, paired),
                paired,
                is_linear=project.config.model.interpolation == "linear" or not start.is_layered,
                fits_anisotropy=anisotropy,
            )
        whole, *folds = run.parts(
            calibrator.compute, calibrator.tasks, label="Fitting", scheduler=scheduler
        )
        fit, held_out_s = Calibration(**whole.arrays), _joined(folds)
        files = CalibratedFiles(kept, calibrator.layers(fit), fit, calibrator.terms(fit))
        choices = _choices(calibrator, files, held_out_s)
        _warn(run, calibrator, fit, scheduler)

        folder = run.staging or Path(temporary.enter_context(tempfile.TemporaryDirectory()))
        fitted = Project.open(files.write(folder), threads=threads, scheduler=scheduler)
        fitted = fitted.with_stations(project.stations)
        events = _relocated(run, inverter, fitted, events, matched, scheduler)
        if paired:
            ids = {event.id for event in paired}
            events = [replace(e, flags=(*e.flags, "shot")) if e.id in ids else e for e in events]
            files = _with_shots(run, calibrator, fitted, files, scheduler)
            files.write(folder)
            choices |= files.of_shots
        if out is not None:
            files.write_config(folder, Path(out).expanduser().resolve())
            _draw(folder, start, files, held_out_s, choices["held_out"]["summary"])
        return run.finish(
            events,
            stations=project.stations,
            projection=project.projection,
            grid=inverter.grid,
            backend=inverter.locator.backend,
            choices=choices,
        )


def _start(project: Project) -> Profile:
    if (start := starting_model(project)) is None:
        raise InputError(
            "calibrate starts from uniform velocities or a table by depth, and this is 3-D.",
            place="[model]",
            remedy="Give a 1-D model, or keep this one and use gpuloc corrections.",
        )
    return start


def _grid(project: Project) -> Grid:
    depth_m = project.config.picks.fixed_depth_m
    if depth_m is None:
        return project.grid
    return at_depth(project.grid, depth_m, "[picks] fixed_depth_km")


def _joined(parts: Sequence[Part]) -> dict[str, FloatArray]:
    return {name: np.concatenate([part.arrays[name] for part in parts]) for name in parts[0].arrays}


def _warn(run: Run, calibrator: Calibrator, fit: Calibration, scheduler: str | None) -> None:
    """Warn of what can bias a model and yet leave its residuals small."""
    inversion, is_shot = calibrator.inversion, calibrator.picks.is_shot
    summary.warn_of_faces(inversion.grid, fit.hypocentres[:, :3], calibrator.ids, is_shot)
    if not calibrator.shots:
        summary.warn_of_trade_off(fit)
    if not inversion.fits_anisotropy:
        (part,) = run.parts(calibrator.fit_anisotropy, [0], label="Anisotropy", scheduler=scheduler)
        summary.warn_of_anisotropy(fit, Calibration(**part.arrays))


def _choices(
    calibrator: Calibrator, files: CalibratedFiles, held_out_s: dict[str, FloatArray]
) -> dict[str, Any]:
    fit, terms, anisotropy = files.fit, files.terms, calibrator.inversion.fits_anisotropy
    names = map(" ".join, terms.station_phases)
    return {
        "fitted": {"events": len(fit.hypocentres), "picks": len(calibrator.fold)},
        "held_out": summary.held_out_check(held_out_s, has_shots=bool(calibrator.shots)),
        "model": summary.model_table(files.rows, fit),
        "unresolved": summary.unresolved(files.rows, fit),
        "station_terms_s": dict(zip(names, terms.static_s.round(9), strict=True)),
        **({"anisotropy": summary.anisotropy(files.rows, fit)} if anisotropy else {}),
    }


def _relocated(
    run: Run,
    inverter: Inverter,
    fitted: Project,
    events: Sequence[Event],
    matched: Sequence[Matched],
    scheduler: str | None,
) -> list[Event]:
    """Locate all events in the fitted model, whose station-phases are numbered as before."""
    with stage("tables"):
        columns = {each.name: column for column, each in enumerate(fitted.times.station_phases)}
    times = fitted.times.select([columns[each.name] for each in inverter.times.station_phases])
    parts = run.parts(
        replace(inverter, times=times).compute,
        batches(events, matched, len(times.station_phases)),
        label="Locating",
        scheduler=scheduler,
    )
    return [event for part in parts for event in part.events]


def _with_shots(
    run: Run,
    calibrator: Calibrator,
    fitted: Project,
    files: CalibratedFiles,
    scheduler: str | None,
) -> CalibratedFiles:
    """Add the sensors' orientations, and the error of each shot when it is left out."""
    shots, points_m = calibrator.shots, files.fit.hypocentres[:, :3]
    origins_ns = calibrator.origins_ns(files.fit)
    with stage("orient"):
        orientation = ShotOrientation.measure(fitted, points_m, origins_ns, len(shots))
    parts = run.parts(
        calibrator.locate_shots, calibrator.shot_tasks, label="Shots", scheduler=scheduler
    )
    left_out = _joined(parts)
    located_m = left_out["points_m"][np.argsort(left_out["numbers"])]
    with stage("orient"):
        errors = shot_errors(fitted, shots, origins_ns, located_m, orientation)
        return replace(files, shots=errors, channels=orientation.channels() if orientation else [])


def _draw(
    folder: Path,
    start: Profile,
    files: CalibratedFiles,
    held_out_s: dict[str, FloatArray],
    title: str,
) -> None:
    from gpuloc.plotting.calibration import calibration_png

    with stage("figures"):
        png = calibration_png(
            start=start,
            fitted=files.rows.profile,
            errors=replace(files.rows, velocities_m_s=files.fit.errors).profile,
            most_error=RESOLVED,
            depths_m=files.fit.hypocentres[:, 2],
            held_out_s=held_out_s,
            corrections=files.terms,
            title=title,
        )
    write_bytes(folder / "calibration.png", png)
