"""The job `init`: write a commented configuration from the data."""

import logging
import math
import os
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from gpuloc.config.problems import explain
from gpuloc.config.root import Config
from gpuloc.config.section import spellings
from gpuloc.config.write import seen_from, toml_value
from gpuloc.core.errors import InputError
from gpuloc.formats.atomic import write_text
from gpuloc.formats.models.velocity import Interpolation, likely_interpolation
from gpuloc.pipeline.plan import ImagingPlan
from gpuloc.project.inputs import Project

logger = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]
_CRUST = {"vp_km_s": 6.0, "vs_km_s": 3.5}
_VP_VS = 1.73


def init(
    *,
    waveforms: PathLike,
    stations: PathLike | None = None,
    model: PathLike | None = None,
    interpolation: Interpolation | None = None,
    vp_km_s: float | None = None,
    vs_km_s: float | None = None,
    vp_vs: float | None = None,
    out: PathLike = "gpuloc.toml",
    overwrite: bool = False,
) -> Path:
    """Derive a grid and [signal] from the data, write them as a configuration, return its path.

    Without ``stations``, positions come from the headers of the waveforms. The model is a file, or
    uniform velocities.
    """
    path = Path(out) / "gpuloc.toml" if Path(out).is_dir() else Path(out)
    if path.exists() and not overwrite:
        raise InputError(
            "this exists.", file=path, remedy="Name another file, or give --overwrite."
        )
    folder = path.parent.resolve()
    sources = {"stations": stations, "waveforms": waveforms}
    files = {key: seen_from(folder, given) for key, given in sources.items() if given}
    velocities = {"vp_km_s": vp_km_s, "vs_km_s": vs_km_s, "vp_vs": vp_vs}
    section, assumed = _model_section(model, interpolation, velocities, folder)

    path.parent.mkdir(parents=True, exist_ok=True)
    given = files | {"model": section}
    grid = _grid_section(Project.open(_config(given, folder)).around_records())
    project = Project.open(_config(given | {"grid": grid}, folder))
    plan = ImagingPlan.of(project)
    if assumed:
        logger.warning(assumed)
    plan.announce()
    sections = {"model": section, "grid": grid, "signal": plan.choices["signal"]}
    write_text(path, "\n".join(_lines(project, files, sections, assumed)) + "\n")
    return path


def _config(given: dict[str, Any], folder: Path) -> Config:
    try:
        return Config.model_validate(given, context={"folder": folder})
    except ValidationError as error:
        raise InputError("\n".join(p.message for p in explain(error, given))) from error


def _model_section(
    file: PathLike | None,
    interpolation: str | None,
    velocities: dict[str, float | None],
    folder: Path,
) -> tuple[dict[str, Any], str]:
    """Return the [model] section, and what had to be assumed for it."""
    section: dict[str, Any] = {"file": seen_from(folder, file)} if file else {}
    section |= {key: value for key, value in velocities.items() if value is not None}
    if not file and "vp_km_s" not in section and (section or interpolation):
        raise InputError("there is no model.", remedy="Give --model, or a velocity with --vp-km-s.")
    if file and section.keys() & {"vp_km_s", "vs_km_s"}:
        raise InputError(
            "there are two models.", remedy="Give --model or uniform velocities, not both."
        )
    if interpolation:
        return section | {"interpolation": interpolation}, ""
    if not section:
        return _CRUST, "no model was given, so an average crust stands in. Replace it with yours."
    if set(section) == {"vp_km_s"}:
        return section | {
            "vp_vs": _VP_VS
        }, f"no S velocity was given, so vp/vs is taken as {_VP_VS}."
    if file and (likely := likely_interpolation(Path(file).expanduser())):
        meanings = {"layers": "the tops of layers", "linear": "points on a gradient"}
        other = next(name for name in meanings if name != likely)
        return section | {"interpolation": likely}, (
            f"the model's rows are taken as {meanings[likely]}. If they are {meanings[other]}, "
            f'set interpolation = "{other}".'
        )
    return section, ""


def _grid_section(project: Project) -> dict[str, Any]:
    """Return round limits that hold a derived grid."""
    grid = project.grid
    spacing_m, corners = grid.spacing_m[0], np.array([grid.low_m, grid.high_m])
    unit, metres = ("km", 1000) if spacing_m >= 100 else ("m", 1)
    section = {}
    if project.projection.is_geographic:
        x_m, y_m = corners.mean(axis=0)[:2]
        latitude = project.projection.to_geographic([x_m, x_m], corners[:, 1])[0]
        longitude = project.projection.to_geographic(corners[:, 0], [y_m, y_m])[1]
        section["latitude"] = _outwards(latitude, spacing_m / 111_000)
        section["longitude"] = _outwards(longitude, spacing_m / 111_000)
    for axis, name in enumerate(("x", "y", "depth")):
        if name == "depth" or not project.projection.is_geographic:
            section[f"{name}_{unit}"] = _outwards(corners[:, axis] / metres, spacing_m / metres)
    return section | {f"spacing_{unit}": round(spacing_m / metres, 9)}


def _outwards(limits: Any, step: float) -> list[float]:
    """Round two limits apart, to the last decimal place that is under a step."""
    scale = 10.0 ** -math.floor(math.log10(step))
    low, high = math.floor(limits[0] * scale) / scale, math.ceil(limits[1] * scale) / scale
    return [round(low, 9), round(high, 9)]


def _lines(
    project: Project, files: dict[str, str], sections: dict[str, dict[str, Any]], assumed: str
) -> Iterator[str]:
    yield "# Written by gpuloc init. Paths are relative to this file. Any key of [grid] can be"
    yield "# deleted, and is then derived again; gpuloc check shows what will be used."
    yield from (f"{key} = {toml_value(value)}" for key, value in files.items())
    for name, keys in sections.items():
        yield f"\n[{name}]"
        if name == "signal":
            yield from _comment("As derived now. While band_hz is left out, scans learn the bands.")
        if name == "model" and assumed:
            yield from _comment(f"Check this: {assumed}")
        fields = type(getattr(project.config, name)).model_fields
        about = {key: field.description for n, field in fields.items() for key in spellings(n)}
        for key in sorted(keys, key=list(about).index):
            yield from _comment(about[key] or "")
            yield f"{'# ' * (name == 'signal')}{key} = {toml_value(keys[key])}"


def _comment(text: str) -> Sequence[str]:
    plain = " ".join(text.replace("``", "").split())
    return textwrap.wrap(plain, 100, initial_indent="# ", subsequent_indent="# ")
