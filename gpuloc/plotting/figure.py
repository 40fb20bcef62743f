"""The figure of one event: slices of its image, its traces and its mechanism."""

import numpy as np
from PIL import Image

from gpuloc.core.arrays import FloatArray
from gpuloc.core.event import Event, Mechanism
from gpuloc.core.place import Place
from gpuloc.core.time import format_time
from gpuloc.plotting.canvas import Box, Canvas
from gpuloc.plotting.colours import CHOSEN, GREY, IMAGE_RAMP, INK, STATION
from gpuloc.plotting.panel import Panel
from gpuloc.plotting.records import draw_aligned, draw_section, draw_traces
from gpuloc.plotting.shapes import axis_names, ellipse, first_motion, length_unit
from gpuloc.plotting.view import LEVELS, PLANES, EventView, Slices, spanned_planes

_WIDTH, _HEIGHT = 1400, 800  # pixels, like every length of the layout
_LEFT, _BOTTOM, _SIDE, _GAP = 85, 60, 630, 12

_Pair = tuple[int, int]
"""The axes of the grid that run across a panel and up it."""


def event_figure(event: Event, view: EventView, receivers: FloatArray) -> Canvas:
    """Return the figure of a located event, given the positions (n, 3) of the stations."""
    place = event.place
    if place is None:
        raise ValueError(f"event {event.id} has no place to draw")
    has_records = view.outlines or view.section
    canvas = Canvas(_WIDTH if has_records else 2 * _LEFT + _SIDE, _HEIGHT)
    limits_m = _limits_m(place.xyz, view.slices, receivers)
    canvas.text(_LEFT, _HEIGHT - 29, event.id[:70], 19, bold=True)
    canvas.text(_LEFT, _HEIGHT - 55, _summary(event, place, limits_m), 14, GREY)

    boxes, scale, ball = _layout(limits_m, view.slices)
    unit, _ = length_unit(float(np.ptp(limits_m, axis=1).max()))
    for pair, box in boxes.items():
        panel = _draw_plane(canvas, box, pair, event, view.slices, receivers, limits_m)
        # Of three panels, the one beside or below labels an axis that two share.
        for axis in {(0, 1): [1], (2, 1): [0]}.get(pair, [0, 1]) if len(boxes) > 1 else [0, 1]:
            label = f"{axis_names(place)[pair[axis]]} ({unit})"
            panel.axis(axis, label, 3 if pair[axis] == 2 else 5)
    if event.covariance_m2 is not None and np.isfinite(event.covariance_m2).all():
        canvas.text(panel.right, panel.top + 8, "Ellipses hold 95%", 11, GREY, align=1)
    if view.slices:
        _draw_scale(Panel(canvas, scale), view.slices)
    if event.mechanism:
        _draw_beachball(Panel(canvas, ball, (-1, 1), (-1, 1)), event.mechanism)
    if view.aligned:
        draw_aligned(canvas, view.aligned)
    elif view.outlines:
        draw_traces(canvas, event, view.outlines)
    if view.section:
        draw_section(canvas, view.section)
    return canvas


def _layout(limits_m: FloatArray, slices: Slices | None) -> tuple[dict[_Pair, Box], Box, Box]:
    """Return the boxes of the planes, of the scale and of the beachball.

    The image of a grid that is one plane gets that plane alone.
    """
    span_m, _, thickness_m = np.ptp(limits_m, axis=1).tolist()
    if slices and len(planes := spanned_planes(slices.grid)) == 1:
        tall = wide = _SIDE - 130
        if planes[0] != (0, 1):
            tall, wide = min(max(round(_SIDE * thickness_m / span_m), 190), tall), _SIDE
        bottom = _BOTTOM + _SIDE + _GAP - tall
        scale, ball = (_LEFT, bottom - 100, 200, 8), (_LEFT + 350, bottom - 155, 90, 90)
        return {planes[0]: (_LEFT, bottom, wide, tall)}, scale, ball
    deep = min(max(round(_SIDE * thickness_m / (thickness_m + span_m)), 190), _SIDE // 2)
    wide, size = _SIDE - deep, deep - 115
    right, top = _LEFT + wide + _GAP, _BOTTOM + deep + _GAP
    panels = {
        (0, 1): (_LEFT, top, wide, wide),
        (0, 2): (_LEFT, _BOTTOM, wide, deep),
        (2, 1): (right, top, deep, wide),
    }
    scale = right + 25, top - 80, deep - 40, 8
    return panels, scale, (right + (deep - size) // 2, _BOTTOM, size, size)


def _summary(event: Event, place: Place, limits_m: FloatArray) -> str:
    unit, metres = length_unit(float(np.abs(limits_m).max()))
    parts = [format_time(event.time_ns)]
    if place.is_geographic:
        parts.append(f"{place.latitude:.5f}°, {place.longitude:.5f}°")
    else:
        decimals = max(0, 4 - int(np.floor(np.log10(np.ptp(limits_m[0]) / metres))))
        x, y = (f"{value / metres:.{decimals}f} {unit}" for value in (place.x_m, place.y_m))
        parts.append(f"x {x}, y {y}")
    parts.append(f"depth {place.depth_m / metres:.4g} {unit}")
    if event.magnitude and event.magnitude.value is not None:
        parts.append(f"{event.magnitude.kind or 'M'} {event.magnitude.value:.2f}")
    if isinstance(gap_deg := event.measures.get("gap_deg"), float):
        parts.append(f"gap {gap_deg:.0f}°")
    if event.flags:
        parts.append("flagged: " + ", ".join(event.flags))
    return "   ·   ".join(parts)


def _bounds_m(slices: Slices) -> FloatArray:
    half = np.divide(slices.grid.spacing_m, 2)
    return np.column_stack([slices.grid.low_m - half, slices.grid.high_m + half])


def _limits_m(xyz: FloatArray, slices: Slices | None, receivers: FloatArray) -> FloatArray:
    """Return the ends (3, 2) of the axes: the image, and any stations close to it, on a square."""
    points = np.vstack([xyz, _bounds_m(slices).T if slices else receivers])
    low, high = points.min(axis=0), points.max(axis=0)
    reach = 0.3 * (high - low).max() or 1.0
    close = np.all((receivers > low - reach) & (receivers < high + reach), axis=1)
    points = np.vstack([points, receivers[close]])
    low, high = points.min(axis=0), points.max(axis=0)
    half = np.maximum(0.53 * (high - low), reach / 100)
    half[:2] = half[:2].max()
    return np.column_stack([(low + high) / 2 - half, (low + high) / 2 + half])


def _draw_plane(
    canvas: Canvas,
    box: Box,
    pair: _Pair,
    event: Event,
    slices: Slices | None,
    receivers: FloatArray,
    limits_m: FloatArray,
) -> Panel:
    """Draw the plane of two axes. A geographic map is measured from the epicentre."""
    place, shown = event.place, list(pair)
    assert place
    _, metres = length_unit(float(np.ptp(limits_m, axis=1).max()))
    zero_m = np.array([place.x_m, place.y_m, 0]) if place.is_geographic else np.zeros(3)

    def scaled(points_m: FloatArray) -> FloatArray:
        return (points_m - zero_m)[..., shown].T / metres

    centre, ends = scaled(place.xyz), scaled(limits_m.T)
    (left, right), (low, high) = ends.tolist()
    panel = Panel(canvas, box, (left, right), (high, low) if pair[1] == 2 else (low, high))
    if slices:
        plane = slices.planes[PLANES.index((min(pair), max(pair)))] / LEVELS
        x_ends, y_ends = scaled(_bounds_m(slices).T).tolist()
        panel.image(plane.T if pair[0] < pair[1] else plane, IMAGE_RAMP, x_ends, y_ends)
    panel.frame()

    size = float(np.clip(83 / np.sqrt(len(receivers) + 1), 3.5, 11))
    offsets = scaled(receivers).T - centre
    reach = np.max(offsets / np.where(offsets > 0, *(ends.T - centre)[::-1]), axis=1, initial=0)
    sites = panel.pixels(*(centre + offsets / reach.clip(1)[:, None]).T)
    canvas.triangles(sites[reach <= 1], size, STATION, "white")
    if pair == (0, 1):  # a station off the map is drawn hollow on the frame, at its azimuth
        canvas.triangles(sites[reach > 1], size, "white", STATION)
    for axis in (0, 1):
        panel.rule(axis, centre[axis], INK, 0.2)
    if event.covariance_m2 is not None and np.isfinite(event.covariance_m2).all():
        x, y = (centre + ellipse(event.covariance_m2[np.ix_(shown, shown)], 0.95) / metres).T
        panel.line(x, y, CHOSEN, 1.8)
    column, row = panel.pixels(*centre).astype(int).tolist()
    canvas.fill((column - 3, row, 7, 1), CHOSEN)
    canvas.fill((column, row - 3, 1, 7), CHOSEN)
    return panel


def _draw_scale(panel: Panel, slices: Slices) -> None:
    panel.image(np.linspace(0, 1, LEVELS + 1)[None], IMAGE_RAMP, (0, 1), (0, 1))
    panel.frame()
    worst, best = (f"{limit:.3g}" for limit in slices.limits)
    for x, text in zip(panel.along(0, [0, 0.5, 1]), (worst, slices.quantity, best), strict=True):
        panel.canvas.text(x, panel.box[1] - 10, text, 11, GREY, align=0.5)


def _draw_beachball(panel: Panel, mechanism: Mechanism) -> None:
    """A pixel is dark by the share of it in which the first motion is outwards."""
    left, bottom, size, _ = panel.box
    east, north = np.meshgrid(*[(2 * np.arange(size) + 1) / size - 1] * 2)
    motion = first_motion(mechanism, east, north)
    dark = np.clip(0.5 + motion / np.hypot(*np.gradient(motion)).clip(1e-9), 0, 1)
    mask = (255 * dark * (np.hypot(east, north) < 1)).astype(np.uint8)
    panel.canvas.paint(left, bottom, Image.fromarray(mask[::-1]), INK)
    angles = np.linspace(0, 2 * np.pi, 121)
    rim = panel.pixels(np.cos(angles), np.sin(angles))
    panel.canvas.lines([rim], INK, 1.4, (0, 0, _WIDTH, _HEIGHT))
    planes = "  or  ".join("{:.0f}/{:.0f}/{:.0f}".format(*p) for p in mechanism.planes_deg)
    panel.canvas.text(left + size / 2, bottom - 12, planes, 11, align=0.5)
