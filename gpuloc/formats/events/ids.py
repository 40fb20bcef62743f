"""Ids for events that have none, or the same."""

import logging
from collections import Counter
from collections.abc import Container, Sequence
from dataclasses import replace

from gpuloc.core.event import Event
from gpuloc.core.time import format_time

logger = logging.getLogger(__name__)


def ids_from_times(times_ns: Sequence[int], decimals: int = 3) -> list[str]:
    """Return distinct ids for events that have none, in a form that spreadsheets leave alone.

    >>> ids_from_times([1_500_000_000, 1_500_000_020])
    ['19700101-000001.500', '19700101-000001.500-2']
    """
    seen: Counter[str] = Counter()
    ids = []
    for time_ns in times_ns:
        stamp = format_time(time_ns)[:-1].ljust(29, "0")[: 20 + decimals]
        stamp = stamp.translate(str.maketrans("T", "-", "-:"))
        seen[stamp] += 1
        ids.append(stamp if seen[stamp] == 1 else f"{stamp}-{seen[stamp]}")
    return ids


def further_id(event_id: str, rank: int, taken: Container[str]) -> str:
    """Return the id of the ``rank``-th event found in the window of a catalogue's row.

    >>> further_id("a", 1, {"a"}), further_id("a", 2, {"a"}), further_id("a", 2, {"a", "a-2"})
    ('a', 'a-2', 'a-2+')
    """
    if rank == 1:
        return event_id
    name = f"{event_id}-{rank}"
    while name in taken:
        name += "+"
    return name


def with_distinct_ids(events: list[Event]) -> list[Event]:
    """Return events of which any that repeats an id is numbered, with a warning."""
    taken = {event.id for event in events}
    seen: Counter[str] = Counter()
    distinct = []
    for event in events:
        seen[event.id] += 1
        if (number := seen[event.id]) > 1:
            while (name := f"{event.id}-{number}") in taken:
                number += 1
            logger.warning("two events have the id %s; the later one becomes %s", event.id, name)
            taken.add(name)
            event = replace(event, id=name)
        distinct.append(event)
    return distinct
