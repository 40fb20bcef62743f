"""The compiled decoder against the samples that were written, and against libmseed."""

import io

import numpy as np
import obspy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpuloc.backends.cpu import miniseed as compiled
from gpuloc.core.errors import GpulocError, InputError
from gpuloc.formats.waveforms import miniseed
from gpuloc.formats.waveforms.archive import open_archive
from tests.formats.records import START_NS, everything, outline, trace

PERIOD_NS = 1_000_000


def uneven(kind="i4", most=1e7):
    """Return samples whose differences take every width, so that records hold unlike numbers."""
    rng = np.random.default_rng(0)
    sizes = np.repeat(np.geomspace(0.3, most, 12)[rng.permutation(12)], rng.integers(2000, size=12))
    return (sizes * rng.standard_normal(len(sizes))).astype(kind)


def written(data, channel="HHZ", late_ns=123_000, **options):
    whole, out = trace(rate_hz=1000.0, late_ns=late_ns, channel=channel), io.BytesIO()
    whole.data = data
    whole.write(out, "MSEED", reclen=256, **options)
    return out.getvalue()


def check_windows(path, data, late_ns=123_000):
    archive, rng = open_archive(path), np.random.default_rng(1)
    inner = np.sort(rng.choice(len(data), (12, 2), replace=False)).tolist()
    for first, stop in [(0, 1), (len(data) - 1, len(data)), (0, len(data)), *inner]:
        start_ns, end_ns = (START_NS + late_ns + at * PERIOD_NS for at in (first, stop))
        block = archive.read(start_ns, end_ns, archive.channels)
        assert len(block) == len(archive.channels)
        for segment in block:
            assert segment.start_ns == start_ns
            np.testing.assert_array_equal(segment.data, data[first:stop])


@pytest.fixture
def without_libmseed(monkeypatch):
    monkeypatch.setattr(miniseed, "read", lambda *_: pytest.fail("the decoder refused a record"))


def leave_to_libmseed(monkeypatch):
    def no_kernels():
        raise GpulocError("its kernels are not compiled.")

    monkeypatch.setattr(compiled, "kernels", no_kernels)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("encoding", "data"),
    [
        ("STEIM1", uneven(most=1e8)),
        ("STEIM2", uneven()),
        ("INT16", uneven("i2", 1e3)),
        ("INT32", uneven()),
        ("FLOAT32", uneven("f4")),
        ("FLOAT64", uneven("f8")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_every_usual_encoding_is_decoded(tmp_path, without_libmseed, encoding, data, order):
    (tmp_path / "a").write_bytes(written(data, encoding=encoding, byteorder=order))
    check_windows(tmp_path, data)


@pytest.mark.parametrize("encoding", ["STEIM1", "STEIM2", "INT32"])
def test_version_3_is_decoded(tmp_path, without_libmseed, encoding):
    from pymseed import DataEncoding, MS3TraceList

    traces, data = MS3TraceList(), uneven()
    traces.add_data("FDSN:XX_A__H_H_Z", data, "i", 1000.0, starttime=START_NS + 37)
    traces.to_file(str(tmp_path / "a"), max_record_length=300, encoding=DataEncoding[encoding])
    check_windows(tmp_path, data, 37)


def test_channels_in_turn_of_unlike_types(tmp_path, without_libmseed):
    data = uneven(most=1e4)
    kinds = {"HHE": "f4", "HHN": "i4", "HHZ": "f8"}
    files = [written(data.astype(kind), channel) for channel, kind in kinds.items()]
    turns = range(0, max(map(len, files)), 256)
    (tmp_path / "a").write_bytes(b"".join(own[at : at + 256] for at in turns for own in files))
    check_windows(tmp_path, data)


@pytest.mark.parametrize(("flags", "late_ns"), [(0, 70 * PERIOD_NS), (2, 0)])
def test_a_time_correction_counts_once(tmp_path, without_libmseed, flags, late_ns):
    records = np.frombuffer(written(uneven(), late_ns=0), np.uint8).reshape(-1, 256).copy()
    records[:, 36], records[:, 42:44] = flags, divmod(700, 256)
    (tmp_path / "a").write_bytes(records.tobytes())
    check_windows(tmp_path, uneven(), late_ns)


def test_libmseed_reads_where_there_are_no_kernels(tmp_path, monkeypatch):
    (tmp_path / "a").write_bytes(written(uneven()))
    leave_to_libmseed(monkeypatch)
    check_windows(tmp_path, uneven())


def test_an_encoding_that_changes_within_a_run_rounds_nothing(tmp_path):
    early, late = np.arange(100, dtype="f4") + (2**24 - 100), np.arange(100, dtype="i4") + 2**24
    (tmp_path / "a").write_bytes(written(early, late_ns=0) + written(late, late_ns=100 * PERIOD_NS))
    assert outline(everything(open_archive(tmp_path))) == [(0, 2**24 - 100, 200)]


@settings(max_examples=150)
@given(st.integers(0, 1023), st.binary(min_size=1, max_size=4), st.booleans())
def test_damage_gives_what_libmseed_gives(tmp_path_factory, at, noise, is_in_header):
    path, raw = tmp_path_factory.getbasetemp() / "either.mseed", written(uneven())[:1536]
    at = at // 256 * 256 + at % 80 if is_in_header else at
    path.write_bytes(raw[:at] + noise + raw[at + len(noise) :])

    def found():
        try:
            return [(s.start_ns, s.data.tolist()) for s in everything(open_archive(path))]
        except InputError as error:
            return str(error)

    ours = found()
    with pytest.MonkeyPatch.context() as patch:
        leave_to_libmseed(patch)
        assert ours == found()


def test_times_past_64_bits_cost_only_their_trace(caplog):
    traces = [trace(), trace(rate_hz=1e-8, station="B")]
    assert outline(everything(open_archive(obspy.Stream(traces)))) == [(0, 0, 1000)]
    assert "left out XX.B..HHZ: its times are impossible" in caplog.text
