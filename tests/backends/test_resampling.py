"""Waveforms for template matching: the kernels against SciPy's filter and spline."""

import numpy as np
import pytest

from gpuloc.backends.cpu import CpuBackend, instruction_sets
from gpuloc.backends.numpy import NumpyBackend
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.time import Clock
from gpuloc.signal.resampling import resampled

CHANNELS = [ChannelId("XX", f"S{number}", "", "HHZ") for number in range(12)]
BAND_HZ, CLOCK = (4.0, 15.0), Clock.from_rate(60)


def untidy_segments(kind):
    """Return channels of mixed rates and starts, with steps, spikes, gaps and flat stretches."""
    rng = np.random.default_rng(0)
    for channel in CHANNELS[1:]:
        rate_hz = float(rng.choice([100, 49.9986, 500, 8]))
        data = 5000 + 100 * rng.normal(size=round(rng.uniform(6, 12) * rate_hz))
        step, spike, flat, gap = rng.integers(len(data), size=4)
        data[step:] += 1e5
        data[spike : spike + rng.integers(1, 4)] -= 1e5
        data[flat : flat + rng.choice([32, 33, 200])] = 5007
        whole = Segment(channel, int(rng.uniform(-1e9, 1e9)), rate_hz, data.astype(kind))
        yield from (whole.cut(0, gap), whole.cut(gap + 5, len(data)))


@pytest.mark.parametrize("instruction_set", instruction_sets())
@pytest.mark.parametrize("kind", ["i4", "f4", "f8"])
def test_the_kernels_give_what_scipy_gives(instruction_set, kind):
    ours, plain = CpuBackend(2, instruction_set), NumpyBackend()
    given = list(untidy_segments(kind)), CHANNELS, BAND_HZ, CLOCK, 5, 600
    samples = resampled(*given, plain)
    assert 0.3 < np.isfinite(samples).mean() < 0.8
    np.testing.assert_allclose(resampled(*given, ours), samples, 1e-6, 1e-5)
    filters = np.random.default_rng(1).normal(size=(len(CHANNELS), 7))
    for name, other in ("convolve_rows", filters), ("inverse_norms", 1), ("inverse_norms", 23):
        found, expected = (getattr(each, name)(samples, other) for each in (ours, plain))
        np.testing.assert_allclose(found, expected, 1e-6, strict=True)


def test_a_sine_keeps_its_amplitude_through_a_step():
    times_s = np.arange(2000) / 100
    data = 50 * np.sin(2 * np.pi * 7.7 * times_s) + 1e6 * (times_s > 9)
    (found,) = resampled(
        [Segment(CHANNELS[0], 0, 100.0, data)], CHANNELS[:1], BAND_HZ, CLOCK, 0, 1100
    )
    assert np.isnan(found[:30]).all()  # Two periods of the lower corner.
    assert np.sqrt(2 * np.mean(found[60:] ** 2)) == pytest.approx(50, rel=0.01)


def test_a_large_sample_leaves_no_error_in_later_norms():
    samples = np.r_[1e12, np.ones(50)].astype("f4")[None]
    np.testing.assert_array_equal(CpuBackend(1).inverse_norms(samples, 4)[0, 1:], 0.5)
