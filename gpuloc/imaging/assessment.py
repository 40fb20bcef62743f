"""How far a focus can be trusted."""

import math
from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.ellipsoid import error_measures
from gpuloc.core.event import Event
from gpuloc.core.place import Projection
from gpuloc.core.station import coverage
from gpuloc.imaging.evidence import Evidence
from gpuloc.imaging.hypocentre import Hypocentre, nearest_humps
from gpuloc.imaging.layout import Layout
from gpuloc.imaging.search import StackMaxima
from gpuloc.imaging.uncertainty import covariance

_FAINT, _FAINT_IN_CODA = 12.0, 8.0
"""Noise has a long tail and an image many places, so chance reaches a significance near ten."""
_CLOSE_RIVAL = 0.93
_UNFOCUSED, _FEW = 0.8, 0.2
"""Shares: of a focus's sum that needs no delays, and of the stations that show an arrival."""


@dataclass(frozen=True, eq=False)
class Finding:
    """A focus, and what the image says of it."""

    focus: Hypocentre
    covariance: FloatArray
    """Of x, y, depth (m) and origin time (s)."""
    peak: float
    """The height of the trace that it came from."""
    stack: float
    """The mean evidence of the station-phases that had records."""
    significance: float
    """Their sum, in standard deviations of what noise gives."""
    stations_hearing: int
    """That show an arrival near its predicted time."""
    rms_s: float
    """Of those arrivals about their predicted times."""
    persistence: float
    """The share of the frames round the peak whose own maximum is in the same place."""
    rival: float
    """The highest peak that puts the same arrivals somewhere else, as a share of this one."""
    is_loose: bool
    """Whether the epicentre's error reaches as far as a rival would be."""
    shadow: float
    """The share of its arrivals that lie in the codas of events already taken out."""
    is_swell: bool
    """Whether it is only a slight rise at many stations together, with few arrivals."""

    @property
    def is_spurious(self) -> bool:
        """Tell whether this is a swell, a faint peak that jumps about, or the rest of an event.

        The threshold is for the time between events, so a peak in their codas must do better.
        """
        is_fleeting = self.significance < _FAINT and self.persistence < 0.5
        is_rest = self.significance < _FAINT_IN_CODA and self.shadow > 0.5
        return self.is_swell or is_fleeting or is_rest

    @property
    def is_ambiguous(self) -> bool:
        return self.rival >= _CLOSE_RIVAL or self.is_loose


def assess(
    evidence: Evidence, focus: Hypocentre, trace: StackMaxima, peak: int, start: int = 0
) -> Finding:
    """Judge a focus that came from sample ``peak`` of a trace, which begins at column ``start``."""
    layout, balance = evidence.layout, evidence.balance
    grid, (value, node) = layout.times.grid, trace
    recorded = evidence.recorded(focus.arrivals)
    cells = recorded, np.rint(focus.arrivals[recorded]).astype(int)
    total = float(evidence.wide[cells].sum())
    noise = float(np.linalg.norm((balance.noise * balance.gain)[recorded]))
    significance = total / noise if noise else 0.0
    rows, lags, heights = nearest_humps(evidence, focus)
    errors = covariance(layout, focus, rows, lags, heights)

    top_m = grid.positions(node[peak])
    far_m = max(float(np.median(layout.distances_m(top_m[None]))) / 4, 3 * max(grid.spacing_m[:2]))
    near = np.flatnonzero(node >= 0)
    near = near[np.abs(near - peak) <= max(np.median(focus.delays), layout.width)]
    is_far = np.linalg.norm((grid.positions(node[near]) - top_m)[:, :2], axis=1) > far_m
    rivals = near[is_far]
    if significance >= _FAINT and len(rivals):
        rivals = rivals[
            _borrowed(evidence, focus, grid.positions(node[rivals]), start + rivals) > 0.3
        ]
    rival = float(value[rivals].max(initial=0) / (abs(value[peak]) or 1.0))
    at_once = _at_once(evidence, focus) / total if total > 0 else 0.0
    hearing, recording = (len(np.unique(layout.station_of[own])) for own in (rows, recorded))
    return Finding(
        focus=focus,
        covariance=errors,
        peak=float(value[peak]),
        stack=total / max(1, len(recorded)),
        significance=significance,
        stations_hearing=hearing,
        rms_s=math.sqrt(np.mean(lags**2)) * layout.clock.period_s if len(rows) else math.nan,
        persistence=float(np.mean(~is_far[np.abs(near - peak) <= layout.width])),
        rival=max(rival, at_once) if at_once > 1 else rival,
        shadow=float(np.sum(~evidence.untouched[cells]) / max(1, len(recorded))),
        is_swell=at_once > _UNFOCUSED and hearing < _FEW * recording,
        is_loose=bool(np.trace(errors[:2, :2]) > far_m**2),
    )


def _at_once(evidence: Evidence, focus: Hypocentre) -> float:
    """Return the highest sum among a focus's arrivals with no delays at all.

    A glitch on all stations, a wave from far below and a change in the noise need none.
    """
    first, last = max(0, int(focus.arrivals.min())), max(0, int(focus.arrivals.max()))
    return float(evidence.wide[:, first : last + 1].sum(axis=0).max(initial=0))


def _borrowed(
    evidence: Evidence, focus: Hypocentre, points_m: FloatArray, origins: IntArray
) -> FloatArray:
    """Return the share of some sources' evidence that comes from a focus's arrivals."""
    layout, wide = evidence.layout, evidence.wide
    arrivals = origins[:, None] + layout.times.at(points_m) / layout.clock.period_s
    columns = np.rint(arrivals).astype(int).clip(0, wide.shape[1] - 1)
    terms = np.maximum(wide[np.arange(len(wide)), columns], 0)
    lags = np.min([np.abs(arrivals - focus.arrivals[rows]) for rows in layout.siblings], axis=0)
    return np.sum(terms * (lags <= 2 * layout.width), axis=1) / (terms.sum(axis=1) + 1e-9)


def origin_ns(evidence: Evidence, focus: Hypocentre) -> int:
    """Return an origin time to the microsecond, or to the nanosecond on a fast clock."""
    clock = evidence.layout.clock
    return round(clock.time_ns(evidence.start, focus.origin), -3 if clock.rate_hz < 1e4 else 0)


def as_event(finding: Finding, evidence: Evidence, projection: Projection, event_id: str) -> Event:
    """Return a finding as a row of the catalogue, with its flags and its grade."""
    layout, focus = evidence.layout, finding.focus
    station_phases = layout.times.station_phases
    stations = list(
        dict.fromkeys(station_phases[row].station for row in evidence.recorded(focus.arrivals))
    )
    errors = error_measures(finding.covariance[:3, :3])
    flags = {
        "edge": layout.times.grid.on_edge(focus.xyz_m),
        "ambiguous": finding.is_ambiguous,
        "fixed_depth": layout.times.grid.shape[2] == 1,
    }
    grade = "A" if finding.significance >= 2 * _FAINT else "B"
    if flags["edge"] or finding.significance < _FAINT:
        grade = "C"
    if flags["ambiguous"]:
        grade = "D"
    return Event(
        id=event_id,
        time_ns=origin_ns(evidence, focus),
        place=projection.place(focus.xyz_m),
        covariance_m2=finding.covariance[:3, :3],
        measures={
            "quality": grade,
            **errors,
            "time_error_s": math.sqrt(finding.covariance[3, 3]),
            **coverage(focus.xyz_m, stations or [each.station for each in station_phases]),
            "stations_hearing": finding.stations_hearing,
            **({} if math.isnan(finding.rms_s) else {"rms_s": finding.rms_s}),
            "stack": round(finding.stack, 3),
            "significance": round(finding.significance, 1),
            "persistence": round(finding.persistence, 2),
            "rival": round(finding.rival, 2),
        },
        flags=tuple(name for name, raised in flags.items() if raised),
    )


def same_arrivals(event: Event, other: Event, layout: Layout) -> bool:
    """Tell whether two events are two readings of one set of arrivals."""
    apart = (event.time_ns - other.time_ns) / layout.clock.period_ns
    if abs(apart) > 2 * layout.slack or event.place is None or other.place is None:
        return False
    lags = apart + layout.delays(event.place.xyz) - layout.delays(other.place.xyz)
    return bool(np.median(np.abs(lags)) <= layout.width)
