"""A data centre on loopback, written from the FDSN Web Service Specifications, version 1."""

import io
import math
import threading
from collections import defaultdict
from contextlib import suppress
from fnmatch import fnmatchcase
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit

from obspy import Catalog, Inventory, UTCDateTime
from obspy.core.event import Event, Magnitude, Origin
from obspy.core.inventory import Channel, InstrumentSensitivity, Network, Response, Station
from obspy.geodetics import locations2degrees
from obspy.io.mseed.util import get_record_information

_CODES, _TIMES = ("network", "station", "location", "channel"), ("starttime", "endtime")
_AREA = ("latitude", "longitude", "maxradius")
_PARAMETERS = {
    "dataselect": {*_CODES, *_TIMES},
    "station": {*_CODES, *_TIMES, *_AREA, "level"},
    "event": {*_TIMES, *_AREA},
}


class Record(NamedTuple):
    start: UTCDateTime
    last: UTCDateTime
    payload: bytes


class Fault(NamedTuple):
    """In place of a reply: a status, with 200 the reply cut short, or with 0 a dropped line."""

    status: int
    retry_after: str | None = None
    has_length: bool = True


class DataCentre:
    """Serves miniSEED, in whole records, from ``sites``: by station, its position in degrees and m.

    ``events`` are (time, latitude, longitude, depth in m, magnitude), or None for no such service.
    Channels that fit ``closed`` are listed as such, and they and those that fit ``forbidden`` are
    refused. Those in ``silent`` are listed and have no data. ``fault`` is given each request's
    service and parameters, and may return a `Fault`.
    """

    def __init__(self, data, sites, events=(), *, closed="", forbidden="", silent=(), gain=None):
        self.sites, self.events, self.closed, self.forbidden = sites, events, closed, forbidden
        self.gain, self.fault = gain, lambda service, query: None
        self.longest_s = self.most_channels = math.inf
        self.requests = []
        self.redirect = None
        """The status with which every request is first sent to another path."""
        self.most_events, self.event_types = math.inf, {}
        self._records, self._rates_hz, at = defaultdict(list), dict.fromkeys(silent, 100.0), 0
        while at < len(data):
            info = get_record_information(io.BytesIO(data[at : at + 8192]))
            name, stop = ".".join(info[key] for key in _CODES), at + info["record_length"]
            self._records[name].append(Record(info["starttime"], info["endtime"], data[at:stop]))
            self._rates_hz[name], at = info["samp_rate"], stop
        self._server = HTTPServer(("127.0.0.1", 0), _Handler)
        self._server.centre = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def dataselect(self, query):
        start, end = (UTCDateTime(query[key]) for key in _TIMES)
        names = self._names(query)
        if any(fnmatchcase(name, p) for name in names for p in (self.closed, self.forbidden)):
            return 403
        if end - start > self.longest_s:
            return 413
        records = (record for name in names for record in self._records[name])
        return b"".join(r.payload for r in records if r.start <= end and r.last >= start)

    def station(self, query):
        lines = [dict(zip(_CODES, line.split(), strict=False)) for line in query.get("lines", ())]
        names = {name for line in lines or [query] for name in self._names(line)}
        if query["level"] == "response" and len(names) > self.most_channels:
            return 413
        networks = defaultdict(dict)
        for name in sorted(names):
            network, code, location, channel = name.split(".")
            if _is_inside(query, *(site := self.sites[code])[:2]):
                own = Channel(channel, location, *site, 0.0, sample_rate=self._rates_hz[name])
                own.start_date = UTCDateTime(2000, 1, 1)
                own.restricted_status = "closed" if fnmatchcase(name, self.closed) else "open"
                if self.gain and query["level"] == "response":
                    sensitivity = InstrumentSensitivity(self.gain, 1.0, "M/S", "COUNTS")
                    own.response = Response(instrument_sensitivity=sensitivity)
                networks[network].setdefault(code, Station(code, *site)).channels.append(own)
        found = [Network(code, list(stations.values())) for code, stations in networks.items()]
        return _written(Inventory(found), "STATIONXML") if found else b""

    def event(self, query):
        if self.events is None:
            return 404
        start, end = (UTCDateTime(query[key]) for key in _TIMES)
        if end - start > self.longest_s:
            return 413
        found = [
            Event(
                resource_id=f"smi:local/event/e{number}",
                origins=[Origin(time=time, latitude=north, longitude=east, depth=depth_m)],
                magnitudes=[Magnitude(mag=size, magnitude_type="ML")],
            )
            for number, (time, north, east, depth_m, size) in enumerate(self.events)
            if start <= UTCDateTime(time) <= end and _is_inside(query, north, east)
        ]
        if len(found) > self.most_events:
            return 400, f"{len(found)} matching events exceeds search limit of {self.most_events}."
        text = _written(Catalog(found[::-1]), "QUAKEML") if found else b""
        for name, kind in self.event_types.items():
            text = text.replace(f'/{name}">'.encode(), f'/{name}"><type>{kind}</type>'.encode())
        return text

    def _names(self, query):
        wanted = [query.get(key, "*").replace("--", "").split(",") for key in _CODES]
        return [
            name
            for name in self._rates_hz
            if all(
                any(fnmatchcase(code, pattern) for pattern in patterns)
                for code, patterns in zip(name.split("."), wanted, strict=True)
            )
        ]


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self._answer(dict(parse_qsl(urlsplit(self.path).query)))

    def do_POST(self):
        lines = self.rfile.read(int(self.headers["Content-Length"])).decode().splitlines()
        options = dict(line.split("=") for line in lines if "=" in line)
        self._answer(options | {"lines": [line for line in lines if "=" not in line]})

    def log_message(self, *_):
        pass

    def _answer(self, query):
        centre, path = self.server.centre, urlsplit(self.path).path
        if centre.redirect and not path.startswith("/moved"):
            self.send_response(centre.redirect)
            self.send_header("Location", f"{centre.url}/moved{self.path}")
            self.end_headers()
            return
        service = path.removeprefix("/moved").removeprefix("/fdsnws/").removesuffix("/1/query")
        centre.requests.append((service, query))
        fault = centre.fault(service, query)
        if fault and not fault.status:
            return
        if service not in _PARAMETERS:
            reply = 404
        elif query.keys() - _PARAMETERS[service] - {"lines"}:
            reply = 400
        else:
            reply = (
                fault.status if fault and fault.status != 200 else getattr(centre, service)(query)
            )
        reply, detail = reply if isinstance(reply, tuple) else (reply, "")
        status = reply if isinstance(reply, int) else 200 if reply else 204
        body = (
            f"Error {status}: {self.responses[status][0]}\n{detail}".encode()
            if status > 204
            else reply
        )
        self.send_response(status)
        if fault and fault.retry_after:
            self.send_header("Retry-After", fault.retry_after)
        if status != 204 and (not fault or fault.has_length):
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        with suppress(ConnectionError):
            self.wfile.write(body[: len(body) // 2 + 100] if fault and status == 200 else body)


def _is_inside(query, latitude, longitude):
    if "maxradius" not in query:
        return True
    *centre, radius_deg = (float(query[key]) for key in _AREA)
    return locations2degrees(*centre, latitude, longitude) <= radius_deg


def _written(document, kind):
    document.write(file := io.BytesIO(), format=kind)
    return file.getvalue()
