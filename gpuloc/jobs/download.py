"""The job `download`: from a place and a time to a project that `scan` can run.

A file holds one station for up to six hours, and is whole or absent. So the files themselves are
the state, and the same command asks only for those that are not there.
"""

import json
import logging
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from os import PathLike
from pathlib import Path
from time import time_ns
from typing import Any
from urllib.parse import quote

from gpuloc.core.errors import GpulocError, InputError
from gpuloc.core.records import ChannelId
from gpuloc.core.time import NS_PER_S, format_time, merge_spans, to_ns
from gpuloc.core.units import few
from gpuloc.formats.atomic import write_bytes, write_text
from gpuloc.formats.events.catalog import write_csv
from gpuloc.formats.fdsn import Circle, DataCentre, Offer, RequestError, Window
from gpuloc.formats.stations.stationxml import open_inventory
from gpuloc.formats.tabular.cells import protect
from gpuloc.formats.tabular.table import write_table
from gpuloc.formats.times import parse_time
from gpuloc.formats.waveforms import miniseed
from gpuloc.runtime.progress import progress

logger = logging.getLogger(__name__)

_CHANNELS = "HH?,EH?,CH?,DH?,DP?,EP?,EL?,BH?,SH?,HN?,EN?"
_FILE_NS = 6 * 3600 * NS_PER_S
_OUTAGE = (None, 429, 503)
"""Two requests in a row that end so are the data centre's fault, not a station's."""
_LARGEST_RADIUS_M = 1_000_000
_REQUEST, _CONFIG, _STATIONS = "download.json", "gpuloc.toml", "stations.xml"
_CATALOG, _MISSING, _WAVEFORMS = "catalog.csv", "missing.csv", "waveforms"
_AGAIN = "Run the same command again to ask for the rest."


@dataclass(frozen=True)
class Downloaded:
    """What a folder holds after `download`."""

    config: Path
    """The gpuloc.toml to scan."""
    channels: tuple[str, ...] = field(repr=False)
    """Those with waveforms, as ``NET.STA.LOC.CHA``."""
    missing: tuple[tuple[str, str, str, str], ...] = field(repr=False)
    """The rows of missing.csv: a channel, a start, an end and a reason."""


def download(
    *,
    latitude: float,
    longitude: float,
    radius_m: float,
    start: Any,
    end: Any,
    out: str | PathLike[str],
    provider: str | None = None,
    channels: str | None = None,
) -> Downloaded:
    """Fetch the waveforms, StationXML and events in a circle from an FDSN data centre.

    ``provider`` is a URL, or a name that ObsPy knows; by default it is ObsPy's. ``channels`` is
    patterns in order of preference, such as ``"HH?,EH?"``: each station gives the first sensor that
    has data. After an interruption, the same call goes on.
    """
    circle, span_ns = _circle(latitude, longitude, radius_m), _span(start, end)
    patterns, folder, centre = _patterns(channels), Path(out).expanduser(), DataCentre(provider)
    request = {"provider": centre.url, **circle._asdict(), "channels": ",".join(patterns)}
    request |= {"start": format_time(span_ns[0]), "end": format_time(span_ns[1])}
    _refuse_other_contents(folder, request)
    files = _files(folder, _offers(centre, circle, span_ns, patterns), patterns)
    write_text(folder / _REQUEST, json.dumps(request, indent=1) + "\n")

    ledger = _Ledger()
    try:
        with progress("Downloading", len(files)) as advance:
            for path, sensors in files.items():
                ledger.fetch(centre, path, sensors)
                advance()
    finally:
        missing = ledger.write(folder / _MISSING)
    if not (fetched := sorted(ledger.fetched)):
        cause = f"no waveforms came from {centre.url}; {folder / _MISSING} says why."
        if ledger.failed:
            raise GpulocError(f"{cause} {_AGAIN}")
        raise InputError(cause, remedy="Try another time, radius or --provider.")
    names = tuple(map(str, fetched))
    stations = folder / _STATIONS
    if not stations.exists() or {*names} - {*open_inventory(stations).get_contents()["channels"]}:
        centre.write_stations(fetched, span_ns, stations)
    if not (folder / _CONFIG).exists():
        write_text(folder / _CONFIG, _config(circle))
        logger.warning("%s has an average crust for a model. Put in yours.", folder / _CONFIG)
    if not (folder / _CATALOG).exists():
        _fetch_events(centre, circle, span_ns, folder / _CATALOG)
    if ledger.failed:
        raise GpulocError(f"requests failed for {few(sorted(ledger.failed))}. {_AGAIN}")
    return Downloaded(folder / _CONFIG, names, missing)


class _Ledger:
    """Fetches files, and keeps account of the channels that came and the spans that did not."""

    def __init__(self) -> None:
        self.fetched: set[ChannelId] = set()
        self.failed: dict[str, str] = {}
        """By station, the reason. It is not asked for again in this attempt."""
        self._lacking: defaultdict[tuple[ChannelId, str], list[Window]] = defaultdict(list)
        self._may_be_down = False

    def fetch(self, centre: DataCentre, path: Path, sensors: Sequence[Sequence[Offer]]) -> None:
        """Fill a file from the first sensor that has data, unless the file is there."""
        lacking: list[tuple[Offer, str]] = []
        for sensor in sensors:
            lacking += [(offer, "restricted") for offer in sensor if offer.is_restricted]
            if path.exists() or not (wanted := [o for o in sensor if not o.is_restricted]):
                continue
            reason = self._request(centre, path, wanted)
            lacking += [(offer, reason) for offer in wanted]
            if reason.startswith("failed"):
                break  # A lesser sensor would keep the next attempt from asking for this one.
        if path.exists():
            gaps = self._gaps(path, sensors)
            lacking = [(gap, "restricted" if gap.is_restricted else "no data") for gap in gaps]
        for offer, reason in lacking:
            self._lacking[offer.channel, reason].append(offer.span_ns)

    def write(self, path: Path) -> tuple[tuple[str, str, str, str], ...]:
        """Write and return the list of what is missing, and sum it up in warnings."""
        rows = sorted(
            (str(channel), format_time(start_ns), format_time(end_ns), reason)
            for (channel, reason), spans_ns in self._lacking.items()
            for start_ns, end_ns in merge_spans(spans_ns)
        )
        write_table(path, ("channel", "start", "end", "reason"), ([*map(protect, r)] for r in rows))
        for reason, words in ("restricted", "restricted"), ("no data", "missing in whole or part"):
            if names := sorted({c.station_name for c, why in self._lacking if why == reason}):
                logger.warning("waveforms are %s at %s; see %s.", words, few(names), path)
        return tuple(rows)

    def _request(self, centre: DataCentre, path: Path, wanted: Sequence[Offer]) -> str:
        """Write a file if any data come. Return the reason to give if none have."""
        channels = sorted({offer.channel for offer in wanted})
        span_ns = min(o.span_ns[0] for o in wanted), max(o.span_ns[1] for o in wanted)
        if (name := channels[0].station_name) in self.failed:
            return self.failed[name]
        was_down, self._may_be_down = self._may_be_down, False
        try:
            if data := centre.waveforms(channels, span_ns):
                write_bytes(path, data)
        except RequestError as error:
            if error.status in (401, 403):
                return "restricted"
            self._may_be_down = error.status in _OUTAGE
            if was_down and self._may_be_down:
                raise GpulocError(f"{error} {_AGAIN}") from error
            return self.failed.setdefault(name, f"failed: {error}")
        return "no data"

    def _gaps(self, path: Path, sensors: Sequence[Sequence[Offer]]) -> Iterator[Offer]:
        """Yield what a file lacks of the sensor that it holds."""
        runs = miniseed.scan(path).runs
        present = {run.channel for run in runs}
        self.fetched |= present
        for offer in (o for own in sensors if present & {o.channel for o in own} for o in own):
            at_ns, end_ns = offer.span_ns
            own = [run for run in runs if run.channel == offer.channel]
            slack_ns = to_ns(1.5 / own[0].rate_hz) if own else 0
            spans_ns = merge_spans((run.start_ns, run.end_ns) for run in own)
            for first_ns, last_ns in [*spans_ns, (end_ns, end_ns)]:
                if min(first_ns, end_ns) - at_ns > slack_ns:
                    yield offer._replace(span_ns=(at_ns, min(first_ns, end_ns)))
                at_ns = max(at_ns, last_ns)


def _circle(latitude: float, longitude: float, radius_m: float) -> Circle:
    if not (abs(latitude) <= 90 and -180 <= longitude <= 360):
        cause = f"there is no place at latitude {latitude:g}, longitude {longitude:g}."
        raise InputError(cause, remedy="Give degrees north and east.")
    if not 0 < radius_m <= _LARGEST_RADIUS_M:
        remedy = f"Give more than 0, and up to {_LARGEST_RADIUS_M / 1000:g} km."
        raise InputError(f"the radius is {radius_m / 1000:g} km.", remedy=remedy)
    return Circle(float(latitude), float(longitude - 360 * (longitude > 180)), float(radius_m))


def _span(start: Any, end: Any) -> Window:
    start_ns, end_ns = (parse_time(time) // 1000 * 1000 for time in (start, end))
    if end_ns <= start_ns:
        raise InputError("the end is not after the start.", remedy="A date alone means 00:00 UTC.")
    if end_ns > time_ns():
        raise InputError(
            f"the end, {format_time(end_ns)}, is in the future.", remedy="Times are UTC."
        )
    return start_ns, end_ns


def _patterns(channels: str | None) -> list[str]:
    patterns = (channels or _CHANNELS).upper().replace(",", " ").split()
    if not patterns or not all(re.fullmatch(r"[A-Z0-9?*]{1,3}", each) for each in patterns):
        raise InputError(f"{channels!r} is no list of channels.", remedy='Give it as "HH?,EH?".')
    return patterns


def _refuse_other_contents(folder: Path, request: dict[str, Any]) -> None:
    """Keep a download from being mixed with another, or with a user's own project."""
    remedy = "Choose another --out."
    if next(path for path in (folder, *folder.absolute().parents) if path.exists()).is_file():
        raise InputError("this is a file, or lies under one.", file=folder, remedy=remedy)
    names = (_WAVEFORMS, _CONFIG, _STATIONS, _CATALOG)
    if not (existing := [name for name in names if (folder / name).exists()]):
        return
    try:
        earlier = dict(json.loads((folder / _REQUEST).read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        cause = f"this already holds {existing[0]}, and no readable {_REQUEST}."
        raise InputError(cause, file=folder, remedy=remedy) from error
    if changed := [
        f"{key} {earlier.get(key)}" for key in request if earlier.get(key) != request[key]
    ]:
        cause = f"this holds another download, with {' and '.join(changed)}."
        raise InputError(cause, file=folder, remedy=remedy)


def _offers(
    centre: DataCentre, circle: Circle, span_ns: Window, patterns: list[str]
) -> list[Offer]:
    try:
        offers = [
            o for o in centre.offers(circle, span_ns, patterns) if o.span_ns[0] < o.span_ns[1]
        ]
    except RequestError as error:
        remedies = {
            404: "Give the URL that comes before /fdsnws.",
            413: "Ask for a smaller radius.",
        }
        if error.status not in remedies:
            raise
        raise InputError(str(error), remedy=remedies[error.status]) from error
    if not offers:
        raise InputError(
            f"{centre.url} lists no station with {','.join(patterns)} in that circle at that time.",
            remedy="Try a larger radius, other --channels, or the region's own --provider.",
        )
    return offers


def _files(
    folder: Path, offers: Sequence[Offer], patterns: Sequence[str]
) -> dict[Path, list[list[Offer]]]:
    """Return each file, in order of time, with the sensors that may fill it, best first."""

    def rank(channel: ChannelId) -> int:
        return [*(fnmatchcase(channel.code, pattern) for pattern in patterns), True].index(True)

    files: defaultdict[Path, dict[tuple[str, str], list[Offer]]] = defaultdict(dict)
    for offer in sorted(offers, key=lambda offer: (rank(offer.channel), offer.channel)):
        channel, (start_ns, end_ns) = offer.channel, offer.span_ns
        name = f"{quote(channel.station_name, safe='')}.mseed"
        for at_ns in range(start_ns - start_ns % _FILE_NS, end_ns, _FILE_NS):
            sensors = files[folder / _WAVEFORMS / format_time(at_ns)[:13] / name]
            part = offer._replace(span_ns=(max(start_ns, at_ns), min(end_ns, at_ns + _FILE_NS)))
            sensors.setdefault((channel.location, channel.code[:-1]), []).append(part)
    by_path = {path: list(files[path].values()) for path in sorted(files)}
    due = [o for path, sensors in by_path.items() if not path.exists() for o in sensors[0]]
    samples = sum(o.rate_hz * (o.span_ns[1] - o.span_ns[0]) / NS_PER_S for o in due)
    n_stations = len({offer.channel.station_name for offer in offers})
    logger.info("%d stations; about %.0f MB to fetch.", n_stations, math.ceil(2 * samples / 1e6))
    return by_path


def _fetch_events(centre: DataCentre, circle: Circle, span_ns: Window, path: Path) -> None:
    """A scan does not need the catalogue, so its absence is only a warning."""
    try:
        events = centre.events(circle, span_ns)
    except RequestError as error:
        why = f"{centre.url} has no event service." if error.status == 404 else str(error)
        logger.warning("there is no %s: %s", path.name, why)
    else:
        write_csv(events, path)
        logger.info("Events in the provider's catalogue: %d.", len(events))


def _config(circle: Circle) -> str:
    text = (
        "# Written by gpuloc download. Paths are relative to this file. What is left out is\n"
        "# derived from the data; gpuloc check shows what will be used.\n"
        f'stations = "{_STATIONS}"\nwaveforms = "{_WAVEFORMS}"\n\n'
        "[model]\n"
        '# Check this: an average crust stands in. Replace it with file = "model.csv".\n'
        "vp_km_s = 6.0\nvs_km_s = 3.5\n"
    )
    latitude, longitude, half = circle.latitude, circle.longitude, circle.radius_deg
    if abs(latitude) + 2 * half >= 90:
        return text  # Near a pole, limits in degrees make no box.
    wide = half / math.cos(math.radians(latitude))
    west, east = ((longitude + side * wide + 180) % 360 - 180 for side in (-1, 1))
    return (
        f"{text}\n[grid]\n# The box round the circle that was asked for.\n"
        f"latitude = [{latitude - half:.5f}, {latitude + half:.5f}]\n"
        f"longitude = [{west:.5f}, {east:.5f}]\n"
    )
