import base64
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.io import netcdf_file

from gpuloc.core.errors import InputError
from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.formats.volume import write_volume

SAMPLE = Path(__file__).parents[1] / "samples" / "volume-1.nc"
GRID = Grid((-100.0, 0.0, 50.0), (100.0, 20.0, 5.0), (2, 3, 4))
FIELDS = {"image": GRID.points() @ [1, 10, 1000]}


def test_netcdf_values_lie_at_their_coordinates(tmp_path):
    write_volume(tmp_path / "v.nc", GRID, Projection.centred(60, 10), FIELDS)
    with netcdf_file(tmp_path / "v.nc", mmap=False) as file:
        image = file.variables["image"]
        depth, y, x = np.meshgrid(*(file.variables[n][:] for n in image.dimensions), indexing="ij")
        np.testing.assert_array_equal(image[:], x + 10 * y + 1000 * depth)
        assert file.variables["latitude"][0, 1] == pytest.approx(60)


def test_what_read_the_stored_sample_of_format_1_still_reads_a_new_volume(tmp_path):
    write_volume(tmp_path / "v.nc", GRID, Projection.centred(60, 10), FIELDS)
    with netcdf_file(SAMPLE, mmap=False) as old, netcdf_file(tmp_path / "v.nc", mmap=False) as new:
        assert (new.gpuloc_format_version, new.projection) == (1, old.projection)
        for name, variable in old.variables.items():
            assert new.variables[name].dimensions == variable.dimensions
            np.testing.assert_allclose(new.variables[name][:], variable[:], rtol=1e-12)


def test_vtk_has_x_fastest_and_z_up(tmp_path):
    write_volume(tmp_path / "v.vti", GRID, Projection(), FIELDS)
    image = ElementTree.parse(tmp_path / "v.vti").find("ImageData")
    values = np.frombuffer(base64.b64decode(image.find(".//DataArray").text)[8:], "<f4")
    assert image.get("Origin") == "-100.0 0.0 -65.0"
    assert values[[0, 1, 2, 6]].tolist() == [64_900, 65_000, 65_100, 59_900]


def test_an_unknown_suffix(tmp_path):
    with pytest.raises(InputError, match=r"\.nc or \.vti"):
        write_volume(tmp_path / "v.png", GRID, Projection(), FIELDS)
