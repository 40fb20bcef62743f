"""A template: the windows of a known event's waveforms, and the small grid round it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from gpuloc.core.archive import Archive
from gpuloc.core.arrays import BoolArray, Float32Array, FloatArray, Int32Array, IntArray
from gpuloc.core.errors import EventError
from gpuloc.core.event import Event
from gpuloc.core.grid import Grid
from gpuloc.templates.plan import MatchPlan

OFF_GRID, OFF_RECORDS = "it is outside the grid", "it is outside the records"
TOO_FAINT = "its signal-to-noise ratio"
"""How the reasons begin for which an event is no template."""
MOST_WINDOWS = 60
RADIUS_WAVELENGTHS = 1.0
_STEP_PERIODS = 1 / 8
"""By how much a step of the grid changes the arrivals against each other, as a root mean square."""
_MOST_STEPS = 15
_FAINTEST_SNR = 1.2
"""A window that stands out less is only noise."""


@dataclass(frozen=True, eq=False)
class Template:
    """A row is the window of one station-phase, on all components. Those of P come first."""

    event: Event
    origin: int
    """The clock's sample at the origin time."""
    columns: IntArray
    """Each row's station-phase in the plan."""
    arrivals_s: FloatArray
    """After the origin time: the pick or, with none, the prediction."""
    starts: IntArray
    """Each window's first sample, after ``origin``."""
    channels: Int32Array
    """Shape (rows, components), with -1 for those not used."""
    waveforms: Float32Array
    """Shape (rows, components, samples), each of unit norm. A P window ends in zeros."""
    amplitudes: FloatArray
    """Root mean square counts, less the noise's: shape (rows, components)."""
    weights: FloatArray
    """From 0 to 1, as the coefficient that a faint event would have: shape (rows, components)."""
    snr: float
    """The median among the rows."""
    frequency_hz: float
    """The root mean square frequency."""
    xyz_m: FloatArray
    grid: Grid
    delays: Int32Array
    """Each window's first sample after the origin of an event at a node: shape (nodes, rows)."""
    searched: IntArray
    """The nodes at which events are detected: all but the corners."""

    @property
    def shares(self) -> FloatArray:
        """Return the share of each component in its row."""
        return self.weights / self.weights.sum(axis=1, keepdims=True)

    def span(self, plan: MatchPlan) -> tuple[int, int]:
        """Return the half-open run of samples, after an origin, that the windows may cover."""
        return int(self.delays.min()), int(self.delays.max()) + plan.lengths[1]

    def reversed(self, plan: MatchPlan) -> "Template":
        """Return it with each window backwards: the same spectra and moveout, but of no event."""
        waveforms = np.zeros_like(self.waveforms)
        for row, length in enumerate(plan.lengths_of(self.columns)):
            waveforms[row, :, :length] = self.waveforms[row, :, length - 1 :: -1]
        return replace(self, waveforms=waveforms)


def cut_template(
    plan: MatchPlan,
    archive: Archive,
    event: Event,
    picked_s: Mapping[int, float],
    overlapped: BoolArray,
) -> Template:
    """Cut an event's windows, or raise `EventError` with why it can be no template.

    ``picked_s`` has the travel times of its picks, by station-phase. Windows that are
    ``overlapped`` by another event's are left out: they would find that event's repeats.
    """
    clock, volume = plan.clock, plan.times.grid
    if event.place is None:
        raise EventError("it has no place")
    xyz_m = np.clip(event.place.xyz, volume.low_m, volume.high_m)
    if np.any(np.abs(xyz_m - event.place.xyz) > np.divide(volume.spacing_m, 2)):
        raise EventError(OFF_GRID)
    arrivals_s = plan.times.at(xyz_m[None])[0].astype(float)
    columns = np.flatnonzero(np.isfinite(arrivals_s).reshape(2, -1).all(axis=0)[None].repeat(2, 0))
    if not columns.size:
        raise EventError("it has no travel times")
    arrivals_s[list(picked_s)] = list(picked_s.values())
    origin = clock.sample(event.time_ns)
    starts = np.rint(arrivals_s[columns] * clock.rate_hz).astype(int) - plan.lead
    first = int(starts.min()) - plan.lengths[1]
    samples = plan.read(archive, origin + first, origin + int(starts.max()) + plan.lengths[1])

    channels = plan.components[plan.stations_of(columns)]
    waveforms, power = windows(plan, samples, columns, channels, starts - first)
    noise = noise_power(plan, samples, channels, np.tile(starts[: len(starts) // 2], 2) - first)
    recorded = np.unique(plan.stations_of(columns[np.isfinite(power / noise).any(axis=1)]))
    if len(recorded) < plan.min_stations:
        at = f" of all but {len(recorded)} station(s)" if len(recorded) else ""
        raise EventError(OFF_RECORDS + at)
    snr = np.nan_to_num(np.sqrt(power / noise))
    snr[overlapped[columns]] = 0
    clear = np.unique(plan.stations_of(columns[snr.max(axis=1) >= plan.min_snr]))
    if len(clear) < plan.min_stations:
        raise EventError(
            f"{TOO_FAINT} reaches {plan.min_snr:g} at {len(clear)} station(s)"
            + (" outside other events' windows" if overlapped.any() else "")
        )

    is_used = snr >= min(_FAINTEST_SNR, plan.min_snr)
    signal = np.sqrt(np.where(is_used, snr**2 - 1, 0))
    weights = signal / np.hypot(signal, np.median(signal[is_used]))
    best = np.argsort(-weights.sum(axis=1), kind="stable")[:MOST_WINDOWS]
    rows = np.sort(best[is_used[best].any(axis=1)])
    waveforms = np.where(is_used[..., None], waveforms, 0)[rows]
    waveforms /= np.where(is_used[rows], np.linalg.norm(waveforms, axis=-1), 1)[..., None]
    columns, weights = columns[rows], weights[rows]

    # For a unit sinusoid, the squared differences between samples add up to (2 sin(π f / rate))².
    roughness = np.average((np.diff(waveforms) ** 2).sum(axis=-1), weights=weights)
    frequency_hz = float(np.arcsin(np.sqrt(roughness) / 2) / np.pi * clock.rate_hz)
    grid, radius_m = _grid_round(plan, xyz_m, columns, weights.sum(axis=1), frequency_hz)
    times_s = plan.times.select(columns.tolist()).at(np.vstack([xyz_m, grid.points()]))
    moves = np.rint(np.nan_to_num(times_s[1:] - times_s[0], posinf=0) * clock.rate_hz)
    return Template(
        event=event,
        origin=origin,
        columns=columns,
        arrivals_s=arrivals_s[columns],
        starts=starts[rows],
        channels=np.where(is_used, channels, -1)[rows],
        waveforms=waveforms.astype(np.float32),
        amplitudes=np.sqrt(np.where(is_used, power - noise, 0))[rows],
        weights=weights,
        snr=float(np.median(snr[rows].max(axis=1))),
        frequency_hz=frequency_hz,
        xyz_m=xyz_m,
        grid=grid,
        delays=(starts[rows] + moves).astype(np.int32),
        searched=np.flatnonzero(np.linalg.norm(grid.points() - xyz_m, axis=1) < 1.01 * radius_m),
    )


def windows(
    plan: MatchPlan, samples: Float32Array, columns: IntArray, channels: IntArray, starts: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Return windows (rows, components, samples) and their mean squares, which are NaN at a gap."""
    lengths, steps = plan.lengths_of(columns), np.arange(plan.lengths[1])
    cut = samples[channels[..., None], (starts[:, None] + steps)[:, None]].astype(float)
    cut = np.where((steps < lengths[:, None])[:, None], cut, 0)
    return cut, np.where(channels < 0, np.nan, (cut**2).sum(axis=-1) / lengths[:, None])


def noise_power(
    plan: MatchPlan, samples: Float32Array, channels: IntArray, stops: IntArray
) -> FloatArray:
    """Return the mean squares (rows, components) of as much as there is of a window before P."""
    steps = np.arange(-plan.lengths[1], 0)
    cut = samples[channels[..., None], (stops[:, None] + steps)[:, None]].astype(float)
    count = np.isfinite(cut).sum(axis=-1)
    power = np.nansum(cut**2, axis=-1) / np.where(count >= plan.lead, count, np.nan)
    return np.maximum(power, 1e-100)


def _grid_round(
    plan: MatchPlan, xyz_m: FloatArray, columns: IntArray, weights: FloatArray, frequency_hz: float
) -> tuple[Grid, float]:
    """Return a grid through a template, as fine as its moveout needs, and its radius."""
    slowness_s_m = np.nan_to_num(plan.times.gradient(xyz_m[None])[0, columns], posinf=0, neginf=0)
    wavelength_m = 1 / (frequency_hz * np.linalg.norm(slowness_s_m, axis=1).max())
    radius_m = plan.radius_m or RADIUS_WAVELENGTHS * wavelength_m
    # What all arrivals share is taken up by the origin time.
    relative = slowness_s_m - np.average(slowness_s_m, axis=0, weights=weights)
    spread_s_m = np.sqrt(np.average(relative**2, axis=0, weights=weights))
    steps = np.clip(np.ceil(radius_m * spread_s_m * frequency_hz / _STEP_PERIODS), 1, _MOST_STEPS)
    spacing_m, volume = radius_m / steps, plan.times.grid
    below, above = (
        np.minimum(steps, room_m // spacing_m)
        for room_m in (xyz_m - volume.low_m, volume.high_m - xyz_m)
    )
    return Grid.spanning(xyz_m - below * spacing_m, xyz_m + above * spacing_m, spacing_m), radius_m
