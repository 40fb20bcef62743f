"""Solutions that read the same arrivals, and those that are only what is left of an event."""

from collections.abc import Sequence

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.hypocentres import Hypocentres
from gpuloc.core.windows import running_maximum
from gpuloc.imaging.layout import Layout
from gpuloc.imaging.likelihood import Likelihood


def shares_arrivals(layout: Layout, trials: Hypocentres, event: Hypocentres) -> BoolArray:
    """Tell which solutions take most of their peaks from the arrivals of an event.

    Such a one is the same event read otherwise: its P as S, say, or what its fit has missed.
    """
    near = np.flatnonzero(np.abs(trials.origin - event.origin) <= 2 * layout.overlap_samples)
    others, is_same = trials[near], np.zeros(len(trials), bool)
    errors = event.model_error * np.abs(event.delays)
    reach = layout.resolution_samples + CONSTANTS.same_errors * errors
    apart = np.abs(others.observed[:, None] - event.observed[layout.raised])
    is_shared = others.is_associated & (apart <= reach[layout.raised]).any(axis=1)
    is_same[near] = 2 * is_shared.sum(axis=1) > others.is_associated.sum(axis=1)
    return is_same


def merit(layout: Layout, readings: Hypocentres) -> FloatArray:
    """Return the log Bayes factors by which readings are compared, with each arrival counted once.

    With a large model error, a station's P and S can both take one strong arrival.
    """
    other, is_associated = layout.other_wave, readings.is_associated
    observed, predicted = (
        np.abs(times - times[..., other]) for times in (readings.observed, readings.arrivals)
    )
    has_both = is_associated & is_associated[..., other] & (other >= 0)
    is_twice = has_both & (4 * observed < predicted)
    repeated = is_twice.sum(axis=-1) / (2 * is_associated.sum(axis=-1).clip(1))
    return readings.log_bayes - repeated * np.maximum(readings.log_bayes, 0)


def echo_doubts(
    likelihood: Likelihood, trials: Hypocentres, earlier: Sequence[Hypocentres]
) -> FloatArray:
    """Return what comes off the log Bayes factors of solutions in the codas of earlier events.

    Stations in a coda are not unrelated. Waves scattered near the source keep its moveout, and a
    scatterer elsewhere sends one wave, not a P and an S. Solutions like those are doubted, and
    so is any on a cable, where neighbours share their coda.
    """
    layout, observed, is_associated = likelihood.layout, trials.observed, trials.is_associated
    excess_of_s = is_associated @ np.where(layout.is_s, 1, -1)
    unpaired = excess_of_s / (is_associated.sum(axis=1) + CONSTANTS.few_arrivals)
    doubts = np.zeros(observed.shape)
    for event in earlier if layout.is_motion else ():
        first, last = likelihood.codas(event.origin[None], event.observed[None])
        error = layout.resolution_samples + event.model_error * np.median(event.delays)
        moveouts = np.std(trials.delays - event.delays, axis=1)
        likeness = 1 - moveouts / (CONSTANTS.echo_errors * error)
        lags = np.median(observed - event.observed, axis=1) / layout.resolution_samples
        likeness /= np.where(lags < CONSTANTS.echo_windows, 1, 2)
        likeness = np.maximum(np.maximum(likeness, unpaired**2)[:, None], layout.is_on_cable)
        is_in_coda = (first <= observed) & (observed < last)
        doubts = np.maximum(doubts, likeness * is_in_coda)
    return CONSTANTS.coda_doubt * np.sum(doubts * is_associated, axis=1)


def other_starts(layout: Layout, found: Hypocentres) -> tuple[IntArray, FloatArray, FloatArray]:
    """Return events' numbers, points and origin times at which the same arrivals may fit too.

    These are the least local minima of the travel-time misfit on a coarse grid. The mirror image
    in a planar array is one.
    """
    grid, delays, squares = layout.survey
    weights = found.precision / found.precision.sum(axis=1, keepdims=True).clip(1e-30)
    times = found.observed - found.origin[:, None]
    mean_times, mean_delays = np.sum(weights * times, axis=1, keepdims=True), weights @ delays
    misfit = weights @ squares - mean_delays**2 - 2 * (weights * (times - mean_times)) @ delays
    best = -misfit.reshape(-1, *grid.shape)
    for axis in (1, 2, 3):
        best = running_maximum(best, 1, axis)
    events, nodes = np.nonzero(misfit == -best.reshape(misfit.shape))
    order = np.lexsort((misfit[events, nodes], events))
    order = order[np.arange(len(events)) - np.searchsorted(events, events) < CONSTANTS.other_starts]
    events, nodes = events[order], nodes[order]
    origins = found.origin[events] + mean_times[events, 0] - mean_delays[events, nodes]
    return events, grid.positions(nodes), origins
