"""Binary SAC, read here because ObsPy rounds its sample interval to a microsecond."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpuloc.core.place import Place
from gpuloc.core.records import ChannelId
from gpuloc.core.time import NS_PER_S, to_ns
from gpuloc.formats.tabular.places import geographic
from gpuloc.formats.waveforms.runs import (
    Contents,
    Damaged,
    FilePart,
    SampleRun,
    Samples,
    ordinal_ns,
)

_HEADER_BYTES = 632
_UNSET = -12345
_FLOATS = {"delta": 0, "b": 5, "stla": 31, "stlo": 32, "stel": 33, "stdp": 34}
_FLOATS |= {"cmpaz": 57, "cmpinc": 58}
_DOUBLES = {"delta": 0, "b": 1, "stlo": 18, "stla": 19}  # Version 7 repeats these in a footer.
_FOOTER_BYTES = 176
_TEXTS = (608, 440, 464, 600)  # knetwk, kstnm, khole, kcmpnm
_TIME_SERIES = 1


def recognises(start: bytes) -> bool:
    return bool(_byte_order(start))


def scan(path: Path) -> Contents:
    size = path.stat().st_size
    with path.open("rb") as file:
        raw = file.read(_HEADER_BYTES)
        order = _byte_order(raw)
        floats = np.frombuffer(raw, f"{order}f4", 70)
        integers = np.frombuffer(raw, f"{order}i4", 40, 280).tolist()
        version, count, kind, is_even = (integers[index] for index in (6, 9, 15, 35))
        needed = _HEADER_BYTES + 4 * count + (_FOOTER_BYTES if version == 7 else 0)
        if count < 0 or size < needed:
            raise Damaged(f"its SAC header promises {needed} bytes and it has {size}")
        header = {name: floats[index] for name, index in _FLOATS.items()}
        if version == 7:
            file.seek(needed - _FOOTER_BYTES)
            doubles = np.frombuffer(file.read(_FOOTER_BYTES), f"{order}f8")
            header |= {name: doubles[index] for name, index in _DOUBLES.items()}
    if kind not in (_TIME_SERIES, _UNSET) or not is_even:
        return Contents([], ["not an evenly sampled time series, so it is skipped."])
    if not 1 / NS_PER_S <= header["delta"] < np.inf:
        raise Damaged(f"its sample interval is {header['delta']}")
    network, station, location, code = (_text(raw[at : at + 8]) for at in _TEXTS)
    run = SampleRun(
        _reference_ns(integers[:6]) + to_ns(_value(header, "b") or 0),
        _rate_hz(header["delta"]),
        count,
        channel=ChannelId(network, station or path.stem, location, code),
        place=place(header),
        orientation_deg=orientation(header),
    )
    note = "the header has no date, so times count from 1970-01-01."
    return Contents([run], [note] if integers[0] == _UNSET else [])


def read(path: Path, parts: Sequence[FilePart]) -> list[Samples]:
    with path.open("rb") as file:
        kind = f"{_byte_order(file.read(_HEADER_BYTES))}f4"
        found = []
        for _, first, stop in parts:
            file.seek(_HEADER_BYTES + 4 * first)
            found.append(np.fromfile(file, kind, stop - first))
    return found


def place(header: Mapping[str, Any]) -> Place | None:
    """Return the sensor's position, if the header has a possible one."""
    latitude, longitude = _value(header, "stla"), _value(header, "stlo")
    if latitude is None or longitude is None or abs(latitude) > 90 or abs(longitude) > 360:
        return None
    depth_m = (_value(header, "stdp") or 0) - (_value(header, "stel") or 0)
    return geographic(latitude, longitude, depth_m)


def orientation(header: Mapping[str, Any]) -> tuple[float, float] | None:
    """Return azimuth and dip. SAC measures from the upward vertical."""
    azimuth, incidence = _value(header, "cmpaz"), _value(header, "cmpinc")
    return None if azimuth is None or incidence is None else (azimuth, incidence - 90)


def _byte_order(start: bytes) -> str:
    if len(start) >= _HEADER_BYTES:
        for order in "<>":
            integers = np.frombuffer(start, f"{order}i4", 40, 280).tolist()
            if integers[6] in (6, 7) and set(integers[35:39]) <= {0, 1, _UNSET}:
                return order
    return ""


def _value(header: Mapping[str, Any], name: str) -> float | None:
    """Return the shortest decimal that a field stands for: 0.002, not 0.0020000000949."""
    value = float(str(header.get(name, _UNSET)))
    return value if value != _UNSET and np.isfinite(value) else None


def _rate_hz(delta: np.floating[Any]) -> float:
    """Return the roundest rate or interval that the stored interval can have come from.

    >>> [_rate_hz(np.float32(delta)) for delta in (0.002, 1 / 30, 1e-7, 3.0)]
    [500.0, 30.0, 10000000.0, 0.3333333333333333]
    """
    interval = float(delta)
    for digits in range(1, 18):
        for rate in float(f"{1 / interval:.{digits}g}"), 1 / float(f"{interval:.{digits}g}"):
            if abs(1 / rate - interval) <= np.spacing(delta):
                return rate
    return 1 / interval


def _reference_ns(fields: list[int]) -> int:
    year, day, hour, minute, second, millisecond = (0 if n == _UNSET else n for n in fields)
    if fields[0] == _UNSET:
        return 0
    return ordinal_ns(year, day, hour, minute, second) + millisecond * 1_000_000


def _text(raw: bytes) -> str:
    text = raw.split(b"\0")[0].decode("latin-1").strip()
    return "" if text == str(_UNSET) else text
