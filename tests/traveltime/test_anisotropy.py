"""Travel times and directions of motion in VTI rock."""

import h5py
import numpy as np
import pytest

from gpuloc.core.errors import InputError
from gpuloc.core.station import positions
from gpuloc.project.inputs import Project
from gpuloc.traveltime.anisotropy import Rock
from gpuloc.traveltime.models import Profile
from gpuloc.traveltime.reflection import reflected_times
from tests.traveltime.vti import Bender, straight_times

SHALE = (4000, 2300, 0.25, 0.08, 0.2)
TOPS_M = np.array([0, 1800, 1900, 2040, 2110])
ROCKS = [
    SHALE,
    (5200, 2900, 0, 0, 0),
    (3700, 2100, 0.3, -0.1, 0.35),
    SHALE,
    (5400, 3000, 0, 0.1, 0),
]
LAYERS = "depth_m,vp_m_s,vs_m_s,epsilon,delta,gamma\n" + "".join(
    f"{top},{','.join(map(str, rock))}\n" for top, rock in zip(TOPS_M, ROCKS, strict=True)
)
UNIFORM = "vp_m_s = 4000\nvs_m_s = 2300\n"
POINTS_M = np.random.default_rng(0).uniform([-300, -300, 1750], [300, 300, 2200], (400, 3))


def project(folder, model, table=LAYERS):
    (folder / "model.csv").write_text(table)
    (folder / "s.csv").write_text("station,x_m,y_m,depth_m\nA,0,0,1700\nB,-290,40,1953\n")
    (folder / "gpuloc.toml").write_text(
        f'stations = "s.csv"\n[model]\n{model}\n[grid]\nx_m = [-300, 300]\ny_m = [-300, 300]\n'
        "depth_m = [1740, 2200]\nspacing_m = 20\n"
    )
    return Project.open(folder / "gpuloc.toml")


def test_uniform_times_are_exact_rather_than_weakly_anisotropic(tmp_path):
    times = project(tmp_path, UNIFORM + "epsilon = 0.25\ndelta = 0.08\ngamma = 0.2").times
    for found_s, each in zip(times.at(POINTS_M).T, times.station_phases, strict=True):
        east_m, north_m, down_m = (POINTS_M - each.station.place.xyz).T
        exact_s = straight_times(SHALE, each.phase)(np.hypot(east_m, north_m), down_m)
        np.testing.assert_allclose(found_s, exact_s, atol=1e-5)


@pytest.mark.parametrize("phase", "PS")
def test_tables_and_rays_in_layers_take_the_least_time(tmp_path, phase):
    layered = project(tmp_path, 'file = "model.csv"\ninterpolation = "layers"')
    sources_m = np.r_[POINTS_M[:9], [[290, 0, 1915], [290, 290, 1790], [290, -290, 2100]]]
    stations_m = positions(layered.stations)[np.arange(12) % 2]
    least_s = list(map(Bender(TOPS_M, ROCKS, phase), sources_m, stations_m))
    rays = layered.model.slabs(phase).trace(sources_m, stations_m)
    np.testing.assert_allclose(rays.times_s, least_s, atol=2e-6)
    turns = np.sign(rays.leaving_s_m[:, 2]) - np.sign(rays.arriving_s_m[:, 2])
    assert set(turns) == {"P": {-2, 0, 2}, "S": {-2, 0}}[phase]  # Head waves above and below.
    columns = 2 * (np.arange(12) % 2) + "PS".index(phase)
    np.testing.assert_allclose(layered.times.at(sources_m)[range(12), columns], least_s, atol=1e-4)


def test_the_arriving_slowness_is_the_change_of_time_with_the_station():
    slabs = Profile.layered(TOPS_M, *np.transpose(ROCKS)[:2], np.transpose(ROCKS)[2:]).slabs("P")
    rays, step_m = slabs.trace(POINTS_M, POINTS_M[::-1]), np.array([0.01, -0.02, 0.03])
    later_s = slabs.trace(POINTS_M, POINTS_M[::-1] + step_m).times_s - rays.times_s
    assert np.quantile(np.abs(later_s - rays.arriving_s_m @ step_m), 0.98) < 0.01 * later_s.std()


def test_an_elliptical_gradient_is_an_isotropic_one_with_its_ranges_shrunk():
    model = Profile.linear([0, 1000], [4000, 4600], [2000, 2300], [[0], [0], [0.22]])
    ranges_m, depths_m = np.linspace(0, 900, 10), np.linspace(20, 700, 9)
    squares = (ranges_m[:, None] / 1.2) ** 2 + (depths_m - 300) ** 2
    exact_s = np.arccosh(1 + 0.3**2 * squares / (2 * 2090 * (2000 + 0.3 * depths_m))) / 0.3
    np.testing.assert_allclose(model.slabs("S").table(300, ranges_m, depths_m), exact_s, atol=1e-4)


def test_a_reflection_comes_from_the_mirror_image():
    model = Profile.uniform(*SHALE[:2]).with_thomsen(np.c_[list(SHALE[2:])])
    ranges_m, depths_m = np.linspace(0, 5000, 7), np.array([100.0, 900])
    exact_s = straight_times(SHALE, "P")(ranges_m[:, None], 2000 - depths_m)
    found_s = reflected_times(model, "PmP", 1000, 0, ranges_m, depths_m)
    np.testing.assert_allclose(found_s, exact_s, atol=1e-5)


def test_p_moves_along_the_first_eigenvector_of_the_christoffel_matrix():
    vp, vs, epsilon, delta, gamma = SHALE
    c33, c44 = vp**2, vs**2
    c11, c66 = c33 * (1 + 2 * epsilon), c44 * (1 + 2 * gamma)
    c13 = np.sqrt(2 * delta * c33 * (c33 - c44) + (c33 - c44) ** 2) - c44
    voigt = np.diag([0.0, 0, 0, c44, c44, c66])
    voigt[:3, :3] = [[c11, c11 - 2 * c66, c13], [c11 - 2 * c66, c11, c13], [c13, c13, c33]]
    pairs = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
    normals = np.random.default_rng(1).normal(size=(20, 3))
    matrices = np.einsum("ijkl,nj,nl->nik", voigt[pairs[:, :, None, None], pairs], normals, normals)
    exact = np.linalg.eigh(matrices)[1][..., -1]
    exact *= np.sign(np.sum(exact * normals, axis=1))[:, None]
    np.testing.assert_allclose(Rock(*np.array(SHALE)).p_motion(normals), exact, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (UNIFORM + "epsilon = 20", "epsilon = 20 must be at most 1.5"),
        (UNIFORM + "delta = -0.39", "no rock has epsilon 0, delta -0.39"),
        (UNIFORM + 'gamma = 0.1\nsolver = "wavefield"', "simulates isotropic rock"),
        ('file = "model.csv"\ninterpolation = "layers"\nsolver = "wavefield"', "simulates isot"),
        ('file = "model.csv"\ninterpolation = "layers"\ndelta = 0.1', "a column delta, and"),
        ('file = "model.h5"\nvp_vs = 1.7\nepsilon = 0.1', "this one is 3-D"),
        ('nonlinloc = "time/layer"\nepsilon = 0.1', "not time grids"),
    ],
)
def test_what_cannot_be_anisotropic_is_refused(tmp_path, model, cause):
    with h5py.File(tmp_path / "model.h5", "w") as file:
        file["x_m"] = file["y_m"] = file["depth_m"] = [-3000.0, 3000]
        file["vp_m_s"] = np.linspace(4000, 5000, 8).reshape(2, 2, 2)
    with pytest.raises(InputError, match=cause):
        _ = project(tmp_path, model).times
