"""How far a focus can be trusted."""

import math
from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.ellipsoid import error_measures
from gpuloc.core.event import Event
from gpuloc.core.place import Projection
from gpuloc.core.station import coverage
from gpuloc.imaging.evidence import Evidence
from gpuloc.imaging.hypocentre import Hypocentre, nearest_humps
from gpuloc.imaging.search import Trace
from gpuloc.imaging.tun import P
from gpuloc.imaging.uncertainty import covariance


@dataclass(frozen=True, eq=False)
class Finding:
    """A focus, and what the image says of it."""

    focus: Hypocentre
    covariance: FloatArray
    """Of x, y, depth (m) and origin time (s)."""
    stack: float
    """The mean evidence of the rays that had records."""
    significance: float
    """The sum of the evidence over the threshold."""
    stations_hearing: int
    """That show an arrival near its predicted time."""
    rms_s: float
    """Of those arrivals about their predicted times."""
    persistence: float
    """The share of the frames round the peak whose own maximum is in the same place."""
    rival: float
    """The highest peak that is somewhere else, as a share of this one."""


def assess(
    evidence: Evidence, focus: Hypocentre, trace: Trace, peak: int, start: int, threshold: float
) -> Finding:
    """Judge a focus that came from sample ``peak`` of a trace, which begins at column ``start``."""
    layout = evidence.layout
    grid, (value, node) = layout.times.grid, trace
    top_m = grid.positions(node[peak])
    columns = start + peak + np.rint(layout.delays(top_m)).astype(int).clip(0)
    total = float(
        evidence.wide[np.arange(len(columns)), columns.clip(0, evidence.wide.shape[1] - 1)].sum()
    )
    rows, lags, heights = nearest_humps(evidence, focus)

    # Two foci this close in time would share arrivals, so they are two readings of one event.
    near = np.flatnonzero(node >= 0)
    near = near[np.abs(near - peak) <= max(np.median(focus.delays), layout.width)]
    apart_m = np.linalg.norm((grid.positions(node[near]) - top_m)[:, :2], axis=1)
    far_m = max(P["far"] * np.median(layout.distances_m(top_m[None])), 3 * max(grid.spacing_m[:2]))
    elsewhere = apart_m > far_m
    frames = np.abs(near - peak) <= layout.width
    return Finding(
        focus=focus,
        covariance=covariance(layout, focus, rows, lags, heights),
        stack=total / max(1, len(evidence.heard(focus.arrivals))),
        significance=total / threshold,
        stations_hearing=len(np.unique(layout.station_of[rows])),
        rms_s=math.sqrt(np.mean(lags**2)) * layout.clock.period_s if len(rows) else math.nan,
        persistence=float(np.mean(~elsewhere[frames])),
        rival=float(value[near[elsewhere]].max(initial=0) / (abs(value[peak]) or 1.0)),
    )


def as_event(finding: Finding, evidence: Evidence, projection: Projection, event_id: str) -> Event:
    """Return a finding as a row of the catalogue, with its flags and its grade."""
    layout, focus = evidence.layout, finding.focus
    rays = layout.times.rays
    stations = list(dict.fromkeys(rays[row].station for row in evidence.heard(focus.arrivals)))
    errors = error_measures(finding.covariance[:3, :3])
    is_loose = math.sqrt(np.trace(finding.covariance[:2, :2])) > P["far"] * np.median(
        layout.distances_m(focus.xyz_m[None])
    )
    flags = {
        "edge": layout.times.grid.on_edge(focus.xyz_m),
        "ambiguous": finding.rival >= P["rival"] or is_loose,
    }
    is_clear = finding.significance >= 1.5
    grade = (
        "D"
        if flags["ambiguous"]
        else "C"
        if flags["edge"] or finding.significance < 1
        else "BA"[is_clear]
    )
    return Event(
        id=event_id,
        time_ns=layout.clock.time_ns(evidence.start, focus.origin),
        place=projection.place(focus.xyz_m),
        covariance_m2=finding.covariance[:3, :3],
        measures={
            "quality": grade,
            **errors,
            "time_error_s": math.sqrt(finding.covariance[3, 3]),
            **coverage(focus.xyz_m, stations or [ray.station for ray in rays]),
            "stations_hearing": finding.stations_hearing,
            **({} if math.isnan(finding.rms_s) else {"rms_s": finding.rms_s}),
            "stack": round(finding.stack, 3),
            "significance": round(finding.significance, 2),
            "persistence": round(finding.persistence, 2),
            "rival": round(finding.rival, 2),
        },
        flags=tuple(name for name, raised in flags.items() if raised),
    )
