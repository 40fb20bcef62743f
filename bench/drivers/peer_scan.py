"""Run QuakeMigrate, in its own environment: peer_scan.py tables|scan JOB.json.

The windows are those that its authors use on these records. The threshold gives about as many
events as the reference catalogue has. No figure is drawn.
"""

import json
import sys
from pathlib import Path
from types import SimpleNamespace

import quakemigrate
from quakemigrate import io

TIMESTEP_S = 20.0  # Its memory grows with this; its own example uses 300 s.
THINNING = [2, 2, 2]  # As in that example, it detects on one node in eight, and locates on all.


def tables(job, folder):
    """Fill its tables with our times, since its eikonal solver refuses stations off the grid."""
    import numpy as np
    from pyproj import Proj
    from quakemigrate.lut import compute_traveltimes

    grid = {
        "ll_corner": job.low,
        "ur_corner": job.high,
        "node_spacing": job.spacing_km,
        "grid_proj": Proj(f"{job.projection} +units=km"),
        "coord_proj": Proj("+proj=longlat +ellps=WGS84"),
    }
    table = compute_traveltimes(
        grid,
        io.read_stations(folder / "peer.csv"),
        method="homogeneous",
        phases=["P", "S"],
        vp=4.8,
        vs=2.7,
    )
    for name, cube in np.load(folder / "times.npz").items():
        station, phase = name.split()
        if cube.shape != tuple(table.node_count):
            raise SystemExit(f"The grids differ: {cube.shape} and {table.node_count}.")
        table.traveltimes[station][phase] = cube.astype(float)
    table.save(str(folder / "tables.lut"))


def scan(job, folder):
    from quakemigrate.signal.onsets import STALTAOnset

    table = io.read_lut(lut_file=str(folder / "tables.lut"))
    stations = io.read_stations(folder / "peer.csv")
    archive = io.Archive(job.waveforms, stations, format="*.{station}.mseed")
    where = {"run_path": str(folder), "run_name": "run"}

    def scanner(position, lookup):
        onset = STALTAOnset(
            position=position,
            sampling_rate=job.rate_hz,
            phases=["P", "S"],
            bandpass_filters={phase: [*job.band_hz, 2] for phase in "PS"},
            sta_lta_windows={phase: [0.2, 1.0] for phase in "PS"},
        )
        return quakemigrate.QuakeScan(
            archive,
            lookup,
            onset=onset,
            threads=job.threads,
            timestep=TIMESTEP_S,
            marginal_window=1.0,
            plot_event_summary=False,
            **where,
        )

    scanner("classic", table.decimate(THINNING)).detect(job.start, job.end)
    quakemigrate.Trigger(
        table,
        marginal_window=1.0,
        min_event_interval=2.0,
        normalise_coalescence=True,
        threshold_method="static",
        static_threshold=1.85,
        plot_trigger_summary=False,
        **where,
    ).trigger(job.start, job.end, interactive_plot=False)
    scanner("centred", table).locate(starttime=job.start, endtime=job.end)


if __name__ == "__main__":
    step, path = sys.argv[1], Path(sys.argv[2])
    {"tables": tables, "scan": scan}[step](
        SimpleNamespace(**json.loads(path.read_text())), path.parent
    )
