"""Cutting miniSEED to a window of time, so that the files of adjacent windows do not overlap."""

from gpuloc.core.records import ChannelId, Segment
from gpuloc.formats.waveforms.runs import Damaged


def trimmed(data: bytes, start_ns: int, end_ns: int) -> bytes:
    """Return the samples in a half-open window. Only records that cross its ends are changed.

    Raises Damaged unless the bytes are whole records.
    """
    from pymseed import DataEncoding, MiniSEEDError, MS3Record

    plain = {"i": DataEncoding.INT32, "f": DataEncoding.FLOAT32, "d": DataEncoding.FLOAT64}
    record, view, at, kept = MS3Record(), memoryview(data), 0, list[bytes]()
    while at < len(data):
        try:
            record.parse_into(view[at:])
        except (MiniSEEDError, ValueError) as error:
            raise Damaged(f"there is no whole miniSEED record at byte {at}") from error
        raw, at = data[at : at + record.reclen], at + record.reclen
        if start_ns <= record.starttime and record.endtime < end_ns:
            kept.append(raw)
        elif start_ns <= record.endtime and record.starttime < end_ns:
            try:
                edge = MS3Record.parse(raw, unpack_data=True)
                kind, samples = str(edge.sampletype), edge.np_datasamples.copy()
                whole = Segment(ChannelId("", "", "", ""), edge.starttime, edge.samprate, samples)
                part = whole.within(start_ns, end_ns)
                edge.starttime, edge.encoding = part.start_ns, plain[kind]
                kept += edge.generate(part.data, kind) if len(part.data) else []
            except (MiniSEEDError, ValueError, KeyError):
                kept.append(raw)  # The reader of the file says what is wrong with it.
    return b"".join(kept)
