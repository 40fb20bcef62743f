"""miniSEED 2 and 3, through libmseed. A window costs a bisection and its own records."""

import logging
import re
from array import array
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpuloc.core.records import ChannelId
from gpuloc.core.time import NS_PER_S
from gpuloc.formats.waveforms.runs import Contents, Damaged, Part, Run, Samples

# Version 2: a sequence number, a quality letter, the codes and a year in either byte order.
_RECORD_START = re.compile(rb"[0-9 \0]{6}[DRQM][ \0][ -~\0]{12}.?[\x07\x08]|MS\x03", re.DOTALL)
_SOURCE_ID = re.compile(r"FDSN:([^_]*)_(.*?)_([^_]*)_(?:(.?)_(.?)_(.?)|([^_]*_[^_]*_[^_]*))")
_BLOCK_BYTES = 1 << 22
_TEXT_ENCODING = 0

log = logging.getLogger(__name__)


def recognises(start: bytes) -> bool:
    return bool(_RECORD_START.match(start))


class _Growing:
    """A run whose last record has not been seen yet."""

    def __init__(self, start_ns: int, rate_hz: float) -> None:
        self.start_ns, self.rate_hz, self.period_ns = start_ns, rate_hz, NS_PER_S / rate_hz
        self.count = self.record_bytes = 0
        self.offsets, self.firsts = array("q"), array("q")
        self.is_timed = True

    def takes(self, start_ns: int, rate_hz: float) -> bool:
        """Tell whether a record comes next, as nearly as its time stamp can say."""
        error_ns = abs(start_ns - self.start_ns - self.count * self.period_ns)
        if rate_hz != self.rate_hz or error_ns < 0.499 * self.period_ns:
            return rate_hz == self.rate_hz
        # Version 2 stamps records to 100 µs, or with an optional blockette to 1 µs.
        steps_ns = (
            step for step in (100_000, 1000) if start_ns % step == self.start_ns % step == 0
        )
        if error_ns >= next(steps_ns, 0):
            return False
        self.is_timed = False
        return True

    def run(self, channel: ChannelId) -> Run:
        even = range(self.offsets[0], self.offsets[-1] + 1, self.record_bytes)
        is_even = len(even) == len(self.offsets) and array("q", even) == self.offsets
        return Run(
            self.start_ns,
            self.rate_hz,
            self.count,
            channel=channel,
            offsets=even if is_even else self.offsets,
            record_bytes=self.record_bytes,
            firsts=() if self.is_timed else self.firsts,
        )


def scan(path: Path) -> Contents:
    """Read the header of every record. Logs and other records with no samples are passed over."""
    growing: dict[str, list[_Growing]] = {}
    lost: list[tuple[int, int]] = []
    n_records = 0
    with path.open("rb") as file:
        for offset, length, record in _records(file, lost):
            n_records += 1
            rate_hz, count, start_ns = record.samprate, record.samplecnt, record.starttime
            if record.encoding == _TEXT_ENCODING or not (0 < rate_hz <= NS_PER_S and count > 0):
                continue
            runs = growing.setdefault(record.sourceid, [])
            if not runs or not runs[-1].takes(start_ns, rate_hz):
                runs.append(_Growing(start_ns, rate_hz))
            run = runs[-1]
            run.offsets.append(offset)
            run.firsts.append(run.count)
            run.count += count
            run.record_bytes = max(run.record_bytes, length)
    if not n_records:
        raise Damaged("it has no whole miniSEED record")
    notes = []
    if lost:
        notes.append(
            f"truncated or damaged at byte {lost[0][0]}: {sum(n for _, n in lost)} bytes are "
            f"unreadable. Its {n_records} good records are used."
        )
    found = [run.run(_channel(name)) for name, runs in growing.items() for run in runs]
    return Contents(found, notes)


def read(path: Path, parts: Sequence[Part]) -> list[Samples]:
    with path.open("rb") as file:
        return [_samples(file, path, part) for part in parts]


def _channel(source_id: str) -> ChannelId:
    """Return the codes in an FDSN source identifier, which writes the channel HHZ as H_H_Z."""
    codes = _SOURCE_ID.fullmatch(source_id)
    if not codes:
        return ChannelId("", source_id, "", "")
    network, station, location, *code = codes.groups("")
    return ChannelId(network, station, location, "".join(code).strip())


def _records(file: BinaryIO, lost: list[tuple[int, int]]) -> Iterator[tuple[int, int, Any]]:
    """Yield the offset, length and header of records, noting in ``lost`` what lies between."""
    from pymseed import MiniSEEDError, MS3Record

    offset = 0
    while True:
        file.seek(offset)
        if not (block := file.read(_BLOCK_BYTES)):
            return
        used = 0
        while used < len(block) // 2 or (used < len(block) < _BLOCK_BYTES):
            try:
                for record in MS3Record.from_buffer(memoryview(block)[used:]):
                    length = record.reclen
                    yield offset + used, length, record
                    used += length
            except MiniSEEDError:
                if used >= len(block) // 2 and len(block) == _BLOCK_BYTES:
                    break  # The record may go on in the next block.
                following = _RECORD_START.search(block, used + 1)
                stop = following.start() if following else len(block)
                if block[used:stop].strip(b"\0 0123456789"):
                    lost.append((offset + used, stop - used))
                used = stop
        offset += used


def _samples(file: BinaryIO, path: Path, part: Part) -> Samples:
    from pymseed import MiniSEEDError, MS3Record, get_error_messages

    run, first, stop = part
    record = MS3Record()

    def first_sample(number: int) -> int:
        file.seek(run.offsets[number])
        record.parse_into(file.read(run.record_bytes))
        if run.firsts:
            return run.firsts[number]
        return round((record.starttime - run.start_ns) * run.rate_hz / NS_PER_S)

    pieces: list[Samples] = []
    try:
        number = max(bisect_right(range(len(run.offsets)), first, key=first_sample) - 1, 0)
        start = reached = first_sample(number)
        while reached < stop:
            try:
                record.unpack_data()
                is_sound = not any("integrity" in message for message in get_error_messages())
            except MiniSEEDError:
                is_sound = False
            if is_sound and record.numsamples == record.samplecnt:
                pieces.append(record.np_datasamples.copy())
            else:
                offset = run.offsets[number]
                log.warning("%s: the record at byte %d is damaged: it is a gap.", path, offset)
                pieces.append(np.full(record.samplecnt, np.nan))
            reached += record.samplecnt
            number += 1
            if reached < stop and first_sample(number) != reached:
                raise Damaged("it has changed since it was indexed")
    except (MiniSEEDError, IndexError) as error:
        raise Damaged("it has changed since it was indexed") from error
    return np.concatenate(pieces)[first - start : stop - start]
