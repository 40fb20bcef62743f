"""Windows of miniSEED files, decoded straight into a block of samples: kernels/cpu/miniseed.hpp."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuloc.backends.cpu.builds import kernels
from gpuloc.core.arrays import BoolArray, IntArray
from gpuloc.core.errors import GpulocError

SAMPLE_TYPES = {1: "i2", 3: "i4", 4: "f4", 5: "f8", 10: "i4", 11: "i4"}
"""By the number of each encoding that the kernel knows: plain numbers, and Steim 1 and 2."""

RECORD_RUN = np.dtype(
    [
        ("path", np.int64),  # Where it starts in the paths.
        ("file_bytes", np.int64),
        ("start_ns", np.int64),
        ("count", np.int64),
        ("n_records", np.int64),
        ("record_bytes", np.int64),  # Of the longest.
        ("offset", np.int64),  # Of the first record.
        ("listed", np.int64),  # Where all are in the offsets, or -1 if they are evenly spaced.
        ("rate_hz", np.float64),
    ]
)


@dataclass(frozen=True, eq=False)
class RecordRuns:
    """Runs of records that continue each other, each in one file."""

    table: NDArray[Any]
    """Of `RECORD_RUN`."""
    paths: bytes
    """Each ends in a zero."""
    offsets: IntArray

    def read(
        self, runs: IntArray, first: IntArray, stop: IntArray, samples: NDArray[Any], at: IntArray
    ) -> BoolArray:
        """Write half-open ranges of some runs at places in ``samples``; tell which were written.

        A range is not if its file has changed, if a record is damaged or unusual, if a sample is
        no number or would be rounded, or if the kernels are not compiled.
        """
        is_inside = (runs >= 0) & (runs < len(self.table)) & (at >= 0) & (first >= 0)
        if not np.all(is_inside & (at + stop - first <= len(samples))):
            raise ValueError("the ranges do not fit the runs and the samples")
        is_read = np.zeros(len(runs), bool)
        try:
            read_records = kernels().read_records
        except GpulocError:
            return is_read
        tables = np.frombuffer(self.paths, np.uint8), self.offsets, self.table.view(np.uint8)
        read_records(*tables, np.stack([runs, first, stop, at], axis=1), samples, is_read)
        return is_read
