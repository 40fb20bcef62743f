"""The job `calibrate`: fit a 1-D model and station terms to a catalogue's picks."""

import logging
import os
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuloc.config.root import Config
from gpuloc.config.write import config_text
from gpuloc.core.arrays import FloatArray
from gpuloc.core.errors import InputError
from gpuloc.core.grid import Grid
from gpuloc.core.units import with_unit
from gpuloc.formats.atomic import write_bytes, write_text
from gpuloc.formats.models.corrections import write_corrections
from gpuloc.formats.picks import read_picks
from gpuloc.formats.tabular.table import write_table
from gpuloc.picks.calibration import RESOLVED, Calibration
from gpuloc.picks.layers import PHASES, Layers
from gpuloc.pipeline.calibration import Calibrator, best_picked, starting_model
from gpuloc.pipeline.inversion import Inverter, batches, picked_times
from gpuloc.project.inputs import ConfigSource, Project
from gpuloc.project.picked import at_depth, station_names, with_named_stations
from gpuloc.runtime.fingerprint import UNFINISHED_NAME
from gpuloc.runtime.log import stage
from gpuloc.runtime.manifest import RECORD_NAME, read_document
from gpuloc.runtime.part import Part
from gpuloc.runtime.result import Result
from gpuloc.runtime.run import Run

logger = logging.getLogger(__name__)

_CONFIG, _MODEL, _TERMS = "gpuloc.toml", "model.csv", "corrections.json"
_REPLACED = {"vp_m_s", "vs_m_s", "vp_vs", "reference", "cubes"}
"""The keys of [model] that belong to the old velocities."""


def calibrate(
    config: ConfigSource,
    picks: Any,
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    backend: str = "auto",
    threads: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Fit a 1-D P and S model, station terms and hypocentres to ``picks``, and relocate them.

    ``picks`` is a run's folder, a file or an ObsPy Catalog. ``out`` gets model.csv,
    corrections.json and a gpuloc.toml that uses both. The result's ``choices`` hold the
    ``model``, its ``unresolved`` depths, the ``station_terms_s`` and the ``held_out`` residuals.
    """
    project = Project.open(config, threads=threads, scheduler=scheduler)
    run = Run("calibrate", project.config, out, overwrite=overwrite, inputs=[picks])
    with run, ExitStack() as temporary:
        if out is not None:
            _refuse_users_files(Path(out).expanduser())
        if (start := starting_model(project)) is None:
            raise InputError(
                "calibrate starts from uniform velocities or a table by depth, and this is 3-D.",
                place="[model]",
                remedy="Give a 1-D model, or keep this one and use gpuloc corrections.",
            )
        with stage("read"):
            events = read_picks(picks)
        project = with_named_stations(project, station_names(events))
        times, matched = picked_times(project, events)
        chosen = best_picked(events, matched)
        inverter = Inverter(
            times, _grid(project), project.projection, project.config.picks, "l1", backend, threads
        )
        locator = inverter.locator
        is_linear = project.config.model.interpolation == "linear"
        with stage("locate"):
            calibrator = Calibrator.of(locator, start, is_linear, chosen)
        whole, *folds = run.parts(
            calibrator.compute, calibrator.tasks, label="Fitting", scheduler=scheduler
        )
        fit = Calibration(**whole.arrays)
        rows = replace(calibrator.inversion.start, depths_m=_rounded(fit.depths_m))
        corrections, held_out_s = calibrator.corrections(fit.terms_s), _joined(folds)

        folder = run.staging or Path(temporary.enter_context(tempfile.TemporaryDirectory()))
        table = _table(rows, fit)
        write_table(folder / _MODEL, list(table), zip(*map(_cells, table.values()), strict=True))
        write_corrections(corrections, folder / _TERMS)
        fitted = Project.open(
            _calibrated(project.config, folder, rows), threads=threads, scheduler=scheduler
        )
        # Stations and phases are as before, so the picks keep their numbers.
        fitted = fitted.with_stations(project.stations)
        with stage("tables"):
            own = {each.name: column for column, each in enumerate(fitted.times.station_phases)}
        times = fitted.times.select([own[each.name] for each in times.station_phases])
        parts = run.parts(
            replace(inverter, times=times).compute,
            batches(events, matched, len(times.station_phases)),
            label="Locating",
            scheduler=scheduler,
        )
        events = [event for part in parts for event in part.events]

        held_out = _checked(held_out_s)
        if out is not None:
            from gpuloc.plotting.calibration import calibration_png

            final = Path(out).expanduser().resolve()
            text = config_text(_calibrated(project.config, final, rows), final)
            write_text(folder / _CONFIG, f"# Written by gpuloc calibrate.\n{text}")
            with stage("figures"):
                png = calibration_png(
                    start=start,
                    fitted=rows.profile(fit.velocities_m_s),
                    errors=rows.profile(fit.errors),
                    most_error=RESOLVED,
                    depths_m=fit.hypocentres[:, 2],
                    held_out_s=held_out_s,
                    corrections=corrections,
                    title=held_out["summary"],
                )
            write_bytes(folder / "calibration.png", png)
        names = map(" ".join, corrections.station_phases)
        choices = {
            "fitted": {"events": len(fit.hypocentres), "picks": len(calibrator.fold)},
            "held_out": held_out,
            "model": table,
            "unresolved": _unresolved(rows, fit),
            "station_terms_s": dict(zip(names, corrections.static_s.round(9), strict=True)),
        }
        return run.finish(
            events,
            stations=project.stations,
            projection=project.projection,
            grid=locator.grid,
            backend=locator.backend,
            choices=choices,
        )


def _refuse_users_files(folder: Path) -> None:
    """Keep a project's own files, even from ``overwrite``: ours have the same names."""
    earlier = read_document(folder).get("files", ()) if (folder / RECORD_NAME).is_file() else ()
    for name in (_CONFIG, _MODEL, _TERMS):
        is_ours = name in earlier or any((folder / UNFINISHED_NAME).glob(f"*/{name}"))
        if (folder / name).exists() and not is_ours:
            cause = "calibrate did not write this, and would replace it."
            raise InputError(cause, file=folder / name, remedy="Choose another --out.")


def _grid(project: Project) -> Grid:
    depth_m = project.config.picks.fixed_depth_m
    if depth_m is None:
        return project.grid
    return at_depth(project.grid, depth_m, "[picks] fixed_depth_km")


def _calibrated(config: Config, folder: Path, rows: Layers) -> Config:
    """Return a configuration with the model and the corrections that are in a folder."""
    model = config.model.model_dump(exclude_unset=True, exclude=_REPLACED) | {
        "file": folder / _MODEL,
        "interpolation": "linear" if rows.is_linear else "layers",
        "corrections": folder / _TERMS,
    }
    return config.model_copy(update={"model": config.model.model_validate(model)})


def _rounded(depths_m: FloatArray) -> FloatArray:
    """Keep depths to about a thousandth of the usual gap between them."""
    return depths_m.round(3 - int(np.log10(np.median(np.diff(np.unique(depths_m)))) // 1))


def _joined(parts: Sequence[Part]) -> dict[str, FloatArray]:
    return {name: np.concatenate([part.arrays[name] for part in parts]) for name in parts[0].arrays}


def _table(rows: Layers, fit: Calibration) -> dict[str, list[Any]]:
    """Return the columns of model.csv."""
    vp_km_s, vs_km_s = (fit.velocities_m_s / 1000).round(5).tolist()
    p_errors, s_errors = (100 * fit.errors).round(2).tolist()
    resolved = np.where(fit.errors <= RESOLVED, [["P"], ["S"]], "")
    return {
        "depth_km": (rows.depths_m / 1000).round(9).tolist(),
        "vp_km_s": vp_km_s,
        "vs_km_s": vs_km_s,
        "error_p_percent": p_errors,
        "error_s_percent": s_errors,
        "resolved": ["".join(phases) or "no" for phases in resolved.T],
    }


def _cells(values: Sequence[Any]) -> list[str]:
    return [str(value) for value in values]


def _unresolved(rows: Layers, fit: Calibration) -> dict[str, str]:
    """Return, for P and S, the depths at which the picks do not resolve the velocity."""
    spans = {}
    for phase, errors in zip(PHASES, fit.errors, strict=True):
        changes = np.flatnonzero(np.diff(np.r_[False, errors > RESOLVED, False]))
        words = []
        for first, stop in changes.reshape(-1, 2):
            top_m = float(rows.depths_m[first])
            if stop == len(errors):
                words.append(f"from {with_unit(top_m, 'm')} down" if first else "at any depth")
            else:
                ends_m = dict.fromkeys([top_m, float(rows.depths_m[stop - rows.is_linear])])
                words.append(f"at {with_unit(tuple(ends_m), 'm', ' to ')}")
        if words:
            spans[phase] = ", ".join(words)
    return spans


def _checked(held_out_s: Mapping[str, FloatArray]) -> dict[str, Any]:
    """Return the median sizes of held-out residuals, and warn if the fit has not clearly won.

    The fall's error comes from resampling the picks.
    """
    sizes_s = np.abs([held_out_s["before_s"], held_out_s["after_s"]]) + 1e-12
    count = sizes_s.shape[1]
    before_s, after_s = np.median(sizes_s, axis=1).tolist()
    again = np.median(sizes_s[:, np.random.default_rng(0).integers(count, size=(200, count))], 2)
    fall, error = 1 - after_s / before_s, float(np.std(again[1] / again[0]))
    summary = (
        f"The median residual of {count} held-out picks goes from "
        f"{with_unit((float(f'{before_s:.3g}'), float(f'{after_s:.3g}')), 's', ' to ')} "
        f"({-fall:+.0%} ± {error:.0%})"
    )
    if fall < 2 * error:
        logger.warning(
            "the fitted model does not clearly predict held-out picks better than the starting "
            "one. Keep that, or calibrate with more or better picks."
        )
    figures = {"before_s": before_s, "after_s": after_s, "fall": fall, "fall_error": error}
    return {"picks": count, **figures, "summary": summary}
