"""Mean powers: every back end against NumPy's bits, and NumPy against a plain version."""

import numpy as np
import pytest
from scipy.signal import butter, sosfilt, sosfilt_zi

from gpuloc.backends.numpy import NumpyBackend
from gpuloc.core.errors import InputError
from gpuloc.core.powers import PowerRun
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.time import Clock
from gpuloc.signal.meter import Meter, mean_powers

CLOCK, BANDS_HZ = Clock.from_rate(25), [(2.0, 6.0), (9.0, 20.0)]
CHANNELS = [ChannelId("XX", f"S{number}", "", "HHZ") for number in range(30)]


def ragged_segments(seed):
    """Return channels of mixed rates, types, starts and lengths, with gaps and flat stretches."""
    rng, segments = np.random.default_rng(seed), []
    for channel in CHANNELS[1:]:
        rate_hz = float(rng.choice([100, 100, 100, 49.9986, 20, 6000]))
        data = 5000 + 100 * rng.normal(size=round(rng.uniform(3, 14) * rate_hz))
        data[(flat := rng.integers(len(data))) : flat + rng.choice([0, 23, 24, 90])] = 7
        data = data.astype(rng.choice(["i4", "f4", "f8", ">i2"]))
        whole = Segment(channel, int(rng.uniform(-2e9, 2e9)), rate_hz, data)
        gap = rng.integers(len(data))
        segments += [whole.cut(0, gap), whole.cut(gap + rng.choice([0, 5]), len(data))]
    return segments


@pytest.mark.parametrize(("bands_hz", "powers"), [(BANDS_HZ, [2]), (BANDS_HZ, [2, 4]), ([], [1])])
def test_every_back_end_gives_the_bits_of_numpy(backend, bands_hz, powers):
    given = ragged_segments(0), CHANNELS, CLOCK, bands_hz, powers, 3, 300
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


def test_meters_fed_packets_read_what_one_batch_does():
    segments = ragged_segments(2)
    batch = mean_powers(segments, CHANNELS, CLOCK, BANDS_HZ, [2], -100, 500)
    read = np.full_like(batch, np.nan)
    meters = {channel: Meter(CLOCK, BANDS_HZ, [2]) for channel in CHANNELS}
    for segment in segments:
        size = round(0.37 * segment.rate_hz)
        for at in range(0, len(segment.data), size):
            for first, values in meters[segment.channel].push(segment.cut(at, at + size)):
                columns = slice(100 + first, 100 + first + values.shape[-1])
                read[:, CHANNELS.index(segment.channel), :, columns] = values
    np.testing.assert_allclose(read, batch, rtol=1e-3)


def test_fourth_powers_of_strain_do_not_underflow():
    segment = Segment(CHANNELS[0], 0, 100.0, 1e-13 * np.random.default_rng(3).normal(size=900))
    assert (mean_powers([segment], CHANNELS[:1], CLOCK, BANDS_HZ, [2, 4], 30, 200) > 0).all()


@pytest.mark.parametrize(
    "change", [{"edge": 0.5}, {"edge": -1.0}, {"column": 1}, {"channel": 1}, {"resume": 11}]
)
def test_a_run_that_does_not_fit_is_refused(backend, change):
    run = PowerRun(np.ones(10), np.ones((0, 3, 6)), np.ones((0, 3, 2)), 0.0, 2.0, 5, 0, 0, 0)
    assert backend.mean_powers([run], [1], (1, 1, 5)).tolist() == [[[[1] * 5]]]
    with pytest.raises(InputError, match="does not fit"):
        backend.mean_powers([run._replace(**change)], [1], (1, 1, 5))
