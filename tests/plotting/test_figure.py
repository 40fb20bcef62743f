import io
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.core.station import positions
from gpuloc.pipeline.views import draw_figures, save_view, view_name
from gpuloc.plotting.canvas import Canvas
from gpuloc.plotting.figure import event_figure
from gpuloc.plotting.panel import Panel
from gpuloc.plotting.shapes import ellipse, first_motion
from gpuloc.plotting.view import EventView, Slices
from gpuloc.runtime.files import save_files
from gpuloc.source.tensor import describe, double_couple
from tests.plotting.scenes import made_up


@pytest.fixture
def drawn(monkeypatch):
    """Give a function that draws an event, and returns its pixels, framed panels and texts."""
    panels, texts, frame, text = [], [], Panel.frame, Canvas.text
    monkeypatch.setattr(Panel, "frame", lambda *given: panels.append(given[0]) or frame(*given))
    monkeypatch.setattr(Canvas, "text", lambda *a, **k: texts.append(a[3]) or text(*a, **k))

    def draw(event, view, stations):
        canvas = event_figure(event, view, positions(stations))
        pixels = np.asarray(Image.open(io.BytesIO(canvas.png())))
        assert np.array_equal(pixels, canvas.image)
        return pixels[::-1], panels, texts

    return draw


@pytest.mark.parametrize(
    ("size_m", "projection", "label", "hypocentre"),
    [
        (0.15, Projection(), "x (mm)", (90, 45, 30)),
        (5e5, Projection.centred(34, -118), "East (km)", (0, 0, 100)),
    ],
)
def test_each_slice_peaks_at_the_hypocentre(drawn, size_m, projection, label, hypocentre):
    stations, _, event, view = made_up(size_m, 6, projection)
    pixels, panels, texts = drawn(replace(event, covariance_m2=None), view, stations)
    assert label in texts
    for panel, (across, up) in zip(panels, [(0, 1), (0, 2), (2, 1)], strict=False):
        left, bottom = panel.box[:2]
        own = pixels[bottom : panel.top, left : panel.right]
        rows, columns = np.nonzero((own == (0x1C, 0x2F, 0x6B)).all(axis=2))
        middle = left + columns.mean() + 0.5, bottom + rows.mean() + 0.5
        assert middle == pytest.approx(panel.pixels(hypocentre[across], hypocentre[up]), abs=1.5)
    assert panels[1].y_limits[0] > panels[1].y_limits[1]  # Depth is down.


@pytest.mark.parametrize(("flat", "labels"), [(2, "x y"), (1, "x Depth"), (0, "y Depth")])
def test_a_grid_of_one_plane_gets_one_panel(drawn, flat, labels):
    stations, _, event, _ = made_up(n_stations=3)
    reach_m = np.where(np.arange(3) == flat, 0, 5000)
    grid = Grid.spanning(event.place.xyz - reach_m, event.place.xyz + reach_m, 500)
    slices = Slices.through(np.arange(grid.size), grid, event.place.xyz)
    _, panels, texts = drawn(replace(event, mechanism=None), EventView(slices, ()), stations)
    assert len(panels) == 2  # With the scale.
    assert [t for t in texts if t.endswith("(km)")] == [f"{name} (km)" for name in labels.split()]


def test_a_line_is_cut_at_its_box_and_broken_at_nan():
    canvas = Canvas(100, 100)
    Panel(canvas, (10, 20, 80, 40)).line([-1, 0.25, np.nan, 0.5, 2], [0.25] * 5, "black", 2)
    rows, columns = np.nonzero(np.asarray(canvas.image)[::-1, :, 0] < 128)
    assert set(rows) == {29, 30}
    assert set(columns) == {*range(10, 30), *range(50, 90)}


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
    png = event_figure(bare, EventView(None, ()), positions(stations[:1])).png()
    assert png.startswith(b"\x89PNG")


def test_the_ellipse_lies_at_the_right_distance():
    covariance = np.array([[4.0, 1.5], [1.5, 1.0]])
    points = ellipse(covariance, 0.95)
    assert np.sum(points @ np.linalg.inv(covariance) * points, 1) == pytest.approx(5.9915, 1e-4)


def test_the_beachball_is_dark_at_the_tension_axis():
    # Slip up a plane that dips 20° north-east puts tension 65° down to the north-east.
    mechanism = describe(double_couple((315, 20, 90)), 1.0)
    radius = np.sqrt(2) * np.sin(np.radians([25, -65]) / 2)
    assert first_motion(mechanism, *[radius / np.sqrt(2)] * 2) == pytest.approx([1, -1])
