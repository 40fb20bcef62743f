from contextlib import suppress

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nllgrid import NLLGrid
from pyproj import Geod

from gpuloc.core.errors import InputError
from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.formats.models import hdf5 as model_hdf5
from gpuloc.formats.models.nonlinloc import read_header, write_time_grid
from gpuloc.formats.models.velocity import read_model

LOCAL = Projection()


def read_text(folder, text, interpolation="linear", vp_vs=None, encoding="utf-8"):
    (folder / "model.txt").write_text(text, encoding=encoding)
    return read_model(folder / "model.txt", interpolation, vp_vs, LOCAL)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("depth_km,vp_km_s,vs_km_s\n-1,4,2\n2.5,6,3\n", "utf-8-sig"),
        ("Modèle\n\nVs (km/s);Top (km);Vp (km/s)\n2,0;-1;4,0\n3,0;2,5;6,0\n", "cp1252"),
        ("# crust\nDepth_m\tVP\tVS\n-1000\t4000\t2000\n2500\t6000\t3000\n", "utf-16"),
        ("elevation_km vp_km_s vp/vs\n-2.5 6 2\n1 4 2\n", "utf-8"),
        ("Depth,Vp,Vs\n-1,4,2\n2.5,6,3\n", "utf-8"),
        ("Depth,Vp,Vs\n-1000,4000,2000\n2500,6000,3000\n", "utf-8"),
    ],
)
def test_tables_as_people_save_them(tmp_path, text, encoding):
    model = read_text(tmp_path, text, encoding=encoding)
    assert model.at_depth([-5000, 750, 9000], "P").tolist() == [4000, 5000, 6000]
    assert model.at_depth(750, "S") == 2500


@given(st.lists(st.integers(1000, 9000), min_size=1, max_size=6), st.booleans())
def test_a_layer_has_its_rows_speed_from_top_to_bottom(tmp_path_factory, speeds, upwards):
    rows = [f"{100 * i},{speed}" for i, speed in enumerate(speeds)]
    text = "\n".join(["depth_m,vp_m_s", *rows[:: -1 if upwards else 1]])
    model = read_text(tmp_path_factory.mktemp("model"), text, "layers", vp_vs=2)
    for below in (0, 99.9):
        assert model.at_depth(100 * np.arange(len(speeds)) + below, "P").tolist() == speeds


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("depth_km,vp_km_s,vs_km_s\n0,1.5,0\n1,4,2", "line 2: vs_km_s is 0"),
        ("depth_km,vp_km_s,vs_km_s\n0,4000,2000", "line 2: vp_km_s gives 4e.06 m/s"),
        ("depth_km,vp_km_s,vs_km_s\n0,4,2\n1,3,5", "line 3: the S velocity is not below"),
        ("depth_km,vp_km_s,vs_km_s\n0,4,2\n5,5,3\n3,6,4", "line 4: the depths are out of order"),
        ("depth_km,vp_km_s\n0,4", "no S velocities.*vp_vs"),
        ("depth,vp_km_s,vs_km_s\n0,4,2\n30,5,3", "depth_m or depth_km"),
        ("Depth,Vp,Vs\n0,4,2\n1500,5,3", "depth_m or depth_km"),
        ("Depth,Vp,Vs\n0,4000,2000\n30,5000,3000", "depth_m or depth_km"),
        ("depth_km,vp_km_s,vs_km_s\n0,4,2\n30000,7,4", "line 3: .* centre of the Earth"),
        ("z_km,vp_km_s,vs_km_s\n1,4,2\n-30,7,4", "upside down, name the column elevation_m"),
        ("elev_km,vp_km_s,vs_km_s\n0,4,2\n30,7,4", "upside down, name the column depth_m"),
        ("Depth (km asl),vp_km_s,vs_km_s\n1,4,2\n-2,5,3", "depth or elevation"),
        ("depth_km,vp_km_s,vs_km_s\n0,4,2\n1,5,3", '"layers" or "linear"'),
    ],
)
def test_bad_tables(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_text(tmp_path, text, interpolation=None)


def test_what_is_inferred_or_doubtful_is_said(tmp_path, caplog):
    read_text(tmp_path, "Depth,Vp,Vs\n0,4,2\n-2,5,3")
    assert "Depth names no unit. Read as km" in caplog.text and "upside down" in caplog.text


def write_volume(path, **changes):
    """Write a model across 180° in which P is 4 km/s, plus one a degree east and two north."""
    vp = 4 + np.arange(2.0)[:, None, None] + 2 * np.array([1.0, 0])[:, None] + np.zeros(3)
    datasets = {"longitude": [179.5, -179.5], "latitude": [-17, -18], "depth_km": [0, 1, 9]}
    with h5py.File(path, "w") as file:
        for name, values in (datasets | {"vp_km_s": vp, "vs_km_s": vp / 2} | changes).items():
            if values is not None:
                file[name] = values
    return path


def test_a_volume_on_the_globe(tmp_path):
    frame = Projection.centred(-17.5, 180)
    model = read_model(write_volume(tmp_path / "model"), None, None, frame)
    x_m, y_m = frame.to_xy(-17.25, -179.75)
    assert model.velocity(np.array([[x_m, y_m, 500]]), "S") == pytest.approx(
        (4000 + 750 + 1500) / 2
    )


def test_a_volume_that_names_its_axes_may_have_them_in_any_order(tmp_path):
    frame, path = Projection.centred(-17.5, 180), write_volume(tmp_path / "model.nc")
    expected = read_model(path, None, None, frame).velocities_m_s
    with h5py.File(path, "r+") as file:
        for name in "vp_km_s", "vs_km_s":
            file[name][...] = file[name][()].swapaxes(0, 1)
            for axis, scale in enumerate(("latitude", "longitude", "depth_km")):
                file[scale].make_scale(scale)
                file[name].dims[axis].attach_scale(file[scale])
    np.testing.assert_equal(read_model(path, None, None, frame).velocities_m_s, expected)


def test_too_large_a_volume(tmp_path, monkeypatch):
    monkeypatch.setattr(model_hdf5, "MAX_MODEL_NODES", 11)
    with pytest.raises(InputError, match="vp_km_s has 12 values"):
        read_model(write_volume(tmp_path / "model.h5"), None, None, LOCAL)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"vp_km_s": None}, "not a velocity model"),
        ({"vs_km_s": np.ones((3, 2, 2))}, r"Order it as \(longitude, latitude, depth\)"),
        ({"vs_km_s": np.zeros((2, 2, 3))}, r"node \(0, 0, 0\): the S velocity is 0 m/s"),
        ({"vp_km_s": np.full((2, 2, 3), np.nan)}, "nan m/s"),
        ({"depth_km": [0, 5, 4]}, "depth axis"),
        ({"longitude": None, "x_km": [0, 1], "y_km": [0, 1]}, "no projection"),
    ],
)
def test_bad_volumes(tmp_path, changes, message):
    path = write_volume(tmp_path / "model.h5", **changes)
    with pytest.raises(InputError, match=message):
        read_model(path, None, None, Projection.centred(-17.5, 180))


def test_cut_and_foreign_files_are_named_as_such(tmp_path):
    path = write_volume(tmp_path / "model.h5")
    for content, message in ((path.read_bytes()[:900], "cut short"), (b"text", "not an HDF5")):
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            read_model(path, None, None, LOCAL)


def test_a_type_in_place_of_an_array(tmp_path):
    path = write_volume(tmp_path / "model.h5", vp_km_s=np.dtype("f4"))
    with pytest.raises(InputError, match="not a velocity model"):
        read_model(path, None, None, LOCAL)


def test_nonlinlocs_own_model_grid_is_the_layers_it_was_made_from(real_data):
    grid = read_model(real_data / "alaska" / "layer.P.mod.hdr", None, 1.68, LOCAL)
    table = read_model(real_data / "alaska" / "model.csv", "layers", None, LOCAL)
    depths = np.arange(-5000, 99_000, 250)
    for phase in "PS":
        np.testing.assert_allclose(
            grid.at_depth(depths, phase), table.at_depth(depths, phase), 1e-4
        )


def peer_grid(folder, kind, values, transform="NONE", rotation=0.0):
    peer = NLLGrid(dx=0.5, dy=0.5, dz=0.5)
    peer.array, peer.type, peer.proj_name = values, kind, transform
    peer.orig_lat, peer.orig_lon, peer.map_rot, peer.proj_ellipsoid = 61, -150, rotation, "Airy"
    peer.first_std_paral, peer.second_std_paral = 60, 62
    peer.write_hdr_file(str(folder / "m.P.mod"))
    peer.write_buf_file()
    return peer


@pytest.mark.parametrize(
    ("kind", "value"),
    [("VELOCITY", 4), ("VELOCITY_METERS", 4000), ("SLOW_LEN", 0.125), ("SLOW2", 0.0625)],
)
def test_a_nonlinloc_value_is_the_speed_of_its_cell(tmp_path, kind, value):
    values = np.full((2, 2, 2), 1.5 * value)
    values[1, 0, 0] = value
    peer_grid(tmp_path, kind, values)
    model = read_model(tmp_path / "m", None, 1.7, LOCAL)
    assert model.velocity(np.array([[750, 250, 250]]), "P") == pytest.approx(4000)


@pytest.mark.parametrize("transform", ["SIMPLE", "LAMBERT", "TRANS_MERC", "AZIMUTHAL_EQUIDIST"])
def test_nonlinloc_transforms_in_and_out(tmp_path, transform):
    peer = peer_grid(tmp_path, "VELOCITY", np.ones((2, 2, 2)), transform, rotation=20)
    projection = read_header(tmp_path / "m.P.mod.hdr").projection
    peer.map_rot = 0
    east, north = peer.project(-149.2, 61.3)
    if transform == "SIMPLE":  # NonLinLoc scales x by the cosine of the point's own latitude.
        east, north = 111.195 * 0.8 * np.cos(np.radians(61.3)), 111.195 * 0.3
    if transform == "AZIMUTHAL_EQUIDIST":  # NonLinLoc's is on a sphere; the peer's is not.
        azimuth, _, metres = Geod(a=6377563.396, f=0).inv(-150, 61, -149.2, 61.3)
        east, north = (metres / 1000 * turn(np.radians(azimuth)) for turn in (np.sin, np.cos))
    turned = (east + 1j * north) * np.exp(-1j * np.radians(20))
    expected_km = turned.real, turned.imag
    np.testing.assert_allclose(np.divide(projection.to_xy(61.3, -149.2), 1000), expected_km, 1e-5)
    grid = Grid((0, 0, 0), (1, 1, 1), (1, 1, 1))
    write_time_grid(tmp_path / "t", "A", "P", np.zeros(3), grid, projection, np.zeros(1))
    assert read_header(tmp_path / "t.P.A.time.hdr").projection == projection


def test_azimuthal_equidistant_agrees_with_a_hypocentre_that_nonlinloc_wrote(tmp_path):
    """The numbers are from a file of NonLinLoc 7 among ObsPy's samples."""
    peer_grid(tmp_path, "VELOCITY", np.ones((2, 2, 2)))
    header = tmp_path / "m.P.mod.hdr"
    transform = "AZIMUTHAL_EQUIDIST RefEllipsoid WGS-84 LatOrig -32 LongOrig 117.5 RotCW 0"
    header.write_text(header.read_text().replace("NONE", transform))
    found = read_header(header).projection.to_xy(-32.726757, 116.492222)
    assert found == pytest.approx((-94_378.0, -81_345.1), abs=1)


def test_a_transverse_mercator_grid_in_the_manner_of_utm(tmp_path):
    peer_grid(tmp_path, "VELOCITY", np.ones((2, 2, 2)), "TRANS_MERC")
    header = tmp_path / "m.P.mod.hdr"
    x_m, y_m = read_header(header).projection.to_xy(61.3, -149.2)
    more = "  UseFalseEasting 1  FalseEasting 500000  ScaleFactor 0.999600"
    header.write_text(header.read_text().rstrip() + more)
    shifted = read_header(header).projection.to_xy(61.3, -149.2)
    assert shifted == pytest.approx((500_000 + 0.9996 * x_m, 0.9996 * y_m))


def test_bad_nonlinloc_headers(tmp_path):
    peer_grid(tmp_path, "VELOCITY", np.ones((2, 2, 2)))
    header = tmp_path / "m.P.mod.hdr"
    good = header.read_text()
    for text, message in (
        (good.replace("NONE", "GLOBAL"), "GLOBAL is not supported"),
        (good.replace("VELOCITY", "TIME"), "not a velocity model"),
        (good.replace("2 2 2", "2 2 3"), "cut short"),
        (good.replace("NONE", "SIMPLE LatOrig 61"), "incomplete"),
        (good.replace("0.500000", "nan"), "not the header"),
        (good + "\nCASCADING_GRID 1 20.0,\n", "cascading"),
        ("", "not the header"),
    ):
        header.write_text(text)
        with pytest.raises(InputError, match=message):
            read_model(header, None, 1.7, LOCAL)


@given(st.integers(0, 24), st.sampled_from(["", "0", "-1", "99", "x", "inf", "1e99", "\n"]))
def test_any_damage_to_a_header_gives_a_grid_or_an_input_error(tmp_path_factory, at, word):
    words = [
        "2",
        "2",
        "2",
        "0",
        "0",
        "0",
        "1",
        "1",
        "1",
        "TIME",
        "FLOAT",
        "\n",
        "A",
        "1",
        "1",
        "0",
        "\n",
        "TRANSFORM",
        "TRANS_MERC",
    ]
    words += ["RefEllipsoid Airy", "LatOrig", "61", "LongOrig", "-150", "RotCW 0"]
    words[at] = word
    header = tmp_path_factory.getbasetemp() / "damaged.hdr"
    header.write_text(" ".join(words))
    header.with_suffix(".buf").write_bytes(bytes(32))
    with suppress(InputError):
        found = read_header(header)
        assert found.values().shape == found.grid.shape
        assert np.isfinite(found.projection.place(np.zeros(3)).xyz).all()
