from dataclasses import replace

import numpy as np
import pytest

from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.pipeline.views import draw_figures, save_view, view_name
from gpuloc.plotting.figure import event_figure, event_png
from gpuloc.plotting.shapes import ellipse, first_motion
from gpuloc.plotting.view import EventView, Slices
from gpuloc.runtime.files import save_files
from gpuloc.source.tensor import describe, double_couple
from tests.plotting.scenes import made_up


@pytest.mark.parametrize(
    ("size_m", "projection", "label", "hypocentre"),
    [
        (0.15, Projection(), "x (mm)", (90, 45, 30)),
        (5e5, Projection.centred(34, -118), "East (km)", (0, 0, 100)),
    ],
)
def test_each_slice_peaks_at_the_hypocentre(size_m, projection, label, hypocentre):
    stations, _, event, view = made_up(size_m, 6, projection)
    panels = event_figure(event, view, stations).axes
    assert panels[1].get_xlabel() == label
    for axes, (across, up) in zip(panels, [(0, 1), (0, 2), (2, 1)], strict=False):
        image = axes.images[0].get_array()
        left, right, bottom, top = axes.images[0].get_extent()
        row, column = (np.unravel_index(image.argmax(), image.shape) + np.array(0.5)) / image.shape
        found = left + column * (right - left), bottom + row * (top - bottom)
        assert found == pytest.approx((hypocentre[across], hypocentre[up]), abs=1e-6)


@pytest.mark.parametrize(("flat", "labels"), [(2, "x y"), (1, "x Depth"), (0, "y Depth")])
def test_a_grid_of_one_plane_gets_one_panel(flat, labels):
    stations, _, event, _ = made_up(n_stations=3)
    reach_m = np.where(np.arange(3) == flat, 0, 5000)
    grid = Grid.spanning(event.place.xyz - reach_m, event.place.xyz + reach_m, 500)
    slices = Slices.through(np.arange(grid.size), grid, event.place.xyz)
    panel, _scale = event_figure(
        replace(event, mechanism=None), EventView(slices, ()), stations
    ).axes
    assert [panel.get_xlabel(), panel.get_ylabel()] == [f"{name} (km)" for name in labels.split()]
    assert panel.images[0].get_array().shape == (21, 21)


def test_an_id_is_neither_a_path_nor_mathematics(tmp_path, caplog):
    stations, _, event, view = made_up(names=[r"$\bad{$"])
    event = replace(event, id=r"../../$\bad{$")
    save_view(tmp_path / "run", event, view)
    save_files(tmp_path / "run", {view_name("cut"): b""})
    events = [replace(event, id="cut"), replace(event, id="failed", place=None), event]
    draw_figures(tmp_path / "run", events, stations)
    assert "event cut has no figure" in caplog.text
    [file] = tmp_path.rglob("*.png")
    assert file.parent == tmp_path / "run" / "figures"


def test_an_event_with_only_a_place_is_drawn():
    stations, _, event, _ = made_up()
    bare = replace(event, covariance_m2=None, magnitude=None, mechanism=None, picks=())
    assert event_png(bare, EventView(None, ()), stations[:1]).startswith(b"\x89PNG")


def test_the_ellipse_lies_at_the_right_distance():
    covariance = np.array([[4.0, 1.5], [1.5, 1.0]])
    points = ellipse(covariance, 0.95)
    assert np.sum(points @ np.linalg.inv(covariance) * points, 1) == pytest.approx(5.9915, 1e-4)


def test_the_beachball_is_dark_at_the_tension_axis():
    # Slip up a plane that dips 20° north-east puts tension 65° down to the north-east.
    mechanism = describe(double_couple((315, 20, 90)), 1.0)
    radius = np.sqrt(2) * np.sin(np.radians([25, -65]) / 2)
    assert first_motion(mechanism, *[radius / np.sqrt(2)] * 2) == pytest.approx([1, -1])
