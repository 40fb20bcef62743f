"""Small records whose samples count up, so that a value tells its place."""

import numpy as np
from obspy import Trace, UTCDateTime

START_NS = 1_577_836_800_000_000_000
SECOND_NS = 1_000_000_000


def trace(first=0, count=1000, rate_hz=100.0, late_ns=0, station="A", channel="HHZ", kind="i4"):
    start = UTCDateTime(ns=START_NS + round(first * SECOND_NS / rate_hz) + late_ns, precision=9)
    codes = {"network": "XX", "station": station, "channel": channel}
    header = codes | {"starttime": start, "sampling_rate": rate_hz}
    return Trace(np.arange(first, first + count).astype(kind), header)


def everything(archive):
    return archive.read(*archive.span_ns, archive.channels)


def outline(segments):
    """Return the start in ns after START_NS, first value and length of each segment."""
    for segment in segments:
        np.testing.assert_array_equal(np.diff(segment.data), 1)
    return [(s.start_ns - START_NS, int(s.data[0]), len(s.data)) for s in segments]
