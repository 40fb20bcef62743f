"""Steps in a station's noise, which show a change of gain that no response tells of."""

import logging
from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.time import format_time
from gpuloc.core.units import few
from gpuloc.signal.filters import median_of_numbers
from gpuloc.templates.plan import MatchPlan

logger = logging.getLogger(__name__)

_WINDOWS_A_PIECE, _PIECES_A_SIDE = 4, 4
_MOST_PIECES = 30
"""Across a longer gap, the noise itself may have changed."""
_LEAST_STEP, _STEADY = np.log(3), np.log(1.6)
"""Of amplitude. A coda rises as much, but does not then stay level."""


def noise_levels(
    plan: MatchPlan, samples: Float32Array, start: int, first: int, stop: int
) -> FloatArray:
    """Return a row for each piece of time that starts in a run: its number, and channels' ln noise.

    ``samples`` (channels, samples) begin at ``start``. The noise is that of the quietest window.
    """
    length = _WINDOWS_A_PIECE * plan.lengths[1]
    pieces = np.arange(-(-max(first, start) // length), -(-stop // length))
    pieces = pieces[(pieces + 1) * length <= start + samples.shape[1]]
    at = pieces[0] * length - start if pieces.size else 0
    cut = samples[:, at : at + len(pieces) * length]
    windows = cut.reshape(len(samples), len(pieces), _WINDOWS_A_PIECE, plan.lengths[1])
    energy = np.einsum("...i,...i", windows, windows, dtype=float)
    power = np.fmin.reduce(energy, axis=-1) / plan.lengths[1]
    return np.column_stack([pieces, np.log(np.where(power > 0, power, np.nan)).T / 2])


def warn_of_noise_steps(plan: MatchPlan, levels: Iterable[FloatArray]) -> None:
    """Name the stations whose noise steps from one steady level to another."""
    rows = np.vstack([np.empty((0, 1 + len(plan.channels))), *levels])
    rows = rows[np.unique(rows[:, 0], return_index=True)[1]]
    side, found = _PIECES_A_SIDE, []
    for own in plan.components:
        channels = rows[:, 1 + own[own >= 0]]
        is_live = np.isfinite(channels).any(axis=1)
        if is_live.sum() <= 2 * side:
            continue
        # The piece in the middle may hold the step.
        around = sliding_window_view(median_of_numbers(channels[is_live]), 2 * side + 1)
        before, after = around[:, :side], around[:, -side:]
        steps = after.mean(axis=1) - before.mean(axis=1)
        is_steady = np.maximum(np.ptp(before, axis=1), np.ptp(after, axis=1)) < _STEADY
        pieces = rows[is_live, 0]
        is_steady &= pieces[2 * side :] - pieces[: -2 * side] <= _MOST_PIECES
        for at in np.flatnonzero(is_steady & (np.abs(steps) > _LEAST_STEP))[:1]:
            sample = int(pieces[at + side + 1]) * _WINDOWS_A_PIECE * plan.lengths[1]
            name, time = plan.channels[own[0]].station_name, format_time(plan.clock.time_ns(sample))
            found.append(f"{name} {np.exp(steps[at]):.2g} times by {time[:19]}")
    if found:
        logger.warning(
            "the noise steps at %s. If the gain changed, templates give magnitudes across that "
            "time that are wrong by as much: give responses with both epochs.",
            few(found, 3),
        )
