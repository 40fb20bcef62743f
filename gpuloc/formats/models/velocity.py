"""Velocity models: tables by depth, and volumes in HDF5 or as NonLinLoc grids."""

import logging
import re
from pathlib import Path
from typing import Any, Literal

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.errors import InputError
from gpuloc.core.place import Projection
from gpuloc.formats.models import hdf5 as model_hdf5
from gpuloc.formats.models import nonlinloc
from gpuloc.formats.tabular.cells import LENGTH, SPEED
from gpuloc.formats.tabular.places import HIGHEST_M, refuse_unclear_vertical
from gpuloc.formats.tabular.table import Columns, Table, read_table
from gpuloc.traveltime.models import Profile, Volume

Interpolation = Literal["linear", "layers"]

SPEED_LIMITS_M_S = (20.0, 20_000.0)
"""From below that of S in mud to above that of P in diamond: outside them a unit is wrong."""

_COLUMNS: Columns = {
    "depth": ("top", "top_depth", "depth_top", "layer_top", "depth_to_top", "dep", "z"),
    "elevation": ("elev", "altitude"),
    **{
        f"v{p}": (
            *(f"{p}_velocity", f"velocity_{p}", f"{p}_wave_velocity", f"{p}_speed", f"{p}_vel"),
            *(f"vel_{p}", f"v{p}_top", p, greek),
        )
        for p, greek in (("p", "alpha"), ("s", "beta"))
    },
    "vp_vs": ("vp_vs_ratio", "ratio"),
}
_NO_S = "Add them, or give [model] vp_vs, which is --vp-vs of init."
_EARTH_RADIUS_M = 6.4e6
_CRUSTAL_M = (100, 300_000)
"""How far from sea level a model for local earthquakes ends."""

logger = logging.getLogger(__name__)


def read_model(
    path: Path, interpolation: Interpolation | None, vp_vs: float | None, frame: Projection
) -> Profile | Volume:
    """Read any kind of model, for a project with the given frame."""
    if header := nonlinloc.model_header(path):
        return _read_nonlinloc(header, vp_vs, frame)
    if model_hdf5.recognises(path):
        axes, speeds, projection = model_hdf5.read(path)
        return _volume(path, axes, speeds, vp_vs, frame, projection)
    return read_profile(path, interpolation, vp_vs)


def read_profile(path: Path, interpolation: Interpolation | None, vp_vs: float | None) -> Profile:
    """Read a table of speeds by depth or by elevation, in either order."""
    table = read_table(path, _COLUMNS)
    table.require("vp")
    if not len(table):
        raise table.error("the model has no rows.")
    vp = _speed_column(table, "vp")
    depths = _depths_m(table, vp)
    if ("vs" in table or "vp_vs" in table) == (vp_vs is not None):
        if vp_vs is None:
            raise table.error("there are no S speeds.", remedy=_NO_S)
        raise table.error("there are S speeds, and [model] vp_vs too.", remedy="Keep one.")
    if "vs" in table:
        vs = _speed_column(table, "vs")
    else:
        ratios = np.full(len(table), vp_vs) if vp_vs else table.numbers("vp_vs")
        vs = vp / np.maximum(ratios, 1)
    for row in np.flatnonzero(vs >= vp)[:1]:
        raise table.error("the S speed is not below the P speed.", row, "Are the columns swapped?")

    order = slice(None, None, -1 if depths[0] > depths[-1] else 1)
    for row in np.flatnonzero(np.diff(depths) * order.step < 0)[:1]:
        raise table.error("the depths are out of order.", row + 1, "Sort the rows by depth.")
    if interpolation is None and np.ptp(vp) + np.ptp(vs) > 0:
        raise InputError(
            "the rows could be the tops of layers, or points on a gradient.",
            file=path,
            remedy='In [model], give interpolation = "layers" or "linear".',
        )
    build = Profile.layered if interpolation == "layers" else Profile.linear
    return build(depths[order], vp[order], vs[order])


def likely_interpolation(path: Path) -> Interpolation | None:
    """Return how a table's rows are probably meant, or None if the model is not a table.

    Few rows are usually layers. Many, or a depth given twice for a step, are usually points.
    """
    if nonlinloc.model_header(path) or model_hdf5.recognises(path):
        return None
    table = read_table(path, _COLUMNS)
    depths = table.texts("depth" if "depth" in table else "elevation", "")
    return "linear" if len(depths) > 12 or len(set(depths)) < len(depths) else "layers"


def _depths_m(table: Table, vp: FloatArray) -> FloatArray:
    refuse_unclear_vertical(table)
    if "elevation" in table and "depth" not in table:
        key, other = "elevation", "depth"
        depths = -table.quantities(key, LENGTH, plausible=(-_EARTH_RADIUS_M, HIGHEST_M))
    else:
        key, other, unit = "depth", "elevation", _quakemigrate_unit(table, vp)
        depths = table.quantities(key, LENGTH, unit=unit, plausible=(-HIGHEST_M, _EARTH_RADIUS_M))
    top, bottom = int(depths.argmin()), int(depths.argmax())
    if depths[bottom] > _EARTH_RADIUS_M:
        cause = f"{depths[bottom] / 1000:g} km is below the centre of the Earth."
        raise table.error(cause, bottom, "Is the unit in the heading right?")
    if depths[top] + depths[bottom] < 0 and vp[top] > vp[bottom]:
        doubt = table.error(
            f"read as {key}, {table.label(key)} puts the fastest rock high above sea level.",
            remedy=f"If the model is upside down, name the column {other}_m or {other}_km.",
        )
        if depths[top] < -HIGHEST_M:
            raise doubt
        logger.warning("%s", doubt)
    return depths


def _quakemigrate_unit(table: Table, vp: FloatArray) -> str:
    """Return the unit of depth in QuakeMigrate's ``Depth,Vp,Vs``, which is that of its speeds."""
    table.require("depth")
    if not all(re.fullmatch(r"(?i)depth|v[a-z]+|", label) for label in table.header):
        return ""
    try:
        depths, speeds = table.numbers("depth"), table.numbers("vp")
    except InputError:
        return ""  # The cells name their units, or the next reader says what is wrong.
    unit = "m" if np.allclose(speeds, vp) else "km"
    if not _CRUSTAL_M[0] <= np.abs(depths).max() * LENGTH.factors[unit] <= _CRUSTAL_M[1]:
        return ""
    logger.warning(
        "%s: %s names no unit. Read as %s, like the speeds, as in QuakeMigrate's model file; "
        "name it depth_m or depth_km to be sure.",
        table.path,
        table.label("depth"),
        unit,
    )
    return unit


def _speed_column(table: Table, key: str) -> FloatArray:
    remedy = "Give every row a speed above zero; for water, repeat the rock under it."
    written = table.quantities(key, SPEED, unit="m/s")
    for row in np.flatnonzero(written <= 0)[:1]:
        raise table.error(f"{table.label(key)} is {table.texts(key)[row]}.", row, remedy)
    speeds = table.quantities(key, SPEED, plausible=SPEED_LIMITS_M_S)
    for row in np.flatnonzero(~is_plausible(speeds))[:1]:
        cause = f"{table.label(key)} gives {speeds[row]:g} m/s, which no rock has."
        raise table.error(cause, row, "Is the unit in the heading right?")
    return speeds


def is_plausible(speeds_m_s: Any) -> Any:
    """Tell whether each speed is one that a solid can have. NaN is not."""
    return (speeds_m_s >= SPEED_LIMITS_M_S[0]) & (speeds_m_s <= SPEED_LIMITS_M_S[1])


def _read_nonlinloc(header: Path, vp_vs: float | None, frame: Projection) -> Profile | Volume:
    grid = nonlinloc.read_header(header)
    speeds = {"P": grid.speeds_m_s()}
    s_header = header.with_name(header.name.removesuffix("P.mod.hdr") + "S.mod.hdr")
    if s_header.exists():
        s_grid = nonlinloc.read_header(s_header)
        if (s_grid.grid, s_grid.projection) != (grid.grid, grid.projection):
            raise InputError(f"its grid is not that of {header.name}.", file=s_header)
        speeds["S"] = s_grid.speeds_m_s()
    # NonLinLoc gives a node the speed of the cell that starts there.
    x, y, z = (a + step / 2 for a, step in zip(grid.grid.axes, grid.grid.spacing_m, strict=True))
    if all((values == values[:1, :1]).all() for values in speeds.values()):
        columns = _with_s(header, {phase: v[:1, :1] for phase, v in speeds.items()}, vp_vs)
        return Profile.layered(grid.grid.axes[2], columns["P"][0, 0], columns["S"][0, 0])
    return _volume(header, (x, y, z), speeds, vp_vs, frame, grid.projection)


def _volume(
    path: Path,
    axes: tuple[FloatArray, FloatArray, FloatArray],
    speeds: dict[str, FloatArray],
    vp_vs: float | None,
    frame: Projection,
    projection: Projection | None,
) -> Volume:
    is_geographic = projection is None or projection.is_geographic
    if is_geographic and not frame.is_geographic:
        raise InputError(
            "the model is placed on the globe, but the stations have only x and y.",
            file=path,
            remedy="Give the stations latitude and longitude, or the model plain x and y.",
        )
    if frame.is_geographic and not is_geographic:
        raise InputError(
            "the model has x and y but no projection, and the stations are placed on the globe.",
            file=path,
            remedy="Give the model a projection, or longitude and latitude axes.",
        )
    own = projection if is_geographic else frame
    return Volume(axes, _with_s(path, speeds, vp_vs), frame, own)


def _with_s(
    path: Path, speeds: dict[str, FloatArray], vp_vs: float | None
) -> dict[str, FloatArray]:
    """Return checked P and S speeds at nodes."""
    if vp_vs is None and "S" not in speeds:
        raise InputError("there are no S speeds.", file=path, remedy=_NO_S)
    if vp_vs is not None:
        if "S" in speeds:
            cause = "there are S speeds, and [model] vp_vs too."
            raise InputError(cause, file=path, remedy="Keep one.")
        speeds = {**speeds, "S": speeds["P"] / vp_vs}
    for phase, values in speeds.items():
        wrong = ~is_plausible(values)
        if wrong.any():
            node = tuple(int(i) for i in np.unravel_index(wrong.argmax(), wrong.shape))
            raise InputError(
                f"the {phase} speed is {values[node]:g} m/s, which no rock has "
                f"({wrong.sum():,} of {wrong.size:,} nodes).",
                file=path,
                place=f"node {node}",
                remedy="Check the unit, and fill air, water and gaps with the nearest rock.",
            )
    if (speeds["S"] >= speeds["P"]).any():
        raise InputError("some S speeds are not below the P speeds.", file=path)
    return speeds
