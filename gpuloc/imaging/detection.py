"""Events from a likelihood: the stack proposes, and the Bayes factor decides.

Each round stacks, fits the highest peaks, and accepts those that are significant and clear of each
other. Their peaks are then subtracted, which makes the remaining ones rarer, so that weaker events
become significant in the next round.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpuloc.core.arrays import BoolArray, Float32Array, FloatArray, IntArray
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.device import on_host
from gpuloc.core.hypocentres import Hypocentres
from gpuloc.core.peaks import at_times
from gpuloc.core.windows import running_maximum
from gpuloc.imaging.layout import Layout
from gpuloc.imaging.likelihood import Likelihood
from gpuloc.imaging.readings import echo_doubts, merit, other_starts, shares_arrivals
from gpuloc.imaging.search import Rows, Search, StackMaxima
from gpuloc.imaging.threshold import log_prior_odds, trial_level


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

    hypocentre: Hypocentres
    image: Image
    doubt: float = 0.0
    """What comes off its log Bayes factor for being like an echo."""


@dataclass(frozen=True, eq=False)
class Detections:
    events: list[Detection]
    maxima: Float32Array
    """The highest that the stack has been at each origin time, where that was over the level."""
    level: Float32Array
    """Above which peaks of the stack were fitted."""


@dataclass(frozen=True, eq=False)
class Detector:
    search: Search
    false_alarms_per_hour: float = 0.5
    threshold: float | None = None
    """The least mean of the rows at an event's arrivals. It replaces the rate of false alarms."""
    min_stations: int = 3

    @property
    def is_fixed(self) -> bool:
        """Whether events keep the places and the order that the image gives them."""
        return self.search.condition != "geometric"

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
        is_active, level, left = np.ones(stop - start, bool), highest, likelihood
        while len(events) < most:
            image, floor = self._image(left, start, is_active, known)
            level, known = np.where(is_active, floor, level), None
            highest = np.maximum(highest, image.maxima[0])
            with self.search.timer("refine"):
                trials = self._trials(image)
                if trials is None:
                    break
                if better := self._better_readings(trials, events):
                    origins = [float(events[number].hypocentre.origin) for number in better]
                    origins += [float(event.hypocentre.origin) for event in better.values()]
                    events = [better.get(number, event) for number, event in enumerate(events)]
                    left = subtract(likelihood, events)
                else:
                    subtracted = [*earlier, *(event.hypocentre for event in events)]
                    found, origins = self._accepted(image, trials, subtracted)
                    if not found:
                        break
                    events, left = events + found, subtract(left, found)
            is_active = affected(left.layout, [origin - start for origin in origins], stop - start)
        return Detections(events, highest, level)

    def strongest(self, likelihood: Likelihood, start: int, stop: int) -> Detection:
        """Return the likeliest event of a run of origin times, significant or not."""
        with self.search.timer("likelihood"):
            rows = self.search.rows(likelihood)
        sketched = float(self.search.sketch(rows, start, stop).max())
        floor = CONSTANTS.competing_share * sketched if sketched > 0 else -np.inf
        maxima = self.search.maxima(rows, start, np.full(stop - start, floor, np.float32))
        with self.search.timer("refine"):
            image = Image(likelihood, rows, start, maxima)
            columns = _tops(maxima[0], likelihood.layout.peak_samples, stop - start)
            trials = self._fitted(image, columns := columns[: CONSTANTS.window_trials])
        # A fit has unknowns enough to make much of a few chance peaks, and the stack has not.
        merits = maxima[0][columns] + (not self.is_fixed) * trials.log_bayes
        # A peak at the end of the run may be the flank of an event beyond it.
        beyond = np.abs(trials.origin - trials.origin.clip(start, stop))
        best = np.lexsort((-merits, beyond > likelihood.layout.peak_samples))[0]
        return Detection(trials[int(best)], image)

    def is_significant(self, likelihood: Likelihood, trials: Hypocentres) -> BoolArray:
        """Tell which of some solutions pass the threshold, with arrivals at enough stations."""
        if self.threshold:
            passes = mean_stack(likelihood, trials) > self.threshold
        else:
            others_per_s = len(likelihood.fitted_errors) / likelihood.recorded_s
            least = math.log(CONSTANTS.quiet_per_hour / self.false_alarms_per_hour)
            passes = trials.log_bayes + log_prior_odds(others_per_s) > least
        return passes & (stations_associated(likelihood.layout, trials) >= self.min_stations)

    def is_new(
        self, likelihood: Likelihood, trials: Hypocentres, earlier: Sequence[Hypocentres]
    ) -> BoolArray:
        """Tell which solutions are significant, and not what is left of some earlier events."""
        log_bayes = trials.log_bayes - echo_doubts(likelihood, trials, earlier)
        is_new = self.is_significant(likelihood, replace(trials, log_bayes=log_bayes))
        for event in earlier:
            is_new &= ~shares_arrivals(likelihood.layout, trials, event)
        return is_new

    def level(self, likelihood: Likelihood, rows: Rows, start: int, stop: int) -> Float32Array:
        """Return, for a run of origin times, the level above which peaks are fitted."""
        level = trial_level(likelihood, stop)[start:]
        if not self.is_fixed:
            return level
        # Other conditions have no such bound. Most origin times hold no event, so take the usual.
        return np.where(np.isfinite(level), np.median(self.search.sketch(rows, start, stop)), level)

    def _image(
        self,
        likelihood: Likelihood,
        start: int,
        is_active: BoolArray,
        known: tuple[StackMaxima, BoolArray] | None,
    ) -> tuple[Image, Float32Array]:
        """Stack the active origin times whose maxima are not known. Return their level too."""
        with self.search.timer("likelihood"):
            rows = self.search.rows(likelihood)
            level = self.level(likelihood, rows, start, start + len(is_active))
        level = floor = np.where(is_active, level, np.inf).astype(np.float32)
        if known:
            floor = np.where(known[1], np.float32(np.inf), floor)
        elif self.search.is_large:
            floor = np.maximum(floor, self._least_competing(rows, start, is_active))
        value, node = self.search.maxima(rows, start, floor)
        if known:
            (known_value, known_node), holds = known
            is_known = holds & (known_value > level)
            value[is_known], node[is_known] = known_value[is_known], known_node[is_known]
        return Image(likelihood, rows, start, (value, node)), level

    def _least_competing(self, rows: Rows, start: int, is_active: BoolArray) -> Float32Array:
        """Return a value under which no peak is fitted, for a higher one that is near it.

        Pruning then spares the side lobes of a strong event, which are most of the work.
        """
        sketched = self.search.sketch(rows, start, start + len(is_active))
        reach = self.search.layout.overlap_samples // 2
        nearby = running_maximum(np.where(is_active, sketched, -np.inf), reach)
        return np.where(nearby > 0, CONSTANTS.competing_share * nearby, -np.inf).astype(np.float32)

    def _trials(self, image: Image) -> Hypocentres | None:
        """Return solutions from the peaks of the stack that their neighbours allow, best first."""
        layout = image.likelihood.layout
        columns = _tops(image.maxima[0], layout.peak_samples, layout.overlap_samples // 2)
        if self.is_fixed and len(columns):
            columns = self._plausible(image, columns)
        if not len(columns):
            return None
        trials = self._fitted(image, columns)
        order = np.argsort(-merit(layout, trials), kind="stable")
        return trials if self.is_fixed else trials[order]

    def _plausible(self, image: Image, columns: IntArray) -> IntArray:
        """Return the peaks at whose nodes a source is likelier than none.

        These conditions have no level that noise stays under, and a search off the grid is dear.
        """
        points_m = self.search.times.grid.positions(image.maxima[1][columns])
        origins = (image.start + columns).astype(float)
        return columns[image.likelihood.fit(points_m, origins, moves=False).log_bayes > 0]

    def _fitted(self, image: Image, columns: IntArray) -> Hypocentres:
        likelihood, node = image.likelihood, image.maxima[1]
        points_m = self.search.times.grid.positions(node[columns])
        origins = (image.start + columns).astype(float)
        if self.is_fixed:
            starts = zip(points_m, origins, strict=True)
            tops = np.array([self.search.top(image.rows, *start) for start in starts])
            return likelihood.fit(tops[:, :3], tops[:, 3], moves=False)
        return likelihood.fit(points_m, origins)

    def _accepted(
        self, image: Image, trials: Hypocentres, earlier: Sequence[Hypocentres]
    ) -> tuple[list[Detection], list[float]]:
        """Return the significant events that are clear of each likelier one and of its coda.

        With them come the origin times of all significant solutions, also those that must wait.
        """
        likelihood, observed, is_associated = (
            image.likelihood,
            trials.observed,
            trials.is_associated,
        )
        firsts, lasts = likelihood.codas(trials.origin, observed)
        is_waiting, accepted = self.is_new(likelihood, trials, earlier), []
        origins = trials.origin[is_waiting].tolist()
        while is_waiting.any():
            accepted.append(best := int(is_waiting.argmax()))
            is_passed = is_associated & (firsts[best] <= observed) & (observed < lasts[best])
            is_waiting &= is_passed.sum(axis=1) <= CONSTANTS.waiting_share * is_associated.sum(
                axis=1
            )
            is_waiting[best] = False
        if not accepted:
            return [], origins
        doubts = echo_doubts(likelihood, trials[accepted], earlier).tolist()
        events = zip(self._best_readings(image, trials[accepted]), doubts, strict=True)
        return [replace(event, doubt=doubt) for event, doubt in events], origins

    def _best_readings(self, image: Image, solutions: Hypocentres) -> list[Detection]:
        """Return an event for each solution, at the best of the places that fit its arrivals."""
        if self.is_fixed:
            return [Detection(solutions[number], image) for number in range(len(solutions))]
        owners, *starts = other_starts(image.likelihood.layout, solutions)
        readings = Hypocentres.joined([solutions, image.likelihood.fit(*starts)])
        is_own = np.r_[: len(solutions), owners] == np.arange(len(solutions))[:, None]
        best = np.where(is_own, merit(self.search.layout, readings), -np.inf).argmax(axis=1)
        return [Detection(readings[number], image) for number in best]

    def _better_readings(
        self, trials: Hypocentres, events: Sequence[Detection]
    ) -> dict[int, Detection]:
        """Return, by their numbers, what replaces the events whose arrivals a trial reads better.

        The two are compared on the peaks that the event was found among.
        """
        better, layout = {}, self.search.layout
        is_free = self.is_significant(events[0].image.likelihood, trials) if events else None
        for number, event in enumerate(events):
            if self.is_fixed or is_free is None or not is_free.any():
                break
            if not (competing := is_free & shares_arrivals(layout, trials, event.hypocentre)).any():
                continue
            again = event.image.likelihood.fit(trials.xyz_m[competing], trials.origin[competing])
            merits = merit(layout, again)
            best = int(merits.argmax())
            if merits[best] > merit(layout, event.hypocentre) + CONSTANTS.better_reading:
                better[number], is_free = (
                    replace(event, hypocentre=again[best]),
                    is_free & ~competing,
                )
        return better


def subtract(likelihood: Likelihood, events: Sequence[Detection]) -> Likelihood:
    """Return a likelihood without the arrivals of some events."""
    found = Hypocentres.joined([event.hypocentre[None] for event in events])
    return likelihood.without(found.origin, found.observed, found.model_error.tolist())


def affected(layout: Layout, origins: Sequence[float], count: int) -> BoolArray:
    """Tell which of some origin times can use the arrivals or codas of events at others."""
    is_affected, overlap = np.zeros(count, bool), layout.overlap_samples
    for origin in map(round, origins):
        is_affected[max(0, origin - overlap) : max(0, origin + 2 * overlap)] = True
    return is_affected


def mean_stack(likelihood: Likelihood, found: Hypocentres) -> FloatArray:
    """Return the mean of the rows that have waveforms at their arrivals."""
    n_recorded = likelihood.is_recorded(found.arrivals).sum(axis=-1)
    return at_times(likelihood.rows, found.arrivals).sum(axis=-1) / np.maximum(n_recorded, 1)


def stations_associated(layout: Layout, found: Hypocentres) -> IntArray:
    """Return how many stations have a peak that is more likely than not an arrival."""
    is_first = layout.siblings.min(axis=0) == layout.siblings[0]
    return np.sum(found.is_associated[..., layout.siblings].any(axis=-2) & is_first, axis=-1)


def _tops(values: Float32Array, half: int, reach: int) -> IntArray:
    """Return the columns of local maxima near the highest within a reach, highest first."""
    is_top = np.isfinite(values) & (values == running_maximum(values, half))
    is_top[1:] &= values[1:] != values[:-1]
    nearby = running_maximum(values, reach)
    competes = values >= np.minimum(nearby, CONSTANTS.competing_share * nearby)
    columns = np.flatnonzero(is_top & competes)
    return columns[np.argsort(-values[columns], kind="stable")]
