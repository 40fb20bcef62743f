"""miniSEED 2 and 3 through libmseed: the index, and what the compiled decoder refuses."""

import logging
import re
import struct
from array import array
from bisect import bisect_right
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from gpuloc.backends.cpu.miniseed import SAMPLE_TYPES
from gpuloc.core.arrays import IntArray
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.time import NS_PER_S
from gpuloc.formats.waveforms.runs import (
    Contents,
    Damaged,
    FilePart,
    SampleRun,
    Samples,
    keeps_pace,
)

# Version 2: a sequence number, a quality letter, the codes and a year in either byte order.
_RECORD_START = re.compile(rb"[0-9 \0]{6}[DRQM][ \0][ -~\0]{12}.?[\x07\x08]|MS\x03", re.DOTALL)
_SOURCE_ID = re.compile(r"FDSN:([^_]*)_(.*?)_([^_]*)_(?:(.?)_(.?)_(.?)|([^_]*_[^_]*_[^_]*))")
_BLOCK_BYTES = 1 << 22
_TEXT_ENCODING = 0
_WORTH_A_BATCH = 8
_STAMP_NS = 100_000
"""Version 2 stamps records this finely, or with an optional blockette to a microsecond."""
_MICROSECONDS_BLOCKETTE = 1001
_PADDING = b"\0 0123456789"
_IN_SEQUENCE_NUMBER = np.array([byte in _PADDING for byte in range(256)])

logger = logging.getLogger(__name__)


def recognises(start: bytes) -> bool:
    """Tell miniSEED, leaving to ObsPy the old kind with no blockette 1000 to give its length."""
    has_length = start.startswith(b"MS") or re.search(b"\x03\xe8|\xe8\x03", start[48:192])
    return bool(_RECORD_START.match(start) and has_length)


class _Growing:
    """A run whose last record has not been seen yet."""

    def __init__(self, start_ns: int, rate_hz: float, encoding: int) -> None:
        self.start_ns, self.rate_hz, self.period_ns = start_ns, rate_hz, NS_PER_S / rate_hz
        self.count = self.record_bytes = 0
        self.offsets, self.firsts = array("q"), array("q")
        self.is_timed, self.encoding = True, encoding

    def takes(self, start_ns: int, rate_hz: float, count: int) -> bool:
        """Tell whether a record comes next, as nearly as its time stamp can say."""
        error_ns = abs(start_ns - self.start_ns - self.count * self.period_ns)
        if not keeps_pace(rate_hz, self.rate_hz, count):
            return False
        if error_ns < 0.499 * self.period_ns:
            return True
        steps_ns = (
            step for step in (_STAMP_NS, 1000) if start_ns % step == self.start_ns % step == 0
        )
        if error_ns >= next(steps_ns, 0):
            return False
        self.is_timed = False
        return True

    def add(self, offset: int, length: int, count: int) -> None:
        self.offsets.append(offset)
        self.firsts.append(self.count)
        self.count += count
        self.record_bytes = max(self.record_bytes, length)

    def add_following(self, rest: memoryview, length: int, start_ns: int) -> int:
        """Add at once the records that plainly go on from the last, and return how many.

        ``rest`` starts with that last record, which has this length and start.
        """
        # Trying costs as much as dozens of records, so wait for signs of a long, even run.
        ahead = _WORTH_A_BATCH * length
        goes_on = len(self.offsets) > 1 and rest[ahead + 6 : ahead + 22] == rest[6:22]
        if not goes_on or self.period_ns < 4 * _STAMP_NS:
            return 0
        after_ns, counts = _like_first(rest, length, min(32 * len(self.offsets), 2048))
        firsts = self.count + np.cumsum(counts) - counts
        errors_ns = np.abs(after_ns + (start_ns - self.start_ns) - firsts * self.period_ns)
        is_next = (errors_ns < 0.499 * self.period_ns - _STAMP_NS) & (counts > 0)
        n_records = int(np.append(is_next, False).argmin())
        self.offsets.extend(range(self.offsets[-1] + length, 1 << 62, length)[:n_records])
        self.firsts.frombytes(firsts[:n_records].tobytes())
        self.count += int(counts[:n_records].sum())
        return n_records

    def run(self, channel: ChannelId) -> SampleRun:
        even = range(self.offsets[0], self.offsets[-1] + 1, self.record_bytes)
        is_even = len(even) == len(self.offsets) and array("q", even) == self.offsets
        return SampleRun(
            self.start_ns,
            self.rate_hz,
            self.count,
            channel=channel,
            offsets=even if is_even else self.offsets,
            record_bytes=self.record_bytes,
            firsts=() if self.is_timed else self.firsts,
            sample_type=SAMPLE_TYPES.get(self.encoding, "") if self.is_timed else "",
        )


def scan(path: Path) -> Contents:
    """Read the header of every record. Logs and other records with no samples are passed over."""
    growing: dict[str, list[_Growing]] = {}
    lost: list[range] = []
    offset, size = 0, path.stat().st_size
    with path.open("rb") as file:
        while offset < size:
            block = _read_records(file, offset, _BLOCK_BYTES)
            offset += _scan_block(block, offset, growing, lost) if block else size
    n_lost = sum(map(len, lost))
    if n_lost and not growing:
        return Contents([], ["truncated or damaged, with no whole record of samples: skipped."])
    note = "truncated or damaged at byte {}: {} bytes are lost, and its good records are used."
    found = [run.run(_channel(name)) for name, runs in growing.items() for run in runs]
    return Contents(found, [note.format(lost[0].start, n_lost)] if lost else [])


def read(path: Path, parts: Sequence[FilePart]) -> list[Samples]:
    with path.open("rb") as file:
        return [_samples(file, path, part) for part in parts]


def _read_records(file: BinaryIO, offset: int, size: int) -> bytes:
    """Return bytes, mending the fraction of 10,000 ticks that libmseed refuses.

    Some digitisers write it for the next whole second; 9,999 is only 100 µs early.
    """
    file.seek(offset)
    raw = file.read(size)
    for candidate in re.finditer(b"\x27", raw[28::128]):
        at = 128 * candidate.start()
        if (
            raw[at + 28 : at + 30] == b"\x27\x10"
            and raw[at + 20] in (7, 8)
            and _RECORD_START.match(raw, at)
        ):
            raw = raw[: at + 29] + b"\x0f" + raw[at + 30 :]
    return raw


def _channel(source_id: str) -> ChannelId:
    """Return the codes in an FDSN source identifier, which writes the channel HHZ as H_H_Z."""
    codes = _SOURCE_ID.fullmatch(source_id)
    if not codes:
        return ChannelId("", source_id, "", "")
    network, station, location, *code = codes.groups("")
    return ChannelId(network, station, location, "".join(code).strip())


def _scan_block(
    block: bytes, offset: int, growing: dict[str, list[_Growing]], lost: list[range]
) -> int:
    """Add a block's records to their runs, and the rest to ``lost``. Return the bytes used."""
    from pymseed import MiniSEEDError, MS3Record

    record, view, at = MS3Record(), memoryview(block), 0
    # A record that starts late in a full block may end in the next one.
    while at < (len(block) if len(block) < _BLOCK_BYTES else _BLOCK_BYTES * 3 // 4):
        try:
            source_id = record.parse_into(view[at:]).sourceid
        except (MiniSEEDError, UnicodeDecodeError):
            following = _RECORD_START.search(block, at + 1)
            stop = following.start() if following else len(block)
            if block[at:stop].strip(_PADDING):
                lost.append(range(offset + at, offset + stop))
            at = stop
            continue
        length, rate_hz, start_ns = record.reclen, record.samprate, record.starttime
        if record.encoding != _TEXT_ENCODING and 0 < rate_hz <= NS_PER_S and record.samplecnt > 0:
            runs = growing.setdefault(source_id, [])
            if not runs or not runs[-1].takes(start_ns, rate_hz, record.samplecnt):
                runs.append(_Growing(start_ns, rate_hz, record.encoding))
            runs[-1].add(offset + at, length, record.samplecnt)
            if record.formatversion == 2:
                at += length * runs[-1].add_following(view[at:], length, start_ns)
        at += length
    return at


def _like_first(data: memoryview, length: int, most: int) -> tuple[IntArray, IntArray]:
    """Return the time after the first and the sample count of the version 2 records that follow.

    They are taken for as long as their headers say nothing else that the first does not.
    """
    order = ">" if data[20] in (7, 8) else "<"
    n_records = min(len(data) // length, most)
    rows = np.frombuffer(data, np.uint8, n_records * length).reshape(n_records, length)
    # Codes and year, rate, whether a time correction is applied, and that correction.
    same = [*range(6, 22), *range(32, 37), *range(39, 48)]
    (at,) = struct.unpack_from(f"{order}H", data, 46)
    while 48 <= at <= length - 12:
        kind, following = struct.unpack_from(f"{order}HH", data, at)
        same += range(at, at + (4 if kind == _MICROSECONDS_BLOCKETTE else 8))
        at = following if following > at else 0
    is_like = (rows[:, same] == rows[0, same]).all(axis=1)
    is_like &= _IN_SEQUENCE_NUMBER[rows[:, :6]].all(axis=1)
    rows = rows[: np.append(is_like, False).argmin()]
    day, _, _, ticks, counts = rows[:, 22:32].copy().view(f"{order}u2").T.astype(np.int64)
    seconds = day * 86400 + rows[:, 24:27].astype(np.int64) @ [3600, 60, 1]
    times_ns = seconds * NS_PER_S + ticks * _STAMP_NS
    return times_ns[1:] - times_ns[0], counts[1:]


def _samples(file: BinaryIO, path: Path, part: FilePart) -> Samples:
    from pymseed import MiniSEEDError, MS3Record

    run, first, stop = part
    record = MS3Record()
    reach = run.record_bytes + 128  # A record that does not state its length ends at the next.

    spans = {len(run.offsets): range(run.count, run.count)}

    def span(number: int) -> range:
        """Return the samples of the run that a record holds."""
        if number not in spans:
            record.parse_into(_read_records(file, run.offsets[number], reach))
            start = round((record.starttime - run.start_ns) * run.rate_hz / NS_PER_S)
            start = run.firsts[number] if run.firsts else start
            spans[number] = range(start, start + record.samplecnt)
        return spans[number]

    def whole(number: int) -> bytes:
        raw = _read_records(file, run.offsets[number], reach)
        return raw[: record.parse_into(raw).reclen]

    def decoded(numbers: range) -> Samples:
        """Decode records together, halving the range to find any that must stand alone."""
        offsets = run.offsets[numbers.start : numbers.stop]
        if isinstance(offsets, range):
            raw = _read_records(file, offsets[0], offsets[-1] - offsets[0]) + whole(numbers[-1])
        else:
            raw = b"".join(map(whole, numbers))
        count = span(numbers.stop).start - span(numbers.start).start
        if (data := _decode(raw)) is not None and len(data) == count:
            return data
        if half := len(numbers) // 2:
            return np.concatenate([decoded(numbers[:half]), decoded(numbers[half:])])
        if count < 0:
            raise Damaged("it has changed since it was indexed")
        logger.warning(
            "%s: the record at byte %d is damaged, and counts as a gap.", path, offsets[0]
        )
        return np.full(count, np.nan)

    try:
        low, high = (
            bisect_right(range(1, len(run.offsets)), sample, key=lambda number: span(number).start)
            for sample in (first, stop - 1)
        )
        return decoded(range(low, high + 1))[first - span(low).start : stop - span(low).start]
    except MiniSEEDError as error:
        raise Damaged("it has changed since it was indexed") from error


def _decode(raw: bytes) -> Samples | None:
    """Return the samples of records, if they are sound and libmseed joins them into one series."""
    from pymseed import MiniSEEDError, MS3TraceList, get_error_messages

    try:
        traces = MS3TraceList.from_buffer(raw, unpack_data=True)
    except MiniSEEDError:
        return None
    is_sound = not any("integrity" in message for message in get_error_messages())
    segments = [segment for trace in traces for segment in trace]
    return segments[0].take_np_datasamples() if is_sound and len(segments) == 1 else None


def read_packet(raw: bytes) -> Segment | None:
    """Return the samples of one record, or None if it holds something else, such as a log."""
    from pymseed import MiniSEEDError, MS3Record

    try:
        record = MS3Record.parse(raw)
        source_id = record.sourceid
    except (MiniSEEDError, ValueError) as error:
        raise Damaged("it is not a miniSEED record") from error
    rate_hz = record.samprate
    if record.encoding == _TEXT_ENCODING or not 0 < rate_hz <= NS_PER_S or not record.samplecnt:
        return None
    if (data := _decode(raw)) is None:
        raise Damaged("its samples cannot be decoded")
    return Segment(_channel(source_id), record.starttime, rate_hz, data)
