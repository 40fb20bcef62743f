"""`function = "envelope"` gives the papers' images, here against plain NumPy and SciPy."""

import h5py
import numpy as np
import obspy
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.signal import butter, hilbert, sosfilt

import gpuloc
from gpuloc.core.time import format_time, to_ns
from tests.cuda.device import host_gpus

RATE_HZ, SPEED_M_S, SHORT_S = 100, 3000, 0.5
SITES_M = 2000 * np.array([[np.cos(n), np.sin(n), 0] for n in range(6)])
CONFIG = """\
stations = "stations.csv"
waveforms = "records.mseed"
model = {{ vp_m_s = 3000, vs_m_s = 1700 }}
grid = {{ x_m = [-1000, 1000], y_m = [-1000, 1000], depth_m = [500, 1500], spacing_m = 1000 }}
imaging = {{ condition = "{condition}" }}
[signal]
function = "envelope"
band_hz = [10, 30]
short_s = 0.5
rate_hz = 20
channels = {{ P = ["*Z"] }}
"""


def write_project(folder, condition):
    """A source lasts from 120 s to 180 s, at about 20 times the noise. Return the envelopes."""
    rng, times_s = np.random.default_rng(0), np.arange(200 * RATE_HZ) / RATE_HZ
    sent_s = times_s - np.linalg.norm(SITES_M - [0, 0, 1500], axis=1)[:, None] / SPEED_M_S
    size = (abs(sent_s - 150) < 30) * (1 + 0.5 * np.sin(2 * sent_s))
    data = rng.standard_normal(sent_s.shape) + 18 * size * np.sin(2 * np.pi * 18 * sent_s)
    data *= np.arange(1, 7)[:, None]
    traces = [
        obspy.Trace(row, {"station": f"S{n}", "channel": "HHZ", "sampling_rate": RATE_HZ})
        for n, row in enumerate(data)
    ]
    obspy.Stream(traces).write(folder / "records.mseed", format="MSEED")
    rows = (f"S{n},{x},{y},0,{n // 3}\n" for n, (x, y, _) in enumerate(SITES_M))
    (folder / "stations.csv").write_text("station,x_m,y_m,depth_m,group\n" + "".join(rows))
    (folder / "gpuloc.toml").write_text(CONFIG.format(condition=condition))
    band = butter(3, [10, 30], "band", fs=RATE_HZ, output="sos")
    powers = np.abs(hilbert(sosfilt(band, data))) ** 2
    noise = powers[:, : 100 * RATE_HZ].mean(axis=1, keepdims=True)
    return np.sqrt(gaussian_filter1d(powers, SHORT_S * RATE_HZ / 3) / noise)


def movie(folder, backend):
    start, end, out = format_time(to_ns(170)), format_time(to_ns(171)), folder / backend
    options = {"step_s": 0.25, "backend": backend, "threads": 1}
    result = gpuloc.movie(folder, start=start, end=end, out=out, **options)
    with h5py.File(out / "movie.h5") as file:
        return file["frames"][:].reshape(4, -1), result


@pytest.mark.slow
@pytest.mark.parametrize(("condition", "backend"), [("sum", "cpu"), ("groups", "numpy")])
def test_a_lasting_source_has_the_image_of_the_equation(tmp_path, condition, backend):
    envelopes = write_project(tmp_path, condition)
    axes = [-1000, 0, 1000], [-1000, 0, 1000], [500, 1500]
    nodes_m = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 1, 3)
    travel_s = np.rint(20 * np.linalg.norm(nodes_m - SITES_M, axis=2) / SPEED_M_S) / 20
    arrivals_s = 170 + np.arange(20)[:, None, None] / 20 + travel_s
    terms = envelopes[np.arange(6), np.rint(RATE_HZ * arrivals_s).astype(int)]
    sums = terms.reshape(20, -1, 1 if condition == "sum" else 2, 6 if condition == "sum" else 3)
    expected = sums.sum(axis=3).prod(axis=2).reshape(4, 5, -1).max(axis=1)
    assert terms.mean() > 15
    np.testing.assert_allclose(movie(tmp_path, backend)[0], expected, rtol=0.08)


@pytest.mark.slow
def test_a_gpu_scatters_them_into_its_ring(tmp_path, monkeypatch):
    from gpuloc.backends.cuda.frames import CudaFrames

    write_project(tmp_path, "groups")
    pushes, push_image = [], CudaFrames.push_image
    monkeypatch.setattr(CudaFrames, "push_image", lambda *a: pushes.append(1) or push_image(*a))
    with host_gpus(1, seek_races=False):
        frames, result = movie(tmp_path, "cuda")
    assert (result.choices["imaging"]["form"], len(pushes)) == ("scatter", 4)
    np.testing.assert_allclose(frames, movie(tmp_path, "numpy")[0], rtol=1e-4)
