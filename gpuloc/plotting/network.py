"""Maps of what a layout of stations can resolve."""

import io
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gpuloc.core.arrays import FloatArray
from gpuloc.core.grid import Grid
from gpuloc.core.place import Place
from gpuloc.core.station import Station, positions
from gpuloc.plotting.colours import CHOSEN, GREY, INK, STATION
from gpuloc.plotting.shapes import axis_names, length_unit
from gpuloc.plotting.style import IMAGE, STYLE


def network_png(
    grid: Grid,
    gap_deg: FloatArray,
    lengths_m: Mapping[str, FloatArray],
    stations: Sequence[Station],
    site: Place,
    caption: str,
) -> bytes:
    """Return maps of the gap and of three lengths, each a value a node, as a PNG file."""
    unit, metres = length_unit(float(np.max(grid.high_m - grid.low_m)))
    panels = {"Azimuthal gap (°)": gap_deg}
    for name, values_m in lengths_m.items():
        own_unit, own_metres = length_unit(float(np.quantile(values_m, 0.95)))
        panels[f"{name} ({own_unit})"] = values_m / own_metres
    half_m = np.divide(grid.spacing_m, 2)
    extent = np.column_stack([grid.low_m - half_m, grid.high_m + half_m])[:2].ravel() / metres
    names = axis_names(site)
    png = io.BytesIO()
    with rc_context(STYLE):
        figure = Figure(figsize=(11, 9.5), layout="compressed")
        depth = f"Sources at a depth of {grid.origin_m[2] / metres:.4g} {unit}"
        figure.suptitle(depth, size=14, weight="bold")
        figure.supxlabel(caption, size=10, color=GREY)
        all_axes = figure.subplots(2, 2, sharex=True, sharey=True).ravel()
        for axes, (title, values) in zip(all_axes, panels.items(), strict=True):
            # Errors grow without limit outside a network, so the scale stops short of the worst.
            levels = MaxNLocator(10).tick_values(*np.quantile(values, [0, 0.95]))
            image = axes.imshow(
                values.reshape(grid.shape[:2]).T,
                extent=tuple(extent),
                origin="lower",
                cmap=IMAGE.resampled(len(levels) - 1),
                clim=(levels[0], levels[-1]),
                interpolation="bilinear",
                interpolation_stage="data",
            )
            figure.colorbar(image, ticks=levels, extend="max", aspect=30)
            axes.autoscale(False)
            axes.plot(*positions(stations)[:, :2].T / metres, "v", mfc=STATION, mec="white", ms=8)
            axes.plot(*site.xyz[:2] / metres, "*", mfc=CHOSEN, mec=INK, ms=16, clip_on=False)
            axes.set_title(title, loc="left")
            axes.set(xlabel=f"{names[0]} ({unit})", ylabel=f"{names[1]} ({unit})")
            axes.label_outer()
        figure.savefig(png, dpi=100, bbox_inches="tight")
    return png.getvalue()
