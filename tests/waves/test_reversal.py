import pickle
import re
import sys
from dataclasses import replace

import numpy as np
import pytest

from gpuloc.core.errors import InputError
from gpuloc.core.grid import Grid
from gpuloc.waves.beams import Beams
from gpuloc.waves.peaks import focus_at
from gpuloc.waves.scene import ReceiverGather
from gpuloc.waves.wavefield import Wavefield
from tests.waves.scenes import HALF_WAVELENGTH_M, LINE, PATCH, RATE_HZ, locate, miss_m, records

IN_PLANE, IN_SPACE = (430, 0, 480), (230, 270, 310)
METHODS = {
    "maximum": Wavefield(LINE, "maximum"),
    "clustered": Wavefield(LINE, "clustered"),
    "geometric": Wavefield(replace(LINE, sensors_m=LINE.sensors_m[::3]), "geometric"),
    "beams": Beams(LINE),
    "fans": Beams(replace(LINE, sensors_m=LINE.sensors_m[::3]), 8),
}


def number_after(words, error):
    return float(re.search(re.escape(words) + r" ([\d.e-]+\d|\d)", str(error.value))[1])


@pytest.mark.parametrize("name", METHODS)
def test_a_source_under_a_line_is_found_with_its_time(name):
    method = METHODS[name]
    (focus,) = locate(method, records(method.scene.sensors_m, [(IN_PLANE, 0.1)]))
    assert miss_m(focus, IN_PLANE) < HALF_WAVELENGTH_M / 3
    assert focus.origin_s == pytest.approx(0.1, abs=0.008)
    assert 0.8 < focus.value < 1.5
    assert miss_m(focus, LINE.grid.positions(focus.image.argmax())) < 15


@pytest.mark.parametrize("method", [Wavefield(PATCH, "maximum"), Beams(PATCH, 4)], ids=type)
def test_a_source_under_a_patch_is_found_in_three_dimensions(method):
    (focus,) = locate(method, records(PATCH.sensors_m, [(IN_SPACE, 0.1)], 0.5))
    assert miss_m(focus, IN_SPACE) < HALF_WAVELENGTH_M / 2
    assert focus.origin_s == pytest.approx(0.1, abs=0.01)


def test_a_line_may_run_north():
    grid = Grid.spanning([0, 200, 250], [0, 700, 700], 10)
    scene = replace(LINE, grid=grid, sensors_m=LINE.sensors_m[:, [1, 0, 2]])
    for method in (Wavefield(scene, "maximum"), Beams(scene)):
        (focus,) = locate(method, records(scene.sensors_m, [((0, 430, 480), 0.1)]))
        assert miss_m(focus, (0, 430, 480)) < HALF_WAVELENGTH_M / 3


@pytest.mark.parametrize("name", ["clustered", "geometric", "beams"])
def test_products_bear_a_change_of_polarity(name):
    sensors_m = METHODS[name].scene.sensors_m
    traces = records(sensors_m, [(IN_PLANE, 0.1)]) * np.sign(sensors_m[:, :1] - IN_PLANE[0])
    assert miss_m(locate(METHODS[name], traces)[0], IN_PLANE) < HALF_WAVELENGTH_M


@pytest.mark.parametrize("name", ["maximum", "beams", "fans"])
def test_two_sources_are_told_apart(name):
    method, sources = (
        replace(METHODS[name], sources=2),
        [((320, 0, 400), 0.05), ((600, 0, 520), 0.22)],
    )
    found = sorted(locate(method, records(method.scene.sensors_m, sources)), key=lambda f: f.xyz[0])
    for focus, (xyz, origin_s) in zip(found, sources, strict=True):
        assert miss_m(focus, xyz) < HALF_WAVELENGTH_M
        assert focus.origin_s == pytest.approx(origin_s, abs=0.02)


def test_beams_send_far_fewer_bytes_and_count_them():
    traces = records(LINE.sensors_m, [(IN_PLANE, 0.1)]).astype(np.float32)
    gather = ReceiverGather(LINE.sensors_m, np.full(24, "P"), traces, RATE_HZ, (0.0, 0.3))
    cluster = gather.clusters(6)[1]
    image, movie = (METHODS[name].propagate(cluster) for name in ("beams", "clustered"))
    assert 0 < image.nbytes < len(pickle.dumps(image)) < image.nbytes + 1000
    assert 6 * image.nbytes < movie.nbytes


def test_a_simulation_leaves_subnormal_numbers_alone():
    locate(METHODS["maximum"], records(LINE.sensors_m, [(IN_PLANE, 0.1)]))
    assert sys.float_info.min / 4 * 4 == sys.float_info.min


def test_the_step_that_a_refusal_offers_is_stable():
    method = Wavefield(LINE, "maximum", cell_m=6, step_s=0.002)
    with pytest.raises(InputError, match="unstable") as error:
        method.check(0.3, None)
    method = replace(method, step_s=number_after("step_s to", error))
    method.check(0.3, None)
    assert miss_m(locate(method, records(LINE.sensors_m, [(IN_PLANE, 0.1)]))[0], IN_PLANE) < 20


def test_coarse_cells_are_refused_with_a_cell_and_a_band_that_pass():
    method = Wavefield(LINE, "maximum", cell_m=30)
    with pytest.raises(InputError, match="too coarse") as error:
        method.check(0.3, None)
    replace(method, cell_m=number_after("cell_m to", error)).check(0.3, None)
    lower = replace(LINE, band_hz=(5, number_after("down to", error)))
    replace(method, scene=lower).check(0.3, None)


@pytest.mark.parametrize("method", [Wavefield(PATCH, "clustered"), Beams(PATCH)], ids=type)
def test_too_big_a_run_is_refused_with_a_band_that_fits(method):
    with pytest.raises(InputError, match="GB of memory") as error:
        replace(method, scene=replace(PATCH, band_hz=(5, 5000))).check(1, 10**9)
    fitting_hz = number_after("band_hz at", error)
    replace(method, scene=replace(PATCH, band_hz=(5, fitting_hz))).check(1, 10**9)
    with pytest.raises(InputError):
        replace(method, scene=replace(PATCH, band_hz=(5, 1.3 * fitting_hz))).check(1, 10**9)


def test_a_peak_is_placed_between_nodes():
    lattice, xyz = LINE.lattice(18), np.array([433.0, 0, 487])
    offsets_m = (lattice.points() - xyz) / [30, 1, 100]
    values = np.exp(-np.square(offsets_m).sum(axis=1))
    focus = focus_at(values.argmax(), values, lattice.points()[:, 2] / 2000, lattice, LINE.grid)
    assert miss_m(focus, xyz) < 1.5
    assert focus.origin_s == pytest.approx(487 / 2000, abs=1e-3)
    on_grid_m = (LINE.grid.points() - xyz) / [30, 1, 100]
    assert focus.image.ravel() == pytest.approx(np.exp(-np.square(on_grid_m).sum(axis=1)), abs=0.02)
