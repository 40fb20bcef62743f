"""The geometry and timing in SEG-2 headers, which ObsPy reads but does not apply."""

import re
import struct
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpuloc.core.place import Place
from gpuloc.core.records import ChannelId
from gpuloc.core.time import to_ns
from gpuloc.formats.times import parse_time
from gpuloc.formats.waveforms.receivers import name_traces
from gpuloc.formats.waveforms.runs import Contents, Damaged, SampleRun

_UNITS_M = {"METERS": 1.0, "METER": 1.0, "FEET": 0.3048, "INCHES": 0.0254, "CENTIMETERS": 0.01}
_SAMPLE_BYTES = {1: 2, 2: 4, 3: 2.5, 4: 4, 5: 8}
_COMPONENTS = {"X": "1", "Y": "2", "Z": "Z", "V": "Z", "E": "E", "N": "N"}


def recognises(start: bytes) -> bool:
    return start.startswith((b"\x55\x3a\x01\x00", b"\x3a\x55\x00\x01"))


def check_whole(path: Path) -> None:
    """Raise if a file ends before its last trace does, which ObsPy would not notice."""
    with path.open("rb") as file:
        start = file.read(32)
        order = "<" if start[0] == 0x55 else ">"
        try:
            (count,) = struct.unpack_from(f"{order}H", start, 6)
            last = max(struct.unpack(f"{order}{count}I", file.read(4 * count)))
            file.seek(last)
            _, header_bytes, _, samples, kind = struct.unpack(f"{order}HHIIB", file.read(13))
        except (struct.error, ValueError) as error:
            raise Damaged("it is not a whole SEG-2 file") from error
    if path.stat().st_size < last + header_bytes + samples * _SAMPLE_BYTES.get(kind, 0):
        raise Damaged("it is not a whole SEG-2 file")


def describe(traces: Sequence[Any]) -> Contents:
    """Return the runs of ObsPy traces that came from SEG-2."""
    try:
        runs = [_run(number, trace) for number, trace in enumerate(traces)]
    except (ValueError, KeyError, OverflowError) as error:
        raise Damaged(f"a SEG-2 header cannot be read: {error}") from error
    is_named = all(run.channel.station and run.channel.code for run in runs)
    if not is_named:
        blank = [replace(run, channel=run.channel._replace(station="")) for run in runs]
        runs = name_traces(blank, [trace.stats.starttime.ns for trace in traces])
    header, notes = traces[0].stats.seg2, []
    if traces[0].stats.starttime.ns == 0:
        notes.append("the header has no readable date, so times count from 1970-01-01.")
    if runs[0].place and header.get("UNITS", "").upper() not in _UNITS_M:
        notes.append("the header names no unit of length, so receiver positions are in metres.")
    return Contents(runs, notes)


def _run(number: int, trace: Any) -> SampleRun:
    header = trace.stats.seg2
    direction = header.get("REGISTRATION_DIRECTION", header.get("COMPONENT", ""))
    return SampleRun(
        _start_ns(trace.stats),
        float(f"{trace.stats.sampling_rate:.15g}"),
        len(trace.data),
        channel=ChannelId(
            "", header.get("STATION_CODE", ""), "", _COMPONENTS.get(direction[:1].upper(), "")
        ),
        number=number,
        place=_place(header),
    )


def _start_ns(stats: Any) -> int:
    """Return the time of the first sample.

    The standard has whole seconds and a delay. Makers each add their own fraction, and UTC.
    """
    header = stats.seg2

    def stated_ns(end: str) -> int:
        return parse_time(f"{header['ACQUISITION_DATE' + end]} {header['ACQUISITION_TIME' + end]}")

    if re.search(r":\d\d\.\d", header.get("ACQUISITION_TIME", "")):
        start_ns = stated_ns("")  # ObsPy reads a time with decimals as midnight.
    else:
        fraction_s = float(header.get("ACQUISITION_TIME_MICROSECONDS", 0)) / 1e6
        start_ns = stats.starttime.ns + to_ns(header.get("ACQUISITION_SECOND_FRACTION", fraction_s))
    if "ACQUISITION_TIME_UTC" in header and "ACQUISITION_DATE_UTC" in header:
        start_ns += stated_ns("_UTC") - stated_ns("")
    return start_ns + to_ns(header.get("DELAY", 0))


def _place(header: Any) -> Place | None:
    """Return the receiver at one, two or three coordinates: x, y and height."""
    if not (given := header.get("RECEIVER_LOCATION", "").split()):
        return None
    unit_m = _UNITS_M.get(header.get("UNITS", "").upper(), 1.0)
    x_m, y_m, z_m = (float(word) * unit_m for word in [*given, "0", "0"][:3])
    return Place(x_m=x_m, y_m=y_m, depth_m=0.0 - z_m)
