"""The text of a QuakeML 1.2 document. Writing it directly is far quicker than through ObsPy."""

import math
import re
from functools import lru_cache
from html import escape
from urllib.parse import quote, unquote

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.event import POLARITIES, Event, Magnitude, Mechanism, StationMagnitude
from gpuloc.core.picks import Picks
from gpuloc.core.place import Place, Projection
from gpuloc.core.time import format_time
from gpuloc.formats.column_text import number_texts, time_texts
from gpuloc.formats.events import ellipsoid
from gpuloc.formats.events.stream import TextFormat
from gpuloc.formats.tabular.places import METRES_PER_DEGREE

NAMESPACE = "urn:gpuloc:quakeml:1"
"""Of the elements that carry what QuakeML has no place for."""

_EVENT = "smi:local/gpuloc/event/"
_MW = "moment-magnitude"
_NAMES_KEPT = 2**16
_NOT_XML = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")
_LOCAL = "Local coordinates: latitude and longitude stand for y and x, measured from 0°, 0°."
_ELLIPSE = (
    "minHorizontalUncertainty",
    "maxHorizontalUncertainty",
    "azimuthMaxHorizontalUncertainty",
)
_ELLIPSOID = (
    *("semiMajorAxisLength", "semiMinorAxisLength", "semiIntermediateAxisLength"),
    *("majorAxisPlunge", "majorAxisAzimuth", "majorAxisRotation"),
)


def quakeml_format(projection: Projection | None) -> TextFormat:
    """Return the document, with an event a line. The same events give the same text."""
    head = (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        '<q:quakeml xmlns="http://quakeml.org/xmlns/bed/1.2" '
        f'xmlns:q="http://quakeml.org/xmlns/quakeml/1.2" xmlns:gpuloc="{NAMESPACE}">\n'
        '<eventParameters publicID="smi:local/gpuloc/catalog">\n'
    )
    tail = "</eventParameters>\n</q:quakeml>\n"
    return TextFormat(head, lambda event: _event(event, projection) + "\n", tail)


def own_event_id(public_id: str) -> str | None:
    """Return the id that an event had when it was written here; None for another's event."""
    if not public_id.startswith(_EVENT):
        return None
    return unquote(public_id.removeprefix(_EVENT).replace("~", "%"))


def _event(event: Event, projection: Projection | None) -> str:
    root = _EVENT + quote(event.id, safe="").replace("~", "%7E").replace("%", "~")
    parts = [_comment(event.reason and f"Not located: {event.reason}" if not event.place else "")]
    picks = Picks.of(event.picks)
    parts += _picks(picks, root)
    if event.place:
        parts += [_origin(event, event.place, picks, root, projection)]
        parts += [_text("preferredOriginID", f"{root}/origin")]
        parts += [_magnitudes(event, root)]
        if event.mechanism:
            parts += [_mechanism(event.mechanism, _measure(event, "moment_n_m"), root)]
    else:
        parts += [_text("gpuloc:time", format_time(event.time_ns))]
    parts += [_number("gpuloc:probability", _measure(event, "probability"))]
    parts += [_text("gpuloc:quality", str(event.measures.get("quality", "")))]
    parts += [_text("gpuloc:flags", " ".join(event.flags)), _text("gpuloc:reason", event.reason)]
    return _element("event", *parts, public_id=root)


def _origin(
    event: Event, place: Place, picks: Picks, root: str, projection: Projection | None
) -> str:
    latitude, longitude, remarks = place.latitude, place.longitude, []
    if not place.is_geographic:
        latitude, longitude = place.y_m / METRES_PER_DEGREE, place.x_m / METRES_PER_DEGREE
        latitude = min(max(latitude, -90), 90)
        remarks = [
            _comment(_LOCAL),
            _number("gpuloc:x_m", place.x_m),
            _number("gpuloc:y_m", place.y_m),
        ]
    north_m, east_m, down_m, region = math.nan, math.nan, math.nan, ""
    if event.covariance_m2 is not None and np.isfinite(event.covariance_m2).all():
        covariance = ellipsoid.north_east_down(event.covariance_m2, place, projection)
        north_m, east_m, down_m = np.sqrt(covariance.diagonal().clip(0))
        region = _element(
            "originUncertainty",
            *map(_number, _ELLIPSE, ellipsoid.ellipse(covariance)),
            _element(
                "confidenceEllipsoid", *map(_number, _ELLIPSOID, ellipsoid.ellipsoid(covariance))
            ),
            _text("preferredDescription", "confidence ellipsoid"),
            _number("confidenceLevel", ellipsoid.CONFIDENCE_PERCENT),
        )
    parallel_m = METRES_PER_DEGREE * math.cos(math.radians(latitude))
    time_error = _number("uncertainty", _measure(event, "time_error_s"))
    return _element(
        "origin",
        _element("time", _text("value", format_time(event.time_ns)), time_error),
        _quantity("latitude", latitude, north_m / METRES_PER_DEGREE),
        _quantity("longitude", math.remainder(longitude, 360), east_m / parallel_m),
        _quantity("depth", place.depth_m, down_m),
        _quality(event, _weights(picks)),
        region,
        _text("evaluationMode", "automatic"),
        *_arrivals(picks, root),
        *remarks,
        _nanoseconds(event.time_ns),
        public_id=f"{root}/origin",
    )


def _measure(event: Event, name: str) -> float:
    value = event.measures.get(name, math.nan)
    return math.nan if isinstance(value, str) else value


def _weights(picks: Picks) -> FloatArray:
    """Return the weight that each pick had in the location. One left out has no residual."""
    is_left_out = np.isnan(picks.residual_s)
    return picks.weight if is_left_out.all() else np.where(is_left_out, 0.0, picks.weight)


def _quality(event: Event, weights: FloatArray) -> str:
    stations, used = _measure(event, "stations"), np.count_nonzero(weights > 0)
    return _element(
        "quality",
        _text("associatedPhaseCount", str(len(event.picks) or "")),
        _text("usedPhaseCount", str(used) if event.picks else ""),
        _text("usedStationCount", str(int(stations)) if math.isfinite(stations) else ""),
        _number("standardError", _measure(event, "rms_s")),
        _number("azimuthalGap", _measure(event, "gap_deg")),
        _number("minimumDistance", _measure(event, "nearest_km") * 1000 / METRES_PER_DEGREE),
    )


def _picks(picks: Picks, root: str) -> list[str]:
    """A time that ObsPy would round to a microsecond is repeated."""
    times, is_finer = time_texts(picks.time_ns), (picks.time_ns % 1000 > 0).tolist()
    rows = zip(
        times,
        _numbers("uncertainty", picks.uncertainty_s),
        map(_labels, picks.station, picks.channel, picks.phase, picks.polarity.tolist()),
        _numbers("gpuloc:snr", picks.snr),
        _numbers("gpuloc:weight", np.where(_weights(picks) == picks.weight, np.nan, picks.weight)),
        map(_long_name, picks.station),
        [
            f"<gpuloc:time>{t}</gpuloc:time>" if is_so else ""
            for t, is_so in zip(times, is_finer, strict=True)
        ],
        strict=True,
    )
    return [
        f'<pick publicID="{root}/pick/{number}"><time><value>{time}</value>{error}</time>'
        f"{labels}{snr}{weight}{name}{exact}</pick>"
        for number, (time, error, labels, snr, weight, name, exact) in enumerate(rows)
    ]


@lru_cache(maxsize=_NAMES_KEPT)
def _labels(station: str, channel: str, phase: str, polarity: int) -> str:
    first_motion = _text("polarity", POLARITIES.get(polarity, ""))
    return _waveform(station, channel) + _text("phaseHint", phase) + first_motion


def _arrivals(picks: Picks, root: str) -> list[str]:
    residuals = _numbers("timeResidual", picks.residual_s)
    rows = zip(picks.phase, residuals, _numbers("timeWeight", _weights(picks)), strict=True)
    return [
        f'<arrival publicID="{root}/arrival/{number}"><pickID>{root}/pick/{number}</pickID>'
        f"{_text('phase', phase or '?')}{residual}{weight}</arrival>"
        for number, (phase, residual, weight) in enumerate(rows)
    ]


def _magnitudes(event: Event, root: str) -> str:
    """Return the event's magnitude, which is the preferred one, and Mw if it has that too."""
    if (magnitude := event.magnitude) is None:
        return ""
    has_mw = any(s.mw is not None for s in magnitude.stations)
    stations = [
        StationMagnitude(s.station, s.mw, rejected=s.mw_rejected)
        for s in (magnitude.stations if has_mw else ())
    ]
    mw, error = _measure(event, "mw"), _measure(event, "mw_uncertainty")
    moment = Magnitude(value=mw, kind="Mw", uncertainty=error, stations=tuple(stations))
    is_known = magnitude.value is not None and math.isfinite(magnitude.value)
    preferred = _text("preferredMagnitudeID", f"{root}/magnitude" if is_known else "")
    return _magnitude(magnitude, root, "magnitude") + _magnitude(moment, root, _MW) + preferred


def _magnitude(magnitude: Magnitude, root: str, name: str) -> str:
    kind, origin = _text("type", magnitude.kind[:32]), _text("originID", f"{root}/origin")
    stations, contributions = [], []
    for number, at in enumerate(magnitude.stations):
        if at.value is not None and math.isfinite(at.value):
            public_id = f"{root}/station-{name}/{number}"
            why = at.rejected and _comment(f"Rejected: {at.rejected}")
            stations.append(
                f'<stationMagnitude publicID="{public_id}">{origin}<mag><value>{at.value:.13g}'
                f"</value></mag>{kind}{_waveform(at.station, '')}{why}</stationMagnitude>"
            )
            contributions.append(
                f"<stationMagnitudeContribution><stationMagnitudeID>{public_id}</stationMagnitudeID>"
                f"<weight>{0 if at.rejected else 1}</weight></stationMagnitudeContribution>"
            )
    if magnitude.value is None or not math.isfinite(magnitude.value):
        return "".join(stations)
    used = sum(at.value is not None and not at.rejected for at in magnitude.stations)
    whole = _element(
        "magnitude",
        _quantity("mag", magnitude.value, magnitude.uncertainty),
        kind,
        origin,
        _text("stationCount", str(used or "")),
        *contributions,
        public_id=f"{root}/{name}",
    )
    return "".join([*stations, whole])


def _mechanism(mechanism: Mechanism, moment_n_m: float, root: str) -> str:
    planes = (
        _element(f"nodalPlane{number}", *map(_quantity, ("strike", "dip", "rake"), plane))
        for number, plane in enumerate(mechanism.planes_deg, 1)
    )
    scale, about = 1.0, _comment("Scaled to a scalar moment of one.")
    if math.isfinite(moment_n_m):
        scale = moment_n_m
        about = _text("momentMagnitudeID", f"{root}/{_MW}") + _quantity("scalarMoment", scale)
    elements = (scale * element for element in mechanism.tensor)
    tensor = _element(
        "momentTensor",
        _text("derivedOriginID", f"{root}/origin"),
        _element("tensor", *map(_quantity, ("Mrr", "Mtt", "Mpp", "Mrt", "Mrp", "Mtp"), elements)),
        _number("varianceReduction", 100 * mechanism.fit),
        about,
        public_id=f"{root}/moment-tensor",
    )
    public_id = f"{root}/focal-mechanism"
    parts = _text("triggeringOriginID", f"{root}/origin"), _element("nodalPlanes", *planes), tensor
    whole = _element("focalMechanism", *parts, public_id=public_id)
    return whole + _text("preferredFocalMechanismID", public_id)


@lru_cache(maxsize=_NAMES_KEPT)
def _waveform(station: str, channel: str) -> str:
    network, code = station.split(".", 1) if "." in station else ("", station)
    location, _, channel = channel.rpartition(".")
    codes = {"networkCode": network, "stationCode": code}
    if channel:
        codes |= {"locationCode": location.rpartition(".")[2], "channelCode": channel}
    attributes = "".join(f' {name}="{_escaped(text[:8])}"' for name, text in codes.items())
    return f"<waveformID{attributes}/>"


@lru_cache(maxsize=_NAMES_KEPT)
def _long_name(station: str) -> str:
    """Keep a name whole that QuakeML's codes of eight letters would cut."""
    return _text("gpuloc:station", station if max(map(len, station.split(".", 1))) > 8 else "")


def _nanoseconds(time_ns: int) -> str:
    """Repeat a time that ObsPy would round to a microsecond."""
    return _text("gpuloc:time", format_time(time_ns) if time_ns % 1000 else "")


def _element(tag: str, *children: str, public_id: str = "") -> str:
    """Return an element, or nothing if it would be empty and has no id."""
    inside = "".join(children)
    if public_id:
        return f'<{tag} publicID="{public_id}">{inside}</{tag}>'
    return f"<{tag}>{inside}</{tag}>" if inside else ""


def _escaped(text: str) -> str:
    return escape(_NOT_XML.sub("\ufffd", text))


@lru_cache(maxsize=256)
def _text(tag: str, text: str) -> str:
    return f"<{tag}>{_escaped(text)}</{tag}>" if text else ""


def _comment(text: str) -> str:
    return _element("comment", _text("text", text))


def _number(tag: str, value: float | None) -> str:
    return "" if value is None or not math.isfinite(value) else f"<{tag}>{value:.13g}</{tag}>"


def _numbers(tag: str, values: FloatArray) -> list[str]:
    return number_texts(values, f"<{tag}>%.13g</{tag}>")


def _quantity(tag: str, value: float, uncertainty: float | None = None) -> str:
    return _element(tag, _number("value", value), _number("uncertainty", uncertainty))
