"""Mean powers: every back end against NumPy's bits, and NumPy against a plain version."""

from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest
from scipy.signal import butter, sosfilt, sosfilt_zi

from gpuloc.backends.cpu import CpuBackend
from gpuloc.backends.numpy import NumpyBackend
from gpuloc.core.block import Block
from gpuloc.core.errors import InputError
from gpuloc.core.powers import PowerRuns
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.time import Clock
from gpuloc.signal.meter import Meter, mean_powers

CLOCK, BANDS_HZ = Clock.from_rate(25), [(2.0, 6.0), (9.0, 20.0)]
CHANNELS = [ChannelId("XX", f"S{number}", "", "HHZ") for number in range(30)]


def ragged_segments(seed, kinds=("i4", "f4", "f8", ">i2")):
    """Return channels of mixed rates, types, starts and lengths, with gaps and flat stretches."""
    rng, segments = np.random.default_rng(seed), []
    for channel in CHANNELS[1:]:
        rate_hz = float(rng.choice([100, 100, 100, 49.9986, 20, 6000]))
        data = 5000 + 100 * rng.normal(size=round(rng.uniform(3, 14) * rate_hz))
        data[(flat := rng.integers(len(data))) : flat + rng.choice([0, 23, 24, 90])] = 7
        data = data.astype(rng.choice(kinds))
        whole = Segment(channel, int(rng.uniform(-2e9, 2e9)), rate_hz, data)
        gap = rng.integers(len(data))
        segments += [whole.cut(0, gap), whole.cut(gap + rng.choice([0, 5]), len(data))]
    return segments


@pytest.mark.parametrize(
    ("bands_hz", "powers", "kinds"),
    [
        (BANDS_HZ, [2], ["i4", ">i2"]),
        (BANDS_HZ * 2 + [(3.0, 7.0)], [2], ["f8"]),
        (BANDS_HZ, [2, 4], ["f4"]),
        ([], [1], ["i4", "f4", "f8"]),
    ],
)
def test_every_back_end_gives_the_bits_of_numpy(backend, bands_hz, powers, kinds):
    given = ragged_segments(0, kinds), CHANNELS, CLOCK, bands_hz, powers, 3, 300
    expected = mean_powers(*given, NumpyBackend())
    assert 0.3 < np.isfinite(expected).mean() < 0.8
    np.testing.assert_array_equal(mean_powers(*given, backend), expected, strict=True)


def test_the_means_are_those_of_scipys_filter():
    data = 1e4 + np.random.default_rng(1).normal(size=2000)
    sections = butter(3, BANDS_HZ[0], "bandpass", fs=100, output="sos")
    squares = sosfilt(sections, data, zi=sosfilt_zi(sections) * data[0])[0] ** 2
    plain = np.convolve(squares, [0.5, 1, 1, 1, 0.5], "same")[::4] / 4
    segment = Segment(CHANNELS[0], 0, 100.0, data)
    found = mean_powers([segment], CHANNELS[:1], CLOCK, BANDS_HZ, [2], 0, 500)[0, 0, 0]
    assert np.isnan(found[:26]).all()  # Two periods of the lowest corner.
    np.testing.assert_allclose(found[26:], plain[26:], rtol=1e-5)


@pytest.mark.parametrize("step_ns", [10**8, 2 * 10**9])
def test_meters_fed_packets_read_what_one_batch_does(step_ns):
    def step_of(packet):
        return packet.start_ns // step_ns

    segments = ragged_segments(2)
    batch = mean_powers(segments, CHANNELS, CLOCK, BANDS_HZ, [2], -100, 500)
    read = np.full_like(batch, np.nan)
    meter = Meter(CLOCK, BANDS_HZ, [2])
    sizes = [round(0.37 * segment.rate_hz) for segment in segments]
    packets = [
        segment.cut(at, at + size)
        for segment, size in zip(segments, sizes, strict=True)
        for at in range(0, len(segment.data), size)
    ]
    for _, together in groupby(sorted(packets, key=step_of), step_of):
        for channel, (first, values) in meter.push_all(together):
            columns = slice(100 + first, 100 + first + values.shape[-1])
            read[:, CHANNELS.index(channel), :, columns] = values
    np.testing.assert_allclose(read, batch, rtol=1e-3)


def test_fourth_powers_of_strain_do_not_underflow():
    segment = Segment(CHANNELS[0], 0, 100.0, 1e-13 * np.random.default_rng(3).normal(size=900))
    assert (mean_powers([segment], CHANNELS[:1], CLOCK, BANDS_HZ, [2, 4], 30, 200) > 0).all()


@pytest.mark.parametrize("change", ["edge", "column", "channel", "resume", "first", "filter"])
@pytest.mark.parametrize("by", [-1, 11])
def test_a_run_that_does_not_fit_is_refused(backend, change, by):
    zeros = dict.fromkeys(["edge", "column", "channel", "resume", "first", "filter"], np.array([0]))
    filters = {"sections": np.ones((1, 0, 3, 6)), "state": np.ones((1, 0, 3, 2))}
    timing = {"step": np.array([2.0]), "intervals": np.array([5])}
    runs = PowerRuns(samples=np.ones(10), **filters, **timing, **zeros)
    assert backend.mean_powers(runs, [1], (1, 1, 5)).tolist() == [[[[1] * 5]]]
    with pytest.raises(InputError, match="does not fit"):
        backend.mean_powers(replace(runs, **{change: np.array([by])}), [1], (1, 1, 5))


@pytest.mark.parametrize("fewest", [2, 3, 7, 24])
def test_flat_stretches_are_found_wherever_they_lie(fewest):
    rng = np.random.default_rng(fewest)
    data = np.repeat(rng.integers(3, size=3000), rng.geometric(2 / (1 + fewest), 3000))
    whole, cuts = Segment(CHANNELS[0], 0, 1.0, data), np.sort(rng.integers(len(data), size=(40, 2)))
    block = Block.of(whole.cut(*cut) for cut in cuts)
    expected = NumpyBackend().flat_stretches(block, least := np.full(len(block), fewest))
    np.testing.assert_array_equal(CpuBackend(1).flat_stretches(block, least), expected)
    assert len(expected) > 200 and not any(np.ptp(block.samples[a:b]) for a, b in expected)
