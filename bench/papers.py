"""The images of the two Kirchhoff papers, against their equations in plain NumPy and SciPy.

`sum` is equation 1 of Baker, Granat and Clayton (2005), and `groups` the product of such sums. The
papers leave the envelope's gain and taper open, so those are as docs/imaging.md gives them.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import obspy
from scipy.ndimage import gaussian_filter1d
from scipy.signal import butter, hilbert, sosfilt

import gpuloc
from bench.harness import Figure
from gpuloc.core.time import format_time, to_ns

_RATE_HZ, _STACK_HZ, _SPEED_M_S, _SHORT = 100, 20, 3000, 10
_SITES_M = 2000 * np.array([[np.cos(n), np.sin(n), 0] for n in range(6)])
_FIRST_S, _FRAMES, _FRAME_SAMPLES = 170, 4, 5
_CONFIG = """\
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


def run() -> Iterator[Figure]:
    for condition in ("sum", "groups"):
        with tempfile.TemporaryDirectory() as folder:
            data = write_project(Path(folder), condition)
            frames = movie(Path(folder), "cpu")[0]
        for name, analytic, most in (("squared samples", False, 1e-3), ("Hilbert's", True, 1)):
            expected = plain_frames(plain_envelopes(data, analytic=analytic), condition)
            difference = 100 * np.abs(frames / expected - 1).max()
            label = f"{condition}, envelopes from {name}: largest difference"
            yield Figure(label, difference, "%", at_most=most)


def write_project(folder: Path, condition: str) -> np.ndarray:
    """Write and return six records of a source from 120 s to 180 s, at 20 times the noise."""
    rng, times_s = np.random.default_rng(0), np.arange(200 * _RATE_HZ) / _RATE_HZ
    sent_s = times_s - np.linalg.norm(_SITES_M - [0, 0, 1500], axis=1)[:, None] / _SPEED_M_S
    size = (abs(sent_s - 150) < 30) * (1 + 0.5 * np.sin(2 * sent_s))
    data = rng.standard_normal(sent_s.shape) + 18 * size * np.sin(2 * np.pi * 18 * sent_s)
    data *= np.arange(1, 7)[:, None]
    traces = [
        obspy.Trace(row, {"station": f"S{n}", "channel": "HHZ", "sampling_rate": _RATE_HZ})
        for n, row in enumerate(data)
    ]
    obspy.Stream(traces).write(folder / "records.mseed", format="MSEED")
    rows = (f"S{n},{x},{y},0,{n // 3}\n" for n, (x, y, _) in enumerate(_SITES_M))
    (folder / "stations.csv").write_text("station,x_m,y_m,depth_m,group\n" + "".join(rows))
    (folder / "gpuloc.toml").write_text(_CONFIG.format(condition=condition))
    return data


def movie(folder: Path, backend: str) -> tuple[np.ndarray, gpuloc.Result]:
    """Return gpuloc's frames (frames, nodes), and its result."""
    start, end = (format_time(to_ns(time_s)) for time_s in (_FIRST_S, _FIRST_S + 1))
    options = {"step_s": _FRAME_SAMPLES / _STACK_HZ, "backend": backend, "threads": 1}
    result = gpuloc.movie(folder, start=start, end=end, out=folder / backend, **options)
    with h5py.File(folder / backend / "movie.h5") as file:
        return file["frames"][:].reshape(_FRAMES, -1), result


def plain_envelopes(data: np.ndarray, *, analytic: bool) -> np.ndarray:
    """Return the root of the tapered power over that of the noise, at the stack's rate.

    The power is that of the samples, or half that of the ``analytic`` signal. They differ by an
    oscillation at twice the frequency, which the taper all but removes.
    """
    passed = sosfilt(butter(3, [10, 30], "band", fs=_RATE_HZ, output="sos"), data)
    squares = np.abs(hilbert(passed)) ** 2 / 2 if analytic else passed**2
    step = _RATE_HZ // _STACK_HZ
    powers = np.roll(squares, step // 2, axis=1).reshape(len(data), -1, step).mean(axis=2)
    # The quieter half of the record. The filter settles in its first short window.
    quiet = powers[:, _SHORT : 200 * _SHORT].reshape(len(data), -1, _SHORT).mean(axis=2)
    tapered = gaussian_filter1d(powers, (_SHORT - 0.5) / 3, radius=_SHORT)
    return np.sqrt(tapered / np.median(quiet, axis=1, keepdims=True))


def plain_frames(envelopes: np.ndarray, condition: str) -> np.ndarray:
    """Return each frame's highest K(t) = Π over groups of Σ W(t + distance / v), at each node."""
    axes = [-1000, 0, 1000], [-1000, 0, 1000], [500, 1500]
    nodes_m = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 1, 3)
    delays = np.rint(_STACK_HZ * np.linalg.norm(nodes_m - _SITES_M, axis=2) / _SPEED_M_S)
    origins = _FIRST_S * _STACK_HZ + np.arange(_FRAMES * _FRAME_SAMPLES)
    terms = envelopes[np.arange(len(_SITES_M)), origins[:, None, None] + delays.astype(int)]
    groups = np.split(terms, 1 if condition == "sum" else 2, axis=2)
    image = np.prod([group.sum(axis=2) for group in groups], axis=0)
    return image.reshape(_FRAMES, _FRAME_SAMPLES, -1).max(axis=1)
