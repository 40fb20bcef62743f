"""The figure of a calibration: the model, the held-out residuals and the station terms."""

import io
from collections.abc import Mapping

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gpuloc.core.arrays import BoolArray, FloatArray
from gpuloc.core.corrections import Corrections
from gpuloc.plotting.colours import GREY, INK, PHASE_COLOURS
from gpuloc.plotting.shapes import length_unit, time_unit
from gpuloc.plotting.style import STYLE
from gpuloc.traveltime.models import Profile

_MOST_NAMED = 60


def calibration_png(
    *,
    start: Profile,
    fitted: Profile,
    errors: Profile,
    most_error: float,
    depths_m: FloatArray,
    held_out_s: Mapping[str, FloatArray],
    corrections: Corrections,
    title: str,
) -> bytes:
    """Return the figure as a PNG file.

    ``errors`` holds shares of the velocities, which are resolved up to ``most_error``.
    ``depths_m`` are the events', and ``held_out_s`` has the residuals ``before_s`` and ``after_s``.
    """
    top_m = min(fitted.depths_m[0], depths_m.min())
    seen_m = errors.depths_m[np.minimum(*errors.velocities_m_s.values()) < 5 * most_error]
    bottom_m = top_m + 1.15 * (max(depths_m.max(), *seen_m, fitted.depths_m[1]) - top_m)
    axis_m = np.linspace(top_m, bottom_m, 1000)
    unit, metres = length_unit(bottom_m - top_m)
    png = io.BytesIO()
    with rc_context(STYLE):
        figure = Figure(figsize=(11, 6.5), layout="constrained")
        figure.suptitle(title, size=13, weight="bold")
        panels = figure.subplot_mosaic("ver\nvet", width_ratios=[3, 0.8, 4])
        model, events = panels["v"], panels["e"]
        for phase, colour in PHASE_COLOURS.items():
            km_s, error = fitted.at_depth(axis_m, phase) / 1e3, errors.at_depth(axis_m, phase)
            resolved: BoolArray = error <= most_error
            band = axis_m / metres, km_s * (1 - 2 * error), km_s * (1 + 2 * error)
            model.fill_betweenx(*band, resolved, color=colour, alpha=0.2, lw=0)
            model.plot(start.at_depth(axis_m, phase) / 1e3, axis_m / metres, color=GREY, lw=1)
            model.plot(km_s, axis_m / metres, ":", color=colour)
            model.plot(np.where(resolved, km_s, np.nan), axis_m / metres, color=colour, lw=2)
        model.plot([], color=GREY, lw=1, label="Start")
        model.plot([], color=INK, lw=2, label="Fitted, ± 2σ")
        model.plot([], ":", color=INK, label="Not resolved")
        model.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.08), ncols=3)
        model.set(xlabel="Velocity (km/s)", ylabel=f"Depth ({unit})")
        model.set(ylim=(bottom_m / metres, top_m / metres))
        model.set_title("S and P velocity", loc="left")
        events.sharey(model)
        events.hist(
            depths_m / metres, list(axis_m[::37] / metres), orientation="horizontal", color=GREY
        )
        events.tick_params(labelleft=False)
        events.xaxis.set_major_locator(MaxNLocator(2, integer=True))
        events.set_title("Events", loc="left")
        _residuals(panels["r"], held_out_s["before_s"], held_out_s["after_s"])
        _terms(panels["t"], corrections)
        figure.savefig(png, dpi=100)
    return png.getvalue()


def _residuals(axes: Axes, before_s: FloatArray, after_s: FloatArray) -> None:
    reach_s = 5 * max(np.median(np.abs(before_s)), np.median(np.abs(after_s)), 1e-9)
    unit, seconds = time_unit(reach_s)
    bins = list(np.linspace(-1, 1, min(61, 2 * int(len(after_s) ** 0.5) + 1)) * reach_s / seconds)
    axes.hist(before_s / seconds, bins, color=GREY, alpha=0.4, label="Start")
    axes.hist(after_s / seconds, bins, histtype="step", color=INK, lw=1.5, label="Fitted")
    axes.legend(frameon=False)
    axes.set(xlabel=f"Observed less predicted ({unit})", ylabel="Picks")
    axes.set_title("Held-out picks", loc="left")


def _terms(axes: Axes, corrections: Corrections) -> None:
    stations, phases = np.transpose(corrections.station_phases)
    names, place = np.unique(stations, return_inverse=True)
    unit, seconds = time_unit(float(np.abs(corrections.static_s).max()))
    axes.axhline(0, color=GREY, lw=0.6)
    for phase, colour in PHASE_COLOURS.items():
        own = phases == phase
        axes.plot(place[own], corrections.static_s[own] / seconds, "o", c=colour, ms=4, label=phase)
    if len(names) <= _MOST_NAMED:
        axes.set_xticks(range(len(names)), names, rotation=90, size=7)
    else:
        axes.set_xlabel("Stations in order of name")
    axes.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.97))
    axes.set_ylabel(f"Delay ({unit})")
    axes.set_title("Station terms", loc="left")
