"""What a calibration tells its user: the fitted model, how far to trust it, and the doubts."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray
from gpuloc.core.grid import Grid
from gpuloc.core.units import round_to_digits, with_unit
from gpuloc.picks.calibration import RESOLVED, RESOLVED_THOMSEN, Calibration
from gpuloc.picks.layers import PHASES, Layers
from gpuloc.picks.matching import name_events
from gpuloc.traveltime.anisotropy import THOMSEN

logger = logging.getLogger(__name__)

_CLEAR_SIGMAS, _SLIGHT = 4.0, 0.05
"""Anisotropy that was not asked for is worth a warning beyond so many errors, and beyond this."""
_TRADE_OFF = 3.0
"""So is a depth error of all events together that is this many times their own."""
_HELD_SHARE = 0.1
"""Of the fitted events: how many may lie on the grid's faces with no warning."""


def model_table(rows: Layers, fit: Calibration) -> dict[str, list[Any]]:
    """Return the columns of model.csv, but for any of Thomsen's parameters."""
    vp_km_s, vs_km_s = (fit.velocities_m_s / 1000).round(5).tolist()
    p_errors, s_errors = (100 * fit.errors).round(2).tolist()
    resolved = np.where(fit.errors <= RESOLVED, [["P"], ["S"]], "")
    return {
        "depth_km": (rows.depths_m / 1000).round(9).tolist(),
        "vp_km_s": vp_km_s,
        "vs_km_s": vs_km_s,
        "error_p_percent": p_errors,
        "error_s_percent": s_errors,
        "resolved": ["".join(phases) or "no" for phases in resolved.T],
    }


def anisotropy(rows: Layers, fit: Calibration) -> dict[str, dict[str, Any]]:
    """Return each of Thomsen's parameters, as a mean over the rows, and if it is resolved."""
    values, errors = np.mean(rows.rock[2:], axis=1).round(4), fit.thomsen_errors.round(4)
    return {
        name: {"value": value, "error": error, "resolved": error <= RESOLVED_THOMSEN}
        for name, value, error in zip(THOMSEN, values.tolist(), errors.tolist(), strict=True)
    }


def unresolved(rows: Layers, fit: Calibration) -> dict[str, str]:
    """Return, for P and S, the depths at which the picks do not resolve the velocity."""
    spans = {}
    for phase, errors in zip(PHASES, fit.errors, strict=True):
        changes = np.flatnonzero(np.diff(np.r_[False, errors > RESOLVED, False]))
        words = []
        for first, stop in changes.reshape(-1, 2):
            top_m = float(rows.depths_m[first])
            if stop == len(errors):
                words.append(f"from {with_unit(top_m, 'm')} down" if first else "at any depth")
            else:
                ends_m = dict.fromkeys([top_m, float(rows.depths_m[stop - rows.is_linear])])
                words.append(f"at {with_unit(tuple(ends_m), 'm', ' to ')}")
        if words:
            spans[phase] = ", ".join(words)
    return spans


def held_out_check(held_out_s: Mapping[str, FloatArray], *, has_shots: bool) -> dict[str, Any]:
    """Return the median sizes of held-out residuals, and warn if the fit has not clearly won.

    The fall's error comes from resampling the picks.
    """
    sizes_s = np.abs([held_out_s["before_s"], held_out_s["after_s"]]) + 1e-12
    count = sizes_s.shape[1]
    before_s, after_s = np.median(sizes_s, axis=1).tolist()
    again = np.median(sizes_s[:, np.random.default_rng(0).integers(count, size=(200, count))], 2)
    fall, error = 1 - after_s / before_s, float(np.std(again[1] / again[0]))
    summary = (
        f"The median residual of {count} held-out picks goes from "
        f"{with_unit((float(f'{before_s:.3g}'), float(f'{after_s:.3g}')), 's', ' to ')} "
        f"({-fall:+.0%} ± {error:.0%})"
    )
    if fall < 2 * error:
        logger.warning(
            "the fitted model does not clearly predict held-out picks better than the starting "
            "one. Keep that, or calibrate with more or better picks.%s",
            " Orientations from shots hold with either." if has_shots else "",
        )
    figures = {"before_s": before_s, "after_s": after_s, "fall": fall, "fall_error": error}
    return {"picks": count, **figures, "summary": summary}


def warn_of_anisotropy(fit: Calibration, anisotropic: Calibration) -> None:
    """Warn if a fit with Thomsen's parameters free finds them, since layers can mimic them."""
    least = np.maximum(_CLEAR_SIGMAS * anisotropic.thomsen_errors, _SLIGHT)
    if np.any(np.abs(anisotropic.thomsen) > least):
        shift_m = np.median(np.abs(anisotropic.hypocentres - fit.hypocentres)[:, 2])
        logger.warning(
            "the residuals vary with the ray's angle, as in anisotropic rock. Allowing for that "
            "changes epsilon, delta and gamma by %+.2f, %+.2f and %+.2f, and depths by %s. "
            "Calibrate with --anisotropy.",
            *anisotropic.thomsen,
            with_unit(round_to_digits(shift_m), "m"),
        )


def warn_of_trade_off(fit: Calibration) -> None:
    """Warn if the model leaves all depths more open than the events' own errors say."""
    common_m, own_m = fit.depth_errors_m.tolist()
    if common_m >= _TRADE_OFF * own_m:
        logger.warning(
            "depth trades off with velocity: even in the right kind of model, all events together "
            "may be %s too deep or too shallow, where each one's own error is %s. Events at known "
            "positions, given as --shots, would fix that.",
            *(with_unit(round_to_digits(error_m), "m") for error_m in (common_m, own_m)),
        )


def warn_of_faces(grid: Grid, points_m: FloatArray, ids: Sequence[str], is_shot: BoolArray) -> None:
    """Warn if the grid holds events back, since the model then bends to make up for it."""
    free = np.flatnonzero(~is_shot)
    on_faces = [ids[row] for row in free.tolist() if grid.on_edge(points_m[row])]
    if len(on_faces) > _HELD_SHARE * len(free):
        logger.warning(
            "%d of the %d fitted events are held by the faces of the grid (%s), so the model may "
            "be bent to fit wrong positions. Widen [grid], and calibrate again.",
            len(on_faces),
            len(free),
            name_events(on_faces),
        )
