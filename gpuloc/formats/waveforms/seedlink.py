"""Packets from a SeedLink 3 or 4 server, over a connection that mends itself.

A stream is always resumed by time. Sequence numbers will not do: ringserver has one sequence for
all stations and goes on from the newest number that it is given, and it forgets them all when it
restarts with an empty ring.
"""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import suppress
from typing import Any

from gpuloc.core.errors import InputError, require
from gpuloc.core.records import Segment
from gpuloc.core.station import Station
from gpuloc.core.time import format_time
from gpuloc.core.version import VERSION
from gpuloc.formats.waveforms.miniseed import read_packet
from gpuloc.formats.waveforms.runs import Damaged

logger = logging.getLogger(__name__)

_TIMEOUT_S, _KEEPALIVE_S, _SILENCE_S = 20.0, 30.0, 120.0
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.1, 30.0
_TRIES_AT_BAD_PACKET = 3
_QUEUED_PACKETS = 100_000


class SeedLinkStream:
    """Reads a server in a thread of its own, so that slow work never stalls the socket.

    Unless it ``is_known``, a server that cannot be reached is taken for a mistake in the address,
    not for an outage.
    """

    def __init__(
        self,
        address: str,
        stations: Sequence[Station],
        selectors: Sequence[str] = (),
        is_known: bool = False,
    ) -> None:
        self.address, self.state = address, "connecting"
        self.counts = {"reconnects": 0, "damaged": 0}
        self.connected_at = time.monotonic()
        self._library = require("seedlink_client", "live")
        self._stations, self._selectors, self._is_known = stations, selectors, is_known
        self._queue: deque[Segment] = deque()
        self._stopping = threading.Event()
        self._error: Exception | None = None
        self._last: tuple[str, int] | None = None
        """The station and sequence number of the latest packet."""

    def batches(
        self, wait_s: float, since: Callable[[], int | None]
    ) -> Generator[list[Segment], None, None]:
        """Yield the packets that have come after each wait, until the server ends.

        Each connection asks for the samples from the time that ``since`` gives, or with None for
        new ones only. It is called once all earlier packets have been yielded.
        """
        since_ns, retry_s, bad_packets = since(), 0.0, 0
        while True:
            last = self._last
            yield from self._connection(wait_s, retry_s, since_ns)
            if (error := self._error) is None:
                return
            if not isinstance(error, self._library.SeedLinkError | OSError):
                raise error
            if not self._is_known:
                raise InputError(
                    f"no SeedLink stream from {self.address}: {error.__cause__ or error}.",
                    remedy="Check the address, and that the server has the listed stations.",
                ) from error
            logger.info("The connection to %s failed (%s); trying again.", self.address, error)
            has_moved, was_timed, since_ns = self._last != last, since_ns is not None, since()
            bad_packets = 0 if has_moved or "miniSEED" not in str(error) else bad_packets + 1
            if bad_packets >= _TRIES_AT_BAD_PACKET:
                logger.warning("%s keeps sending a damaged packet; skipping ahead.", self.address)
                since_ns, bad_packets = None, 0
                self.counts["damaged"] += 1
            elif was_timed and getattr(error, "code", None) in ("UNSUPPORTED", "ARGUMENTS"):
                logger.warning("%s refuses a start time, so the outage is a gap.", self.address)
                since_ns = None
            retry_s = min(max(_FIRST_RETRY_S, 0 if has_moved else 2 * retry_s), _LONGEST_RETRY_S)
            self.counts["reconnects"] += self.state != "reconnecting"
            self.state = "reconnecting"

    def _connection(
        self, wait_s: float, delay_s: float, since_ns: int | None
    ) -> Iterator[list[Segment]]:
        """Yield the batches of one connection. What ended it is left in `_error`."""
        client, is_reading = self._new_client(), True
        reader = threading.Thread(target=self._read, args=(client, delay_s, since_ns), daemon=True)
        reader.start()
        try:
            while is_reading:
                reader.join(wait_s)
                is_reading = reader.is_alive()
                yield [self._queue.popleft() for _ in range(len(self._queue))]
        finally:
            if is_reading:
                self._stopping.set()
                _hang_up(client)
                reader.join(1.0)

    def _new_client(self) -> Any:
        try:
            return self._library.SeedLink.from_server_string(
                self.address,
                timeout=_TIMEOUT_S,
                keepalive=_KEEPALIVE_S,
                idle_timeout=_SILENCE_S,
                clientname="gpuloc",
                clientversion=VERSION,
            )
        except ValueError as error:
            raise InputError(
                f"{self.address!r} is not the address of a server.", remedy="Give it as HOST:PORT."
            ) from error

    def _read(self, client: Any, delay_s: float, since_ns: int | None) -> None:
        if self._stopping.wait(delay_s):
            return
        try:
            self._negotiate(client, since_ns)
            for packet in client.collect(reconnect=False):
                self._accept(packet)
            if not client.is_connected:
                raise ConnectionError("Connection closed")
            self.state, self._error = "ended", None
        except Exception as error:  # `batches` deals with it.
            self._error = error
        finally:
            _hang_up(client)

    def _negotiate(self, client: Any, since_ns: int | None) -> None:
        client.connect()
        is_v3 = client.protocol is self._library.Protocol.V3
        for station_id in self._station_ids(client, is_v3):
            client.add_stream(station_id, _wire_selectors(self._selectors, is_v3))
        self._is_known |= since_ns is not None
        if since_ns is not None:
            client.set_timewindow(format_time(since_ns - since_ns % 1000))
        client.negotiate()
        self.connected_at, self.state = time.monotonic(), f"SeedLink {client.protocol.value}"
        self._is_known = True

    def _station_ids(self, client: Any, is_v3: bool) -> list[str]:
        """Name the stations as ``NET_STA``, asking the server for networks that the list lacks."""
        ids = [f"{s.network}_{s.code}".upper() for s in self._stations if s.network]
        if bare := {s.code.upper() for s in self._stations if not s.network}:
            info = client.info_dict("STATIONS")
            if is_v3:
                listed = info.get("seedlink", {}).get("station", [])
                served = [f"{station['network']}_{station['name']}" for station in listed]
            else:
                served = [station["id"] for station in info.get("station", [])]
            ids += [name for name in served if name.partition("_")[2].upper() in bare]
            bare -= {name.partition("_")[2].upper() for name in served}
        if not ids:
            raise ConnectionError("it has none of the stations")
        # A server lists only the stations that have sent something since it started.
        return [*dict.fromkeys(ids), *(f"*_{code}" for code in sorted(bare))]

    def _accept(self, packet: Any) -> None:
        self._last = packet.station_id, packet.seqnum
        while len(self._queue) >= _QUEUED_PACKETS and not self._stopping.is_set():
            time.sleep(0.1)
        try:
            if packet.payload_format in "23" and (segment := read_packet(packet.payload)):
                self._queue.append(segment)
        except Damaged as error:
            self.counts["damaged"] += 1
            logger.warning("a packet of %s counts as a gap: %s.", packet.station_id, error)


def _wire_selectors(selectors: Sequence[str], is_v3: bool) -> list[str]:
    """Put negated selectors into the protocol's form. The library does so only for the others."""
    from seedlink_client.streams import v3_to_v4_selector, v4_to_v3_selector

    convert = v4_to_v3_selector if is_v3 else v3_to_v4_selector
    return [f"!{convert(s[1:]) or s[1:]}" if s.startswith("!") else s for s in selectors]


def _hang_up(client: Any) -> None:
    with suppress(AttributeError):  # The other thread may be closing the same socket.
        client.close()
