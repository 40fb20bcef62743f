"""Interrogators' files: SEG-Y, distances, large integers and missing samples."""

import dascore
import numpy as np
import pytest
import segyio

from gpuloc.formats.waveforms.das import DasFiles
from gpuloc.signal.fibre import Averaging, to_strain

START_NS, MS = 1_709_294_400 * 10**9, 10**6  # Day 61 of 2024, at noon.
CHANNELS = 6


def patch(data, times_ms, quantity="strain_rate"):
    times = (START_NS + MS * np.asarray(times_ms)).astype("datetime64[ns]")
    coords = {"distance": np.arange(float(CHANNELS)), "time": times}
    return dascore.Patch(data, coords, ("distance", "time"), {"data_type": quantity})


def traces(source):
    """Return the strain rate of each stretch, a station to a channel."""
    files, groups = DasFiles.open(source), np.arange(CHANNELS)[:, None]
    strain = to_strain(files.positions, files.quantity)
    averaging = Averaging.of(strain, list(groups), np.ones(CHANNELS), files.quantity)
    return [averaging(files.read(own, 0, own.sampling.count)) for own in files.stretches]


def test_segy_keeps_its_delay_its_long_traces_and_its_dead_channels(tmp_path):
    count, spec, field = 40_000, segyio.spec(), segyio.TraceField
    data = np.random.default_rng(0).standard_normal((CHANNELS, 2 * count), np.float32)
    spec.format, spec.samples, spec.tracecount = 5, np.arange(count), 2 * CHANNELS
    with segyio.create(str(tmp_path / "a.sgy"), spec) as file:
        for number in range(2 * CHANNELS):
            record, channel = divmod(number, CHANNELS)
            file.trace[number] = data[channel, record * count :][:count]
            file.header[number] = {
                field.TRACE_SAMPLE_INTERVAL: 1000,
                field.YearDataRecorded: 2024,
                field.DayOfYear: 61,
                field.HourOfDay: 12,
                field.SecondOfMinute: 40 * record,
                field.DelayRecordingTime: 600,
                field.TraceIdentificationCode: 2 if channel == 1 else 1,
            }
    files = DasFiles.open(tmp_path)
    assert (files.axis, files.positions.tolist()) == ("channel", list(range(CHANNELS)))
    assert files.stretches[0].sampling.start_ns == START_NS + 600 * MS
    data[1] = 0
    np.testing.assert_array_equal(traces(tmp_path), [data])


@pytest.mark.parametrize(
    ("name", "ends_m"),
    [("silixa_h5_1.hdf5", [0.77, 7839.68]), ("sample_tdms_file_v4713.tdms", [-0.51, 4963.4])],
)
def test_distances_are_those_of_the_header(real_data, name, ends_m):
    positions = DasFiles.open(real_data / "das" / name).positions
    assert positions[[0, -1]] == pytest.approx(ends_m, abs=0.1)


@pytest.mark.parametrize(("kind", "drift"), [("i4", 2**31 - 20), ("i2", 2**15 - 20), ("f8", 1e12)])
def test_a_drift_costs_no_digit_even_where_the_counter_overflows(tmp_path, kind, drift):
    steps = np.random.default_rng(0).integers(-3, 9, (CHANNELS, 100))
    phase = (drift + steps.cumsum(axis=1)).astype(kind)
    for first in 0, 50:
        own = patch(phase[:, first : first + 50], first + np.arange(50), "phase")
        dascore.write(own, tmp_path / f"{first}.h5", "DASDAE")
    np.testing.assert_array_equal(traces(tmp_path), [steps[:, 1:]])


@pytest.mark.parametrize("quantity", ["strain_rate", "strain"])
@pytest.mark.parametrize("files", [1, 2])
def test_a_missing_sample_is_filled_in_and_a_long_gap_is_not(tmp_path, caplog, quantity, files):
    times_ms = np.r_[0:50, 51:100, 120:150]
    data = np.outer(np.arange(CHANNELS), times_ms)
    for number, own in enumerate(np.split(np.arange(len(times_ms)), [50][: files - 1])):
        dascore.write(
            patch(data[:, own], times_ms[own], quantity), tmp_path / f"{number}.h5", "DASDAE"
        )
    expected = np.outer(np.arange(CHANNELS), np.arange(100))
    whole, _ = traces(tmp_path)
    np.testing.assert_allclose(whole, np.diff(expected, int(quantity == "strain")))
    assert "gaps of 1 ms at 2024-03-01T12:00:00.05" in caplog.text


def test_patches_in_memory_join_as_files_do():
    data = np.random.default_rng(0).standard_normal((CHANNELS, 100), np.float32)
    halves = [patch(data[:, at : at + 50], at + np.arange(50)) for at in (50, 0)]
    for source in patch(data, np.arange(100)), halves, dascore.spool(halves):
        np.testing.assert_array_equal(traces(source), [data])
