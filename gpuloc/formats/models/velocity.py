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
from gpuloc.formats.models.layer_lines import has_layer_lines, read_layer_lines
from gpuloc.formats.tabular.cells import LENGTH, VELOCITY
from gpuloc.formats.tabular.places import HIGHEST_M, refuse_unclear_vertical
from gpuloc.formats.tabular.table import Columns, Table, read_table
from gpuloc.formats.text import read_text
from gpuloc.traveltime.anisotropy import THOMSEN
from gpuloc.traveltime.models import Profile, Volume

Interpolation = Literal["linear", "layers"]

VELOCITY_LIMITS_M_S = (20.0, 20_000.0)
"""From below that of S in mud to above that of P in diamond: outside them a unit is wrong."""

_COLUMNS: Columns = {
    "depth": ("top", "top_depth", "depth_top", "layer_top", "depth_to_top", "dep", "z"),
    "elevation": ("elev", "altitude"),
    **{
        f"v{p}": (
            *(f"{p}_velocity", f"velocity_{p}", f"{p}_wave_velocity", f"{p}_speed", f"{p}_vel"),
            *(f"vel_{p}", f"v{p}_top", f"v{p}0", p, greek),
        )
        for p, greek in (("p", "alpha"), ("s", "beta"))
    },
    "vp_vs": ("vp_vs_ratio", "ratio"),
    **{
        key: (f"thomsen_{key}", *others)
        for key, *others in (("epsilon", "eps", "ε"), ("delta", "δ"), ("gamma", "γ"))
    },
}
_NO_S = "Add them, or give [model] vp_vs, which is --vp-vs of init."
_EARTH_RADIUS_M = 6.4e6
_CRUSTAL_M = (100, 300_000)
"""How far from sea level a model for local earthquakes ends."""

logger = logging.getLogger(__name__)


def read_model(
    path: Path, interpolation: Interpolation | None, vp_vs: float | None, coordinates: Projection
) -> Profile | Volume:
    """Read any kind of model, for a project with the given coordinate system."""
    if header := nonlinloc.model_header(path):
        return _read_nonlinloc(header, vp_vs, coordinates)
    if model_hdf5.recognises(path):
        axes, velocities, projection = model_hdf5.read(path)
        return _volume(path, axes, velocities, vp_vs, coordinates, projection)
    return read_profile(path, interpolation, vp_vs)


def read_profile(path: Path, interpolation: Interpolation | None, vp_vs: float | None) -> Profile:
    """Read NonLinLoc's layers, or a table of velocities by depth or elevation, in either order."""
    if has_layer_lines(text := read_text(path)):
        return _read_layers(text, path, vp_vs)
    table = read_table(path, _COLUMNS, text)
    table.require("vp")
    if not len(table):
        raise table.error("the model has no rows.")
    vp = _velocity_column(table, "vp")
    depths = _depths_m(table, vp)
    if ("vs" in table or "vp_vs" in table) == (vp_vs is not None):
        if vp_vs is None:
            raise table.error("there are no S velocities.", remedy=_NO_S)
        raise table.error("there are S velocities, and [model] vp_vs too.", remedy="Keep one.")
    if "vs" in table:
        vs = _velocity_column(table, "vs")
    else:
        ratios = np.full(len(table), vp_vs) if vp_vs else table.numbers("vp_vs")
        vs = vp / np.maximum(ratios, 1)
    for row in np.flatnonzero(vs >= vp)[:1]:
        raise table.error(
            "the S velocity is not below the P velocity.", row, "Are the columns swapped?"
        )

    order = slice(None, None, -1 if depths[0] > depths[-1] else 1)
    for row in np.flatnonzero(np.diff(depths) * order.step < 0)[:1]:
        raise table.error("the depths are out of order.", row + 1, "Sort the rows by depth.")
    thomsen = np.array([table.numbers(key, 0.0) for key in THOMSEN])
    if interpolation is None and np.ptp([vp, vs, *thomsen], axis=1).any():
        raise InputError(
            "the rows could be the tops of layers, or points on a gradient.",
            file=path,
            remedy='In [model], give interpolation = "layers" or "linear".',
        )
    build = Profile.layered if interpolation == "layers" else Profile.linear
    return build(depths[order], vp[order], vs[order], thomsen[:, order])


def likely_interpolation(path: Path) -> Interpolation | None:
    """Return how a table's rows are probably meant, or None if the model is not a table.

    Few rows are usually layers. Many, or a depth given twice for a step, are usually points.
    """
    if nonlinloc.model_header(path) or model_hdf5.recognises(path):
        return None
    if has_layer_lines(text := read_text(path)):
        return None
    table = read_table(path, _COLUMNS, text)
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
    """Return the unit of depth in QuakeMigrate's ``Depth,Vp,Vs``: that of its velocities."""
    table.require("depth")
    if not all(re.fullmatch(r"(?i)depth|v[a-z]+|", label) for label in table.header):
        return ""
    try:
        depths, velocities = table.numbers("depth"), table.numbers("vp")
    except InputError:
        return ""  # The cells name their units, or the next reader says what is wrong.
    unit = "m" if np.allclose(velocities, vp) else "km"
    if not _CRUSTAL_M[0] <= np.abs(depths).max() * LENGTH.factors[unit] <= _CRUSTAL_M[1]:
        return ""
    logger.warning(
        "%s: %s names no unit. Read as %s, like the velocities, as in QuakeMigrate's model file; "
        "name it depth_m or depth_km to be sure.",
        table.path,
        table.label("depth"),
        unit,
    )
    return unit


def _velocity_column(table: Table, key: str) -> FloatArray:
    remedy = "Give every row a velocity above zero; for water, repeat the rock under it."
    written = table.quantities(key, VELOCITY, unit="m/s")
    for row in np.flatnonzero(written <= 0)[:1]:
        raise table.error(f"{table.label(key)} is {table.texts(key)[row]}.", row, remedy)
    velocities = table.quantities(key, VELOCITY, plausible=VELOCITY_LIMITS_M_S)
    for row in np.flatnonzero(~is_plausible(velocities))[:1]:
        cause = f"{table.label(key)} gives {velocities[row]:g} m/s, which no rock has."
        raise table.error(cause, row, "Is the unit in the heading right?")
    return velocities


def is_plausible(velocities_m_s: Any) -> Any:
    """Tell whether each velocity is one that a solid can have. NaN is not."""
    return (velocities_m_s >= VELOCITY_LIMITS_M_S[0]) & (velocities_m_s <= VELOCITY_LIMITS_M_S[1])


def _read_layers(text: str, path: Path, vp_vs: float | None) -> Profile:
    """A control file that is only run for P may have zeros for S."""
    written = read_layer_lines(text, path)
    given = {
        phase: own for phase, own in written.velocities_m_s.items() if own.any() or phase == "P"
    }
    return Profile(written.depths_m, _with_s(path, given, vp_vs))


def _read_nonlinloc(header: Path, vp_vs: float | None, coordinates: Projection) -> Profile | Volume:
    grid = nonlinloc.read_header(header)
    velocities = {"P": grid.velocities_m_s()}
    s_header = header.with_name(header.name.removesuffix("P.mod.hdr") + "S.mod.hdr")
    if s_header.exists():
        s_grid = nonlinloc.read_header(s_header)
        if (s_grid.grid, s_grid.projection) != (grid.grid, grid.projection):
            raise InputError(f"its grid is not that of {header.name}.", file=s_header)
        velocities["S"] = s_grid.velocities_m_s()
    # NonLinLoc gives a node the velocity of the cell that starts there.
    x, y, z = (a + step / 2 for a, step in zip(grid.grid.axes, grid.grid.spacing_m, strict=True))
    if all((values == values[:1, :1]).all() for values in velocities.values()):
        columns = _with_s(header, {phase: v[:1, :1] for phase, v in velocities.items()}, vp_vs)
        return Profile.layered(grid.grid.axes[2], columns["P"][0, 0], columns["S"][0, 0])
    return _volume(header, (x, y, z), velocities, vp_vs, coordinates, grid.projection)


def _volume(
    path: Path,
    axes: tuple[FloatArray, FloatArray, FloatArray],
    velocities: dict[str, FloatArray],
    vp_vs: float | None,
    coordinates: Projection,
    projection: Projection | None,
) -> Volume:
    is_geographic = projection is None or projection.is_geographic
    if is_geographic and not coordinates.is_geographic:
        raise InputError(
            "the model is placed on the globe, but the stations have only x and y.",
            file=path,
            remedy="Give the stations latitude and longitude, or the model plain x and y.",
        )
    if coordinates.is_geographic and not is_geographic:
        raise InputError(
            "the model has x and y but no projection, and the stations are placed on the globe.",
            file=path,
            remedy="Give the model a projection, or longitude and latitude axes.",
        )
    own = projection if is_geographic else coordinates
    return Volume(axes, _with_s(path, velocities, vp_vs), coordinates, own)


def _with_s(
    path: Path, velocities: dict[str, FloatArray], vp_vs: float | None
) -> dict[str, FloatArray]:
    """Return checked P and S velocities at nodes."""
    if vp_vs is None and "S" not in velocities:
        raise InputError("there are no S velocities.", file=path, remedy=_NO_S)
    if vp_vs is not None:
        if "S" in velocities:
            cause = "there are S velocities, and [model] vp_vs too."
            raise InputError(cause, file=path, remedy="Keep one.")
        velocities = {**velocities, "S": velocities["P"] / vp_vs}
    for phase, values in velocities.items():
        wrong = ~is_plausible(values)
        if wrong.any():
            node = tuple(int(i) for i in np.unravel_index(wrong.argmax(), wrong.shape))
            raise InputError(
                f"the {phase} velocity is {values[node]:g} m/s, which no rock has "
                f"({wrong.sum():,} of {wrong.size:,} nodes).",
                file=path,
                place=f"node {node}",
                remedy="Check the unit, and fill air, water and gaps with the nearest rock.",
            )
    if (velocities["S"] >= velocities["P"]).any():
        raise InputError("some S velocities are not below the P velocities.", file=path)
    return velocities
