"""The keys under which release 0.1 stored its work. Every value here was printed by that code."""

import os
from pathlib import Path

import numpy as np
import pytest

import gpuloc
from gpuloc.config.size import parse_size
from gpuloc.core.event import Event, Magnitude, Pick, StationMagnitude
from gpuloc.core.grid import Grid
from gpuloc.core.place import Place, Projection
from gpuloc.core.station import Station
from gpuloc.formats.models.nonlinloc import Header
from gpuloc.pipeline.inversion import Batch
from gpuloc.project.imported_times import TimeGrid, _Importer
from gpuloc.runtime.fingerprint import stable_key
from gpuloc.traveltime.eikonal import CubeSolver
from gpuloc.traveltime.models import Profile, Volume
from gpuloc.traveltime.store import digest
from gpuloc.waves.cubes import WaveSolver

GRID = Grid((0.0, 0.0, 0.0), (100.0, 100.0, 100.0), (4, 3, 2))
VOLUME = Volume(tuple(GRID.axes), {"P": np.full(GRID.shape, 5e3), "S": np.full(GRID.shape, 3e3)})
HEADER = Header(Path("a.P.A.time.hdr"), "TIME", "<f4", GRID, Projection(), (1.0, 2.0, 3.0), 7)
SOLVERS = {
    "251ae8a35c54b7c7": CubeSolver(VOLUME),
    "8fa57f8e7c0de03b": WaveSolver(VOLUME, 20.0, 10.0, 0.0),
    "97419e32dd8753ef": WaveSolver(Profile.uniform(5000, 3000), 20.0),
    "6287720c34245ed2": _Importer({("A", "P"): TimeGrid(HEADER, 1.7)}),
}
MODELS = {
    "25019b61321cd639784e44ccf89e9c3e": 'file = "layers.csv"\ninterpolation = "layers"',
    "c679c87c076bb65299161e62c1733439": "vp_km_s = 6\nvs_km_s = 3.5\nmoho_depth_km = 3",
}


def built(folder, model):
    (folder / "layers.csv").write_text("depth_km,vp_km_s,vs_km_s\n0,4,2.25\n1,6,3.5\n")
    (folder / "stations.csv").write_text("station,x_m,y_m,depth_m\nA,0,0,0\nB,1000,500,0\n")
    grid = "x_km = [0, 1]\ny_km = [0, 1]\ndepth_km = [0, 2]\nspacing_km = 0.5"
    (folder / "p.toml").write_text(f'stations = "stations.csv"\n[model]\n{model}\n[grid]\n{grid}')
    return gpuloc.tables(folder / "p.toml", threads=1).file


@pytest.mark.parametrize("released", SOLVERS)
def test_solvers_and_models_hash_as_released(released):
    assert digest(SOLVERS[released])[:16] == released


@pytest.mark.parametrize("released", MODELS)
def test_a_released_store_is_found_and_not_rebuilt(tmp_path, released):
    file = built(tmp_path, MODELS[released])
    assert file.stem == released
    os.utime(file, ns=(0, 0))
    assert built(tmp_path, MODELS[released]).stat().st_mtime_ns == 0


def test_inputs_and_tasks_have_their_released_keys():
    size = Magnitude(value=1.5, stations=(StationMagnitude(station="A", value=None),))
    pick = Pick(station="A", phase="P", time_ns=2)
    assert stable_key(("Locating", Event(id="e", time_ns=1, picks=(pick,), magnitude=size))) == (
        "('Locating', Event(id='e', time_ns=1, place=None, covariance_m2=None, picks=(Pick("
        "station='A', phase='P', time_ns=2, uncertainty_s=None, weight=1.0, snr=None, channel='', "
        "residual_s=None),), magnitude=Magnitude(value=1.5, kind='', uncertainty=None, stations=("
        "StationMagnitude(station='A', value=None, amplitude=None, rejected=''),)), "
        "mechanism=None, measures={}, flags=(), reason=''))"
    )
    assert stable_key([Station(code="A", place=Place(depth_m=1.0))]) == (
        "[Station(code='A', place=Place(depth_m=1.0, latitude=nan, longitude=nan, x_m=nan, "
        "y_m=nan), network='', group='', delays_s={}, orientations={})]"
    )
    assert stable_key((Batch(64, [], []), (3,), ())) == "(Batch(first=64), (3,), ())"


@pytest.mark.parametrize("text", ["2GB", "2g", " 2 Gb ", "2.GB", "2.0gb", ".002T", "2000000k"])
def test_released_spellings_of_memory(text):
    assert parse_size(text) == 2_000_000_000
    assert parse_size("2Gi") == parse_size("2 GiB") == 2 << 30
