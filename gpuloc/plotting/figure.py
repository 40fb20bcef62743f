"""The figure of one event: slices of its image, its traces and its mechanism."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox

from gpuloc.core.arrays import FloatArray
from gpuloc.core.event import Event, Mechanism
from gpuloc.core.place import Place
from gpuloc.core.station import Station, positions
from gpuloc.core.time import NS_PER_S, format_time
from gpuloc.plotting.shapes import axis_names, ellipse, first_motion, length_unit, time_unit
from gpuloc.plotting.style import CHOSEN, GREY, IMAGE, INK, PHASE_COLOURS, STATION, STYLE
from gpuloc.plotting.view import LEVELS, PLANES, EventView, Outline, Slices, spanned_planes

_WIDTH, _HEIGHT = 14.0, 8.0  # inches, like every length of the layout
_LEFT, _BOTTOM, _SIDE, _GAP = 0.85, 0.6, 6.3, 0.12

_Pair = tuple[int, int]
"""The axes of the grid that run across a panel and up it."""
_Box = tuple[float, float, float, float]
"""Left, bottom, width and height."""


def event_png(event: Event, view: EventView, stations: Sequence[Station]) -> bytes:
    """Return the figure of a located event as a PNG file."""
    png = io.BytesIO()
    has_traces = view.outlines or view.section
    crop = Bbox.from_bounds(0, 0, _WIDTH if has_traces else 2 * _LEFT + _SIDE, _HEIGHT)
    with rc_context(STYLE):
        figure = event_figure(event, view, stations)
        figure.savefig(png, dpi=100, bbox_inches=crop, pil_kwargs={"compress_level": 3})
    return png.getvalue()


def event_figure(event: Event, view: EventView, stations: Sequence[Station]) -> Figure:
    """Return the figure of a located event."""
    place = event.place
    if place is None:
        raise ValueError(f"event {event.id} has no place to draw")
    figure = Figure(figsize=(_WIDTH, _HEIGHT))
    receivers = positions(stations)
    limits_m = _limits_m(place.xyz, view.slices, receivers)
    figure.text(_LEFT / _WIDTH, 0.955, event.id[:70], size=14, weight="bold")
    figure.text(_LEFT / _WIDTH, 0.925, _summary(event, place, limits_m), size=10, color=GREY)

    panels, scale, ball = _layout(limits_m, view.slices)
    for pair, box in panels.items():
        axes = _axes(figure, *box)
        _draw_plane(axes, pair, event, place, view.slices, receivers, limits_m)
        if len(panels) > 1 and pair != (0, 2):  # The panel beside or below labels this axis.
            (axes.xaxis if pair == (0, 1) else axes.yaxis).set_visible(False)
    if event.covariance_m2 is not None and np.isfinite(event.covariance_m2).all():
        axes.set_title("Ellipses hold 95%", loc="right", size=8, color=GREY, y=1, pad=3)
    if view.slices:
        _draw_scale(_axes(figure, *scale), view.slices)
    if event.mechanism:
        _draw_beachball(_axes(figure, *ball), event.mechanism)
    if view.aligned:
        above, below = (8.4, _BOTTOM + 1.7, 5.2, _SIDE + _GAP - 1.7), (8.4, _BOTTOM, 5.2, 1.55)
        view.aligned.draw(_axes(figure, *above), _axes(figure, *below))
    elif view.outlines:
        _draw_traces(_axes(figure, 8.4, _BOTTOM, 4.7, _SIDE + _GAP), event, view.outlines)
    if view.section:
        view.section.draw(_axes(figure, 8.4, _BOTTOM, 5.2, _SIDE + _GAP))
    return figure


def _layout(limits_m: FloatArray, slices: Slices | None) -> tuple[dict[_Pair, _Box], _Box, _Box]:
    """Return the boxes of the planes, of the scale and of the beachball.

    The image of a grid that is one plane gets that plane alone.
    """
    span_m, _, thickness_m = np.ptp(limits_m, axis=1).tolist()
    if slices and len(planes := spanned_planes(slices.grid)) == 1:
        tall = wide = _SIDE - 1.3
        if planes[0] != (0, 1):
            tall, wide = min(max(_SIDE * thickness_m / span_m, 1.9), tall), _SIDE
        bottom = _BOTTOM + _SIDE + _GAP - tall
        scale, ball = (_LEFT, bottom - 1.0, 2.0, 0.08), (_LEFT + 3.5, bottom - 1.55, 0.9, 0.9)
        return {planes[0]: (_LEFT, bottom, wide, tall)}, scale, ball
    deep = min(max(_SIDE * thickness_m / (thickness_m + span_m), 1.9), _SIDE / 2)
    wide, size = _SIDE - deep, deep - 1.15
    right, top = _LEFT + wide + _GAP, _BOTTOM + deep + _GAP
    panels = {
        (0, 1): (_LEFT, top, wide, wide),
        (0, 2): (_LEFT, _BOTTOM, wide, deep),
        (2, 1): (right, top, deep, wide),
    }
    scale = right + 0.25, top - 0.8, deep - 0.4, 0.08
    return panels, scale, (right + (deep - size) / 2, _BOTTOM, size, size)


def _axes(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    return figure.add_axes((left / _WIDTH, bottom / _HEIGHT, width / _WIDTH, height / _HEIGHT))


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
    axes: Axes,
    pair: _Pair,
    event: Event,
    place: Place,
    slices: Slices | None,
    receivers: FloatArray,
    limits_m: FloatArray,
) -> None:
    """Draw the plane of two axes. A geographic map is measured from the epicentre."""
    unit, metres = length_unit(float(np.ptp(limits_m, axis=1).max()))
    shown = list(pair)
    zero_m = np.array([place.x_m, place.y_m, 0]) if place.is_geographic else np.zeros(3)

    def scaled(points_m: FloatArray) -> FloatArray:
        return (points_m - zero_m)[..., shown].T / metres

    if slices:
        plane = slices.planes[PLANES.index((min(pair), max(pair)))]
        (left, right), (bottom, top) = scaled(_bounds_m(slices).T).tolist()
        axes.imshow(
            plane.T if pair[0] < pair[1] else plane,
            extent=(left, right, bottom, top),
            origin="lower",
            aspect="auto",
            cmap=IMAGE,
            clim=(0, LEVELS),
            interpolation="nearest",
        )
    size = float(np.clip(60 / np.sqrt(len(receivers) + 1), 2.5, 8))
    marker: Any = {"ls": "", "marker": "v", "ms": size, "mew": size / 10, "clip_on": False}
    centre, ends = scaled(place.xyz), scaled(limits_m.T)
    offsets = scaled(receivers).T - centre
    reach = np.max(offsets / np.where(offsets > 0, *(ends.T - centre)[::-1]), axis=1, initial=0)
    axes.plot(*(centre + offsets[reach <= 1]).T, mfc=STATION, mec="white", **marker)
    if pair == (0, 1):  # a station off the map is drawn hollow on the frame, at its azimuth
        on_frame = centre + offsets[reach > 1] / reach[reach > 1, None]
        axes.plot(*on_frame.T, mfc="white", mec=STATION, **marker)
    axes.axvline(centre[0], color=INK, lw=0.4, alpha=0.35)
    axes.axhline(centre[1], color=INK, lw=0.4, alpha=0.35)
    if event.covariance_m2 is not None and np.isfinite(event.covariance_m2).all():
        outline = centre + ellipse(event.covariance_m2[np.ix_(shown, shown)], 0.95) / metres
        axes.plot(*outline.T, color=CHOSEN, lw=1.3)
    axes.plot(*centre, marker="+", color=CHOSEN, ms=5, mew=1)

    names = axis_names(place)
    axes.set_xlim(*ends[0])
    axes.set_ylim(*(ends[1][::-1] if pair[1] == 2 else ends[1]))
    for axis, index in zip((axes.xaxis, axes.yaxis), pair, strict=True):
        axis.set_major_locator(MaxNLocator(3 if index == 2 else 5, steps=[1, 2, 5, 10]))
        axis.set_label_text(f"{names[index]} ({unit})")


def _draw_scale(axes: Axes, slices: Slices) -> None:
    axes.imshow(np.arange(LEVELS + 1)[None], cmap=IMAGE, aspect="auto")
    worst, best = (f"{limit:.3g}" for limit in slices.limits)
    axes.set_xticks([0, LEVELS / 2, LEVELS], [worst, slices.quantity, best], size=8)
    axes.set_yticks([])
    axes.tick_params(length=0)


def _draw_beachball(axes: Axes, mechanism: Mechanism) -> None:
    east, north = np.meshgrid(*[np.linspace(-1, 1, 81)] * 2)
    rim = Circle((0, 0), 1, fill=False, color=INK, lw=1, clip_on=False)
    axes.add_patch(rim)
    motion = first_motion(mechanism, east, north)
    axes.contourf(east, north, motion, levels=[0, 10], colors=[INK]).set_clip_path(rim)
    axes.set_axis_off()
    planes = "  or  ".join("{:.0f}/{:.0f}/{:.0f}".format(*p) for p in mechanism.planes_deg)
    axes.text(0.5, -0.06, planes, size=8, ha="center", va="top", transform=axes.transAxes)


def _draw_traces(axes: Axes, event: Event, outlines: Sequence[Outline]) -> None:
    distances_m = {outline.station: outline.distance_m for outline in outlines}
    rows = {station: row for row, station in enumerate(distances_m)}
    unit, seconds = time_unit(max(o.start_s + o.step_s * len(o.levels) for o in outlines))
    for outline in outlines:
        row, colour = rows[outline.station], PHASE_COLOURS.get(outline.phase, GREY)
        times = (outline.start_s + outline.step_s * np.arange(len(outline.levels))) / seconds
        heights = outline.levels / LEVELS
        heights = 0.85 * heights - 0.4 if heights.min() >= 0 else 0.48 * heights
        axes.plot(times.repeat(2), row - heights.ravel(), color=colour, lw=0.6, alpha=0.7)
    axes.margins(x=0)
    axes.set_xlim(*axes.get_xlim())
    for phase in {outline.phase for outline in outlines}:
        colour = PHASE_COLOURS.get(phase, GREY)
        due = np.array(
            [(o.travel_time_s / seconds, rows[o.station]) for o in outlines if o.phase == phase]
        )
        axes.vlines(due[:, 0], due[:, 1] - 0.45, due[:, 1] + 0.45, color=INK, lw=1.1, zorder=3)
        picks = [pick for pick in event.picks if pick.phase == phase and pick.station in rows]
        picked = [(pick.time_ns - event.time_ns) / NS_PER_S / seconds for pick in picks]
        above = [rows[pick.station] - 0.36 for pick in picks]
        axes.plot(picked, above, "v", ms=6, mfc=colour, mec="white", mew=0.5, zorder=4)

    axes.set_ylim(max(len(rows), 6) - 0.4, -0.6)
    axes.set_yticks([])
    axes.set_xlabel(f"Time after the origin ({unit})")
    axes.spines[["top", "left", "right"]].set_visible(False)
    length, metres = length_unit(max(distances_m.values()))
    beside: Any = {"transform": axes.get_yaxis_transform(), "va": "center", "size": 8}
    for station, row in rows.items():
        axes.text(-0.01, row, station[-14:], ha="right", **beside)
        axes.text(1.01, row, f"{distances_m[station] / metres:.1f} {length}", c=GREY, **beside)
    phases = sorted({outline.phase for outline in outlines})
    key = [Line2D([], [], color=PHASE_COLOURS.get(p, GREY), label=p) for p in phases]
    key.append(Line2D([], [], ls="", marker="|", ms=10, color=INK, label="predicted"))
    if event.picks:
        key.append(Line2D([], [], ls="", marker="v", color=GREY, label="picked"))
    axes.legend(handles=key, ncols=len(key), loc=(0, 1.0), frameon=False, handlelength=1.2)
