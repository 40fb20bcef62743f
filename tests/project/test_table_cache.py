import resource
import shutil
import threading
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from click.testing import CliRunner

import gpuloc
from gpuloc.cli.group import gpuloc as command_line
from gpuloc.core.errors import GpulocError, InputError
from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.project import table_cache
from gpuloc.project.table_cache import TableCache
from gpuloc.traveltime.eikonal import CubeSolver, RangeDepthSolver
from gpuloc.traveltime.lattice import distances
from gpuloc.traveltime.models import Profile
from gpuloc.traveltime.store import PatientFile, Plan, Source, Tables, stored_hash
from tests.dask_cluster import dask_cluster
from tests.traveltime.exact import Gradient, volume_config

GRID = Grid((0.0, 0.0, 0.0), (100.0, 100.0, 100.0), (4, 3, 2))
SOURCES = tuple(Source(f"S{i}", "P", (50.0 * i, 0.0, -10.0)) for i in range(3))
PLAN = Plan("cubes", GRID, Projection.centred(64.8, -16.9), GRID, SOURCES)
SAMPLE = Path(__file__).parents[1] / "samples" / "travel-times-1.h5"

solved = []


@dataclass(frozen=True)
class Uniform:
    _hashed_as = "Uniform"
    speed_m_s: float = 4000.0

    def __call__(self, source, lattice):
        solved.append(source.name)
        return distances(lattice.axes, source.xyz_m) / self.speed_m_s

    def check(self, source, lattice):
        return 16 * lattice.size


def expected(speed_m_s=4000.0):
    lengths = [np.linalg.norm(GRID.points() - source.xyz_m, axis=1) for source in SOURCES]
    return np.reshape(lengths, (3, *GRID.shape)) / speed_m_s


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("GPULOC_CACHE", str(tmp_path / "cache"))
    solved.clear()


@pytest.fixture(scope="module")
def scheduler():
    with dask_cluster() as address:
        yield address


@pytest.fixture
def named(tmp_path):
    return tmp_path / "times.h5"


def test_fresh_tables_are_reused_and_any_change_makes_others():
    paths = [TableCache().open(PLAN, Uniform()).path for _ in range(2)]
    assert paths[0] == paths[1]
    assert len(solved) == 3
    moved = (*SOURCES[:2], replace(SOURCES[2], xyz_m=(100.0, 0.001, -10.0)))
    for plan, solver in (
        (PLAN, Uniform(4000.001)),
        (replace(PLAN, sources=moved), Uniform()),
        (replace(PLAN, projection=Projection()), Uniform()),
        (replace(PLAN, lattice=replace(GRID, origin_m=(0, 0, 1))), Uniform()),
    ):
        paths.append(TableCache().open(plan, solver).path)
    assert len(set(paths)) == 5


def test_a_stale_named_file_is_rebuilt_and_never_read(named):
    old = TableCache(named).open(PLAN, Uniform())
    new = TableCache(named).open(PLAN, Uniform(2000.0))
    np.testing.assert_allclose(new.read(range(3)), expected(2000), rtol=1e-6)
    with pytest.raises(InputError, match="replaced"):
        old.read([0])


@pytest.mark.parametrize("kind", ["not an HDF5", "does not hold", "cut short", "format version 2"])
def test_a_named_file_that_is_not_ours_is_left_alone(named, kind):
    if kind == "not an HDF5":
        named.write_text("my thesis")
    elif kind == "cut short":
        named.write_bytes(SAMPLE.read_bytes()[:3000])
    else:
        shutil.copyfile(SAMPLE, named)
        with h5py.File(named, "r+") as file:
            file.attrs.update({"version": 2} if "version" in kind else {"format": "other"})
    before = named.read_bytes()
    with pytest.raises(InputError, match=f"times.h5: .*{kind}"):
        TableCache(named).open(PLAN, Uniform())
    assert named.read_bytes() == before


def test_nobody_is_told_to_delete_a_folder(tmp_path):
    with pytest.raises(InputError, match=r"this is a folder\. Name a file"):
        TableCache(tmp_path).open(PLAN, Uniform())


def test_a_cut_file_in_the_cache_is_rebuilt(caplog):
    path = TableCache().open(PLAN, Uniform()).path
    path.write_bytes(path.read_bytes()[:3000])
    np.testing.assert_allclose(TableCache().open(PLAN, Uniform()).read(range(3)), expected(), 1e-6)
    assert "cut short" in caplog.text


def test_a_flipped_bit_is_noticed(named):
    tables = TableCache(named).open(PLAN, Uniform())
    data = bytearray(named.read_bytes())
    data[data.index(expected()[1].astype(np.float32).tobytes()[:8])] ^= 1
    named.write_bytes(data)
    with pytest.raises(InputError, match="damaged"):
        tables.read([1])


def test_an_interrupted_build_resumes_and_spares_the_old_file(named, monkeypatch):
    TableCache(named).open(PLAN, Uniform(1000.0))
    before, solve = named.read_bytes(), Uniform.__call__

    def interrupted(self, source, lattice):
        if source.name == "S2":
            raise KeyboardInterrupt
        return solve(self, source, lattice)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Uniform, "__call__", interrupted)
        TableCache(named).open(PLAN, Uniform())
    assert named.read_bytes() == before
    solved.clear()
    tables = TableCache(named).open(PLAN, Uniform())
    assert solved == ["S2"]
    np.testing.assert_allclose(tables.read(range(3)), expected(), rtol=1e-6)
    assert not list(named.parent.glob(".*.parts"))


def test_a_full_disk_keeps_the_solved_tables(named):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            TableCache(named).open(PLAN, Uniform())
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not named.exists()
    TableCache(named).open(PLAN, Uniform())
    assert len(solved) == 3


def test_what_a_full_disk_refused_can_be_read_back(tmp_path):
    limits, read = resource.getrlimit(resource.RLIMIT_FSIZE), bytearray(b"?" * 8)
    with PatientFile(tmp_path / "file", "w+") as file:
        resource.setrlimit(resource.RLIMIT_FSIZE, (4, limits[1]))
        try:
            file.write(b"abcdef")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        file.seek(1)
        file.readinto(read)
    assert file.failure and read == b"bcdef\0\0\0"


def test_two_builders_solve_each_table_once():
    builders = [threading.Thread(target=TableCache().open, args=(PLAN, Uniform())) for _ in "ab"]
    for builder in builders:
        builder.start()
    for builder in builders:
        builder.join()
    assert solved == ["S0", "S1", "S2"]


@pytest.mark.slow
def test_a_pool_of_processes_takes_over_after_the_first_table(monkeypatch):
    monkeypatch.setattr(table_cache, "_WORTH_A_POOL_S", -1)
    solver = RangeDepthSolver(Profile.uniform(4000, 2000))
    solve = RangeDepthSolver.__call__
    monkeypatch.setattr(RangeDepthSolver, "__call__", lambda *given: -solve(*given))  # Only here.
    times = TableCache(threads=2).open(PLAN, solver).read(range(3))
    np.testing.assert_allclose(times, expected() * np.reshape([-1, 1, 1], (3, 1, 1, 1)), rtol=1e-6)


@pytest.mark.slow
def test_dask_workers_solve_what_an_interrupted_build_left(named, monkeypatch, scheduler):
    def interrupted(self, source, lattice):
        if source.name != "S0":
            raise KeyboardInterrupt
        return -expected()[0]

    monkeypatch.setattr(Uniform, "__call__", interrupted)  # Not in the workers' processes.
    with pytest.raises(KeyboardInterrupt):
        TableCache(named).open(PLAN, Uniform())
    times = TableCache(named, scheduler=scheduler).open(PLAN, Uniform()).read(range(3))
    np.testing.assert_allclose(times, expected() * np.reshape([-1, 1, 1], (3, 1, 1, 1)), rtol=1e-6)
    with pytest.raises(GpulocError, match="no P time from S"):
        TableCache(scheduler=scheduler).open(PLAN, Uniform(np.nan))


@pytest.mark.slow
def test_the_command_solves_cubes_on_dask_workers(tmp_path, monkeypatch, scheduler):
    medium, stations_m = Gradient(4000, [0.03, 0, 0.2]), np.array([[300, 0, 0], [900, 700, -50]])
    volume_config(tmp_path, [[-3000, 5000]] * 3, medium.speed)
    (tmp_path / "stations.csv").write_text("station,x_m,y_m,depth_m\nA,300,0,0\nB,900,700,-50\n")
    config = tmp_path / "gpuloc.toml"
    config.write_text(
        'stations = "stations.csv"\n[model]\nfile = "model.h5"\nvp_vs = 2\n[grid]\n'
        "x_m = [0, 2000]\ny_m = [0, 2000]\ndepth_m = [0, 2000]\nspacing_m = 250"
    )
    monkeypatch.delattr(CubeSolver, "__call__")  # Nothing can be solved in this process.
    result = CliRunner().invoke(command_line, ["tables", str(config), "--scheduler", scheduler])
    assert result.exit_code == 0, result.output
    times = gpuloc.tables(config).times
    p_s = times.nodes() / [1, 2, 1, 2]
    assert medium.error_cells(p_s, times.grid.points(), stations_m.repeat(2, axis=0), 250) < 0.2


def test_cubes_that_cannot_fit_are_refused_before_any_is_solved():
    huge = replace(GRID, shape=(100_000, 100_000, 100_000))
    with pytest.raises(InputError, match=r"3 tables of 1,000,000,000,000,000 nodes needs .* GB"):
        TableCache().open(replace(PLAN, grid=huge, lattice=huge), Uniform())
    assert not solved


def test_a_solver_with_holes_stores_nothing(named):
    with pytest.raises(GpulocError, match="no P time from S0"):
        TableCache(named).open(PLAN, Uniform(np.nan))
    assert not named.exists()


def test_format_version_1_still_opens():
    tables = Tables(SAMPLE, PLAN, stored_hash(SAMPLE))
    np.testing.assert_allclose(tables.read(range(3)), expected(), rtol=1e-6)
    with h5py.File(SAMPLE) as file:
        assert file.attrs["projection"] == PLAN.projection.definition
        assert file.attrs["grid_shape"].tolist() == [4, 3, 2]
        assert file["station"].asstr()[2] == "S2"
