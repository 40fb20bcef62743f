"""The [model] section, the tables job, and NonLinLoc's time grids in and out."""

import numpy as np
import obspy
import pytest
from click.testing import CliRunner
from nllgrid import NLLGrid
from pydantic import ValidationError

import gpuloc
from gpuloc.cli.group import gpuloc as command_line
from gpuloc.config.model import ModelConfig
from gpuloc.core.errors import InputError
from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.project.imported_times import imported_grid, stations_with_grids
from gpuloc.project.inputs import Project
from gpuloc.project.table_cache import TableCache
from gpuloc.project.travel_times import load_model, model_times
from gpuloc.traveltime.eikonal import CubeSolver
from tests.traveltime.exact import Gradient, local_times, stations_at, volume_config

STATIONS = np.array([(1000.0, 2000, -100), (9000, 7000, -300)])
MEDIUM = Gradient(4000, [0, 0, 0.2])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "give one of"),
        ({"vp_km_s": 5, "vs_km_s": 3, "file": "model.csv"}, "not vp_km_s and file"),
        ({"vp_km_s": 5}, "either vs_km_s or vp_vs"),
        ({"vp_km_s": 0, "vs_km_s": 3}, "greater than 0"),
        ({"vp_km_s": 3, "vs_km_s": 5}, "not below that of P"),
        ({"nonlinloc": "layer", "moho_depth_km": 30}, "1-D model"),
        ({"file": "model.csv", "frequency_hz": 8}, "frequency_hz needs solver"),
        ({"nonlinloc": "layer", "solver": "wavefield"}, "neither nonlinloc"),
    ],
)
def test_contradictory_keys_are_refused(keys, message):
    with pytest.raises(ValidationError, match=message):
        ModelConfig(**keys)


def test_impossible_projects_are_refused(tmp_path):
    grid = Grid((0, 0, 0), (100, 100, 100), (3, 3, 3))
    with pytest.raises(InputError, match="no rock has a velocity of 5 m/s"):
        local_times(ModelConfig(vp_m_s=5, vs_m_s=3), grid, STATIONS)
    with pytest.raises(InputError, match="8,000,000,000 nodes"):
        huge = Grid((0, 0, 0), (1, 1, 1), (2000, 2000, 2000))
        local_times(ModelConfig(vp_km_s=5, vp_vs=1.7), huge, STATIONS)
    elsewhere = volume_config(tmp_path, [[5e5, 5.1e5], [0, 1000], [0, 1000]], MEDIUM.speed)
    with pytest.raises(InputError, match="wholly outside the grid"):
        local_times(elsewhere, grid, STATIONS)


def write_project(folder, name, model, grid=""):
    (folder / "stations.csv").write_text(
        "network,station,latitude,longitude,elevation_m\nZ7,A,64.7,-17.1,900\nZ7,B,64.8,-16.9,900\n"
    )
    (folder / name).write_text(f'stations = "stations.csv"\n[model]\n{model}\n{grid}')
    return folder / name


def test_tables_are_built_on_the_grid_that_a_scan_would_use(tmp_path):
    config = write_project(tmp_path, "a.toml", "vp_km_s = 5\nvs_km_s = 3")
    with (tmp_path / "stations.csv").open("a") as file:
        file.write("Z7,UNHEARD,66,-20,0\n")
    headers = ({"network": "Z7", "station": code, "channel": "HHZ"} for code in "AB")
    records = obspy.Stream([obspy.Trace(np.arange(9.0), header) for header in headers])
    scanned = Project.open(config, waveforms=records).around_records().grid
    assert gpuloc.tables(config, waveforms=records).times.grid == scanned
    assert gpuloc.tables(config).times.grid != scanned


def test_cubes_are_solved_only_for_the_stations_needed(tmp_path, monkeypatch):
    solved = []

    def solve(_, source, lattice):
        solved.append(source.name)
        return np.ones(lattice.shape)

    def names(config, needed):
        times = model_times(
            config, grid, Projection(), stations_at(STATIONS), TableCache(config.cubes), needed
        )
        return {each.station.name for each in times.station_phases}

    monkeypatch.setenv("GPULOC_CACHE", str(tmp_path))
    monkeypatch.setattr(CubeSolver, "__call__", solve)
    grid = Grid((0, 0, 0), (500, 500, 500), (3, 3, 3))
    config = volume_config(tmp_path, [[0, 1000]] * 3, MEDIUM.speed)
    assert names(config, {"S1"}) == set(solved) == {"S1"}
    assert names(config.model_copy(update={"cubes": tmp_path / "all.h5"}), {"S1"}) == {"S0", "S1"}
    names(config, None)
    solved.clear()
    assert "S0" in names(config, {"S0"}) and not solved  # The cubes of all stations serve.


def test_exported_grids_are_read_by_nllgrid_and_import_to_the_same_times(tmp_path):
    (tmp_path / "model.csv").write_text("depth_km,vp_km_s,vs_km_s\n0,4,2.3\n2,6,3.4\n")
    grid = "[grid]\nlatitude=[64.7,64.8]\nlongitude=[-17.1,-16.9]\ndepth_km=[0,5]\nspacing_km=1"
    config = write_project(tmp_path, "a.toml", 'file="model.csv"\ninterpolation="layers"', grid)
    arguments = ["tables", str(config), "--nonlinloc", str(tmp_path / "time" / "layer")]
    result = CliRunner().invoke(command_line, arguments)
    built = gpuloc.tables(config)
    assert result.exit_code == 0
    assert "P, S at 2 stations" in result.output
    assert str(built.file) in result.output

    peer = NLLGrid(str(tmp_path / "time" / "layer.S.B.time"))
    np.testing.assert_array_equal(peer.array.ravel(), built.times.nodes()[:, 3])
    assert (*peer.project(-16.9, 64.8), -0.9) == pytest.approx((peer.sta_x, peer.sta_y, peer.sta_z))

    imported = write_project(tmp_path, "b.toml", 'nonlinloc = "time/layer"')
    again = gpuloc.tables(imported).times
    np.testing.assert_allclose(again.grid.points(), built.times.grid.points(), atol=1e-6)
    np.testing.assert_array_equal(again.nodes(), built.times.nodes())
    with pytest.raises(InputError, match="overwrite the project's own"):
        gpuloc.tables(imported, nonlinloc=tmp_path / "time" / "layer")


def write_peer_grids(folder, is_sheet, scale=1.0):
    """Write closed-form P times with nllgrid."""
    for i, station in enumerate(STATIONS):
        shape = (1, 41, 15) if is_sheet else (23, 21, 15)
        grid = Grid((0, 0, -1000), (500, 500, 500), shape)
        source = station * ([0, 0, 1] if is_sheet else 1)
        peer = NLLGrid(z_orig=-1, dx=0.5, dy=0.5, dz=0.5)
        peer.array = scale * MEDIUM.times(grid.points(), source[None]).reshape(shape)
        peer.type, peer.proj_name = "TIME2D" if is_sheet else "TIME", "NONE"
        peer.station, (peer.sta_x, peer.sta_y, peer.sta_z) = f"S{i}", station / 1000
        peer.write_hdr_file(str(folder / f"layer.P.S{i}.time"))
        peer.write_buf_file()
    return ModelConfig(nonlinloc=folder / "layer", vp_vs=2)


@pytest.mark.parametrize("is_sheet", [True, False], ids=["2-D", "3-D"])
def test_imported_time_grids(tmp_path, is_sheet):
    config = write_peer_grids(tmp_path, is_sheet)
    own, projection = imported_grid(config.nonlinloc)
    assert projection == Projection()
    assert (own.low_m <= STATIONS).all() and (own.high_m >= STATIONS).all()
    for grid in (own, Grid((1100, 2100, 130), (300, 300, 300), (9, 8, 7))):
        times = local_times(config, grid, STATIONS).nodes()
        assert MEDIUM.error_cells(times[:, ::2], grid.points(), STATIONS, 500) < 0.02
        np.testing.assert_allclose(times[:, 1::2], 2 * times[:, ::2], rtol=1e-5)
    assert load_model(config, projection).at_depth(3000, "P") == pytest.approx(4600, rel=0.01)

    write_peer_grids(tmp_path, is_sheet, scale=3)
    np.testing.assert_allclose(local_times(config, grid, STATIONS).nodes(), 3 * times, rtol=1e-5)


def test_time_grids_that_do_not_serve_the_project(tmp_path, caplog):
    config = write_peer_grids(tmp_path, is_sheet=True)
    grid, _ = imported_grid(config.nonlinloc)
    stations = stations_at([*STATIONS, (0, 0, 0)])
    assert stations_with_grids(config.nonlinloc, stations) == stations[:2]
    assert "no NonLinLoc time grid: S2" in caplog.text
    local_times(config, grid, STATIONS + 1000)
    assert "Station S0 is 1732 m from" in caplog.text
    with pytest.raises(InputError, match=r"no S time grid.*vp_vs"):
        local_times(ModelConfig(nonlinloc=config.nonlinloc), grid, STATIONS)
    with pytest.raises(InputError, match="beyond this time grid"):
        local_times(config, Grid((30_000, 0, 0), (500, 500, 500), (2, 2, 2)), STATIONS)
    with pytest.raises(InputError, match="no time grids named other"):
        imported_grid(tmp_path / "other")
    (tmp_path / "layer.P.S1.time.buf").write_bytes(b"1234")
    with pytest.raises(InputError, match=r"S1\.time\.buf: it is cut short"):
        local_times(config, grid, STATIONS)
