"""NonLinLoc's grids: a text header in kilometres, and a buffer of floats beside it."""

import glob
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.errors import InputError
from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.formats.atomic import atomic_path
from gpuloc.formats.text import read_text

_SPHERE_M = 6371008.7714
_PROJECTIONS = {"LAMBERT": "lcc", "TRANS_MERC": "tmerc", "AZIMUTHAL_EQUIDIST": "aeqd"}
_ELLIPSOIDS = {
    "WGS-84": "+ellps=WGS84",
    "GRS-80": "+ellps=GRS80",
    "WGS-72": "+ellps=WGS72",
    "Australian": "+ellps=aust_SA",
    "Krasovsky": "+ellps=krass",
    "International": "+ellps=intl",
    "Hayford-1909": "+ellps=intl",
    "Clarke-1880": "+ellps=clrk80",
    "Clarke-1866": "+ellps=clrk66",
    "Airy": "+ellps=airy",
    "Bessel": "+ellps=bessel",
    "Sphere": f"+R={_SPHERE_M}",
}
_VELOCITY_TYPES = {
    "VELOCITY": (1, 1e3),
    "VELOCITY_METERS": (1, 1.0),
    "SLOWNESS": (-1, 1e3),
    "SLOW_LEN": (-1, 1e3),
    "VEL2": (0.5, 1e3),
    "SLOW2": (-0.5, 1e3),
    "SLOW2_METERS": (-0.5, 1.0),
}
"""By type of grid, the power of a value that is a velocity, and that velocity's unit in m/s."""


@dataclass(frozen=True)
class Header:
    """A grid on disk. In a ``TIME2D`` grid, y is the range from the station."""

    _hashed_as = "Header"
    path: Path
    kind: str
    dtype: str
    grid: Grid
    projection: Projection
    station_m: tuple[float, float, float] | None
    modified_ns: int
    """Of the buffer, so that a changed one is imported again."""

    def values(self) -> FloatArray:
        """Return the numbers, mapped from the file and not yet read."""
        return np.memmap(self.path.with_suffix(".buf"), self.dtype, "r", shape=self.grid.shape)

    def velocities_m_s(self) -> FloatArray:
        if self.kind not in _VELOCITY_TYPES:
            raise InputError(f"a {self.kind} grid is not a velocity model.", file=self.path)
        power, unit = _VELOCITY_TYPES[self.kind]
        values = np.array(self.values(), dtype=float)
        if self.kind == "SLOW_LEN":
            values /= self.grid.spacing_m[0] / 1e3
        with np.errstate(divide="ignore", invalid="ignore"):
            return unit * values**power


def model_header(path: Path) -> Path | None:
    """Return the P model's header if a path is a grid's header, its buffer, or their root."""
    if path.suffix in (".hdr", ".buf"):
        return path.with_name(re.sub(r"\.S\.mod$", ".P.mod", path.stem) + ".hdr")
    headers = (Path(f"{path}{ending}") for ending in (".hdr", ".P.mod.hdr"))
    return None if path.is_file() else next((h for h in headers if h.is_file()), None)


def time_headers(root: Path) -> dict[tuple[str, str], Path]:
    """Return the headers ``ROOT.PHASE.STATION.time.hdr`` by station and phase."""
    found = {}
    for path in sorted(root.parent.glob(f"{glob.escape(root.name)}.[PS].*.time.hdr")):
        phase, station = path.name[len(root.name) + 1 : -len(".time.hdr")].split(".", 1)
        found[station, phase] = path
    if not found:
        raise InputError(
            f"there are no time grids named {root.name}.P.STATION.time.hdr.",
            file=root.parent,
            remedy="Give [model] nonlinloc the part of their path before .P.",
        )
    return found


def label_for(name: str) -> str:
    """Return a station's name as one word that is safe in a header and in a file name.

    >>> label_for("Z7.DYJN"), label_for("../a b")
    ('Z7_DYJN', '___a_b')
    """
    return re.sub(r"[^\w+-]", "_", name)


def read_header(path: Path) -> Header:
    """Read a header, and check that the buffer is as long as it says."""
    lines = [words for line in read_text(path).split("\n") if (words := line.split())]
    by_keyword = {words[0]: words[1:] for words in lines[1:]}
    if "CASCADING_GRID" in by_keyword:
        raise InputError("cascading grids are not read.", file=path, remedy="Make a regular one.")
    transform = by_keyword.get("TRANSFORM") or by_keyword.get("TRANS") or ["NONE"]
    try:
        first, kind = lines[0], lines[0][9]
        nx, ny, nz = map(int, first[:3])
        grid = Grid(_metres(first[3:6]), _metres(first[6:9]), (nx, ny, nz))
        has_station = len(lines) > 1 and lines[1][0] not in ("TRANSFORM", "TRANS")
        station_m = _metres(lines[1][1:4]) if has_station and kind.startswith("TIME") else None
    except (ValueError, IndexError) as error:
        raise InputError("this is not the header of a NonLinLoc grid.", file=path) from error
    if min(grid.shape) < 1 or min(grid.spacing_m) <= 0:
        raise InputError("the grid has no nodes or no spacing.", file=path, place="line 1")
    dtype, buffer = "float64" if "DOUBLE" in first else "float32", path.with_suffix(".buf")
    try:
        status = buffer.stat()
    except OSError as error:
        raise InputError(f"it cannot be read ({error.strerror}).", file=buffer) from error
    needed = grid.size * np.dtype(dtype).itemsize
    if status.st_size < needed:
        cause = f"it is cut short: {status.st_size:,} bytes, where its header needs {needed:,}."
        raise InputError(cause, file=buffer)
    projection = _projection(transform, path)
    return Header(path, kind, dtype, grid, projection, station_m, status.st_mtime_ns)


def _metres(words: list[str]) -> tuple[float, float, float]:
    x_m, y_m, z_m = (round(float(word) * 1e3, 9) for word in words)
    if not math.isfinite(x_m + y_m + z_m):
        raise ValueError("a length is not finite")
    return x_m, y_m, z_m


def _projection(words: list[str], path: Path) -> Projection:
    """Return a transform, given as its name and then labels and values in turn."""
    name, keys = words[0], dict(zip(words[1::2], words[2::2], strict=False))
    if name == "NONE":
        return Projection()
    if name != "SIMPLE" and not (name in _PROJECTIONS and keys.get("RefEllipsoid") in _ELLIPSOIDS):
        raise InputError(
            f"the transform {name} {keys.get('RefEllipsoid', '')}".strip() + " is not supported.",
            file=path,
            remedy=f"Use NONE, SIMPLE, {', '.join(_PROJECTIONS)}.",
        )
    try:
        projection = Projection(_definition(name, keys), 0.0 - float(keys["RotCW"]))
        projection.to_geographic(0.0, 0.0)
    except (KeyError, ValueError, RuntimeError) as error:
        raise InputError(f"its {name} transform is incomplete or impossible.", file=path) from error
    return projection


def _definition(name: str, keys: dict[str, str]) -> str:
    latitude, longitude = float(keys["LatOrig"]), float(keys["LongOrig"])
    if name == "SIMPLE":
        south_m = -_SPHERE_M * math.radians(latitude)
        return f"+proj=sinu +lon_0={longitude} +y_0={south_m} +R={_SPHERE_M}"
    definition = f"+proj={_PROJECTIONS[name]} +lat_0={latitude} +lon_0={longitude}"
    if name == "LAMBERT":
        first, second = float(keys["FirstStdParal"]), float(keys["SecondStdParal"])
        definition += f" +lat_1={first} +lat_2={second}"
    if keys.get("UseFalseEasting", "0") != "0":
        definition += f" +x_0={keys.get('FalseEasting', 500_000)}"
    if float(keys.get("ScaleFactor", 1)) != 1:
        definition += f" +k={keys['ScaleFactor']}"
    return f"{definition} {_figure(name, keys['RefEllipsoid'])}"


def _figure(transform: str, ellipsoid: str) -> str:
    """Return the ellipsoid for PROJ. AZIMUTHAL_EQUIDIST has a sphere of equatorial radius."""
    from pyproj import get_ellps_map

    key, _, value = _ELLIPSOIDS[ellipsoid].partition("=")
    if transform == "AZIMUTHAL_EQUIDIST" and key == "+ellps":
        return f"+R={get_ellps_map()[value]['a']}"
    return _ELLIPSOIDS[ellipsoid]


def write_time_grid(
    root: Path,
    label: str,
    phase: str,
    station_m: FloatArray,
    grid: Grid,
    projection: Projection,
    times_s: FloatArray,
) -> None:
    """Write ``ROOT.PHASE.LABEL.time.hdr`` and its buffer."""

    def km(metres: Any) -> str:
        return " ".join(f"{value / 1e3:.12g}" for value in metres)

    lines = [
        f"{' '.join(map(str, grid.shape))}  {km(grid.origin_m)}  {km(grid.spacing_m)} TIME FLOAT",
        f"{label} {km(station_m)}",
        f"TRANSFORM  {_transform(projection)}",
    ]
    name = f"{root}.{phase}.{label}.time"
    with atomic_path(f"{name}.hdr") as header, atomic_path(f"{name}.buf") as buffer:
        header.write_text("\n".join(lines) + "\n", encoding="utf-8")
        buffer.write_bytes(np.ascontiguousarray(times_s, dtype=np.float32).data)


def _transform(projection: Projection) -> str:
    """Return NonLinLoc's name and parameters of a projection."""
    if not projection.is_geographic:
        return "NONE"
    words = projection.definition.split()
    terms = dict(re.findall(r"\+(\w+)=(\S+)", projection.definition))
    rotation = f"RotCW {0.0 - projection.rotation_deg:.6f}"
    if terms.keys() == {"proj", "lon_0", "y_0", "R"} and terms["proj"] == "sinu":
        latitude = -math.degrees(float(terms["y_0"]) / _SPHERE_M)
        return f"SIMPLE  LatOrig {latitude:.6f}  LongOrig {terms['lon_0']}  {rotation}"
    names = [name for name, proj in _PROJECTIONS.items() if proj == terms.get("proj")]
    ellipsoids = [each for name in names for each in _ELLIPSOIDS if _figure(name, each) in words]
    labels = {"lat_0": "LatOrig", "lon_0": "LongOrig"}
    if names == ["LAMBERT"]:
        labels |= {"lat_1": "FirstStdParal", "lat_2": "SecondStdParal"}
    if not (names and ellipsoids and terms.keys() - {"proj", "ellps", "R"} == labels.keys()):
        raise InputError(f"NonLinLoc has no projection like {projection.definition!r}.")
    origin = "  ".join(f"{label} {terms[key]}" for key, label in labels.items())
    return f"{names[0]} RefEllipsoid {ellipsoids[0]}  {origin}  {rotation}"
