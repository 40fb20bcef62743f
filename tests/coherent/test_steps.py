"""The steps of the coherent stack, against closed forms."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from gpuloc.backends.host import host_backend
from gpuloc.coherent.calibration import read_calibration
from gpuloc.coherent.resolution import Resolution
from gpuloc.coherent.stack import CoherentStack
from gpuloc.coherent.wavelet import Wavelet, band_pass
from gpuloc.coherent.whitening import Whitened
from gpuloc.core.records import Segment
from gpuloc.core.time import Clock, to_ns
from gpuloc.pipeline.coherent.rows import uncalibrated_array
from gpuloc.pipeline.plan import ImagingPlan
from gpuloc.project.inputs import Project
from tests.coherent.site import Site

CLOCK = Clock.from_rate(200)


@pytest.fixture(scope="module")
def array(tmp_path_factory):
    project = Project.open(Site([]).write(tmp_path_factory.mktemp("array")))
    return uncalibrated_array(project, ImagingPlan.of(project))


def noise(array, seconds, seed=0):
    rng = np.random.default_rng(seed)
    return [Segment(c, 0, 200.0, rng.standard_normal(200 * seconds)) for c in array.channels]


@pytest.mark.parametrize(("rate_hz", "start_s"), [(200, 0), (250, 0.0013), (500, -0.4567)])
def test_a_pulse_peaks_at_its_onset_with_the_height_of_its_energy(array, rate_hz, start_s):
    """At any rate and offset, beside a gap, on a large mean, and under a hum."""

    def pulse(times_s):
        return np.exp(-(((times_s - 0.04) / 0.01) ** 2)) * np.sin(160 * (times_s - 0.04))

    rng, times_s = np.random.default_rng(0), start_s + np.arange(40 * rate_hz) / rate_hz
    signal = 1e5 + 8 * pulse(times_s - 20.0021) + 30 * np.sin(2 * np.pi * 9 * times_s)
    segments = []
    for channel in array.channels:
        whole = Segment(channel, to_ns(start_s), rate_hz, signal + rng.normal(size=len(signal)))
        segments += [whole.cut(0, 5 * rate_hz), whole.cut(9 * rate_hz, 40 * rate_hz)]
    passed = band_pass(array.band_hz, np.fft.rfftfreq(400, 0.001))
    samples = np.fft.irfft(np.fft.rfft(pulse(0.001 * np.arange(400))) * passed)
    array = replace(array, wavelets={"P": Wavelet(samples, 0.0, 0.001)})
    traces = Whitened.of(segments, array, CLOCK, 0, 8000).matched(array)

    assert np.var(traces.values[:, 5000:7000]) == pytest.approx(1, abs=0.1)
    assert not traces.values[:, 1100:1700].any()
    before, peak, after = traces.gather(np.full(len(array), 20.0021), 1).mean(axis=0)
    assert abs(before - after) < 0.5  # A twentieth of a sample; the mean of the noise is 0.125.
    assert peak == pytest.approx(8 * traces.sensitivities.mean(), abs=0.5)
    assert peak == pytest.approx(8 * np.linalg.norm(pulse(times_s)), rel=0.15)


def test_noise_peaks_as_often_as_the_threshold_expects(array):
    resolution, seconds = Resolution.of(array), 120
    traces = Whitened.of(noise(array, seconds), array, CLOCK, 0, 200 * seconds).matched(array)
    volume = resolution.grid(array.grid)
    fine = volume.spanning(volume.low_m, volume.high_m, np.divide(volume.spacing_m, 2))
    stack = CoherentStack(host_backend(), array, fine, CLOCK)
    scores = stack.maxima(traces.values, traces.sensitivities, 200 * (seconds - 1))[0]
    level = resolution.threshold(3600)
    peaks = np.count_nonzero(scores.reshape(-1, 20).max(axis=1) > level)
    assert 0.25 * seconds < peaks < 1.1 * seconds


def test_a_stored_calibration_opens(array):
    path = Path(__file__).parents[1] / "samples" / "array-calibration-1.json"
    calibration, lacking = read_calibration(path, array)
    assert calibration.is_sufficient and not lacking
    reversed_rows = np.flatnonzero(calibration.array.gains < -0.5)
    assert {array.row_channels[row].station for row in reversed_rows} == {"G3", "G40"}


def test_slabs_give_the_stack_of_the_whole_grid(array):
    traces = Whitened.of(noise(array, 8), array, CLOCK, 0, 1600).matched(array)
    whole, parts = (
        CoherentStack(host_backend(), array, array.grid, CLOCK, room) for room in (None, 50_000)
    )
    assert len(whole._parts) == 1 < len(parts._parts)
    given = traces.values, traces.sensitivities
    for one, other in zip(whole.maxima(*given, 500), parts.maxima(*given, 500), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-5)
    assert parts.image(*given, 0, 500).max() == pytest.approx(whole.maxima(*given, 500)[0].max())
