"""Events from the objects that Python programs hold them in."""

from collections.abc import Iterable
from typing import Any

from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.formats.events.ids import ids_from_times
from gpuloc.formats.events.quakeml import from_obspy
from gpuloc.formats.times import parse_time


def from_objects(source: Any) -> list[Event]:
    """Return the events of a `Result` or a ``Catalog``; or of one or many events or times."""
    is_many = isinstance(source, Iterable) and not _is_obspy_event(source)
    items = list(source) if is_many else [source]
    if all(isinstance(item, Event) for item in items):
        return items
    if all(map(_is_obspy_event, items)):
        return from_obspy(items)
    try:
        times_ns = [parse_time(item) for item in items]
    except (InputError, TypeError, ValueError) as error:
        cause = f"this {type(source).__name__} holds no events or times: {error}"
        raise InputError(cause) from error
    pairs = zip(ids_from_times(times_ns), times_ns, strict=True)
    return [Event(id=name, time_ns=time_ns) for name, time_ns in pairs]


def _is_obspy_event(item: object) -> bool:
    return hasattr(item, "origins")
