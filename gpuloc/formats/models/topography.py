"""Elevation models: GeoTIFF, NetCDF, and any other raster that GDAL reads."""

import warnings
from pathlib import Path

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.errors import InputError, require
from gpuloc.core.place import Projection


def read_elevations_m(path: Path, points_m: FloatArray, projection: Projection) -> FloatArray:
    """Return the elevation at points (..., 2), or NaN where the file has none.

    A file that names no coordinate system is in the stations' own: degrees, or local metres.
    """
    rasterio = require("rasterio", "terrain")
    try:
        with warnings.catch_warnings(action="ignore"), rasterio.open(path) as raster:
            if raster.count != 1 or raster.transform.is_identity:
                raise InputError(
                    "it is not one layer of elevations with coordinates.",
                    file=path,
                    remedy="Save the elevations alone, as a GeoTIFF or a NetCDF grid.",
                )
            east, north = points_m.reshape(-1, 2).T
            if projection.is_geographic:
                north, east = projection.to_geographic(east, north)
                if raster.crs and raster.crs.is_projected:
                    from pyproj import Transformer

                    to_file = Transformer.from_crs(4326, raster.crs.to_wkt(), always_xy=True)
                    east, north = to_file.transform(east, north)
                else:
                    east = raster.bounds.left + (east - raster.bounds.left) % 360
            samples = raster.sample(zip(east, north, strict=True), masked=True)
            values = np.ma.concatenate(list(samples)).astype(float).filled(np.nan)
            elevations_m = values * raster.scales[0] + raster.offsets[0]
    except rasterio.errors.RasterioError as error:
        cause = f"it cannot be read as an elevation model ({error})."
        raise InputError(cause, file=path, remedy="Give a GeoTIFF or a NetCDF grid.") from error
    if np.isnan(elevations_m).all():
        remedy = "Check its coordinates against the limits of [grid]."
        raise InputError("it has no elevation within the grid.", file=path, remedy=remedy)
    return elevations_m.reshape(points_m.shape[:-1])
