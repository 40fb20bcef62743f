"""A SeedLink server on loopback, written from the FDSN's specification of the protocol.

It speaks version 3 (``SL`` and six hex digits before each 512-byte record) or version 4 (``SE``
headers), in multi-station mode. It numbers and resumes as ringserver does. Faults are injected
by what it is given to send, in which order, and by where it hangs up or restarts.
"""

import json
import re
import select
import socket
import struct
import threading
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from fnmatch import fnmatchcase

import numpy as np
from pymseed import DataEncoding, MS3Record

V3_NUMBERS = 2**24


@dataclass(frozen=True)
class Record:
    station_id: str
    channel: str
    end_ns: int
    payload: bytes


def records_of(segments, samples=100, format_version=2):
    """Cut segments into 512-byte records, in the order in which their last samples were made."""
    records = []
    for segment in segments:
        network, station, location, code = segment.channel
        is_integer = segment.data.dtype.kind == "i"
        template = _template(f"{network}_{station}_{location}_{'_'.join(code)}", format_version)
        template.samprate = segment.rate_hz
        template.encoding = DataEncoding.INT32 if is_integer else DataEncoding.FLOAT32
        for first in range(0, len(segment.data), samples):
            piece = segment.cut(first, first + samples)
            template.starttime = piece.start_ns
            data = piece.data.astype(np.int32 if is_integer else np.float32)
            [payload] = template.generate(data, "i" if is_integer else "f")
            records.append(Record(f"{network}_{station}", code, piece.end_ns, payload))
    return sorted(records, key=lambda record: record.end_ns)


def shuffled(packets, within_s, seed=0, repeats=0.05):
    """Delay each packet at random by up to some seconds, and send a share of them twice."""
    rng = np.random.default_rng(seed)
    packets = [*packets, *(packet for packet in packets if rng.random() < repeats)]
    due = [packet.end_ns + rng.uniform(0, within_s) * 1e9 for packet in packets]
    return [packets[index] for index in np.argsort(due)]


def garbled(record):
    """Return a record whose header is sound, and whose encoding no reader knows."""
    at = struct.unpack_from(">H", record.payload, 46)[0] + 4
    return replace(record, payload=record.payload[:at] + b"\x63" + record.payload[at + 1 :])


def headless(record):
    """Return a record that cannot be told for one. In protocol 3 that breaks the connection."""
    return replace(record, payload=bytes(len(record.payload)))


def _template(codes, format_version):
    template = MS3Record()
    template.sourceid, template.reclen = f"FDSN:{codes}", 512
    template.formatversion = format_version
    return template


class Server:
    """Serves a list of records as they arrive in its ring, and then says ``END``.

    All stations share one sequence of numbers. A client starts at the newest known number that it
    gives for any station; or else at the first record that ends after its start time; or else at
    the next record to arrive.

    The server hangs up in the middle of the record at each index in ``hang_ups``, once. At each
    index in ``restarts`` it comes back with an empty ring and new numbers. Either way,
    ``meanwhile`` records arrive before the client is back. With ``ends`` false it stays on the line
    after the last record.
    """

    def __init__(
        self,
        records,
        version=4,
        *,
        hang_ups=(),
        restarts=(),
        meanwhile=0,
        first_number=1,
        ends=True,
        takes_times=True,
        port=0,
    ):
        self.version, self.records, self._ends = version, records, ends
        self._hang_ups, self._restarts, self._meanwhile = set(hang_ups), set(restarts), meanwhile
        self._takes_times, self._offset = takes_times, first_number
        self.commands, self._is_closed = [], False
        self.oldest = self.present = 0
        """The ring holds the records between these indices. More arrive as a client reads."""
        self.limit = len(records)
        """No record from this index on arrives, until it is raised."""
        self._listener = socket.create_server(("127.0.0.1", port))
        self.port = self._listener.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"
        self._thread = threading.Thread(target=self._listen, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._is_closed = True
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self._thread.join(2)

    def _listen(self):
        with suppress(OSError):
            while True:
                connection = self._listener.accept()[0]
                with connection, suppress(OSError):
                    self._serve(connection)

    def _serve(self, connection):
        wanted, station, version, numbers, times = {}, None, 3, [], []
        for line in _lines(connection):
            self.commands.append(line)
            verb, *words = line.split()
            reply = b"OK\r\n"
            match verb.upper(), words:
                case "HELLO", []:
                    offers = "SLPROTO:3.1" + " SLPROTO:4.0" * (self.version == 4)
                    reply = f"SeedLink v{self.version}.0 (tests) :: {offers}\r\ngpuloc\r\n".encode()
                case "SLPROTO", ["4.0"] if self.version == 4:
                    version = 4
                case "USERAGENT", _ if version == 4:
                    pass
                case "INFO", ["STATIONS"]:
                    reply = self._station_list(version)
                case "STATION", [name] if version == 4:
                    wanted[station := name] = []
                case "STATION", [code, network]:
                    wanted[station := f"{network}_{code}"] = []
                case "SELECT", [pattern] if station:
                    wanted[station].append(pattern)
                case "DATA", [] if station:
                    pass
                case "DATA", [number] if station and (version == 4 or len(number) <= 6):
                    numbers.append(int(number, 10 if version == 4 else 16))
                case "DATA", ["ALL", start] if station and version == 4 and self._takes_times:
                    times.append(datetime.fromisoformat(start))
                case "TIME", [start] if station and version == 3 and self._takes_times:
                    times.append(datetime(*map(int, start.split(",")), tzinfo=UTC))
                case "END", []:
                    return self._transfer(connection, wanted, version, self._start(numbers, times))
                case _:
                    reply = b"ERROR UNSUPPORTED\r\n" if version == 4 else b"ERROR\r\n"
            connection.sendall(reply)
        return None

    def _number(self, index):
        return (self._offset + index) % (V3_NUMBERS if self.version == 3 else 2**64)

    def _start(self, numbers, times):
        ring = range(self.oldest, self.present)
        if known := [index + 1 for index in ring if self._number(index + 1) in numbers]:
            return max(known)
        start_ns = min(times).timestamp() * 1e9 if times else np.inf
        return next((i for i in ring if self.records[i].end_ns > start_ns), self.present)

    def _transfer(self, connection, wanted, version, first):
        for index in range(first, len(self.records)):
            while index >= self.limit:
                if self._is_closed or _has_left(connection):
                    return
            number, record = self._number(index), self.records[index]
            self.present = max(self.present, index + 1)
            if index in self._restarts:
                self._restarts.remove(index)
                self.oldest, self.present = index, index + self._meanwhile
                self._offset += 2**20  # None of the old numbers is known.
                return
            requests = (own for name, own in wanted.items() if fnmatchcase(record.station_id, name))
            if not any(_is_selected(record.channel, own, version) for own in requests):
                continue
            if version == 4:
                kind = b"3D" if record.payload.startswith(b"MS\x03") else b"2D"
                packet = _v4_packet(kind, number, record.station_id, record.payload)
            else:
                packet = b"SL%06X" % number + record.payload
            if index in self._hang_ups:
                self._hang_ups.remove(index)
                self.present += self._meanwhile
                connection.sendall(packet[:200])
                return
            connection.sendall(packet)
        if self._ends:
            connection.sendall(b"END")
        while connection.recv(256):
            pass

    def _station_list(self, version):
        """List the stations in the ring, or all if it has yet to be read."""
        ring = self.records[self.oldest : self.present] if self.present else self.records
        stations = sorted({record.station_id for record in ring})
        if version == 4:
            document = {"station": [{"id": name} for name in stations]}
            return _v4_packet(b"JI", 0, "", json.dumps(document).encode())
        pairs = (name.split("_") for name in stations)
        rows = "".join(f'<station name="{code}" network="{network}"/>' for network, code in pairs)
        template = _template("SL_INFO__I_N_F", 2)
        template.encoding, template.starttime = DataEncoding.TEXT, 0
        *more, last = template.generate(f"<seedlink>{rows}</seedlink>", "t")
        return b"".join(b"SLINFO *" + part for part in more) + b"SLINFO  " + last


def _is_selected(channel, selectors, version):
    name = "_" + "_".join(channel) if version == 4 else channel
    chosen = [pattern for pattern in selectors if not pattern.startswith("!")] or ["*"]
    refused = [pattern[1:] for pattern in selectors if pattern.startswith("!")]
    matches = [any(fnmatchcase(name, pattern) for pattern in own) for own in (chosen, refused)]
    return matches == [True, False]


def _has_left(connection):
    return select.select([connection], [], [], 0.005)[0] and not connection.recv(256)


def _v4_packet(kind, number, station_id, payload):
    header = b"SE" + kind + struct.pack("<IQB", len(payload), number, len(station_id))
    return header + station_id.encode() + payload


def _lines(connection):
    """Yield commands, which end in a carriage return, a line feed or both."""
    rest = b""
    while data := connection.recv(4096):
        *lines, rest = re.split(rb"[\r\n]", rest + data)
        yield from (line.decode() for line in lines if line)
