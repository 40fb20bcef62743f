"""Packets from a SeedLink 3 or 4 server, over a connection that mends itself."""

import logging
import threading
import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from gpuloc.core.errors import InputError, require
from gpuloc.core.records import Segment
from gpuloc.core.station import Station
from gpuloc.core.version import VERSION
from gpuloc.formats.waveforms.miniseed import read_packet
from gpuloc.formats.waveforms.runs import Damaged

logger = logging.getLogger(__name__)

_TIMEOUT_S, _KEEPALIVE_S, _SILENCE_S = 20.0, 30.0, 120.0
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.1, 30.0
_TRIES_AT_BAD_PACKET = 3
_QUEUED_PACKETS = 100_000
_LAST_V3_NUMBER = 0xFFFFFF


class Packet(NamedTuple):
    station_id: str
    """``NET_STA``."""
    number: int
    """The sequence number."""
    segment: Segment


class SeedLinkStream:
    """Reads a server in a thread of its own, so that slow work never stalls the socket.

    ``after`` gives, by station id, the sequence number to go on from. Without it a server that
    cannot be reached is taken for a mistake in the address; with it, for an outage.
    """

    def __init__(
        self,
        address: str,
        stations: Sequence[Station],
        selectors: Sequence[str] = (),
        after: Mapping[str, int] | None = None,
    ) -> None:
        self.address = address
        self.state = "connecting"
        self.counts = {"reconnects": 0, "damaged": 0}
        self.connected_at = time.monotonic()
        self._library = require("seedlink_client", "live")
        self._stations, self._selectors, self._after = stations, list(selectors), dict(after or {})
        self._queue: deque[Packet] = deque()
        self._stopping = threading.Event()
        self._client = self._new_client()
        self._error: Exception | None = None
        self._done_with = dict(self._after)
        """For each station, the last sequence number whose samples will never be needed again."""
        self._since: dict[str, deque[tuple[int, int]]] = {}
        self._thread = threading.Thread(target=self._read, name="seedlink", daemon=True)
        self._thread.start()

    def batches(self, wait_s: float) -> Iterator[list[Packet]]:
        """Yield the packets that have come after each wait, until the server ends."""
        is_reading = True
        while is_reading:
            self._thread.join(wait_s)
            is_reading = self._thread.is_alive()
            packets = [self._queue.popleft() for _ in range(len(self._queue))]
            for station_id, number, segment in packets:
                self._done_with.setdefault(station_id, number - 1)
                since = self._since.setdefault(station_id, deque(maxlen=_QUEUED_PACKETS))
                since.append((segment.end_ns, number))
            yield packets
        if self._error:
            raise self._error

    def before(self, start_ns: int, end_ns: int) -> dict[str, int]:
        """Return the numbers to resume after, for no sample in a window of time to be missed."""
        for station_id, since in self._since.items():
            while since and not start_ns < since[0][0] <= end_ns:
                self._done_with[station_id] = since.popleft()[1]
        return dict(self._done_with)

    def close(self) -> None:
        self._stopping.set()
        self._hang_up()
        self._thread.join(1.0)

    def _hang_up(self) -> None:
        with suppress(AttributeError):  # The other thread may be closing the same socket.
            self._client.close()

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

    def _read(self) -> None:
        try:
            self._keep_connected()
        except Exception as error:  # `batches` raises it.
            self._error = error
        finally:
            self._hang_up()

    def _keep_connected(self) -> None:
        is_known, retry_s, bad_packets = bool(self._after), _FIRST_RETRY_S, 0
        while not self._stopping.is_set():
            before = dict(self._after)
            try:
                self._connect()
                is_known = True
                for packet in self._client.collect(reconnect=False):
                    self._accept(packet)
                if not self._client.is_connected:
                    raise ConnectionError("Connection closed")
                self.state = "ended"
                return
            except (self._library.SeedLinkError, OSError) as error:
                self._hang_up()
                if self._stopping.is_set():
                    return
                if not is_known:
                    raise InputError(
                        f"no SeedLink stream from {self.address}: {error.__cause__ or error}.",
                        remedy="Check the address, and that the server has the listed stations.",
                    ) from error
                logger.info("The connection to %s failed (%s); trying again.", self.address, error)
                has_moved = self._after != before
                bad_packets = 0 if has_moved or "miniSEED" not in str(error) else bad_packets + 1
            if bad_packets >= _TRIES_AT_BAD_PACKET:
                logger.warning("%s keeps sending a damaged packet; skipping ahead.", self.address)
                self._after, bad_packets = {}, 0
                self.counts["damaged"] += 1
            retry_s = _FIRST_RETRY_S if has_moved else min(2 * retry_s, _LONGEST_RETRY_S)
            self.counts["reconnects"] += self.state != "reconnecting"
            self.state = "reconnecting"
            self._stopping.wait(retry_s)
            self._client = self._new_client()

    def _connect(self) -> None:
        client = self._client
        client.connect()
        is_v3 = client.protocol is self._library.Protocol.V3
        for station_id in self._station_ids(is_v3):
            after = self._after.get(station_id)
            # The client asks for the next number, which in protocol 3 wraps round to zero.
            after = -1 if is_v3 and after == _LAST_V3_NUMBER else after
            client.add_stream(station_id, self._selectors, seqnum=after)
        client.negotiate()
        self.connected_at, self.state = time.monotonic(), f"SeedLink {client.protocol.value}"

    def _station_ids(self, is_v3: bool) -> list[str]:
        """Name the stations, asking the server for the networks that the list leaves out."""
        ids = [f"{s.network}_{s.code}".upper() for s in self._stations if s.network]
        if bare := {s.code.upper() for s in self._stations if not s.network}:
            info = self._client.info_dict("STATIONS")
            if is_v3:
                listed = info.get("seedlink", {}).get("station", [])
                served = [f"{station['network']}_{station['name']}" for station in listed]
            else:
                served = [station["id"] for station in info.get("station", [])]
            ids += [name for name in served if name.partition("_")[2].upper() in bare]
        if not ids:
            raise ConnectionError("it has none of the stations")
        return list(dict.fromkeys(ids))

    def _accept(self, packet: Any) -> None:
        self._after[packet.station_id] = packet.seqnum
        if packet.payload_format not in "23":
            return
        try:
            segment = read_packet(packet.payload)
        except Damaged as error:
            self.counts["damaged"] += 1
            logger.warning("a packet of %s counts as a gap: %s.", packet.station_id, error)
            return
        while len(self._queue) >= _QUEUED_PACKETS and not self._stopping.is_set():
            time.sleep(0.1)
        if segment:
            self._queue.append(Packet(packet.station_id, packet.seqnum, segment))
