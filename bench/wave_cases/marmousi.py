"""The Marmousi test of simplified Gaussian beams, run through `gpuloc.reverse`.

The square is the first from the left whose speeds span the paper's 1.5 to 3.5 km/s. Records come
from a run on 3 m cells, and a 30 Hz Ricker wavelet.
"""

import pickle
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import obspy

from bench.harness import Figure, best_time, data_folder
from gpuloc.core.arrays import FloatArray
from gpuloc.jobs.reverse import reverse
from gpuloc.pipeline.reverse.choices import MethodName, choose
from gpuloc.project.inputs import Project
from gpuloc.traveltime.models import Volume
from gpuloc.waves import schemes
from gpuloc.waves.engine import Simulation, Sources
from gpuloc.waves.onsets import ricker

LEFT_M, SOURCE_M = 4200, np.array([600.0, 0.0, 800.0])
SENSORS, FREQUENCY_HZ, RATE_HZ = 41, 30.0, 2000.0
NOISE_DRAWS = 20
_AXIS_M = 7.5 * np.arange(161)
_ORIGIN_S, _RECORD_S, _APART_S, _WINDOW_S = 0.05, 0.8, 10, 0.3
_CONFIG = """stations = "stations.csv"
[model]
file = "model.h5"
vp_vs = 1.8
[grid]
x_m = [0, 1200]
y_m = [0, 0]
depth_m = [0, 1200]
spacing_m = 4
[signal]
band_hz = [8, 70]
[reverse]
cell_m = 4
"""


class Square:
    """A part of the model under the water, and its records."""

    def __init__(self, folder: Path, left_m: int = LEFT_M) -> None:
        whole = np.fromfile(data_folder("marmousi") / "vp.f32", "<f4").reshape(1601, 401)
        self.folder, self.speeds_m_s = (
            folder,
            1000 * whole[round(left_m / 7.5) :, None, 27:][:161, :, :161],
        )
        model = Volume((_AXIS_M, np.zeros(1), _AXIS_M), {"P": self.speeds_m_s})
        self.half_wavelength_m = round(float(model.velocity(SOURCE_M, "P")) / FREQUENCY_HZ / 2, 1)
        self.records = _simulate(model)

    def config(self, keys: str = "", *, is_layered: bool = False) -> Path:
        """Write the project, with some keys of [reverse]; its 1-D model is the middle column."""
        rows = "".join(f"S{number},{30 * number},0,0\n" for number in range(SENSORS))
        (self.folder / "stations.csv").write_text("station,x_m,y_m,depth_m\n" + rows)
        with h5py.File(self.folder / "model.h5", "w") as file:
            file["x_m"], file["y_m"], file["depth_m"] = _AXIS_M, [-1.0, 1.0], _AXIS_M
            speeds_m_s = self.speeds_m_s[80] if is_layered else self.speeds_m_s
            file["vp_m_s"] = np.broadcast_to(speeds_m_s, (161, 2, 161))
        (self.folder / "gpuloc.toml").write_text(_CONFIG + keys)
        return self.folder / "gpuloc.toml"

    def draws(self, snr_db: float) -> list[FloatArray]:
        """Return records with white noise. Signal power is the mean over the paper's 0.6 s."""
        rms = np.sqrt(np.square(self.records).sum(axis=1, keepdims=True) / (0.6 * RATE_HZ))
        noise = np.random.default_rng(0).normal(size=(NOISE_DRAWS, *self.records.shape))
        return list(self.records + rms * 10 ** (-snr_db / 20) * noise)

    def offsets_m(
        self, config: Path, method: MethodName, events: Sequence[FloatArray] = ()
    ) -> FloatArray:
        """Return each event's position less the true one."""
        events = events or [self.records]
        times = (obspy.UTCDateTime(_APART_S * number + _ORIGIN_S) for number in range(len(events)))
        catalog = self.folder / "catalog.csv"
        catalog.write_text("time\n" + "".join(f"{time}\n" for time in times))
        stream = _stream(events)
        found = reverse(
            config, catalog, method=method, window_s=_WINDOW_S, waveforms=stream, threads=1
        )
        return np.array([e.place.xyz if e.place else [np.inf] * 3 for e in found.events]) - SOURCE_M

    def error_m(self, method: MethodName, keys: str = "") -> float:
        return float(np.linalg.norm(self.offsets_m(self.config(keys), method)))


def _simulate(model: Volume) -> FloatArray:
    """The edges are so far off that nothing comes back from them near an arrival."""
    cell_m, step_s, margin = 3.0, 0.5 / RATE_HZ, 70
    axis_m = cell_m * np.arange(-margin, 401 + margin)
    courant = step_s / cell_m / model.slowness((axis_m, np.zeros(1), axis_m), "P")[:, 0]
    times_s = step_s * np.arange(round(_RECORD_S / step_s))
    nodes, weights = margin + np.array([[200, 266], [200, 267]]), np.array([1 / 3, 2 / 3])
    wavelet = ricker((times_s - _ORIGIN_S) * FREQUENCY_HZ)[:, None]
    coefficients = {"stiffness": courant**2, **schemes.sponge(courant.shape, courant.mean())}
    probes = margin + np.outer(np.arange(SENSORS), [10, 0])
    source = Sources(nodes, weights, np.zeros(2, int), wavelet)
    simulation = Simulation(schemes.acoustic, courant.shape, coefficients, source, probes, 1)
    return simulation.advance(len(times_s) // 2, 2).T.astype(float)


def _stream(events: Sequence[FloatArray]) -> Any:
    header = {"channel": "HHZ", "sampling_rate": RATE_HZ}
    return obspy.Stream(
        [
            obspy.Trace(np.array(data), header | {"station": f"S{row}", "starttime": _APART_S * n})
            for n, records in enumerate(events)
            for row, data in enumerate(records)
        ]
    )


def accuracy(folder: Path) -> Iterator[Figure]:
    square = Square(folder)

    def figure(name: str, error_m: float, note: str = "") -> Figure:
        return Figure(
            f"Marmousi, {name}", error_m, "m", at_most=square.half_wavelength_m, note=note
        )

    for condition in ("maximum", "clustered", "geometric"):
        error_m = square.error_m("wavefield", f'condition = "{condition}"')
        yield figure(f"wavefield, {condition}", error_m)
    for size in (3, 6, 12):
        yield figure(
            f"beams, clusters of {size}", square.error_m("beams", f"cluster_size = {size}")
        )
    for snr_db in (10, 0, -10, -20):
        offsets_m = square.offsets_m(square.config(), "beams", square.draws(snr_db))
        errors_m = np.linalg.norm(offsets_m, axis=1)
        within = np.sum(errors_m <= square.half_wavelength_m)
        note = f"{within} of {NOISE_DRAWS} draws within; worst {errors_m.max():.0f} m"
        yield figure(f"beams, {snr_db} dB: median", float(np.median(errors_m)), note)
    across_m, _, down_m = np.abs(square.offsets_m(square.config(is_layered=True), "beams")[0])
    yield figure("beams, 1-D model: lateral", across_m, f"depth {down_m:.0f} m")


def sections(folder: Path) -> Iterator[Figure]:
    """Report squares along the whole model, whose middle is faulted."""
    for left_m in range(600, 10_000, 1200):
        square = Square(folder, left_m)
        wavefield_m = square.error_m("wavefield", 'condition = "maximum"')
        note = f"wavefield {wavefield_m:.0f} m; half a wavelength {square.half_wavelength_m:.0f} m"
        yield Figure(f"Marmousi from {left_m} m, beams", square.error_m("beams"), "m", note=note)


def cost(folder: Path) -> Iterator[Figure]:
    """Time each method from the gather to the source, on one thread, once it is compiled."""
    square = Square(folder)

    def measure(name: MethodName, keys: str = "") -> tuple[float, int]:
        project = Project.open(square.config(keys), waveforms=_stream([square.records]))
        choices = choose(project, name, _WINDOW_S, None)
        gather = choices.recorder.record(round(_ORIGIN_S * 1e9)).gather

        def locate() -> None:
            method = replace(choices.method)  # With nothing cached.
            method.focus(map(method.propagate, method.split(gather)), gather)

        parts = map(choices.method.propagate, choices.method.split(gather))
        return best_time(locate, 2), sum(len(pickle.dumps(part)) for part in parts)

    beams_s, beams_bytes = measure("beams")
    for condition, faster, fewer in (("clustered", 5, 6), ("maximum", None, None)):
        time_s, size = measure("wavefield", f'condition = "{condition}"')
        name = "beams against " + ("a wavefield a cluster" if faster else "a single wavefield")
        note = f"{beams_s:.2f} s against {time_s:.2f} s"
        yield Figure(f"{name}: faster by", time_s / beams_s, "×", at_least=faster, note=note)
        note = f"{beams_bytes / 1e6:.2f} MB against {size / 1e6:.0f} MB"
        yield Figure(f"{name}: fewer bytes by", size / beams_bytes, "×", at_least=fewer, note=note)
