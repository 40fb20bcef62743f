"""Early alerts, from frames that only the nearest stations have reached.

At each node the nearest stations vote: up to one for a P onset at the predicted time, a little
less than nothing for silence, and nothing if the wave is still on its way. Onsets that an open
alert explains, as its P or its S, do not vote; they move that alert instead.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from gpuloc.core.arrays import BoolArray, Float32Array, FloatArray, IntArray
from gpuloc.core.grid import thinned
from gpuloc.imaging.layout import Layout

FEWEST_STATIONS = 4
CLEAR = 1.2
"""The feature of an onset: about 4.5 times the background's energy."""
_LOUD = 2.4
"""A lower onset has that much less of a vote: noise alone often reaches `CLEAR`."""
_SILENCE = -0.3
_NODES, _NODE_RAYS = 30_000, 10_000_000
_TRIED = 6
"""New onsets a step, which bounds the work in a swarm."""
_AGAIN = 3
"""An event has one P and one S at a station: a second onset must be this many times as near."""
_GROWTH = 1.4
"""An alert is updated when it has this many times as many stations."""
_ROUGHNESS = 0.04
"""Of a travel time: what an early location adds to the model's error."""

Trigger = tuple[int, int]
"""A number among the P station-phases, and a sample."""


@dataclass(eq=False)
class Alert:
    """An event that has been announced, and has no final solution yet."""

    xyz_m: FloatArray
    time_ns: int
    onsets_ns: dict[str, int] = field(default_factory=dict)
    """The P onset at each station that has joined it."""
    s_onsets_ns: dict[str, int] = field(default_factory=dict)
    """The onsets that it has accounted for as its S."""
    stations: int = 0
    """How many the position rests on."""
    id: str = ""


class Associator:
    """Follows the features of the P station-phases, `rows`, a step at a time."""

    def __init__(self, layout: Layout, fewest: int) -> None:
        self._layout, grid, station_phases = layout, layout.times.grid, layout.times.station_phases
        self.rows = [row for row, each in enumerate(station_phases) if each.phase == "P"]
        self._names = [station_phases[row].station.name for row in self.rows]
        s_rows = {
            each.station.name: row for row, each in enumerate(station_phases) if each.phase == "S"
        }
        self._waves = np.array(
            [(p, s_rows.get(station_phases[p].station.name, p)) for p in self.rows]
        )
        self._times = layout.times.select(self.rows)
        self._fewest = min(fewest, len(self.rows))
        self.step = int(layout.short[self.rows].max())
        self._confirm = math.ceil(self.step / 2)

        box = thinned(grid, min(_NODES, _NODE_RAYS // len(self.rows)))
        self._points_m = grid.points(box)
        delays = np.rint(self._times.nodes(box) / layout.clock.period_s).astype(np.int32)
        self._voters = np.argsort(delays, axis=1, kind="stable")[:, : 2 * fewest].copy()
        near = np.take_along_axis(delays, self._voters, axis=1)
        # A frame is named by its first arrival, not its origin, which keeps the window short.
        self._first, self._lags = near[:, 0], near - near[:, :1]

        cell = 0.5 * box[0].step * float(np.median(layout.crossing[self.rows]))
        self._sigma = math.hypot(self.step / 2, cell, layout.model_error * float(np.median(near)))
        self._reach = math.ceil(3 * self._sigma)
        self.window = int(self._lags.max()) + self._reach + 4 * self.step
        """How many samples a step looks back."""
        self._polls = [np.nonzero(self._voters == row) for row in range(len(self.rows))]
        """For each station, the nodes at which it votes and its place among their voters."""
        self._seen: set[Trigger] = set()
        self._loose: set[Trigger] = set()

    def advance(self, values: Float32Array, stop: int, alerts: Sequence[Alert]) -> Iterator[Alert]:
        """Yield the alerts that move and the new ones, given `window` samples before ``stop``.

        NaN in the features marks a gap, or samples that have not come.
        """
        start = stop - self.window
        onsets = {(row, start + column) for row, column in self._onsets(values)}
        new, self._seen = onsets - self._seen, onsets
        if not new:
            return
        self._loose = (self._loose | new) & onsets
        self._explain(alerts, start)
        for alert in alerts:
            if len(alert.onsets_ns) >= _GROWTH * alert.stations:
                self._fit(alert)
                yield alert
        while fresh := self._elect(new & self._loose, values, start):
            self._explain([fresh], start)
            yield fresh

    def mismatch(self, alert: Alert, xyz_m: FloatArray, time_ns: int) -> float:
        """Return how far an event's P waves are from an alert's onsets. Under one is a match."""
        rows, arrivals = self._arrivals(alert, time_ns)
        if not len(rows):
            return math.inf
        delays = self._layout.delays(xyz_m)[self.rows][rows]
        return float(np.median(np.abs(arrivals - delays) / self._gate(delays)))

    def _onsets(self, values: Float32Array) -> list[Trigger]:
        """Return the clear peaks that top all just before them, and have begun to fall."""
        before = 2 * self.step
        left, middle, right = (
            values[:, before + i : i - self._confirm or None] for i in (-1, 0, 1)
        )
        is_peak = (middle >= CLEAR) & (middle >= right) & ~(middle <= left)
        rows, columns = np.divmod(np.flatnonzero(is_peak), middle.shape[1])
        around = values[rows[:, None], columns[:, None] + np.arange(before + self._confirm + 1)]
        is_top = np.where(np.isnan(around), 0, around).argmax(axis=1) == before
        is_top &= np.isfinite(around[:, -1])
        return list(zip(rows[is_top].tolist(), (columns[is_top] + before).tolist(), strict=True))

    def _gate(self, delays: FloatArray) -> FloatArray:
        return 2 * self.step + (2.5 * self._layout.model_error + _ROUGHNESS) * np.abs(delays)

    def _explain(self, alerts: Sequence[Alert], start: int) -> None:
        """Give each loose onset to the alert whose P or S it is nearest to, if it is near."""
        if not (alerts and self._loose):
            return
        clock, onsets = self._layout.clock, sorted(self._loose)
        rows, samples = np.array(onsets).T
        origins = [(alert.time_ns - clock.time_ns(start)) / clock.period_ns for alert in alerts]
        elapsed = samples - start - np.array(origins)[:, None]
        times_s = self._layout.times.at(np.array([alert.xyz_m for alert in alerts]))
        delays = times_s[:, self._waves[rows]] / clock.period_s  # (alerts, onsets, P and S)
        lags = np.abs(elapsed[..., None] - delays) / self._gate(delays)
        waves = [(alert.onsets_ns, alert.s_onsets_ns) for alert in alerts]
        for column in np.flatnonzero(lags.min(axis=(0, 2)) <= 1):
            row, sample = onsets[column]
            name, time_ns = self._names[row], clock.time_ns(sample)
            has_another = [[own.get(name, time_ns) != time_ns for own in pair] for pair in waves]
            own_lags = lags[:, column] * np.where(has_another, _AGAIN, 1)
            best, wave = divmod(int(own_lags.argmin()), 2)
            if own_lags[best, wave] <= 1:
                self._loose.discard((row, sample))
                waves[best][wave].setdefault(name, time_ns)

    def _votes(self, values: Float32Array, start: int, is_polled: BoolArray) -> Float32Array:
        """Return some stations' votes for an arrival in the window, and in one on either side."""
        half, window, live = 2 * self._reach, self.window, np.isfinite(values)
        bump = np.exp(-0.5 * (np.arange(-half, half + 1) / (2 * self._sigma)) ** 4)
        votes = np.zeros((len(live), 3 * window + 2 * half), np.float32)
        due, first = window - self._reach - self._confirm, window + half
        votes[:, first : first + due] = _SILENCE * (live[:, :due] & live[:, -due:])
        for row, sample in sorted(onset for onset in self._seen if is_polled[onset[0]]):
            # A station that was busy with another event neither agrees nor disagrees.
            own = votes[row, window + sample - start :][: len(bump)]
            vote = min(1, values[row, sample - start] / _LOUD) * ((row, sample) in self._loose)
            own += bump * (vote - np.minimum(own, 0))
        votes[:, first + window :] = 0
        return np.minimum(votes[:, half:], 1)

    def _ballots(
        self, onset: Trigger, start: int, is_loose: BoolArray
    ) -> tuple[IntArray, IntArray]:
        """Return the nodes at which an onset votes with enough loose ones, and the frames."""
        nodes, places = self._polls[onset[0]]
        enough = np.count_nonzero(is_loose.take(self._voters.take(nodes, 0)), 1) >= self._fewest
        return nodes[enough], onset[1] - start - self._lags[nodes, places][enough]

    def _best(
        self, nodes: IntArray, frames: IntArray, votes: Float32Array
    ) -> tuple[float, int, int]:
        """Return the highest sum of votes near some frames of nodes, with its node and frame."""
        cells = self._voters[nodes] * votes.shape[1] + self._lags[nodes] + frames[:, None]
        shifts = 0, -round(self._sigma), round(self._sigma)
        sums = np.array([votes.take(cells + self.window + shift).sum(axis=1) for shift in shifts])
        shift, best = np.unravel_index(sums.argmax(), sums.shape)
        return float(sums[shift, best]), int(nodes[best]), int(frames[best]) + shifts[shift]

    def _elect(self, new: set[Trigger], values: Float32Array, start: int) -> Alert | None:
        """Return the source that most loose onsets vote for, if enough do and one is new."""
        is_loose = np.zeros(len(values), bool)
        is_loose[[row for row, _ in self._loose]] = True
        ballots = [self._ballots(onset, start, is_loose) for onset in sorted(new)[:_TRIED]]
        if not (ballots := [(nodes, frames) for nodes, frames in ballots if len(nodes)]):
            return None
        is_polled = np.zeros(len(values), bool)
        for nodes, _ in ballots:
            is_polled[self._voters[nodes]] = True
        votes = self._votes(values, start, is_polled)
        total, node, frame = max(self._best(*ballot, votes) for ballot in ballots)
        if total < self._fewest - 0.9:
            return None

        clock = self._layout.clock
        expected = dict(zip(self._voters[node], frame + self._lags[node], strict=True))
        voted = {
            (row, sample)
            for row, sample in self._loose
            if abs(sample - start - expected.get(row, math.inf)) <= self._reach
        }
        onsets_ns = {self._names[row]: clock.time_ns(sample) for row, sample in sorted(voted)[::-1]}
        time_ns = clock.time_ns(start + frame - int(self._first[node]))
        alert = Alert(self._points_m[node], time_ns, onsets_ns)
        if len(onsets_ns) < self._fewest or np.sum(self._fit(alert) <= 2.5) < self._fewest:
            return None
        self._loose -= voted
        return alert

    def _arrivals(self, alert: Alert, since_ns: int) -> tuple[IntArray, FloatArray]:
        rows = [row for row, name in enumerate(self._names) if name in alert.onsets_ns]
        elapsed_ns = [alert.onsets_ns[self._names[row]] - since_ns for row in rows]
        return np.array(rows, int), np.array(elapsed_ns, float) / self._layout.clock.period_ns

    def _fit(self, alert: Alert) -> FloatArray:
        """Move an alert to where its onsets fit best. Return each one's lag over its error."""
        from scipy.optimize import least_squares

        layout, grid = self._layout, self._layout.times.grid
        rows, arrivals = self._arrivals(alert, alert.time_ns)
        period_s, size_m = layout.clock.period_s, grid.high_m - grid.low_m
        sigmas = np.hypot(self.step / 2, layout.model_error * arrivals)

        # The unknowns are shares of the grid, drawn weakly to its middle, and the origin time.
        def misfits(guess: FloatArray) -> FloatArray:
            delays = self._times.at((grid.low_m + size_m * guess[:3])[None])[0, rows] / period_s
            return np.r_[(guess[3] + delays - arrivals) / sigmas, 2 * guess[:3] - 1]

        def slopes(guess: FloatArray) -> FloatArray:
            gradient = self._times.gradient((grid.low_m + size_m * guess[:3])[None])[0, rows]
            by_ray = np.c_[gradient * size_m / period_s, np.ones(len(rows))] / sigmas[:, None]
            return np.r_[by_ray, 2 * np.eye(3, 4)]

        shares = ((alert.xyz_m - grid.low_m) / np.maximum(size_m, 1e-30)).clip(0.01, 0.99)
        bounds = [0, 0, 0, -np.inf], [1, 1, 1, np.inf]
        found = least_squares(
            misfits,
            [*shares, 0],
            slopes,
            bounds,
            loss="soft_l1",
            x_scale="jac",
            ftol=1e-3,
            max_nfev=20,
        )
        alert.xyz_m = grid.low_m + size_m * found.x[:3]
        alert.time_ns += layout.clock.time_ns(0, found.x[3])
        alert.stations = len(alert.onsets_ns)
        return np.abs(found.fun[:-3])
