import numpy as np
import obspy

from gpuloc.formats.waveforms import miniseed
from gpuloc.formats.waveforms.runs import FilePart


def test_a_window_is_soon_found_however_unevenly_records_are_filled(tmp_path, monkeypatch):
    rng, path = np.random.default_rng(0), tmp_path / "uneven.mseed"
    sizes = np.repeat([1, 1e7, 30, 1, 1e7], [90_000, 40_000, 500, 60_000, 3_000])
    data = (sizes * rng.standard_normal(len(sizes))).astype(np.int32)
    obspy.Trace(data, {"sampling_rate": 100}).write(path, "MSEED", reclen=512, encoding="STEIM2")
    (run,), reads, read_records = miniseed.scan(path).runs, [], miniseed._read_records
    monkeypatch.setattr(miniseed, "_read_records", lambda *a: reads.append(a) or read_records(*a))
    windows = [(0, 1), (len(data) - 1, len(data)), *np.sort(rng.integers(len(data), size=(40, 2)))]
    for first, stop in windows:
        reads.clear()
        (found,) = miniseed.read(path, [FilePart(run, int(first), int(stop))])
        np.testing.assert_array_equal(found, data[first:stop])
        assert len(reads) <= 2 * np.log2(len(run.offsets)) + 14
