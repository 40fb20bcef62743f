"""Whether correlation delays from a file agree with the picks of the same events."""

import logging
import math
from os import PathLike

import numpy as np

from gpuloc.core.delays import Delays
from gpuloc.core.errors import InputError
from gpuloc.core.units import round_to_digits, with_unit
from gpuloc.picks.correlation import group_medians
from gpuloc.picks.pairs import Observed

logger = logging.getLogger(__name__)

_FEWEST_PICKS, _SIGMAS = 12, 3.0
_WORSE = 1.15
"""Delays that leave the picks this many times the scatter that none would, are of other events."""
_FAR_ORIGINS = 5.0
"""In the picks' scatter: how far the origin times that the two imply may usually differ."""


def check_against_picks(delays: Delays, observed: Observed, file: str | PathLike[str]) -> None:
    """Refuse delays of the wrong sign, and warn of those that do not fit the picks otherwise.

    Each pair's median is its difference of origin time, and what is left is its difference of
    place. Picks are noisy, but must show the same.
    """
    events = np.array([delays.first, delays.second])
    is_picked = (observed.weight[events, delays.station_phase] > 0).all(axis=0)
    delays, events = delays[is_picked], events[:, is_picked]
    picks = len(np.unique(events * observed.weight.shape[1] + delays.station_phase))
    if picks < _FEWEST_PICKS:
        return
    _, pair = np.unique(events[0].astype(np.int64) << 32 | events[1], return_inverse=True)
    of_picks_s = np.subtract(*observed.travel_s[events, delays.station_phase])
    both_s = np.array([of_picks_s, delays.delay_s, of_picks_s - delays.delay_s])
    origins_s = np.array([group_medians(own_s, pair) for own_s in both_s])
    picked_s, correlated_s, misfit_s = both_s - origins_s

    # Pairs share picks, so the mean of the signs is only as sure as those are many.
    agreement = np.mean(np.sign(picked_s * correlated_s))
    if agreement < -_SIGMAS / math.sqrt(min(2 * picks, len(delays))):
        raise InputError(
            f"its delays contradict the picks: {50 * (1 - agreement):.0f}% have the other sign.",
            file=file,
            remedy="Under '# id1 id2', give the travel time of id1 less that of id2.",
        )
    scatter_s, unexplained_s = np.median(np.abs([picked_s, misfit_s]), axis=1)
    apart_s = np.median(np.abs(origins_s[2]))
    if unexplained_s > (_WORSE + 1 / math.sqrt(picks)) * scatter_s:
        cause = "differ from the picks' by %s, more than no delays would. Check their ids and unit"
        logger.warning(f"%s: its delays {cause}.", file, _length(unexplained_s))
    elif apart_s > _FAR_ORIGINS * max(scatter_s, unexplained_s):
        cause = "count from origin times %s from the catalogue's. Give each pair's correction"
        logger.warning(f"%s: its delays {cause}.", file, _length(apart_s))


def _length(time_s: float) -> str:
    return with_unit(round_to_digits(time_s), "s")
