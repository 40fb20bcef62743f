"""No event is put in the air."""

import numpy as np
import pytest
import rasterio
from rasterio.transform import from_origin
from scipy.io import netcdf_file

import gpuloc
from gpuloc.core.place import Projection
from gpuloc.formats.models.topography import read_elevations_m
from gpuloc.imaging.ground import is_underground
from gpuloc.signal.synthetic import SyntheticSource
from tests.network import catalog, config, stream

GRID = {"x_km": [-6, 6], "y_km": [-6, 6], "depth_km": [-5, 12], "spacing_km": 1}
MAP = Projection.centred(46, 8)
POINTS_M = np.array([[-3000.0, 0], [4000, 2000]])


def write_tiff(path, west, north, step, elevation, crs=None):
    """Write 200 × 200 cells of a function of their coordinates."""
    centres = step * (np.arange(200) + 0.5)
    values = elevation(*np.meshgrid(west + centres, north - centres)).astype("f4")
    options = {"crs": crs, "transform": from_origin(west, north, step, step), "nodata": -9999}
    with rasterio.open(path, "w", "GTiff", 200, 200, 1, dtype="float32", **options) as file:
        file.write(values, 1)
    return path


def located(folder, depth_m, **grid):
    records = stream([SyntheticSource((1000, -500, depth_m), 10, 40)], duration_s=20)
    result = gpuloc.locate(
        config(folder, grid=GRID | grid), catalog(folder, [10]), waveforms=records
    )
    return result.events[0]


def test_the_stations_give_the_ground_unless_that_is_switched_off(tmp_path):
    below, either = located(tmp_path, 3000), located(tmp_path, 3000, topography=False)
    assert below.place.depth_m == pytest.approx(3000, abs=400) and not below.flags
    assert "ambiguous" in either.flags


def test_a_top_at_the_ground_is_no_edge(tmp_path):
    shallow = {"depth_km": [0, 12], "spacing_km": 3}
    assert "edge" not in located(tmp_path, 300, **shallow).flags
    assert "edge" in located(tmp_path, 300, **shallow, topography=False).flags


def test_an_elevation_model_lets_an_event_be_in_a_mountain_and_not_in_a_valley(tmp_path):
    for name, height_m in {"valley": -2000, "mountain": 4000}.items():
        write_tiff(tmp_path / f"{name}.tif", -1e4, 1e4, 100, lambda x, y, h=height_m: 0 * x + h)
    assert located(tmp_path, 1000, topography=tmp_path / "valley.tif").place.depth_m > 2000
    assert "ambiguous" in located(tmp_path, 3000, topography=tmp_path / "mountain.tif").flags


def test_degrees_a_projected_map_and_netcdf_give_the_same_slope(tmp_path):
    """The ground rises by a tenth towards the east."""

    def in_degrees(longitude, latitude):
        return MAP.to_xy(latitude, longitude)[0] / 10

    with netcdf_file(tmp_path / "a.nc", "w") as file:
        axes = {"lat": 45.9 + np.arange(200) / 1000, "lon": 7.9 + np.arange(200) / 1000}
        for (name, values), units in zip(axes.items(), ("north", "east"), strict=True):
            file.createDimension(name, 200)
            variable = file.createVariable(name, "f8", (name,))
            variable[:], variable.units = values, f"degrees_{units}"
        values = in_degrees(*np.meshgrid(axes["lon"], axes["lat"]))
        file.createVariable("z", "f4", ("lat", "lon"))[:] = values
    local = "+proj=aeqd +lat_0=46 +lon_0=8 +x_0=5000 +datum=WGS84"
    for path in (
        tmp_path / "a.nc",
        write_tiff(tmp_path / "a.tif", 7.9, 46.1, 0.001, in_degrees, "EPSG:4326"),
        write_tiff(tmp_path / "b.tif", -5000, 1e4, 100, lambda x, _: (x - 5000) / 10, local),
    ):
        assert read_elevations_m(path, POINTS_M, MAP) == pytest.approx([-300, 400], abs=10)


def test_a_file_that_is_elsewhere_or_no_raster_is_refused(tmp_path):
    far = write_tiff(tmp_path / "far.tif", 20, 10, 0.001, lambda x, _: x, "EPSG:4326")
    (text := tmp_path / "text.tif").write_text("heights")
    for path, message in {far: "no elevation within the grid", text: "cannot be read"}.items():
        with pytest.raises(gpuloc.InputError, match=message):
            read_elevations_m(path, POINTS_M, MAP)


def test_a_hillside_is_no_mine():
    places_m = np.random.default_rng(0).uniform(0, 400, (12, 3))
    assert is_underground(places_m * [1, 1, 0.6])
    assert not is_underground(np.c_[places_m[:, :2], 0.6 * places_m[:, 0]])
