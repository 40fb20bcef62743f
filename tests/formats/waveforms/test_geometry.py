"""Formats whose headers hold the receivers' positions: SAC, SEG-Y and SEG-2."""

import struct
from contextlib import suppress

import numpy as np
import obspy
import pytest
import segyio
from hypothesis import given
from hypothesis import strategies as st
from obspy.io.sac import SACTrace
from segyio import TraceField as Field

from gpuloc.core.errors import InputError
from gpuloc.formats.stations.headers import header_stations
from gpuloc.formats.waveforms.archive import open_archive
from tests.formats.records import SECOND_NS, START_NS, everything, outline, trace


def write_sac(path, byteorder="little", **header):
    date = {"nzyear": 2020, "nzjday": 1, "nzhour": 0, "nzmin": 0, "nzsec": 0, "nzmsec": 0}
    header = {"kstnm": "0012", "kcmpnm": "HH1", "delta": 0.01} | date | header
    SACTrace(data=np.arange(100, dtype="f4"), **header).write(str(path), byteorder=byteorder)


def write_segy(path, receivers, second=0, endian="big", feet=False, **fields):
    """Write a trace for each x, y, elevation and kind of trace."""
    spec = segyio.spec()
    spec.format, spec.samples, spec.tracecount, spec.endian = 5, range(1000), len(receivers), endian
    with segyio.create(str(path), spec) as file:
        file.bin.update(hdt=1000, mfeet=2 if feet else 1)
        for number, (x, y, elevation, kind) in enumerate(receivers):
            file.header[number] = {
                Field.GroupX: x,
                Field.GroupY: y,
                Field.ReceiverGroupElevation: elevation,
                Field.TraceIdentificationCode: kind,
                Field.YearDataRecorded: 2020,
                Field.DayOfYear: 1,
                Field.SecondOfMinute: second,
                Field.TRACE_SAMPLE_COUNT: 1000,
                Field.TRACE_SAMPLE_INTERVAL: 1000,
            } | {getattr(Field, name): value for name, value in fields.items()}
            file.trace[number] = np.arange(1000, dtype="f4") + 1000 * second


def write_seg2(path, shared, traces):
    def strings(lines):
        packed = (struct.pack("<H", len(line) + 3) + line.encode() + b"\0" for line in lines)
        return b"".join(packed).ljust(224, b"\0")

    data = np.arange(100, dtype="<f4").tobytes()
    blocks = [
        struct.pack("<HHIIB19x", 0x4422, 256, len(data), 100, 4) + strings(lines) + data
        for lines in traces
    ]
    count = len(blocks)
    start = struct.pack("<HHHHB2sB2s18x", 0x3A55, 1, 4 * count, count, 1, b"", 1, b"\n")
    pointers = struct.pack(f"<{count}I", *(256 + 4 * count + n * 656 for n in range(count)))
    path.write_bytes(start + pointers + strings(shared) + b"".join(blocks))


def names(archive):
    return [f"{channel.station}.{channel.code}" for channel in archive.channels]


def positions(archive):
    return {station.code: station.place.xyz.tolist() for station in header_stations(archive)}


@pytest.mark.parametrize("byteorder", ["little", "big"])
def test_sac_position_and_orientation(tmp_path, byteorder):
    header = {"stla": 54.3771, "stlo": 242.75, "stel": 900, "stdp": 27, "cmpaz": 30, "cmpinc": 90}
    write_sac(tmp_path / "a", byteorder, b=-3.8, **header)
    archive = open_archive(tmp_path)
    [station] = header_stations(archive)
    place = station.place
    assert (place.latitude, place.longitude, place.depth_m) == (54.3771, -117.25, -873)
    assert (station.code, station.orientations) == ("0012", {"HH1": (30, 0)})
    assert outline(everything(archive)) == [(-3_800_000_000, 0, 100)]
    assert repr(header_stations(open_archive(obspy.read(tmp_path / "a")))) == repr([station])


def test_sac_at_megahertz(tmp_path):
    write_sac(tmp_path / "a", delta=1e-7, b=1.25e-7)
    archive = open_archive(tmp_path)
    window = archive.read(START_NS + 1000, START_NS + 2000, archive.channels)
    assert window[0].rate_hz == 1e7 and outline(window) == [(1025, 9, 10)]


def test_sac_headers_that_disagree_or_say_nothing(tmp_path, caplog):
    for second, latitude in enumerate([1, 2, 2]):
        write_sac(tmp_path / f"{second}.sac", nzsec=second, stla=latitude, stlo=0)
    later, earlier = header_stations(open_archive(tmp_path))
    assert (earlier.place.latitude, later.place.latitude) == (1, 2)
    assert earlier.epochs[0].end_ns == later.epochs[0].start_ns and "no elevations" in caplog.text
    write_sac(tmp_path / "0.sac", stla=1, stlo=2, stel=1.381, nzyear=-12345)
    header_stations(open_archive(tmp_path / "0.sac"))
    assert "none is over 1.381" in caplog.text and "no date" in caplog.text
    with pytest.raises(InputError, match="no station positions"):
        header_stations(open_archive(obspy.Stream([trace()])))


@pytest.mark.parametrize("endian", ["big", "little"])
def test_segy_wells_over_several_files(tmp_path, endian, caplog):
    receivers = [(100, 250, -z, kind) for z in (1000, 1100) for kind in (12, 13, 14)]
    fields = {"SourceGroupScalar": -10, "DelayRecordingTime": 2505, "ScalarTraceHeader": -10}
    write_segy(tmp_path / "0.sgy", [*receivers, (0, 0, 0, 4)], 0, endian, True, **fields)
    write_segy(tmp_path / "1.sgy", receivers[::-1], 1, endian, True, **fields)
    archive = open_archive(tmp_path)
    assert names(archive) == ["1.1", "1.2", "1.Z", "2.1", "2.2", "2.Z"]
    assert positions(archive)["2"] == pytest.approx([3.048, 7.62, 335.28])
    window = archive.read(START_NS + SECOND_NS, START_NS + 2 * SECOND_NS, archive.channels)
    assert outline(window) == [(1_000_500_000, 750, 1000)] * 6
    assert "1 traces marked dead or auxiliary" in caplog.text

    stream = open_archive(obspy.read(tmp_path / "0.sgy", format="SEGY"))
    assert positions(stream) == positions(archive)
    assert outline(everything(stream)) == [(250_500_000, 0, 1000)] * 6


def test_segy_that_states_less(tmp_path):
    path = tmp_path / "a"
    write_segy(path, [(x, 0, 0, 1) for x in (5, 5, 5, 9)])
    assert names(open_archive(path)) == ["1.1", "1.2", "1.3", "2.Z"]
    write_segy(path, [(0, 0, 0, kind) for kind in (1, 2, 1)])
    assert names(open_archive(path)) == ["1.Z", "3.Z"]
    write_segy(path, [(-1171530, 542000, 7, 1)], CoordinateUnits=4)
    place = header_stations(open_archive(path))[0].place
    assert (place.latitude, place.longitude) == pytest.approx((54.333333, -117.258333))


def test_segy_revision_2_interval(tmp_path):
    write_segy(tmp_path / "a", [(1, 2, 3, 1)])
    data = bytearray((tmp_path / "a").read_bytes())
    data[3272:3280], data[3500] = struct.pack(">d", 0.1), 2
    (tmp_path / "a").write_bytes(data)
    assert everything(open_archive(tmp_path))[0].rate_hz == 1e7


@pytest.fixture(scope="module")
def whole_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    write_sac(folder / "sac", stla=1, stlo=2)
    write_segy(folder / "segy", [(1, 2, 3, 1), (2, 2, 3, 1)])
    shared = ["ACQUISITION_DATE 01/JAN/2020", "ACQUISITION_TIME 00:00:00", "UNITS CENTIMETERS"]
    timing = ["SAMPLE_INTERVAL 0.0000001", "DELAY -0.00000205"]
    write_seg2(
        folder / "seg2",
        [*shared, "ACQUISITION_SECOND_FRACTION 0.25"],
        [[*timing, f"RECEIVER_LOCATION {where}"] for where in ("1 2 -15", "7.5")],
    )
    return folder


def test_seg2_from_a_laboratory(whole_files):
    archive = open_archive(whole_files / "seg2")
    assert positions(archive) == {"1": [0.01, 0.02, 0.15], "2": [0.075, 0, 0]}
    assert outline(everything(archive)) == [(249_997_950, 0, 100)] * 2
    assert [coverage.rate_hz for coverage in archive.channels.values()] == [1e7] * 2


def test_seg2_with_a_station_code_and_local_time(tmp_path):
    shared = ["ACQUISITION_DATE 01/JAN/2020", "ACQUISITION_TIME 01:00:00.5", "STATION_CODE BA1"]
    shared += ["ACQUISITION_DATE_UTC 01/JAN/2020", "ACQUISITION_TIME_UTC 00:00:00.5"]
    traces = [["SAMPLE_INTERVAL 0.001", f"REGISTRATION_DIRECTION {axis}"] for axis in "XYZ"]
    write_seg2(tmp_path / "a", shared, traces)
    archive = open_archive(tmp_path)
    assert names(archive) == ["BA1.1", "BA1.2", "BA1.Z"]
    assert archive.span_ns[0] == START_NS + SECOND_NS // 2


@pytest.mark.parametrize("name", ["sac", "segy", "seg2"])
def test_a_cut_file_is_named_even_in_a_folder(whole_files, tmp_path, name):
    (tmp_path / "good").write_bytes((whole_files / "sac").read_bytes())
    (tmp_path / "cut").write_bytes((whole_files / name).read_bytes()[:-200])
    with pytest.raises(InputError, match="cut: this waveform file cannot be read"):
        open_archive(tmp_path)


@pytest.mark.parametrize(("name", "start"), [("sac", 0), ("segy", 3500), ("seg2", 0)])
@given(at=st.integers(0, 440), noise=st.binary(min_size=1, max_size=24))
def test_any_damage_gives_samples_or_an_input_error(whole_files, name, start, at, noise):
    data = bytearray((whole_files / name).read_bytes())
    data[start + at : start + at + len(noise)] = noise
    (whole_files / "damaged").write_bytes(data)
    with suppress(InputError):
        archive = open_archive(whole_files / "damaged")
        assert all(np.isfinite(segment.data).all() for segment in everything(archive))
        assert header_stations(archive)
