"""Values on the grid, such as an event's image, for xarray (NetCDF) and ParaView (VTK)."""

import base64
import os
import struct
from collections.abc import Mapping
from html import escape
from pathlib import Path

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.errors import InputError
from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.formats.atomic import atomic_path

VERSION = 1


def write_volume(
    path: str | os.PathLike[str],
    grid: Grid,
    projection: Projection,
    fields: Mapping[str, FloatArray],
) -> None:
    """Write named arrays with a value a node, as ``.nc`` or ``.vti`` by the path's suffix."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".nc", ".vti"):
        raise InputError("not a kind of volume.", file=path, remedy="End its name in .nc or .vti.")
    cubes = {
        name: np.asarray(cube, np.float32).reshape(grid.shape) for name, cube in fields.items()
    }
    with atomic_path(path) as temporary:
        if suffix == ".nc":
            _write_netcdf(temporary, grid, projection, cubes)
        else:
            _write_vtk(temporary, grid, cubes)


def _write_netcdf(
    path: Path, grid: Grid, projection: Projection, cubes: Mapping[str, FloatArray]
) -> None:
    """Write NetCDF 3 in the CF conventions, which xarray opens with SciPy alone."""
    from scipy.io import netcdf_file

    with netcdf_file(path, "w", version=2) as file:
        file.Conventions, file.gpuloc_format_version = "CF-1.8", VERSION
        for name, axis in zip(("x", "y", "depth"), grid.axes, strict=True):
            file.createDimension(name, len(axis))
            variable = file.createVariable(name, "d", (name,))
            variable[:], variable.units = axis, "m"
        file.variables["depth"].positive = "down"
        if projection.is_geographic:
            file.projection = projection.definition
            file.rotation_deg = np.float64(projection.rotation_deg)
            angles = projection.to_geographic(*np.meshgrid(*grid.axes[:2]))
            names = ("latitude", "degrees_north"), ("longitude", "degrees_east")
            for (name, units), values in zip(names, angles, strict=True):
                variable = file.createVariable(name, "d", ("y", "x"))
                variable[:], variable.units = values, units
        for name, cube in cubes.items():
            variable = file.createVariable(name, "f", ("depth", "y", "x"))
            variable[:] = cube.T
            if projection.is_geographic:
                variable.coordinates = "latitude longitude"


def _write_vtk(path: Path, grid: Grid, cubes: Mapping[str, FloatArray]) -> None:
    """Write VTK image data with z up, as a right-handed scene needs."""
    extent = " ".join(f"0 {count - 1}" for count in grid.shape)
    origin = " ".join(repr(float(value)) for value in (*grid.origin_m[:2], -grid.high_m[2]))
    spacing = " ".join(repr(float(step)) for step in grid.spacing_m)
    with path.open("w", encoding="utf-8") as file:
        file.write(
            '<?xml version="1.0"?>\n'
            '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" '
            'header_type="UInt64">\n'
            f'<ImageData WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}">\n'
            f'<Piece Extent="{extent}"><PointData Scalars="{escape(next(iter(cubes), ""))}">\n'
        )
        for name, cube in cubes.items():
            raw = cube[:, :, ::-1].astype("<f4").tobytes(order="F")
            file.write(f'<DataArray type="Float32" Name="{escape(name)}" format="binary">')
            file.write(base64.b64encode(struct.pack("<Q", len(raw)) + raw).decode())
            file.write("</DataArray>\n")
        file.write("</PointData></Piece>\n</ImageData>\n</VTKFile>\n")
