import gzip
import io
import os
import pickle
import tarfile
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import pairwise

import numpy as np
import obspy
import pytest
from hypothesis import given
from hypothesis import strategies as st
from obspy import Stream

from gpuloc.core.errors import InputError
from gpuloc.formats import finding
from gpuloc.formats.waveforms import archive as archive_module
from gpuloc.formats.waveforms import files, index
from gpuloc.formats.waveforms.archive import open_archive
from tests.formats.records import SECOND_NS, START_NS, everything, outline, trace


def miniseed(*traces, encoding="INT32"):
    """Return records of 256 bytes, which hold 50 samples or so each."""
    out = io.BytesIO()
    Stream(list(traces)).write(out, format="MSEED", reclen=256, encoding=encoding)
    return out.getvalue()


def folder_of(folder, **contents):
    for name, data in contents.items():
        (folder / name.replace("_", ".")).write_bytes(data)
    return open_archive(folder)


@pytest.fixture(scope="module")
def untidy(tmp_path_factory):
    """Files that continue off the sample, overlap, repeat, leave a gap and change rate."""
    return folder_of(
        tmp_path_factory.mktemp("untidy"),
        a=miniseed(trace(0, 1000)),
        b=miniseed(trace(1000, 1000, late_ns=3_000_000), encoding="STEIM2"),
        c=miniseed(trace(1500, 1000, late_ns=-4_000_000), trace(2503, 497)),
        d=miniseed(trace(200, 100)),
        e=miniseed(trace(1500, 500, rate_hz=49.9986, late_ns=-20_000_000)),
    )


def test_one_timeline_from_untidy_files(untidy):
    assert outline(everything(untidy)) == [
        (0, 0, 2500),
        (25_030_000_000, 2503, 497),
        (pytest.approx(30_000_840_000, abs=2000), 1501, 499),
    ]
    [coverage] = untidy.channels.values()
    assert coverage.rate_hz == pytest.approx(49.9986)
    assert [start - START_NS for start, _ in coverage.spans_ns] == [0, 25_030_000_000]


@given(st.lists(st.integers(0, 4100).map(lambda n: n * 10**7) | st.integers(0, 41 * SECOND_NS)))
def test_the_same_samples_and_times_in_any_windows(untidy, cuts):
    def samples(segments):
        times = [s.start_ns - START_NS + np.arange(len(s.data)) * 1e9 / s.rate_hz for s in segments]
        return np.concatenate(times), np.concatenate([s.data for s in segments])

    edges = [START_NS + cut for cut in (-1, *sorted(cuts), 42 * SECOND_NS)]
    pieces = []
    for start, end in pairwise(edges):
        found = untidy.read(start, end, untidy.channels)
        assert all(start <= s.start_ns and s.end_ns - 1e9 / s.rate_hz < end + 512 for s in found)
        pieces += found
    (times, values), (all_times, all_values) = samples(pieces), samples(everything(untidy))
    np.testing.assert_array_equal(values, all_values)
    np.testing.assert_allclose(times, all_times, rtol=0, atol=1.1)


def test_threads_and_copies_read_the_same(untidy):
    copy = pickle.loads(pickle.dumps(untidy))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: outline(everything(copy)), range(8)))
    assert found == [outline(everything(untidy))] * 8


def test_a_drifting_clock_builds_up_no_error(tmp_path):
    drifting = (trace(50 * n, 50, late_ns=n * 300_000) for n in range(60))
    archive = folder_of(tmp_path, a=b"".join(map(miniseed, drifting)))
    segments = everything(archive)
    assert sum(len(segment.data) for segment in segments) == 3000
    for start_ns, first, count in outline(segments):
        last = first + count - 1
        assert abs(start_ns + (count - 1) * 1e7 - (last * 1e7 + last // 50 * 300_000)) < 5e6
    assert len(next(iter(archive.channels.values())).spans_ns) == 1


def test_rates_that_wobble_from_record_to_record_make_one_segment(tmp_path):
    records = [trace(40 * n, 40) for n in range(12)]
    for number, record in enumerate(records):
        record.stats.sampling_rate += 2e-4 * (number % 3)
    early, late = (b"".join(map(miniseed, part)) for part in (records[:7], records[7:]))
    assert outline(everything(folder_of(tmp_path, a=early, b=late))) == [(0, 0, 480)]


def test_channels_that_take_turns_and_a_log(tmp_path):
    log = obspy.Trace(np.frombuffer(b"GPS lock", "S1").copy(), {"station": "A", "channel": "LOG"})
    turns = [miniseed(trace(50 * n, 50, channel=code)) for n in range(9) for code in ("N", "HHZ")]
    archive = folder_of(tmp_path, a=miniseed(log, encoding="ASCII") + b"".join(turns))
    assert [str(channel) for channel in archive.channels] == ["XX.A..HHZ", "XX.A..N"]
    window = archive.read(START_NS + SECOND_NS, START_NS + 3 * SECOND_NS, archive.channels)
    assert outline(window) == [(SECOND_NS, 100, 200)] * 2


def test_megahertz_miniseed_with_coarse_stamps(tmp_path):
    archive = folder_of(tmp_path, a=miniseed(trace(0, 2000, rate_hz=8e6)))
    window = archive.read(START_NS + 100_000, START_NS + 200_000, archive.channels)
    assert outline(window) == [(100_000, 800, 800)]


def test_a_whole_second_written_as_a_fraction(tmp_path):
    records = [miniseed(trace(50 * n, 50)) for n in range(20)]
    records[2] = records[2][:26] + b"\0\0\x27\x10" + records[2][30:]
    assert outline(everything(folder_of(tmp_path, a=b"".join(records)))) == [(0, 0, 1000)]


def test_miniseed_3_keeps_nanoseconds_and_long_codes(tmp_path):
    from pymseed import DataEncoding, MS3TraceList

    traces = MS3TraceList()
    data = np.arange(500, dtype="i4")
    traces.add_data("FDSN:XX_SENSOR12__F_P_Z", data, "i", 1e7, starttime=START_NS + 37)
    traces.to_file(str(tmp_path / "a"), max_record_length=256, encoding=DataEncoding.INT32)
    [segment] = everything(open_archive(tmp_path))
    assert (str(segment.channel), outline([segment])) == ("XX.SENSOR12..FPZ", [(37, 0, 500)])


def test_a_window_of_a_long_file_needs_little_memory(tmp_path):
    archive = folder_of(tmp_path, a=miniseed(trace(0, 1_200_000)))
    assert len(pickle.dumps(archive)) < 2000
    everything(open_archive(Stream([trace()])))
    tracemalloc.start()
    window = archive.read(
        START_NS + 9000 * SECOND_NS, START_NS + 9010 * SECOND_NS, archive.channels
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert outline(window) == [(9000 * SECOND_NS, 900_000, 1000)] and peak < 200_000
    assert outline(everything(archive)) == [(0, 0, 1_200_000)]


def test_truncated_and_damaged_miniseed_gives_its_good_records(tmp_path, caplog):
    records = [miniseed(trace(50 * n, 50), encoding="STEIM2") for n in range(6)]
    records[1] = b"\xff" * 256
    records[3] = records[3][:80] + b"\x55" * 8 + records[3][88:]
    archive = folder_of(tmp_path, a=b"".join(records)[:-100], b=records[5][:100])
    assert [first for _, first, _ in outline(everything(archive))] == [0, 100, 200]
    assert "truncated or damaged at byte 256: 412 bytes" in caplog.text
    assert "the record at byte 768 is damaged" in caplog.text
    assert "b: truncated or damaged, with no whole record" in caplog.text


@pytest.mark.parametrize(("at", "byte"), [(16, 0xFF), (31, 0xFF), (47, 0), (52, 10)])
def test_a_damaged_header_costs_only_its_own_part(tmp_path, at, byte):
    data = bytearray(miniseed(trace(0, 1000)))
    data[512 + at] = byte
    segments = everything(folder_of(tmp_path, a=data))
    assert (segments[0].data[0], segments[-1].data[-1]) == (0, 999)


@given(st.integers(0, 3000), st.binary(min_size=1, max_size=8), st.integers(1, 4000))
def test_any_damage_gives_samples_or_an_input_error(tmp_path_factory, at, noise, size):
    path = tmp_path_factory.getbasetemp() / "damaged.mseed"
    data = miniseed(trace(0, 700))
    at = at // 256 * 256 + at % 64
    path.write_bytes((data[:at] + noise + data[at + len(noise) :])[:size])
    with suppress(InputError):
        assert all(np.isfinite(segment.data).all() for segment in everything(open_archive(path)))


def test_a_stream_with_holes_is_cut_and_left_alone():
    masked = Stream([trace(0, 100), trace(150, 50)]).merge()[0]
    holed = trace(0, 100, channel="HHN", kind=">f8")
    holed.data[[0, 40]] = np.nan, np.inf
    fast = trace(0, 10, rate_hz=1e7, late_ns=7, station="B")
    segments = everything(open_archive(Stream([fast, masked, holed])))
    assert [found[1:] for found in outline(segments)[:4]] == [
        (1, 39),
        (41, 59),
        (0, 100),
        (150, 50),
    ]
    assert outline(segments)[4] == (7, 0, 10)
    assert all(segment.data.dtype.isnative for segment in segments)
    segments[4].data[:] = 0
    assert fast.data[1] == 1


@pytest.mark.parametrize("form", ["GSE2", "SLIST", "gzip", "tar"])
def test_other_formats_and_packed_files(tmp_path, form):
    path = tmp_path / "record"
    if form == "gzip":
        path.write_bytes(gzip.compress(miniseed(trace())))
    elif form == "tar":
        with tarfile.open(path, "w:bz2") as tar:
            for first in 0, 500:
                entry, data = tarfile.TarInfo("../../escape"), miniseed(trace(first, 500))
                entry.size = len(data)
                tar.addfile(entry, io.BytesIO(data))
    else:
        trace().write(str(path), format=form)
    archive = open_archive(path)
    window = archive.read(START_NS + SECOND_NS, START_NS + 9 * SECOND_NS, archive.channels)
    assert outline(window) == [(SECOND_NS, 100, 800)]


def test_patterns_trees_and_sds_days(tmp_path):
    root = tmp_path / "data [new]"
    for day in range(1, 6):
        path = root / f"2020/XX/A/HHZ.D/XX.A..HHZ.D.2020.{day:03d}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(miniseed(trace(day - 1, 1, rate_hz=1 / 86400)))
    (root / "loop").symlink_to(root)
    (root / "._resource.mseed").write_bytes(b"junk")
    assert outline(everything(open_archive(root))) == [(0, 0, 5)]
    assert outline(everything(open_archive(root / "2020/**/*.00[12]"))) == [(0, 0, 2)]


def test_stray_files_are_skipped_and_pickles_never_loaded(tmp_path, caplog, monkeypatch):
    pickled = pickle.dumps(Stream([trace(station="B")]), protocol=2)
    for name in "load", "loads":
        monkeypatch.setattr(pickle, name, lambda *_, **__: pytest.fail("a pickle was read"))
    archive = folder_of(
        tmp_path,
        a=miniseed(trace()),
        notes=b"Serviced in May.\n",
        empty_mseed=b"",
        stream=pickled,
        stream_gz=gzip.compress(pickled),
    )
    assert len(archive.channels) == 1
    assert "empty.mseed, notes, stream, stream.gz" in caplog.text
    with pytest.raises(InputError, match="stream: this waveform file cannot be read"):
        open_archive(tmp_path / "stream")


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ({"a": miniseed(trace()), "b_mseed": b"junk" * 99}, r"b\.mseed: .* no known waveform"),
        ({"b": miniseed(trace())[:100]}, "no waveforms can be read from b"),
        ({"b_gz": gzip.compress(miniseed(trace()))[:200]}, "cannot be unpacked"),
        ({"notes": b"Serviced in May."}, "no waveforms can be read from notes"),
        ({}, "no files"),
    ],
)
def test_corrupt_files_are_named(tmp_path, contents, message):
    with pytest.raises(InputError, match=message):
        folder_of(tmp_path, **contents)


def test_what_names_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for source, message in ("file://a.mseed", "not found"), ("*.sac", "no file matches"):
        with pytest.raises(InputError, match=message):
            open_archive(source)
    with pytest.raises(InputError, match="no samples"):
        open_archive(Stream())


@pytest.mark.parametrize(
    ("module", "limit", "message"),
    [
        (archive_module, "MAX_CHANNELS", "2 channels are over the limit"),
        (finding, "MAX_FILES", "limit of 1 files"),
        (files, "MAX_WHOLE_BYTES", "only unpacked miniSEED"),
    ],
)
def test_limits(tmp_path, monkeypatch, module, limit, message):
    monkeypatch.setattr(module, limit, 1)
    with pytest.raises(InputError, match=message):
        folder_of(tmp_path, a=miniseed(trace()), b=gzip.compress(miniseed(trace(station="B"))))


def test_the_stored_index_is_used_until_a_file_changes(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(index, "_STORED_FROM_BYTES", 0)
    first = folder_of(
        tmp_path, a=miniseed(trace())[:-9], b=miniseed(trace(0, 900, 8e6, channel="N"))
    )
    caplog.clear()
    with monkeypatch.context() as patch:
        patch.setattr(files, "scan", lambda _: pytest.fail("a file was scanned again"))
        assert outline(everything(open_archive(tmp_path))) == outline(everything(first))
    assert "truncated" in caplog.text
    assert outline(everything(folder_of(tmp_path, a=miniseed(trace(0, 9)))))[0] == (0, 0, 9)
    with pytest.raises(InputError, match="changed since it was indexed"):
        everything(first)


@pytest.mark.parametrize("case", ["iceland-dike", "alpine-fault", "ridgecrest", "toc2me"])
@pytest.mark.filterwarnings("ignore:Sample spacing")
def test_real_records_are_as_obspy_reads_them(real_data, case):
    paths = sorted(path for path in (real_data / case / "waveforms").rglob("*") if path.is_file())
    for path in paths[0], paths[-1]:
        segments, traces = everything(open_archive(path)), obspy.read(os.fspath(path)).sort()
        for segment, expected in zip(segments, traces, strict=True):
            assert (str(segment.channel), segment.rate_hz) == (
                expected.id,
                expected.stats.sampling_rate,
            )
            assert abs(segment.start_ns - expected.stats.starttime.ns) < 1000
            np.testing.assert_array_equal(segment.data, expected.data)


@pytest.mark.parametrize("is_copy", [True, False])
def test_two_signals_under_one_id_are_no_ordinary_overlap(tmp_path, caplog, is_copy):
    for seed, name in enumerate(["a.mseed", "b.mseed"]):
        data = np.random.default_rng(0 if is_copy else seed).integers(-99, 99, 900, np.int32)
        whole = obspy.Trace(data, {"station": "A", "channel": "HHZ", "sampling_rate": 100})
        whole.slice(whole.stats.starttime + seed).write(tmp_path / name, "MSEED")
    open_archive(tmp_path)
    assert (".A..HHZ: traces overlap" in caplog.text) == is_copy
    assert ("two different signals have the id .A..HHZ" in caplog.text) != is_copy
    assert ("in a.mseed and b.mseed" in caplog.text) != is_copy
