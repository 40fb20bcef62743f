"""The LAYER lines of a NonLinLoc control file, as a 1-D model."""

import re
from pathlib import Path

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.errors import InputError
from gpuloc.traveltime.models import Profile

_LAYER = re.compile(r"^[ \t]*LAYER[ \t]+(?=[-+.\d])(.*)", re.MULTILINE)
_OTHER_SHAPES = re.compile(r"^[ \t]*(POLYGON2|SOLID|DISK|SPHERE|ROUGH|SURFACE)[ \t]", re.MULTILINE)
_VGGRID = re.compile(r"^[ \t]*VGGRID((?:[ \t]+[-+.\deE]+){9})", re.MULTILINE)
_FORM = "Write LAYER depth VpTop VpGrad VsTop VsGrad rhoTop rhoGrad, in km and km/s."
_LAST_LAYER_KM = 100.0
"""How far the last gradient is followed where no VGGRID line says how deep the model goes."""


def has_layer_lines(text: str) -> bool:
    """Tell a control file from a table, whose heading may also start with the word."""
    return bool(_LAYER.search(text))


def read_layer_lines(text: str, path: Path) -> Profile:
    """Return the layers, each with its gradient. Velocities are as written, however unlikely."""
    if other := _OTHER_SHAPES.search(text):
        raise InputError(
            f"{other[1]} makes this more than a 1-D model.",
            file=path,
            place=_line(other),
            remedy="Run Vel2Grid, and name its .P.mod.hdr file.",
        )
    lines = list(_LAYER.finditer(text))
    tops_km, vp, vp_gradient, vs, vs_gradient = np.transpose([_numbers(m, path) for m in lines])
    for row in np.flatnonzero(np.diff(tops_km) <= 0)[:1]:
        place, remedy = _line(lines[row + 1]), "Sort the layers by depth, and keep one model."
        raise InputError("the depths are out of order.", file=path, place=place, remedy=remedy)
    if not (vp_gradient.any() or vs_gradient.any()):
        return Profile.layered(1000 * tops_km, 1000 * vp, 1000 * vs)
    thickness_km = np.diff(tops_km, append=_bottom_km(text, tops_km[-1]))

    def top_and_base(tops: FloatArray, gradients: FloatArray | float) -> FloatArray:
        return (1000 * np.c_[tops, tops + gradients * thickness_km]).round(6).ravel()

    return Profile.linear(
        top_and_base(tops_km, 1.0), top_and_base(vp, vp_gradient), top_and_base(vs, vs_gradient)
    )


def _numbers(line: re.Match[str], path: Path) -> list[float]:
    try:
        numbers = [float(word) for word in line[1].split()[:5]]
    except ValueError:
        numbers = []
    if len(numbers) < 5 or not np.isfinite(numbers).all():
        raise InputError("this is no layer.", file=path, place=_line(line), remedy=_FORM)
    return numbers


def _bottom_km(text: str, last_top_km: float) -> float:
    """Return the depth at which the model ends: that of its grid, if it has one."""
    if grid := _VGGRID.search(text):
        count, top_km, step_km = map(float, grid[1].split()[2::3])
        return max(top_km + count * step_km, last_top_km + step_km)
    return last_top_km + _LAST_LAYER_KM


def _line(found: re.Match[str]) -> str:
    return f"line {len(found.string[: found.end()].splitlines())}"
