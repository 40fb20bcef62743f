"""Contours of an event's misfit over the whole grid."""

import io
from collections.abc import Sequence

import numpy as np
from matplotlib import rc_context
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure

from gpuloc.core.arrays import FloatArray
from gpuloc.core.event import Event
from gpuloc.core.grid import Grid
from gpuloc.core.stack import Norm
from gpuloc.core.station import Station, positions
from gpuloc.plotting.colours import CHOSEN, INK, STATION
from gpuloc.plotting.shapes import axis_names, length_unit, time_unit
from gpuloc.plotting.style import IMAGE, STYLE
from gpuloc.plotting.view import spanned_planes

_MULTIPLES = np.array([1, 1.25, 1.5, 2, 3, 5, 8, 12, 20])
"""Of the least misfit, where contours are drawn."""
_NAMES = {"l1": "Average deviation", "l2": "Standard error"}


def misfit_png(
    event: Event, volume: FloatArray, grid: Grid, stations: Sequence[Station], norm: Norm
) -> bytes:
    """Return a map and two sections through the best node, as a PNG file."""
    best = np.unravel_index(volume.argmin(), grid.shape)
    unit, metres = length_unit(float(np.max(grid.high_m - grid.low_m)))
    least_s = max(float(volume[best]), 1e-3 * float(volume.max()), 1e-12)
    time, seconds = time_unit(least_s * _MULTIPLES[-1])
    levels = least_s * _MULTIPLES / seconds
    colours = BoundaryNorm(levels, IMAGE.N, extend="max")
    place = event.place
    names, planes = axis_names(place), spanned_planes(grid)
    png = io.BytesIO()
    with rc_context(STYLE):
        figure = Figure(figsize=(1 + 4.4 * len(planes), 4.8), layout="constrained")
        figure.suptitle(event.id[:70], size=14, weight="bold", x=0.01, ha="left")
        for number, plane in enumerate(planes, 1):
            axes = figure.add_subplot(1, len(planes), number)
            values = volume[tuple(slice(None) if i in plane else best[i] for i in range(3))]
            along = [grid.axes[axis] / metres for axis in plane]
            shown = np.maximum(values.T / seconds, levels[0])
            filled = axes.contourf(
                *along, shown, levels, cmap=IMAGE.reversed(), norm=colours, extend="max"
            )
            axes.contour(*along, shown, levels[1:], colors=INK, linewidths=0.3)
            axes.autoscale(False)
            axes.plot(*positions(stations)[:, plane].T / metres, "v", mfc=STATION, mec="white")
            if place:
                axes.plot(*place.xyz[list(plane)] / metres, "+", color=CHOSEN, ms=8)
            axes.set(xlabel=f"{names[plane[0]]} ({unit})", ylabel=f"{names[plane[1]]} ({unit})")
            axes.yaxis.set_inverted(plane[1] == 2)
            if number == len(planes):
                figure.colorbar(filled, label=f"{_NAMES[norm]} ({time})", format="%.2g")
        figure.savefig(png, dpi=100)
    return png.getvalue()
