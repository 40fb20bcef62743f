"""Association of P triggers by back-projection, for alerts within seconds of the first arrivals.

This is the stack of Baker, Granat and Clayton, "Real-time Earthquake Location Using Kirchhoff
Reconstruction", cut down to each node's nearest stations and taken before it is complete. A
station scores up to one for a trigger at the predicted time, a little less than nothing for
silence, and nothing while the wave is on its way. Triggers that fit the P or S of an open alert
do not score; they relocate that alert instead.

Times with no unit in their name are in samples of the characteristic functions.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from gpuloc.core.arrays import BoolArray, Float32Array, FloatArray, IntArray
from gpuloc.core.grid import thinned
from gpuloc.core.time import Clock
from gpuloc.core.times import TravelTimes, crossing_s

FEWEST_STATIONS = 4
CLEAR = 1.2
"""The characteristic function at a trigger: about 4.5 times the background's energy."""
_STRONG = 2.4
"""A lower trigger scores that much less: noise alone often reaches `CLEAR`."""
_SILENCE = -0.3
_NODES, _TABLE_CELLS = 30_000, 10_000_000
_TRIED = 6
"""New triggers a step, which bounds the work in a swarm."""
_AGAIN = 3
"""An event has one P and one S at a station: a second trigger must be this many times as near."""
_GROWTH = 1.4
"""An alert is updated when it has this many times as many stations."""
_ROUGHNESS = 0.04
"""Of a travel time: what an early location adds to the model's error."""

Trigger = tuple[int, int]
"""A row among the P station-phases, and a sample."""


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
    """Follows the characteristic functions of the P station-phases, `rows`, a step at a time.

    ``step`` is their short window, ``model_error`` the error of a travel time as a share of it,
    and ``fewest`` the number of stations that an alert needs.
    """

    def __init__(
        self, times: TravelTimes, clock: Clock, step: int, model_error: float, fewest: int
    ) -> None:
        self._all_times, self._clock, self._model_error = times, clock, model_error
        row_of = {(each.station.name, each.phase): n for n, each in enumerate(times.station_phases)}
        self._names = [name for name, phase in row_of if phase == "P"]
        self.rows = [row_of[name, "P"] for name in self._names]
        self._waves = np.c_[self.rows, [row_of.get((n, "S"), row_of[n, "P"]) for n in self._names]]
        """The rows of each station's P and S: shape (stations, 2)."""
        self._times, grid = times.select(self.rows), times.grid
        self._fewest = min(fewest, len(self.rows))
        self.step, self._confirm = step, math.ceil(step / 2)

        box = thinned(grid, min(_NODES, _TABLE_CELLS // len(self.rows)))
        self._points_m = grid.points(box)
        delays = np.rint(self._times.nodes(box) / clock.period_s).astype(np.int32)
        self._nearest = np.argsort(delays, axis=1, kind="stable")[:, : 2 * fewest].copy()
        """The stations that score at each node: shape (nodes, 2 * fewest)."""
        near = np.take_along_axis(delays, self._nearest, axis=1)
        # Candidates are timed by first arrival, not by origin, which keeps the window short.
        self._first, self._moveouts = near[:, 0], near - near[:, :1]

        cell = 0.5 * box[0].step * float(np.median(crossing_s(times)[self.rows] / clock.period_s))
        self._sigma = math.hypot(self.step / 2, cell, model_error * float(np.median(near)))
        self._reach = math.ceil(3 * self._sigma)
        self.window = int(self._moveouts.max()) + self._reach + 4 * self.step
        """How many samples a step looks back."""
        self._near_nodes = [np.nonzero(self._nearest == row) for row in range(len(self.rows))]
        """For each station, the nodes at which it scores and its rank among their nearest."""
        self._seen: set[Trigger] = set()
        self._free: set[Trigger] = set()
        """The triggers that no alert has taken."""

    def advance(self, values: Float32Array, stop: int, alerts: Sequence[Alert]) -> Iterator[Alert]:
        """Yield the alerts that move and the new ones, given `window` samples before ``stop``.

        ``values`` has shape (rows, window). NaN marks a gap, or samples that have not come.
        """
        start = stop - self.window
        triggers = {(row, start + column) for row, column in self._triggers(values)}
        new, self._seen = triggers - self._seen, triggers
        if not new:
            return
        self._free = (self._free | new) & triggers
        self._associate(alerts, start)
        for alert in alerts:
            if len(alert.onsets_ns) >= _GROWTH * alert.stations:
                self._fit(alert)
                yield alert
        while fresh := self._nucleate(new & self._free, values, start):
            self._associate([fresh], start)
            yield fresh

    def mismatch(self, alert: Alert, xyz_m: FloatArray, time_ns: int) -> float:
        """Return how far an event's P waves are from an alert's onsets. Under one is a match."""
        rows, arrivals = self._arrivals(alert, time_ns)
        if not len(rows):
            return math.inf
        delays = self._times.at(xyz_m[None])[0, rows] / self._clock.period_s
        return float(np.median(np.abs(arrivals - delays) / self._gate(delays)))

    def _triggers(self, values: Float32Array) -> list[Trigger]:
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
        return 2 * self.step + (2.5 * self._model_error + _ROUGHNESS) * np.abs(delays)

    def _associate(self, alerts: Sequence[Alert], start: int) -> None:
        """Give each unassociated trigger to the alert whose P or S fits it best, if any fits."""
        if not (alerts and self._free):
            return
        clock, triggers = self._clock, sorted(self._free)
        rows, samples = np.array(triggers).T
        origins = [(alert.time_ns - clock.time_ns(start)) / clock.period_ns for alert in alerts]
        elapsed = samples - start - np.array(origins)[:, None]
        times_s = self._all_times.at(np.array([alert.xyz_m for alert in alerts]))
        delays = times_s[:, self._waves[rows]] / clock.period_s  # (alerts, triggers, P and S)
        residuals = np.abs(elapsed[..., None] - delays) / self._gate(delays)
        waves = [(alert.onsets_ns, alert.s_onsets_ns) for alert in alerts]
        for column in np.flatnonzero(residuals.min(axis=(0, 2)) <= 1):
            row, sample = triggers[column]
            name, time_ns = self._names[row], clock.time_ns(sample)
            has_another = [[own.get(name, time_ns) != time_ns for own in pair] for pair in waves]
            own = residuals[:, column] * np.where(has_another, _AGAIN, 1)
            best, wave = divmod(int(own.argmin()), 2)
            if own[best, wave] <= 1:
                self._free.discard((row, sample))
                waves[best][wave].setdefault(name, time_ns)

    def _scores(self, values: Float32Array, start: int, is_needed: BoolArray) -> Float32Array:
        """Return some stations' scores for an arrival in the window, and in one on either side."""
        half, window, live = 2 * self._reach, self.window, np.isfinite(values)
        bump = np.exp(-0.5 * (np.arange(-half, half + 1) / (2 * self._sigma)) ** 4)
        scores = np.zeros((len(live), 3 * window + 2 * half), np.float32)
        due, first = window - self._reach - self._confirm, window + half
        scores[:, first : first + due] = _SILENCE * (live[:, :due] & live[:, -due:])
        for row, sample in sorted(trigger for trigger in self._seen if is_needed[trigger[0]]):
            # A station that was busy with another event neither agrees nor disagrees.
            own = scores[row, window + sample - start :][: len(bump)]
            score = min(1, values[row, sample - start] / _STRONG) * ((row, sample) in self._free)
            own += bump * (score - np.minimum(own, 0))
        scores[:, first + window :] = 0
        return np.minimum(scores[:, half:], 1)

    def _best(
        self, nodes: IntArray, firsts: IntArray, scores: Float32Array
    ) -> tuple[float, int, int]:
        """Return the highest stack near some candidates, with its node and first arrival."""
        cells = self._nearest[nodes] * scores.shape[1] + self._moveouts[nodes] + firsts[:, None]
        shifts = 0, -round(self._sigma), round(self._sigma)
        sums = np.array([scores.take(cells + self.window + shift).sum(axis=1) for shift in shifts])
        shift, best = np.unravel_index(sums.argmax(), sums.shape)
        return float(sums[shift, best]), int(nodes[best]), int(firsts[best]) + shifts[shift]

    def _nucleate(self, new: set[Trigger], values: Float32Array, start: int) -> Alert | None:
        """Return the source that fits most unassociated triggers, if enough do and one is new."""
        is_free = np.zeros(len(values), bool)
        is_free[[row for row, _ in self._free]] = True
        candidates, is_needed = [], np.zeros_like(is_free)
        for row, sample in sorted(new)[:_TRIED]:
            nodes, ranks = self._near_nodes[row]
            enough = np.count_nonzero(is_free.take(self._nearest.take(nodes, 0)), 1) >= self._fewest
            if enough.any():
                nodes, ranks = nodes[enough], ranks[enough]
                candidates.append((nodes, sample - start - self._moveouts[nodes, ranks]))
                is_needed[self._nearest[nodes]] = True
        if not candidates:
            return None
        scores = self._scores(values, start, is_needed)
        total, node, first = max(self._best(*candidate, scores) for candidate in candidates)
        if total < self._fewest - 0.9:
            return None

        clock = self._clock
        expected = dict(zip(self._nearest[node], first + self._moveouts[node], strict=True))
        taken = {
            (row, sample)
            for row, sample in self._free
            if abs(sample - start - expected.get(row, math.inf)) <= self._reach
        }
        onsets_ns = {self._names[row]: clock.time_ns(sample) for row, sample in sorted(taken)[::-1]}
        time_ns = clock.time_ns(start + first - int(self._first[node]))
        alert = Alert(self._points_m[node], time_ns, onsets_ns)
        if len(onsets_ns) < self._fewest or np.sum(self._fit(alert) <= 2.5) < self._fewest:
            return None
        self._free -= taken
        return alert

    def _arrivals(self, alert: Alert, since_ns: int) -> tuple[IntArray, FloatArray]:
        rows = [row for row, name in enumerate(self._names) if name in alert.onsets_ns]
        elapsed_ns = [alert.onsets_ns[self._names[row]] - since_ns for row in rows]
        return np.array(rows, int), np.array(elapsed_ns, float) / self._clock.period_ns

    def _fit(self, alert: Alert) -> FloatArray:
        """Move an alert to where its onsets fit best. Return their normalised residuals."""
        from scipy.optimize import least_squares

        grid = self._times.grid
        rows, arrivals = self._arrivals(alert, alert.time_ns)
        period_s, size_m = self._clock.period_s, grid.high_m - grid.low_m
        sigmas = np.hypot(self.step / 2, self._model_error * arrivals)

        # The unknowns are shares of the grid, drawn weakly to its middle, and the origin time.
        def misfits(guess: FloatArray) -> FloatArray:
            delays = self._times.at((grid.low_m + size_m * guess[:3])[None])[0, rows] / period_s
            return np.r_[(guess[3] + delays - arrivals) / sigmas, 2 * guess[:3] - 1]

        def jacobian(guess: FloatArray) -> FloatArray:
            gradient = self._times.gradient((grid.low_m + size_m * guess[:3])[None])[0, rows]
            by_station = np.c_[gradient * size_m / period_s, np.ones(len(rows))] / sigmas[:, None]
            return np.r_[by_station, 2 * np.eye(3, 4)]

        shares = ((alert.xyz_m - grid.low_m) / np.maximum(size_m, 1e-30)).clip(0.01, 0.99)
        bounds = [0, 0, 0, -np.inf], [1, 1, 1, np.inf]
        found = least_squares(
            misfits,
            [*shares, 0],
            jacobian,
            bounds,
            loss="soft_l1",
            x_scale="jac",
            ftol=1e-3,
            max_nfev=20,
        )
        alert.xyz_m = grid.low_m + size_m * found.x[:3]
        alert.time_ns += self._clock.time_ns(0, found.x[3])
        alert.stations = len(alert.onsets_ns)
        return np.abs(found.fun[:-3])
