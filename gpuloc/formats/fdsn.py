"""A data centre's station, dataselect and event services, through ObsPy's client.

They follow the FDSN Web Service Specifications, version 1. Requests go one at a time. One that
fails is repeated after a growing wait, and one that is too large is split in two.
"""

import io
import logging
import re
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from email.utils import parsedate_to_datetime
from http.client import HTTPException
from pathlib import Path
from ssl import SSLEOFError
from typing import Any, NamedTuple, TypeVar
from urllib.error import HTTPError
from urllib.request import HTTPRedirectHandler, Request, build_opener

from gpuloc.core.errors import GpulocError, InputError
from gpuloc.core.event import Event
from gpuloc.core.records import ChannelId
from gpuloc.core.time import NS_PER_S
from gpuloc.core.version import VERSION
from gpuloc.formats.atomic import atomic_path
from gpuloc.formats.events.quakeml import parse_quakeml
from gpuloc.formats.text import plain_xml
from gpuloc.formats.waveforms.trim import trimmed

logger = logging.getLogger(__name__)

T = TypeVar("T")
Window = tuple[int, int]
"""Half-open, in nanoseconds since 1970."""

_WAITS_S = (2.0, 4.0, 8.0, 16.0, 32.0)
_LONGEST_WAIT_S = 600.0
_SHORTEST_SPAN_NS = 10 * NS_PER_S
_M_PER_DEGREE = 111_195.0
_WORTH_REPEATING = (200, 408, 429, 500, 502, 503, 504)
"""A request that fails with 200 has had a reply that is cut short or damaged."""
_DROPPED = (
    ConnectionResetError,
    ConnectionAbortedError,
    BrokenPipeError,
    TimeoutError,
    SSLEOFError,
    HTTPException,
)
"""Unlike a refused connection or an unknown host, these are no sign of a wrong address."""
_TOO_LARGE = re.compile(r"exceed|too (?:many|much|large)", re.IGNORECASE)
"""The USGS answers 400, not 413, where over 20,000 events match."""


class Circle(NamedTuple):
    latitude: float
    longitude: float
    radius_m: float

    @property
    def radius_deg(self) -> float:
        return self.radius_m / _M_PER_DEGREE


class Offer(NamedTuple):
    """An epoch of a channel that a data centre lists."""

    channel: ChannelId
    span_ns: Window
    """Its part of the time that was asked for."""
    rate_hz: float
    is_restricted: bool


class RequestError(GpulocError):
    """A request has failed for good. ``status`` is that of its last reply, if one came."""

    def __init__(self, message: str, status: int | None) -> None:
        super().__init__(message)
        self.status = status


class _Redirects(HTTPRedirectHandler):
    """Follows every kind of redirect with the same request, which may be a POST."""

    def redirect_request(
        self, request: Request, file: Any, status: int, message: str, headers: Any, url: str
    ) -> Request:
        return Request(url.replace(" ", "%20"), request.data, request.headers)


class _Opener:
    """Opens URLs for ObsPy's client, and keeps what that does not pass on of the last request."""

    def __init__(self) -> None:
        self._director = build_opener(_Redirects)
        self.status: int | None = None
        """Of the reply at the end of any redirects, if one came."""
        self.wait_s = 0.0
        """How long that reply asks clients to stay away."""
        self.has_connected = False
        """Whether any request so far has reached a server."""

    def open(self, *arguments: Any, **options: Any) -> Any:
        self.status, self.wait_s = None, 0.0
        try:
            reply = self._director.open(*arguments, **options)
        except HTTPError as error:
            self._note(error.code, error.headers)
            raise
        except (OSError, HTTPException) as error:
            self.has_connected |= isinstance(getattr(error, "reason", error), _DROPPED)
            raise
        self._note(reply.status, reply.headers)
        return reply

    def _note(self, status: int, headers: Any) -> None:
        self.status, self.has_connected = status, True
        text = headers.get("Retry-After", "0").strip()
        with suppress(ValueError):
            if text.isdigit():
                self.wait_s = int(text)
            else:
                self.wait_s = parsedate_to_datetime(text).timestamp() - time.time()


class DataCentre:
    """``provider`` is a URL or one of ObsPy's names for one. None is ObsPy's default."""

    def __init__(self, provider: str | None) -> None:
        from obspy.clients.fdsn import Client
        from obspy.clients.fdsn.header import URL_MAPPINGS

        given = [] if provider is None else [provider.rstrip("/").removesuffix("/fdsnws")]
        try:
            # Discovery sends five requests at once, and takes a busy server for none.
            self._client = Client(*given, user_agent=f"gpuloc/{VERSION}", _discover_services=False)
        except ValueError as error:
            raise InputError(
                f"{provider!r} is neither the name nor the URL of a data centre.",
                remedy=f"Give http(s)://HOST, or one of {', '.join(sorted(URL_MAPPINGS))}.",
            ) from error
        self.url: str = self._client.base_url
        self._opener = self._client._url_opener = _Opener()

    def offers(self, circle: Circle, span_ns: Window, patterns: Sequence[str]) -> list[Offer]:
        """Return the channels in a circle whose codes fit some wildcard patterns."""
        query = {**_area(circle), **_times(span_ns), "channel": ",".join(patterns)}
        inventory = self._ask(self._client.get_stations, _inventory, level="channel", **query)
        return [
            Offer(
                ChannelId(network.code, station.code, own.location_code, own.code),
                (
                    max(span_ns[0], own.start_date.ns) if own.start_date else span_ns[0],
                    min(span_ns[1], own.end_date.ns) if own.end_date else span_ns[1],
                ),
                float(own.sample_rate or 0),
                _is_closed(own, station, network),
            )
            for network in inventory or ()
            for station in network
            for own in station
        ]

    def waveforms(self, channels: Sequence[ChannelId], span_ns: Window) -> bytes:
        """Return the miniSEED of one sensor's channels, with no sample outside a span."""
        network, station, location, _ = channels[0]
        codes = ",".join(channel.code for channel in channels)
        query = {"network": network, "station": station, "location": location, "channel": codes}

        def get(part: Window) -> bytes | None:
            method = self._client.get_waveforms
            return self._ask(method, lambda data: trimmed(data, *part), **query, **_times(part))

        return b"".join(_in_parts(get, span_ns, _halves_of_span))

    def events(self, circle: Circle, span_ns: Window) -> list[Event]:
        """Return the data centre's own events in a circle, in order of time."""

        def get(part: Window) -> list[Event] | None:
            return self._ask(self._client.get_events, _events, **_area(circle), **_times(part))

        parts = _in_parts(get, span_ns, _halves_of_span)
        once = {event.id: event for part in parts for event in part}
        return sorted(once.values(), key=lambda event: event.time_ns)

    def write_stations(self, channels: Sequence[ChannelId], span_ns: Window, path: Path) -> None:
        """Write the StationXML of some channels, with their responses."""

        def get(some: Sequence[ChannelId]) -> Any:
            bulk = [(*channel, *_times(span_ns).values()) for channel in some]
            return self._ask(
                self._client.get_stations_bulk, _inventory, bulk=bulk, level="response"
            )

        if not (parts := _in_parts(get, channels, _halves_of_list)):
            raise RequestError(f"{self.url} has no responses for the channels that it lists.", 204)
        with atomic_path(path) as temporary:
            sum(parts[1:], parts[0]).write(str(temporary), format="STATIONXML")

    def _ask(
        self, method: Callable[..., None], read: Callable[[bytes], T], **query: Any
    ) -> T | None:
        """Return what ``read`` makes of a reply, or None if there is nothing to send."""
        waits_s = iter(_WAITS_S)
        while True:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    method(filename=(body := io.BytesIO()), **query)
                    return read(body.getvalue())
            except Exception as error:  # ObsPy raises bare exceptions, and passes on those of HTTP.
                if self._opener.status == 204:
                    return None
                self._wait_or_raise(error, next(waits_s, None))

    def _wait_or_raise(self, error: Exception, wait_s: float | None) -> None:
        status, asked_s = self._opener.status, self._opener.wait_s
        detail = " ".join(str(error).rpartition("Detailed response of server:")[2].split())[:200]
        what = {None: "does not answer", 200: "sent a cut or damaged reply"}
        cause = f"{self.url} {what.get(status, f'answered {status}')} ({detail.rstrip('.')})."
        if not self._opener.has_connected:
            raise InputError(cause, remedy="Check --provider, and your connection.") from error
        if asked_s > _LONGEST_WAIT_S:
            minutes = f"It asks for a pause of {asked_s / 60:.0f} minutes."
            raise GpulocError(f"{cause} {minutes} Then run the same command again.") from error
        if status == 414 or (status == 400 and _TOO_LARGE.search(detail)):
            status = 413
        if wait_s is None or status not in (None, *_WORTH_REPEATING):
            raise RequestError(cause, status) from error
        logger.info("%s Trying again in %.0f s.", cause, max(wait_s, asked_s))
        time.sleep(max(wait_s, asked_s))


def _in_parts(get: Callable[[T], Any], request: T, split: Callable[[T], list[T]]) -> list[Any]:
    """Return the replies to a request, which is split for as long as it is too large."""
    try:
        return [reply] if (reply := get(request)) else []
    except RequestError as error:
        if error.status != 413 or not (halves := split(request)):
            raise
    return [reply for half in halves for reply in _in_parts(get, half, split)]


def _halves_of_span(span_ns: Window) -> list[Window]:
    start, end = span_ns
    middle = (start + end) // 2 // NS_PER_S * NS_PER_S
    return [(start, middle), (middle, end)] if end - start > _SHORTEST_SPAN_NS else []


def _halves_of_list(items: Sequence[T]) -> list[Sequence[T]]:
    return [items[:half], items[half:]] if (half := len(items) // 2) else []


def _area(circle: Circle) -> dict[str, float]:
    latitude, longitude, _ = circle
    return {"latitude": latitude, "longitude": longitude, "maxradius": circle.radius_deg}


def _times(span_ns: Window) -> dict[str, Any]:
    from obspy import UTCDateTime

    return {"starttime": UTCDateTime(ns=span_ns[0]), "endtime": UTCDateTime(ns=span_ns[1])}


def _is_closed(*levels: Any) -> bool:
    """Go by the first that says, of a channel, its station and its network."""
    return next((own.restricted_status for own in levels if own.restricted_status), "") == "closed"


def _inventory(data: bytes) -> Any:
    from obspy import read_inventory

    return read_inventory(io.BytesIO(plain_xml(data, "StationXML")[0]), format="STATIONXML")


def _events(data: bytes) -> list[Event]:
    return parse_quakeml(data, "the provider's catalogue")
