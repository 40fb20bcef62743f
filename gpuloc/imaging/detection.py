"""Events from a likelihood: the stack proposes, and the posterior decides.

Each round stacks, refines the highest peaks, and accepts those that are significant and clear of
each other. Their peaks are then subtracted, which makes the remaining ones rarer, so that weaker
events become significant in the next round.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpuloc.core.arrays import BoolArray, Float32Array, FloatArray, IntArray
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.device import on_host
from gpuloc.core.windows import running_maximum
from gpuloc.imaging.hypocentre import Hypocentres, refine
from gpuloc.imaging.layout import Layout
from gpuloc.imaging.likelihood import Likelihood
from gpuloc.imaging.posterior import Nodes, Posterior, combine, other_starts, stack_log_odds
from gpuloc.imaging.search import Rows, Search, StackMaxima
from gpuloc.imaging.threshold import QUIET_PER_HOUR, log_prior_odds, trial_level

_RIVALS, _MOST_NODES = 8, 1000
_FEW = 10
"""So many arrivals may all be of one wave by chance."""
_NEGLIGIBLE = 4.0
"""Log odds against a part of the posterior that is left out."""


@dataclass(frozen=True, eq=False)
class Image:
    """What one round stacked, and its maxima at the origin times from column ``start`` on."""

    likelihood: Likelihood
    stacked: Rows
    start: int
    maxima: StackMaxima

    @property
    def rows(self) -> Float32Array:
        return on_host(self.stacked)


@dataclass(frozen=True, eq=False)
class Detection:
    """An event, and the image that it was found in."""

    posterior: Posterior
    image: Image

    @property
    def hypocentre(self) -> Hypocentres:
        return self.posterior.hypocentre


@dataclass(frozen=True, eq=False)
class Detections:
    events: list[Detection]
    maxima: Float32Array
    """The highest that the stack has been at each origin time, where that was over the level."""
    level: Float32Array
    """Above which peaks of the stack were refined."""


@dataclass(frozen=True, eq=False)
class Detector:
    search: Search
    false_alarms_per_hour: float = 0.5
    threshold: float | None = None
    """The least mean of the rows at an event's arrivals. It replaces the rate of false alarms."""
    min_stations: int = 3

    def detect(
        self,
        likelihood: Likelihood,
        start: int,
        stop: int,
        *,
        known: tuple[StackMaxima, BoolArray] | None = None,
        earlier: Sequence[Hypocentres] = (),
        most: float = math.inf,
    ) -> Detections:
        """Return the significant events of a run of origin times, until there are ``most``.

        ``known`` gives maxima that have been stacked already, and the times at which they hold.
        ``earlier`` are the events that have been subtracted already.
        """
        events, highest = list[Detection](), np.full(stop - start, -np.inf, np.float32)
        active, level = np.ones(stop - start, bool), highest
        while len(events) < most:
            with self.search.timer("likelihood"):
                rows = self.search.rows(likelihood)
                floor = np.where(active, self.level(likelihood, rows, start, stop), np.inf)
            level = np.where(active, floor, level)
            wanted = np.where(known[1], np.inf, floor) if known else floor
            value, node = self.search.maxima(rows, start, wanted.astype(np.float32))
            if known:
                is_known = known[1] & (known[0][0] > floor)
                value[is_known], node[is_known] = (part[is_known] for part in known[0])
            highest, known = np.maximum(highest, value), None
            with self.search.timer("refine"):
                image = Image(likelihood, rows, start, (value, node))
                found, origins = self._round(
                    image, [*earlier, *(each.hypocentre for each in events)]
                )
            if not found:
                break
            events += found
            likelihood = subtract(likelihood, found)
            active = affected(
                likelihood.layout, [origin - start for origin in origins], stop - start
            )
        return Detections(events, highest, level)

    def strongest(self, likelihood: Likelihood, start: int, stop: int) -> Detection:
        """Return the likeliest event of a run of origin times, significant or not."""
        with self.search.timer("likelihood"):
            rows = self.search.rows(likelihood)
        sketched = float(self.search.sketch(rows, start, stop).max())
        floor = CONSTANTS.rival_share * sketched if sketched > 0 else -np.inf
        maxima = self.search.maxima(rows, start, np.full(stop - start, floor, np.float32))
        with self.search.timer("refine"):
            image = Image(likelihood, rows, start, maxima)
            columns = _tops(maxima[0], likelihood.layout.peak_samples, stop - start)[:_RIVALS]
            trials = self._refined(image, columns)
            # A peak at the end of the run may be the flank of an event beyond it.
            is_inside = (
                np.abs(trials.origin - trials.origin.clip(start, stop))
                <= likelihood.layout.peak_samples
            )
            trials = trials[is_inside] if is_inside.any() else trials
            return self._completed(image, [_rivals(likelihood.layout, trials, 0)], is_alone=True)[0]

    def is_significant(self, likelihood: Likelihood, trials: Hypocentres) -> BoolArray:
        """Tell which of some solutions pass the threshold, with arrivals at enough stations."""
        if self.threshold:
            passes = mean_stack(likelihood, trials) > self.threshold
        else:
            others_per_s = len(likelihood.fitted_errors) / likelihood.recorded_s
            least = math.log(QUIET_PER_HOUR / self.false_alarms_per_hour)
            passes = trials.log_bayes + log_prior_odds(others_per_s) > least
        return passes & (stations_associated(likelihood.layout, trials) >= self.min_stations)

    def level(self, likelihood: Likelihood, rows: Rows, start: int, stop: int) -> Float32Array:
        """Return, for a run of origin times, the level above which peaks are refined."""
        level = trial_level(likelihood, stop)[start:]
        if self.search.condition == "geometric":
            return level
        # Other conditions have no such bound. Most origin times hold no event, so take the usual.
        return np.where(np.isfinite(level), np.median(self.search.sketch(rows, start, stop)), level)

    def _round(
        self, image: Image, earlier: Sequence[Hypocentres]
    ) -> tuple[list[Detection], list[float]]:
        """Return the significant events that are clear of each likelier one and of its coda.

        With them come the origin times of all significant solutions, also those that must wait.
        """
        likelihood, layout = image.likelihood, self.search.layout
        columns = _tops(image.maxima[0], layout.peak_samples, layout.overlap_samples // 2)
        if not len(columns):
            return [], []
        trials = self._refined(image, columns)
        observed, is_arrival = trials.observed, trials.association > 0.5
        firsts, lasts = likelihood.codas(trials.origin, observed)
        waiting, accepted = self.is_new(likelihood, trials, earlier), []
        origins = trials.origin[waiting].tolist()
        while waiting.any():
            best = int(waiting.argmax())
            accepted.append(_rivals(layout, trials, best))
            is_passed = is_arrival & (firsts[best] <= observed) & (observed < lasts[best])
            waiting &= 4 * is_passed.sum(axis=1) <= is_arrival.sum(axis=1)
            waiting[best] = False
        return self._completed(image, accepted, is_alone=False) if accepted else [], origins

    def is_new(
        self, likelihood: Likelihood, trials: Hypocentres, earlier: Sequence[Hypocentres]
    ) -> BoolArray:
        """Tell which solutions are significant, and not what is left of some earlier events.

        Stations in a coda are not unrelated. Waves scattered near the source keep its moveout, and
        a scatterer elsewhere sends one wave, not a P and an S. Solutions like those are doubted.
        """
        layout, observed, is_arrival = likelihood.layout, trials.observed, trials.association > 0.5
        unpaired = is_arrival @ np.where(layout.is_s, 1, -1) / (is_arrival.sum(axis=1) + _FEW)
        is_own, doubt = np.ones(len(trials), bool), np.zeros(observed.shape)
        for event in earlier:
            is_own &= ~shares_arrivals(layout, trials, event)
            first, last = likelihood.codas(event.origin[None], event.observed[None])
            reach = layout.resolution_samples + event.model_error * np.median(event.delays)
            likeness = 1 - np.std(trials.delays - event.delays, axis=1) / (4 * reach)
            lags = np.median(observed - event.observed, axis=1) / layout.resolution_samples
            likeness /= np.where(lags < 2 * CONSTANTS.recent_windows, 1, 2)  # Echoes fade.
            own = np.maximum(likeness, unpaired**2)[:, None]
            doubt = np.maximum(doubt, own * ((first <= observed) & (observed < last)))
        doubts = CONSTANTS.coda_doubt * layout.is_motion * np.sum(doubt * is_arrival, axis=1)
        log_bayes = trials.log_bayes - doubts
        return is_own & self.is_significant(likelihood, replace(trials, log_bayes=log_bayes))

    def _refined(self, image: Image, columns: IntArray) -> Hypocentres:
        """Return solutions from peaks of the stack, best first.

        Any other condition than the geometric mean keeps the place and the order of its own image.
        """
        points_m = self.search.times.grid.positions(image.maxima[1][columns])
        origins = (image.start + columns).astype(float)
        if self.search.condition == "geometric":
            trials = refine(image.likelihood, points_m, origins)
            return trials[np.argsort(-trials.log_bayes, kind="stable")]
        starts = zip(points_m, origins, strict=True)
        tops = np.array([self.search.top(image.rows, *start) for start in starts])
        return refine(image.likelihood, tops[:, :3], tops[:, 3], moves=False)

    def _completed(
        self, image: Image, solutions: list[Hypocentres], *, is_alone: bool
    ) -> list[Detection]:
        """Return an event for each set of rival solutions, whose first is the best so far."""
        layout, is_fixed = self.search.layout, self.search.condition != "geometric"
        owners, *starts = other_starts(layout, Hypocentres.joined([own[[0]] for own in solutions]))
        others, events = refine(image.likelihood, *starts), []
        for number, own in enumerate(solutions):
            maxima = Hypocentres.joined([own, others[owners == number]])
            nodes = (
                None
                if is_fixed
                else self._nodes(image, maxima[int(maxima.log_bayes.argmax())], is_alone)
            )
            events.append(Detection(combine(layout, maxima, nodes, is_fixed=is_fixed), image))
        return events

    def _nodes(self, image: Image, best: Hypocentres, is_alone: bool) -> Nodes | None:
        """Return the stack's part of an event's posterior, unless that must be negligible.

        Unless it ``is_alone``, nodes with another moveout are left to the events that they may be.
        """
        likelihood, grid = image.likelihood, self.search.times.grid
        half, value = likelihood.layout.repeat_samples, image.maxima[0]
        column = min(max(round(float(best.origin)) - image.start, 0), len(value) - 1)
        first, stop = max(0, column - half), min(column + half + 1, len(value))
        recorded = likelihood.at(likelihood.live, best.arrivals)
        offset = likelihood.means @ recorded + stack_log_odds(int(recorded.sum()))
        offset += math.log(likelihood.layout.clock.period_s / grid.size)
        if value[first:stop].max() + offset + 2 * _NEGLIGIBLE < best.log_bayes:
            return None
        logs = self.search.image(image.stacked, image.start + first, image.start + stop).ravel()
        likely = np.flatnonzero(logs > logs.max() - 1.5 * CONSTANTS.temperature * _NEGLIGIBLE)
        if not is_alone:
            likely = likely[np.argsort(-logs[likely], kind="stable")[:_MOST_NODES]]
            moveouts = (likelihood.layout.delays(grid.positions(likely)) - best.delays)[
                :, recorded > 0
            ]
            error = best.model_error * np.median(best.delays[recorded > 0])
            likely = likely[moveouts.std(axis=1) <= likelihood.layout.short_samples + 4 * error]
        if not len(likely):
            return None
        return grid.positions(likely), logs[likely].astype(float) + offset


def subtract(likelihood: Likelihood, events: Sequence[Detection]) -> Likelihood:
    """Return a likelihood without the arrivals of some events."""
    found = [event.hypocentre for event in events]
    origins, arrivals = np.array([e.origin for e in found]), np.array([e.observed for e in found])
    return likelihood.without(origins, arrivals, [float(each.model_error) for each in found])


def affected(layout: Layout, origins: Sequence[float], count: int) -> BoolArray:
    """Tell which of some origin times can use the arrivals or codas of events at others."""
    is_affected, overlap = np.zeros(count, bool), layout.overlap_samples
    for origin in map(round, origins):
        is_affected[max(0, origin - overlap) : max(0, origin + 2 * overlap)] = True
    return is_affected


def mean_stack(likelihood: Likelihood, found: Hypocentres) -> FloatArray:
    """Return the mean of the rows that have waveforms at their arrivals."""
    recorded = likelihood.at(likelihood.live, found.arrivals).sum(axis=-1)
    return likelihood.at(likelihood.rows, found.arrivals).sum(axis=-1) / np.maximum(recorded, 1)


def stations_associated(layout: Layout, found: Hypocentres) -> IntArray:
    """Return how many stations have a peak that is more likely than not an arrival."""
    is_first = layout.siblings.min(axis=0) == layout.siblings[0]
    return np.sum(np.any(found.association[..., layout.siblings] > 0.5, -2) & is_first, axis=-1)


def shares_arrivals(layout: Layout, trials: Hypocentres, event: Hypocentres) -> BoolArray:
    """Tell which solutions take most of their peaks from the arrivals of an event.

    Such a one is the same event read otherwise: its P as S, say, or what its fit has missed.
    """
    near = np.flatnonzero(np.abs(trials.origin - event.origin) <= 2 * layout.overlap_samples)
    others, own = trials[near], layout.siblings[: None if layout.is_motion else 1]
    reach = layout.resolution_samples + 2 * event.model_error * np.abs(event.delays)
    is_own = (np.abs(others.observed[:, None] - event.observed[own]) <= reach[own]).any(axis=1)
    is_arrival, is_same = others.association > 0.5, np.zeros(len(trials), bool)
    is_same[near] = 2 * np.sum(is_arrival & is_own, axis=1) > is_arrival.sum(axis=1)
    return is_same


def _rivals(layout: Layout, trials: Hypocentres, best: int) -> Hypocentres:
    """Return a solution, and the best of the others that share its arrivals."""
    others = np.flatnonzero(shares_arrivals(layout, trials, trials[best]))
    return trials[[best, *others[others != best][:_RIVALS]]]


def _tops(values: Float32Array, half: int, reach: int) -> IntArray:
    """Return the columns of the local maxima that rival all within a reach, highest first."""
    is_top = np.isfinite(values) & (values == running_maximum(values, half))
    is_top[1:] &= values[1:] != values[:-1]
    nearby = running_maximum(values, reach)
    columns = np.flatnonzero(
        is_top & (values >= np.minimum(nearby, CONSTANTS.rival_share * nearby))
    )
    return columns[np.argsort(-values[columns], kind="stable")]
