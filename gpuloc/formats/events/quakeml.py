"""QuakeML files and ObsPy catalogues, in and out."""

import io
import logging
import os
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from itertools import compress
from typing import TYPE_CHECKING, Any

from gpuloc.core.errors import InputError
from gpuloc.core.event import POLARITIES, Event, Magnitude, Pick
from gpuloc.core.place import Place, Projection
from gpuloc.core.units import few
from gpuloc.formats.events.quakeml_text import NAMESPACE, own_event_id, quakeml_format
from gpuloc.formats.events.stream import write_formats
from gpuloc.formats.tabular.places import geographic
from gpuloc.formats.text import plain_xml, read_bytes
from gpuloc.formats.times import parse_time

if TYPE_CHECKING:
    from obspy import Catalog

logger = logging.getLogger(__name__)


def write_quakeml(
    events: Sequence[Event], path: str | os.PathLike[str], projection: Projection | None = None
) -> None:
    """Write QuakeML 1.2. ``projection`` turns uncertainties from the grid's axes to true north."""
    write_formats(events, {path: quakeml_format(projection)})


def to_obspy(events: Sequence[Event], projection: Projection | None = None) -> "Catalog":
    """Return the catalogue that ObsPy would read from `write_quakeml`'s file."""
    from obspy import read_events

    form = quakeml_format(projection)
    text = "".join([form.head, *map(form.piece, events), form.tail])
    return read_events(io.BytesIO(text.encode()), format="QUAKEML")


def read_quakeml(path: str | os.PathLike[str]) -> list[Event]:
    """Read QuakeML or SeisComP XML. ObsPy gets its bytes, for it takes some names as URLs."""
    return parse_quakeml(read_bytes(path), str(path))


def parse_quakeml(data: bytes, name: str) -> list[Event]:
    """Return the events of a document. ``name`` is for messages."""
    from obspy import read_events

    data, root = plain_xml(data, name)
    if root not in ("quakeml", "seiscomp"):
        raise InputError(f"this XML holds <{root}>, not events.", file=name)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            file = io.BytesIO(_with_known_types(data, name))
            catalog = read_events(file, format="QUAKEML" if root == "quakeml" else None)
    except Exception as error:  # ObsPy raises bare exceptions.
        raise InputError(f"the events cannot be read ({error}).", file=name) from error
    return from_obspy(catalog, name)


def _with_known_types(data: bytes, name: str) -> bytes:
    """Give the type "other event" to those whose own QuakeML lacks. ObsPy would drop them."""
    from lxml import etree
    from obspy.core.event.header import EventType

    root = etree.fromstring(data, etree.XMLParser(resolve_entities=False))
    unknown = [
        element
        for element in root.iterfind(".//{*}event/{*}type")
        if element.text and element.text.replace("_", " ").lower() not in (*EventType, "null")
    ]
    if not unknown:
        return data
    kinds = few(sorted({repr(element.text) for element in unknown}))
    message = "%s: %d event(s) of a type that QuakeML lacks, %s, are kept as 'other event'."
    logger.warning(message, name, len(unknown), kinds)
    for element in unknown:
        element.text = "other event"
    return bytes(etree.tostring(root))


def without_withdrawn(events: Sequence[Event], kinds: Sequence[str], name: str) -> list[Event]:
    """Return the events but for those whose type says that there was none, and name those."""
    is_withdrawn = [kind.lower().replace("_", " ").strip() == "not existing" for kind in kinds]
    if withdrawn := [event.id for event in compress(events, is_withdrawn)]:
        logger.warning("%s: left out as typed 'not existing': %s.", name, few(withdrawn))
    return [event for event, is_gone in zip(events, is_withdrawn, strict=True) if not is_gone]


def from_obspy(catalog: Sequence[Any], name: str = "the catalogue") -> list[Event]:
    """Return each event's preferred origin and magnitude, and that origin's picks."""
    public_ids = [str(event.resource_id) for event in catalog]
    ids = [_short_id(public_id) for public_id in public_ids]
    if len(set(ids)) < len(ids):
        ids = public_ids
    if repeated := [public_id for public_id, count in Counter(ids).items() if count > 1]:
        cause = f"several events have the id {repeated[0]!r}."
        raise InputError(cause, file=name, remedy="Give each its own.")
    events = []
    for event_id, event in zip(ids, catalog, strict=True):
        try:
            events.append(_event(event_id, event))
        except ValueError as error:
            raise InputError(str(error), file=name, place=f"event {event_id}") from error
    return without_withdrawn(events, [event.event_type or "" for event in catalog], name)


def _short_id(public_id: str) -> str:
    """Return the telling end of an identifier.

    >>> _short_id("quakeml:earthquake.usgs.gov/fdsnws/event/1/query?eventid=ci38457511&format=xml")
    'ci38457511'
    """
    if own := own_event_id(public_id):
        return own
    query = re.search(r"(?i)[?&](?:eventid|evid)=([^&]+)", public_id)
    last = re.sub(r"\.quakeml$", "", public_id.rstrip("/").rpartition("/")[2])
    return query[1] if query else last or public_id


def _preferred(items: Sequence[Any], public_id: Any) -> Any:
    """Look in the event itself, for ObsPy's own look-up can find a namesake in another file."""
    chosen = [item for item in items if str(item.resource_id) == str(public_id)]
    return next(iter(chosen or items), None)


def _extra(item: Any, name: str) -> str:
    found = getattr(item, "extra", {}).get(name)
    return str(found["value"]) if found and found["namespace"] == NAMESPACE else ""


def _time_ns(item: Any) -> int:
    """Return the time of an origin or pick, to the nanosecond unless it was changed since."""
    exact_ns = parse_time(_extra(item, "time") or item.time)
    return exact_ns if abs(exact_ns - item.time.ns) < 1000 else int(item.time.ns)


def _event(event_id: str, event: Any) -> Event:
    origin = _preferred(event.origins, event.preferred_origin_id)
    arrivals = {str(arrival.pick_id): arrival for arrival in (origin.arrivals if origin else ())}
    whole = [
        p
        for p in event.picks
        if p.time is not None and p.waveform_id and p.waveform_id.station_code
    ]
    if n_lacking := len(event.picks) - len(whole):
        logger.warning(
            "event %s: %d picks with no time or station are left out.", event_id, n_lacking
        )
    by_id = [(str(p.resource_id), _pick(p, arrivals.get(str(p.resource_id)))) for p in whole]
    picks = _current(by_id, set(arrivals), event.origins)
    if n_old := len(whole) - len(picks):
        logger.warning("event %s: left out %d picks that its origin has replaced.", event_id, n_old)
    if origin and origin.time is not None:
        time_ns = _time_ns(origin)
    elif given := _extra(event, "time"):
        time_ns = parse_time(given)
    elif picks:
        time_ns = min(pick.time_ns for pick in picks)
    else:
        raise ValueError("it has no origin time and no pick. Give it one.")
    return Event(
        id=event_id,
        time_ns=time_ns,
        place=_place(origin) if origin else None,
        picks=picks,
        magnitude=_magnitude(_preferred(event.magnitudes, event.preferred_magnitude_id)),
        measures=_measures(event),
        flags=tuple(_extra(event, "flags").split()),
        reason=_extra(event, "reason"),
    )


def _measures(event: Any) -> dict[str, float | str]:
    measures: dict[str, float | str] = {}
    if probability := _extra(event, "probability"):
        measures["probability"] = float(probability)
    if quality := _extra(event, "quality"):
        measures["quality"] = quality
    if event.event_type not in (None, "earthquake", "not reported"):
        measures["event_type"] = str(event.event_type)
    return measures


def _current(
    picks: Sequence[tuple[str, Pick]], preferred: set[str], origins: Sequence[Any]
) -> tuple[Pick, ...]:
    """Return the picks of the preferred origin, and any of no origin that repeat none of them."""
    taken = {(pick.station, pick.phase[:1]) for name, pick in picks if name in preferred}
    older = {str(arrival.pick_id) for origin in origins for arrival in origin.arrivals}
    return tuple(
        pick
        for name, pick in picks
        if name in preferred
        or not taken
        or (name not in older and (pick.station, pick.phase[:1]) not in taken)
    )


def _place(origin: Any) -> Place | None:
    if origin.latitude is None or origin.longitude is None or origin.depth is None:
        return None
    if x_m := _extra(origin, "x_m"):
        return Place(x_m=float(x_m), y_m=float(_extra(origin, "y_m")), depth_m=float(origin.depth))
    return geographic(origin.latitude, origin.longitude, origin.depth)


def _magnitude(magnitude: Any) -> Magnitude | None:
    if magnitude is None or magnitude.mag is None:
        return None
    kind, errors = magnitude.magnitude_type or "", magnitude.mag_errors
    return Magnitude(
        value=magnitude.mag, kind=kind, uncertainty=(errors and errors.uncertainty) or None
    )


def _pick(pick: Any, arrival: Any) -> Pick:
    codes, errors = pick.waveform_id, pick.time_errors
    name = ".".join(filter(None, (codes.network_code, codes.station_code)))
    uncertainty_s = errors.uncertainty if errors else None
    if uncertainty_s is None and errors and errors.lower_uncertainty and errors.upper_uncertainty:
        uncertainty_s = (errors.lower_uncertainty + errors.upper_uncertainty) / 2
    weight = arrival.time_weight if arrival and arrival.time_weight is not None else 1.0
    return Pick(
        station=_extra(pick, "station") or name,
        phase=(arrival and arrival.phase) or pick.phase_hint or "",
        time_ns=_time_ns(pick),
        uncertainty_s=uncertainty_s,
        weight=0.0
        if pick.evaluation_status == "rejected"
        else float(_extra(pick, "weight") or weight),
        snr=float(snr) if (snr := _extra(pick, "snr")) else None,
        channel=codes.channel_code or "",
        residual_s=arrival.time_residual if arrival else None,
        polarity=next((sign for sign, word in POLARITIES.items() if word == pick.polarity), 0),
    )
