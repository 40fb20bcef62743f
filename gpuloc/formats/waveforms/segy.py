"""SEG-Y with its receiver geometry."""

import struct
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.place import Place
from gpuloc.core.records import ChannelId
from gpuloc.core.time import to_ns
from gpuloc.formats.tabular.places import geographic
from gpuloc.formats.waveforms.receivers import name_traces
from gpuloc.formats.waveforms.runs import (
    Contents,
    Damaged,
    FilePart,
    SampleRun,
    Samples,
    ordinal_ns,
)

FIELDS = {
    "record": (9, "original_field_record_number"),
    "kind": (29, "trace_identification_code"),
    "elevation": (41, "receiver_group_elevation"),
    "elevation_scalar": (69, "scalar_to_be_applied_to_all_elevations_and_depths"),
    "scalar": (71, "scalar_to_be_applied_to_all_coordinates"),
    "x": (81, "group_coordinate_x"),
    "y": (85, "group_coordinate_y"),
    "units": (89, "coordinate_units"),
    "delay_ms": (109, "delay_recording_time"),
    "interval_us": (117, "sample_interval_in_ms_for_this_trace"),
    "year": (157, "year_data_recorded"),
    "day": (159, "day_of_year"),
    "hour": (161, "hour_of_day"),
    "minute": (163, "minute_of_hour"),
    "second": (165, "second_of_minute"),
    "time_basis": (167, "time_basis_code"),
    "time_scalar": (215, "scalar_to_be_applied_to_times"),
}
"""The fields of a trace header that are used: the first byte of each, and its name in ObsPy."""

FEET = 2
"""The file header's code for its unit of length."""

_FILE_HEADER_BYTES, _TRACE_HEADER_BYTES = 3600, 240
_IBM_FLOAT = 1
_SAMPLE_FORMATS = (1, 2, 3, 5, 6, 8, 9, 10, 11, 12, 16)
# Pressure; vertical, cross-line and in-line; then rotated vertical, transverse and radial.
_COMPONENTS = {11: "H", 12: "Z", 13: "2", 14: "1", 15: "Z", 16: "T", 17: "R"}
_AUXILIARY = {*range(4, 11), *range(18, 23)}
_DEAD = (2, 3)
_ARC_SECONDS, _DEGREES, _SEXAGESIMAL = 2, 3, 4
_LOCAL_TIME = 1


def recognises(start: bytes) -> bool:
    return bool(_byte_order(start))


def scan(path: Path) -> Contents:
    with path.open("rb") as raw:
        start = raw.read(_FILE_HEADER_BYTES)
    order = _byte_order(start)
    interval_us, length_unit = (
        struct.unpack_from(f"{order}H", start, at)[0] for at in (3216, 3254)
    )
    # Revision 2 adds an interval that need not be a whole microsecond.
    (exact_us,) = struct.unpack_from(f"{order}d", start, 3272)
    is_exact = start[3500] == 2 and 1e-3 <= exact_us < 1e9
    with _open(path) as file:
        columns = [file.attributes(byte)[:].tolist() for byte, _ in FIELDS.values()]
        count = len(file.samples)
    headers = [dict(zip(FIELDS, values, strict=True)) for values in zip(*columns, strict=True)]
    intervals_us = [
        exact_us if is_exact else header["interval_us"] % 65536 or interval_us for header in headers
    ]
    if not all(intervals_us):
        raise Damaged("its SEG-Y headers give no sample interval")
    sizes = [(1e6 / interval, count) for interval in intervals_us]
    return describe(headers, sizes, length_unit)


def trace_count(path: Path) -> int:
    """Return how many traces a file has, dead and auxiliary ones included."""
    with _open(path) as file:
        return int(file.tracecount)


def read(path: Path, parts: Sequence[FilePart]) -> list[Samples]:
    with _open(path) as file, path.open("rb") as raw:
        if int(file.format) != _IBM_FLOAT:
            return [file.trace[run.number, first:stop] for run, first, stop in parts]
        kind, found = f"{_byte_order(raw.read(_FILE_HEADER_BYTES))}u4", []
        start = _FILE_HEADER_BYTES + 3200 * file.ext_headers + _TRACE_HEADER_BYTES
        for run, first, stop in parts:
            raw.seek(start + run.number * (_TRACE_HEADER_BYTES + 4 * run.count) + 4 * first)
            found.append(_from_ibm(np.fromfile(raw, kind, stop - first)))
        return found


def _from_ibm(words: NDArray[np.uint32]) -> Samples:
    """Decode IBM floats. segyio takes a fraction's first hex digit to be set, as it need not be.

    >>> _from_ibm(np.array([0xC276A000, 0x41100000, 0x43001000], np.uint32)).tolist()
    [-118.625, 1.0, 1.0]
    """
    exponents = 4 * ((words >> 24) & 0x7F).astype(np.int32) - 280
    with np.errstate(over="ignore"):
        values = np.ldexp((words & 0xFFFFFF).astype(np.float32), exponents)
    return np.where(words >> 31, -values, values)


def describe(
    headers: Sequence[Mapping[str, int]], sizes: Sequence[tuple[float, int]], length_unit: int
) -> Contents:
    """Return the runs of traces, given their `FIELDS` and each one's rate and sample count."""
    used = [number for number, header in enumerate(headers) if header["kind"] not in _AUXILIARY]
    runs = [
        SampleRun(
            _start_ns(headers[number]),
            *sizes[number],
            channel=ChannelId("", "", "", _COMPONENTS.get(headers[number]["kind"], "")),
            number=number,
            place=_place(headers[number], 0.3048 if length_unit == FEET else 1.0),
        )
        for number in used
    ]
    # Dead traces are named too, so that their neighbours keep their names.
    named = name_traces(runs, [(headers[run.number]["record"], run.start_ns) for run in runs])
    live = [run for run in named if headers[run.number]["kind"] not in _DEAD]
    notes = []
    if len(live) < len(headers):
        notes.append(f"{len(headers) - len(live)} traces marked dead or auxiliary are left out.")
    if any(not header["year"] and not header["day"] for header in headers):
        notes.append("the trace headers have no date, so times count from 1970-01-01.")
    if any(header["time_basis"] == _LOCAL_TIME for header in headers):
        notes.append("the trace headers are in local time, which is taken as UTC.")
    return Contents(live, notes)


def delay_ns(header: Mapping[str, int]) -> int:
    """Return the time from a header's whole second to its first sample."""
    return to_ns(_scaled(header["delay_ms"], header["time_scalar"]) / 1000)


def _open(path: Path) -> Any:
    import segyio

    with path.open("rb") as raw:
        endian = "little" if _byte_order(raw.read(_FILE_HEADER_BYTES)) == "<" else "big"
    try:
        return segyio.open(str(path), ignore_geometry=True, endian=endian)
    except (RuntimeError, OSError, IndexError, ValueError) as error:
        raise Damaged(f"it is not a whole SEG-Y file: {error}") from error


def _byte_order(start: bytes) -> str:
    if len(start) >= _FILE_HEADER_BYTES:
        # The file opens with 3,200 characters, in ASCII or EBCDIC, or with none.
        is_text = len(start[:3200].translate(None, bytes(range(1, 32)))) > 3100
        for order in "><":
            if is_text and struct.unpack_from(f"{order}H", start, 3224)[0] in _SAMPLE_FORMATS:
                return order
    return ""


def _scaled(value: int, scalar: int) -> float:
    """Apply a SEG-Y scalar, which divides if it is negative."""
    return value / -scalar if scalar < 0 else float(value * (scalar or 1))


def _start_ns(header: Mapping[str, int]) -> int:
    year = header["year"] if header["year"] or header["day"] else 1970
    whole = ordinal_ns(year, *(header[key] for key in ("day", "hour", "minute", "second")))
    return whole + delay_ns(header)


def _place(header: Mapping[str, int], unit_m: float) -> Place:
    x, y = (_scaled(header[key], header["scalar"]) for key in "xy")
    depth_m = 0.0 - _scaled(header["elevation"], header["elevation_scalar"]) * unit_m
    if header["units"] not in (_ARC_SECONDS, _DEGREES, _SEXAGESIMAL):
        return Place(x_m=x * unit_m, y_m=y * unit_m, depth_m=depth_m)
    try:
        return geographic(_degrees(y, header["units"]), _degrees(x, header["units"]), depth_m)
    except ValueError as error:
        raise Damaged(f"a receiver's {error}") from error


def _degrees(value: float, units: int) -> float:
    if units != _SEXAGESIMAL:
        return value / 3600 if units == _ARC_SECONDS else value
    size = abs(value)  # Written as DDDMMSS.ss
    degrees = size // 10_000 + size // 100 % 100 / 60 + size % 100 / 3600
    return -degrees if value < 0 else degrees
