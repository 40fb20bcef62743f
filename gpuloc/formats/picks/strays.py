"""Picks whose date or hour cannot be that of their event."""

import logging
from dataclasses import replace
from statistics import median_low

from gpuloc.core.event import Event
from gpuloc.core.picks import Picks
from gpuloc.core.time import NS_PER_S, format_time

logger = logging.getLogger(__name__)

_LONGEST_NS = 1800 * NS_PER_S
"""No first P or S takes so long, anywhere on Earth."""


def without_strays(event: Event) -> Event:
    """Leave out picks far from the others, and an origin far from its picks, with a warning."""
    picks = event.picks
    if isinstance(picks, Picks) and (abs(picks.time_ns - event.time_ns) <= _LONGEST_NS).all():
        return event
    times_ns = [pick.time_ns for pick in event.picks if pick.phase[:1].upper() in ("P", "S")]
    if not times_ns or max(abs(at - event.time_ns) for at in times_ns) <= _LONGEST_NS:
        return event
    usual_ns = median_low(times_ns)
    strays = [
        p for p in event.picks if p.time_ns in times_ns and abs(p.time_ns - usual_ns) > _LONGEST_NS
    ]
    for pick in strays:
        message = "event %s: left out %s %s at %s, for its other picks are near %s."
        times = map(format_time, (pick.time_ns, usual_ns))
        logger.warning(message, event.id, pick.station, pick.phase, *times)
    picks = tuple(pick for pick in event.picks if pick not in strays)
    if abs(event.time_ns - usual_ns) <= _LONGEST_NS:
        return replace(event, picks=picks)
    if event.place:
        message = "event %s: its origin, at %s, is not used, for its picks are near %s."
        logger.warning(message, event.id, format_time(event.time_ns), format_time(usual_ns))
    return replace(event, picks=picks, place=None, time_ns=min(pick.time_ns for pick in picks))
