"""A small dense array over double couples, from closed forms: 64 stations, and straight rays."""

from dataclasses import dataclass, field

import numpy as np
import obspy

from gpuloc.core.time import to_ns

RATE_HZ, PEAK_HZ, VP, VS, EVERY_S = 200, 25, 4000, 2300, 2.5
CONFIG = f"""\
stations = "stations.csv"
waveforms = "records.mseed"
[model]
vp_m_s = {VP}
vs_m_s = {VS}
[grid]
x_m = [-120, 120]
y_m = [-120, 120]
depth_m = [680, 920]
spacing_m = 40
[signal]
band_hz = [12, 50]
{{channels}}
[imaging]
condition = "coherent"
"""
_AXES = {"N": (1, 0, 0), "E": (0, 1, 0), "Z": (0, 0, -1)}
"""In north, east and down, as all vectors here are."""


@dataclass
class Source:
    time_s: float
    ned_m: np.ndarray
    tensor: np.ndarray
    size: float

    @property
    def xyz_m(self):
        return self.ned_m[[1, 0, 2]]

    def among(self, events):
        return next((e for e in events if abs(e.time_ns - to_ns(self.time_s)) < 5e7), None)


@dataclass
class Site:
    """``sizes`` are the root-mean-square amplitudes of P, over that of white noise."""

    sizes: list[float]
    static_s: float = 0.0
    with_s: bool = False
    components: str = "Z"
    seed: int = 0
    count: int = 64
    sources: list[Source] = field(init=False)

    def __post_init__(self):
        ground, rng = np.random.default_rng(1), np.random.default_rng(self.seed)
        self.sites_m = np.c_[ground.uniform(-900, 900, (self.count, 2)), np.zeros(self.count)]
        # No array can tell statics from a shift of all its events, so these imitate none.
        rays = self.sites_m - [0, 0, 800]
        shifts = np.c_[rays / np.linalg.norm(rays, axis=1, keepdims=True), np.ones(self.count)]
        statics_s = self.static_s * ground.standard_normal(self.count)
        self.statics_s = statics_s - shifts @ np.linalg.lstsq(shifts, statics_s)[0]
        self.times_s = np.arange(round(EVERY_S * (len(self.sizes) + 2) * RATE_HZ)) / RATE_HZ
        self.data = rng.standard_normal((self.count, len(self.components), len(self.times_s)))
        self.sources = []
        for number, size in enumerate(self.sizes, 1):
            normal, slip, _ = np.linalg.qr(rng.normal(size=(3, 3)))[0].T
            tensor = np.outer(normal, slip) + np.outer(slip, normal)
            place_m = rng.uniform([-70, -70, 750], [70, 70, 850])
            self.sources.append(Source(EVERY_S * number + rng.random() / 2, place_m, tensor, size))
            self.radiate(self.sources[-1])

    def motion(self, source):
        """Return each station's distance, and its P and S displacement."""
        distances_m = np.linalg.norm(self.sites_m - source.ned_m, axis=1, keepdims=True)
        rays = (self.sites_m - source.ned_m) / distances_m
        traction = rays @ source.tensor
        p = rays * np.sum(traction * rays, axis=1, keepdims=True)
        return distances_m[:, 0], p / distances_m, (traction - p) / distances_m

    def radiate(self, source):
        distances_m, p, s = self.motion(source)
        scale = source.size / np.sqrt(np.mean(p[:, 2] ** 2))
        axes = np.array([_AXES[letter] for letter in self.components])
        for speed, motion in ((VP, p), (VS, s))[: 1 + self.with_s]:
            arrivals_s = source.time_s + (distances_m + VP * self.statics_s) / speed
            self.add(arrivals_s, scale * motion @ axes.T)

    def add(self, arrivals_s, amplitudes):
        """Add a damped sine at each station's time, with amplitudes (stations, components)."""
        periods = PEAK_HZ * np.maximum(self.times_s - arrivals_s[:, None], 0)
        pulses = np.sin(2 * np.pi * periods) * np.exp(-1.5 * np.minimum(periods, 50))
        self.data += amplitudes[..., None] * pulses[:, None]

    def write(self, folder, calibration=None, phases="P"):
        folder.mkdir(exist_ok=True)
        traces = [
            obspy.Trace(row.astype("f4"), {"station": f"G{n}", "channel": f"DP{c}", "delta": 0.005})
            for n, rows in enumerate(self.data)
            for c, row in zip(self.components, rows, strict=True)
        ]
        obspy.Stream(traces).write(folder / "records.mseed", format="MSEED")
        rows = (f"G{n},{x},{y},0\n" for n, (y, x, _) in enumerate(self.sites_m))
        (folder / "stations.csv").write_text("station,x_m,y_m,depth_m\n" + "".join(rows))
        config = CONFIG.format(channels='channels = { P = ["*Z"] }' if phases == "P" else "")
        config += f'calibration = "{calibration}"\n' if calibration else ""
        (folder / "gpuloc.toml").write_text(config)
        return folder


def tensor_of(event):
    rr, tt, pp, rt, rp, tp = event.mechanism.tensor
    return np.array([[tt, -tp, rt], [-tp, pp, -rp], [rt, -rp, rr]])
