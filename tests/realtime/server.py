"""A SeedLink server on loopback, written from the FDSN's specification of the protocol.

It speaks version 3 (``SL`` and six hex digits before each 512-byte record) or version 4 (``SE``
headers), in multi-station mode. Faults are injected by what it is given to send, in which order,
and by where it hangs up.
"""

import json
import re
import socket
import struct
import threading
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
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


def _template(codes, format_version):
    template = MS3Record()
    template.sourceid, template.reclen = f"FDSN:{codes}", 512
    template.formatversion = format_version
    return template


class Server:
    """Serves a list of records, numbered station by station, and then says ``END``.

    It hangs up in the middle of the record at each index in ``hang_ups``, once. With ``ends``
    false it stays on the line after the last record.
    """

    def __init__(self, records, version=4, *, hang_ups=(), first_number=0, ends=True, port=0):
        self.version, self._hang_ups, self._ends = version, set(hang_ups), ends
        self.commands = []
        self.sent = 0
        """Records sent whole, over all connections."""
        counts = Counter()
        self._queue = []
        for record in records:
            number = first_number + counts[record.station_id]
            self._queue.append((number % V3_NUMBERS if version == 3 else number, record))
            counts[record.station_id] += 1
        self._stations = sorted(counts)
        self._present = 0
        """The index of the next record: where a request with no number starts."""
        self._listener = socket.create_server(("127.0.0.1", port))
        self.port = self._listener.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"
        self._thread = threading.Thread(target=self._listen, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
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
        wanted, station, version = {}, None, 3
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
                    wanted[station := name] = {"from": self._present, "select": []}
                case "STATION", [code, network] if f"{network}_{code}" in self._stations:
                    wanted[station := f"{network}_{code}"] = {"from": self._present, "select": []}
                case "SELECT", [pattern] if station:
                    codes = "".join(pattern.split("_")[1:]) if version == 4 else pattern[-3:]
                    wanted[station]["select"].append(codes)
                case "DATA", [] if station:
                    pass
                case "DATA", [number, *_] if station and (version == 4 or len(number) <= 6):
                    number = int(number, 10 if version == 4 else 16)
                    wanted[station]["from"] = self._index(station, number)
                case "END", []:
                    return self._transfer(connection, wanted, version)
                case _:
                    reply = b"ERROR UNSUPPORTED\r\n" if version == 4 else b"ERROR\r\n"
            connection.sendall(reply)
        return None

    def _index(self, station, number):
        """Return where a sequence number is; an unknown one means the next record to come."""
        found = (
            i for i, (n, r) in enumerate(self._queue) if (n, r.station_id) == (number, station)
        )
        return next(found, self._present)

    def _transfer(self, connection, wanted, version):
        for index, (number, record) in enumerate(self._queue):
            request = wanted.get(record.station_id)
            if not request or index < request["from"]:
                continue
            if not any(fnmatchcase(record.channel, codes) for codes in request["select"] or ["*"]):
                continue
            if version == 4:
                kind = b"3D" if record.payload.startswith(b"MS\x03") else b"2D"
                packet = _v4_packet(kind, number, record.station_id, record.payload)
            else:
                packet = b"SL%06X" % number + record.payload
            if index in self._hang_ups:
                self._hang_ups.remove(index)
                connection.sendall(packet[:200])
                return
            connection.sendall(packet)
            self.sent, self._present = self.sent + 1, max(self._present, index + 1)
        if self._ends:
            connection.sendall(b"END")
        while connection.recv(256):
            pass

    def _station_list(self, version):
        if version == 4:
            document = {"station": [{"id": name} for name in self._stations]}
            return _v4_packet(b"JI", 0, "", json.dumps(document).encode())
        pairs = (name.split("_") for name in self._stations)
        rows = "".join(f'<station name="{code}" network="{network}"/>' for network, code in pairs)
        template = _template("SL_INFO__I_N_F", 2)
        template.encoding, template.starttime = DataEncoding.TEXT, 0
        *more, last = template.generate(f"<seedlink>{rows}</seedlink>", "t")
        return b"".join(b"SLINFO *" + part for part in more) + b"SLINFO  " + last


def _v4_packet(kind, number, station_id, payload):
    header = b"SE" + kind + struct.pack("<IQB", len(payload), number, len(station_id))
    return header + station_id.encode() + payload


def _lines(connection):
    """Yield commands, which end in a carriage return, a line feed or both."""
    rest = b""
    while data := connection.recv(4096):
        *lines, rest = re.split(rb"[\r\n]", rest + data)
        yield from (line.decode() for line in lines if line)
