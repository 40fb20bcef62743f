"""The geometry and timing in SEG-2 headers, which ObsPy reads but does not apply."""

import re
from collections.abc import Sequence
from typing import Any

from gpuloc.core.place import Place
from gpuloc.core.records import ChannelId
from gpuloc.core.time import NS_PER_S, to_ns
from gpuloc.formats.waveforms.receivers import name_traces
from gpuloc.formats.waveforms.runs import Contents, Damaged, Run

_UNITS_M = {"METERS": 1.0, "METER": 1.0, "FEET": 0.3048, "INCHES": 0.0254, "CENTIMETERS": 0.01}
_COMPONENTS = {"X": "1", "Y": "2", "Z": "Z", "V": "Z", "E": "E", "N": "N"}


def recognises(start: bytes) -> bool:
    return start.startswith((b"\x55\x3a\x01\x00", b"\x3a\x55\x00\x01"))


def describe(traces: Sequence[Any]) -> Contents:
    """Return the runs of ObsPy traces that came from SEG-2."""
    try:
        runs = [_run(number, trace) for number, trace in enumerate(traces)]
    except (ValueError, OverflowError) as error:
        raise Damaged(f"a SEG-2 header cannot be read: {error}") from error
    named = name_traces(runs, [trace.stats.starttime.ns for trace in traces])
    header, notes = traces[0].stats.seg2, []
    if "ACQUISITION_DATE" not in header:
        notes.append("the header has no date, so times count from 1970-01-01.")
    if named[0].place and header.get("UNITS", "").upper() not in _UNITS_M:
        notes.append("the header names no unit of length, so receiver positions are in metres.")
    return Contents(named, notes)


def _run(number: int, trace: Any) -> Run:
    header, start_ns = trace.stats.seg2, trace.stats.starttime.ns
    if start_ns % NS_PER_S == 0:
        decimals = re.search(r":\d\d(\.\d+)", header.get("ACQUISITION_TIME", ""))
        start_ns += to_ns(decimals[1] if decimals else header.get("ACQUISITION_SECOND_FRACTION", 0))
    direction = header.get("REGISTRATION_DIRECTION", header.get("COMPONENT", ""))
    return Run(
        start_ns + to_ns(header.get("DELAY", 0)),
        float(f"{trace.stats.sampling_rate:.15g}"),
        len(trace.data),
        channel=ChannelId("", "", "", _COMPONENTS.get(direction[:1].upper(), "")),
        number=number,
        place=_place(header),
    )


def _place(header: Any) -> Place | None:
    """Return the receiver at one, two or three coordinates: x, y and height."""
    if not (given := header.get("RECEIVER_LOCATION", "").split()):
        return None
    unit_m = _UNITS_M.get(header.get("UNITS", "").upper(), 1.0)
    x_m, y_m, z_m = (float(word) * unit_m for word in [*given, "0", "0"][:3])
    return Place(x_m=x_m, y_m=y_m, depth_m=0.0 - z_m)
