"""Records as ObsPy holds them."""

from obspy import Stream, Trace, UTCDateTime


def as_stream(segments):
    traces = []
    for segment in segments:
        codes = zip(("network", "station", "location", "channel"), segment.channel, strict=True)
        timing = {"sampling_rate": segment.rate_hz, "starttime": UTCDateTime(ns=segment.start_ns)}
        traces.append(Trace(segment.data, dict(codes) | timing))
    return Stream(traces)
