"""The right half of an event's figure: its traces, a cable's section, or the aligned gather."""

from collections.abc import Sequence

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.event import Event
from gpuloc.core.picks import Picks
from gpuloc.core.time import NS_PER_S
from gpuloc.plotting import aligned, cable_section
from gpuloc.plotting.canvas import Canvas
from gpuloc.plotting.colours import GREY, GREY_RAMP, INK, PHASE_COLOURS, SIGNED_RAMP
from gpuloc.plotting.panel import Limits, Panel
from gpuloc.plotting.shapes import length_unit, time_unit
from gpuloc.plotting.view import LEVELS, Outline

_LEFT, _BOTTOM, _WIDTH, _HEIGHT = 840, 60, 520, 642


def draw_traces(canvas: Canvas, event: Event, outlines: Sequence[Outline]) -> None:
    distances_m = {outline.station: outline.distance_m for outline in outlines}
    rows = {station: row for row, station in enumerate(distances_m)}
    first_s = min(o.start_s for o in outlines)
    last_s = max(o.start_s + o.step_s * max(len(o.levels) - 1, 1) for o in outlines)
    unit, seconds = time_unit(last_s)
    limits = (first_s / seconds, last_s / seconds), (max(len(rows), 6) - 0.4, -0.6)
    panel = Panel(canvas, (_LEFT, _BOTTOM, _WIDTH - 50, _HEIGHT), *limits)
    phases = sorted({outline.phase for outline in outlines})
    for phase in phases:
        wiggles = [
            _wiggle(panel, o, rows[o.station], seconds) for o in outlines if o.phase == phase
        ]
        canvas.lines(wiggles, _colour(phase), 0.5, panel.box)
    for outline in outlines:
        x, row = int(panel.along(0, outline.travel_time_s / seconds)), rows[outline.station]
        low, high = panel.along(1, [row + 0.45, row - 0.45]).astype(int).tolist()
        if _LEFT <= x <= panel.right:
            canvas.fill((x - 1, low, 2, high - low), INK, 0.8)

    picks = Picks.of(event.picks)
    above = np.array([rows.get(station, np.nan) for station in picks.station]) - 0.36
    picked = panel.pixels((picks.time_ns - event.time_ns) / NS_PER_S / seconds, above)
    is_shown = np.isfinite(above) & (picked[:, 0] >= _LEFT) & (picked[:, 0] <= panel.right)
    for phase in phases:
        canvas.triangles(picked[is_shown & (picks.phase == phase)], 8.5, _colour(phase), "white")

    panel.frame(1)
    panel.axis(0, f"Time after the origin ({unit})")
    length, metres = length_unit(max(distances_m.values()))
    for station, y in zip(rows, panel.along(1, list(rows.values())).tolist(), strict=True):
        canvas.text(_LEFT - 5, y, station[-14:], 11, align=1)
        canvas.text(panel.right + 5, y, f"{distances_m[station] / metres:.1f} {length}", 11, GREY)
    key = [*((phase, "-", _colour(phase)) for phase in phases), ("predicted", "|", INK)]
    panel.key(key + [("picked", "v", GREY)] * bool(picks))


def _wiggle(panel: Panel, outline: Outline, row: int, seconds: float) -> FloatArray:
    """Return the pixels of each bin's two extremes. What is never negative fills its row."""
    times = (outline.start_s + outline.step_s * np.arange(len(outline.levels))) / seconds
    heights = outline.levels.ravel() / LEVELS
    heights = 0.85 * heights - 0.4 if heights.min() >= 0 else 0.48 * heights
    return panel.pixels(times.repeat(2), row - heights)


def draw_section(canvas: Canvas, section: cable_section.CableSection) -> None:
    length, metres = length_unit(section.distances_m[1])
    unit, seconds = time_unit(section.times_s[1])
    distances = np.linspace(*section.distances_m, len(section.levels)) / metres
    times = np.linspace(*section.times_s, section.levels.shape[1]) / seconds
    first, last = _edges(distances)
    panel = Panel(canvas, (_LEFT, _BOTTOM, _WIDTH, _HEIGHT), _edges(times), (last, first))
    shares = (section.levels / cable_section.LEVELS + 1) / 2
    panel.image(shares, GREY_RAMP, panel.x_limits, (first, last))
    for phase, due_s in section.arrivals_s.items():
        panel.line(np.array(due_s, float) / seconds, distances, _colour(phase), 1.8)
    panel.frame()
    panel.axis(0, f"Time after the origin ({unit})")
    panel.axis(1, f"Distance along the fibre ({length})")
    panel.key([(f"{phase} predicted", "-", _colour(phase)) for phase in section.arrivals_s])


def draw_aligned(canvas: Canvas, gather: aligned.AlignedGather) -> None:
    n_rows, n_columns = gather.levels.shape
    unit, seconds = time_unit(gather.step_s * n_columns / 2)
    times = gather.step_s * (np.arange(n_columns) - n_columns // 2) / seconds
    span = times[0], times[-1]
    panel = Panel(canvas, (_LEFT, _BOTTOM + 170, _WIDTH, _HEIGHT - 170), span, (n_rows, 0))
    shares = (gather.levels / aligned.LEVELS + 1) / 2
    panel.image(shares, SIGNED_RAMP, _edges(times), (0, n_rows))
    counts = np.array(list(gather.rows.values()))
    for end in counts.cumsum()[:-1]:
        panel.rule(1, end, INK)
    panel.frame()
    label = f"From strong radiation down to weak, {gather.traces_a_row} to a row"
    panel.labels(1, label, counts.cumsum() - counts / 2, list(gather.rows))
    title = "Traces correlated with the wavelet, with moveout and polarity removed"
    canvas.text(_LEFT, panel.top + 13, title, colour=GREY)

    stacks = np.array(list(gather.stacks.values()))
    margin = 0.05 * np.ptp(stacks) or 1.0
    heights = stacks.min() - margin, stacks.max() + margin
    panel = Panel(canvas, (_LEFT, _BOTTOM, _WIDTH, 155), span, heights)
    for row, (phase, stack) in enumerate(gather.stacks.items()):
        panel.line(times, stack, _colour(phase), 1.5)
        panel.key([(phase, "-", _colour(phase))], (panel.right - 48, panel.top - 16 - 19 * row))
    panel.frame(2)
    panel.axis(0, f"Time after the arrival ({unit})")
    panel.axis(1, "Stack / noise", 5)


def _colour(phase: str) -> str:
    return PHASE_COLOURS.get(phase, GREY)


def _edges(middles: FloatArray) -> Limits:
    """Return the outer edges of even cells."""
    half = (middles[1] - middles[0]) / 2
    return middles[0] - half, middles[-1] + half
