"""Records out."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from gpuloc.core.records import Segment
from gpuloc.formats.atomic import atomic_path


def write_miniseed(segments: Iterable[Segment], path: Path) -> None:
    """Write float records as miniSEED: version 2, or 3 if microseconds cannot time a sample."""
    from pymseed import DataEncoding, MS3TraceList, nslc2sourceid

    traces, version = MS3TraceList(), 2
    for segment in segments:
        source, samples = nslc2sourceid(*segment.channel), segment.data.astype(np.float32)
        traces.add_data(source, samples, "f", segment.rate_hz, starttime=segment.start_ns)
        version = 3 if segment.rate_hz > 10_000 else version
    with atomic_path(path) as temporary:
        traces.to_file(
            temporary, overwrite=True, encoding=DataEncoding.FLOAT32, format_version=version
        )
