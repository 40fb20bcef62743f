"""A swarm whose events share their waveforms, made from straight rays and sums of tones."""

import numpy as np
import obspy

from gpuloc.core.time import format_time, to_ns

RATE_HZ, DURATION_S = 200, 60
SPEEDS_M_S = 6000, 3500
WAVELENGTH_M = 3500 / 20
STATIONS_M = np.array(
    [(r * np.cos(n), r * np.sin(n), 0) for n, r in enumerate((500, 2500, 1800, 2500, 1500, 2800))]
)
CENTRE_M = np.array([100.0, -50.0, 1200.0])
KNOWN = {
    "007": (5.0, (0, 0, 0), 30.0),
    "twin": (10.0, (5, 0, 0), 15.0),
    "faint": (14.0, (0, 0, 0), 0.5),
}
NEW = [(20.013, (60, -40, 50), 3.0), (27.5, (-80, 30, -40), 1.5), (33.2, (0, 70, 0), 0.6)]
"""Origin time, offset from the centre, and amplitude in units of the noise."""
CONFIG = """\
stations = "stations.csv"
waveforms = "records.mseed"

[model]
vp_km_s = 6
vs_km_s = 3.5

[grid]
x_km = [-1, 1]
y_km = [-1, 1]
depth_km = [0.4, 2]
spacing_km = 0.2

[signal]
band_hz = [10, 40]
"""


def records(events):
    rng, stream = np.random.default_rng(1), obspy.Stream()
    time_s = np.arange(DURATION_S * RATE_HZ) / RATE_HZ
    for number, station_m in enumerate(STATIONS_M):
        for component in "ZNE":
            data = rng.normal(size=len(time_s))
            for speed_m_s, size in zip(SPEEDS_M_S, (0.5, 1), strict=True):
                tones_hz, phases = rng.uniform(12, 30, (8, 1)), rng.random((8, 1))
                for origin_s, offset_m, amplitude in events:
                    travel_s = np.linalg.norm(CENTRE_M + offset_m - station_m) / speed_m_s
                    near = np.abs(time_s - origin_s - travel_s - 0.5) < 0.5
                    after_s = time_s[near] - origin_s - travel_s
                    wave = np.sin(2 * np.pi * (tones_hz * after_s + phases)).sum(axis=0) / 2
                    envelope = after_s / 0.05 * np.exp(1 - after_s / 0.05)
                    data[near] += amplitude * size * wave * envelope
            header = {"station": f"S{number}", "channel": f"HH{component}", "delta": 1 / RATE_HZ}
            stream += obspy.Trace(data, header)
    return stream


def write_project(folder):
    """Write gpuloc.toml, stations.csv, records.mseed and known.csv."""
    records([*KNOWN.values(), *NEW]).write(folder / "records.mseed", format="MSEED")
    rows = [f"S{n},{x_m},{y_m},0\n" for n, (x_m, y_m, _) in enumerate(STATIONS_M)]
    (folder / "stations.csv").write_text("station,x_m,y_m,depth_m\n" + "".join(rows))
    rows = ["event_id,time,x_m,y_m,depth_m,ml"]
    for name, (time_s, offset_m, amplitude) in KNOWN.items():
        numbers = *(CENTRE_M + offset_m), np.log10(amplitude)
        rows.append(",".join([name, format_time(to_ns(time_s)), *map(str, numbers)]))
    (folder / "known.csv").write_text("\n".join(rows) + "\n")
    (folder / "gpuloc.toml").write_text(CONFIG)
    return folder
