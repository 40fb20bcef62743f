"""From picked events to a fitted model, and its check on picks that the fit did not see."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray
from gpuloc.core.corrections import Corrections
from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.core.station import positions
from gpuloc.core.time import NS_PER_S
from gpuloc.core.times import TravelTimes
from gpuloc.picks.arrivals import Arrivals, first_pick_ns
from gpuloc.picks.calibration import JointInversion, PickList, fit_hypocentres
from gpuloc.picks.layers import PHASES, Layers
from gpuloc.picks.locator import LEAST_STATIONS, Locator, Matched
from gpuloc.picks.matching import first_arrival, name_events
from gpuloc.picks.systematic import systematic_share
from gpuloc.project.inputs import Project
from gpuloc.runtime.log import stage
from gpuloc.runtime.part import Part
from gpuloc.traveltime.delayed import station_delay
from gpuloc.traveltime.models import Profile

logger = logging.getLogger(__name__)

ALL_PICKS = -1
"""The task that holds nothing out."""
LEAST_EVENTS, LEAST_SPARE_PICKS = 5, 40
_UNKNOWNS = 4
"""Of a hypocentre. An event's picks beyond these are spare, and say something of the model."""
_MOST_PICKS = 10_000
_UNUSUAL = 3.0
"""A factor from the usual event's misfit or share of P, beyond which an event is not fitted."""
_FOLDS = 10
_ENOUGH_HELD_OUT = 1000
_WORTH_A_FIT = 0.2
"""The share of the residuals that must be systematic for `scan` to suggest a calibration."""


def starting_model(project: Project) -> Profile | None:
    """Return the project's model if it is 1-D, and so can be calibrated."""
    model = None if project.config.model.nonlinloc else project.model
    return model if isinstance(model, Profile) else None


def suggest_calibration(project: Project, events: Sequence[Event]) -> None:
    """Warn if the residuals of some located events show that the model could be better."""
    if (share := systematic_share(events)) >= _WORTH_A_FIT:
        logger.warning(
            "%.0f%% of the picks' median residual repeats from event to event, so the travel "
            "times may be biased. Give this run's folder as --picks to gpuloc %s.",
            100 * share,
            "calibrate" if starting_model(project) else "corrections",
        )


def best_picked(events: Sequence[Event], matched: Sequence[Matched]) -> dict[Event, Matched]:
    """Return the events to fit, those with most picks first, or refuse if there are too few.

    Rejected picks count too: a station with a large delay is the one most often rejected.
    """
    usable = {}
    for event, own in zip(events, matched, strict=True):
        picks = {
            column: replace(pick, weight=pick.weight or 1.0)
            for column, pick in own.items()
            if pick.weight or pick.residual_s is not None
        }
        if len(picks) > _UNKNOWNS and len({p.station for p in picks.values()}) >= LEAST_STATIONS:
            usable[event] = picks
    spare = sum(len(picks) - _UNKNOWNS for picks in usable.values())
    if len(usable) < LEAST_EVENTS or spare < LEAST_SPARE_PICKS:
        raise InputError(
            f"there are too few picks to fit a model. A hypocentre uses up {_UNKNOWNS}, and "
            f"{len(usable)} of the {len(events)} events have more, with {spare} to spare in all; "
            f"it takes {LEAST_EVENTS} events and {LEAST_SPARE_PICKS} spare picks.",
            remedy="Scan a longer record, or add events.",
        )
    ranked = sorted(usable, key=lambda event: -len(usable[event]))
    count = np.searchsorted(np.cumsum([len(usable[event]) for event in ranked]), _MOST_PICKS)
    return {event: usable[event] for event in ranked[: max(int(count) + 1, LEAST_EVENTS)]}


@dataclass(frozen=True, eq=False)
class Calibrator:
    """Fits all the picks, or all but a fold of them, here or on a worker."""

    inversion: JointInversion
    picks: PickList
    """Their times are less the delays of the station list, which stay in use."""
    hypocentres: FloatArray
    """In the starting model: shape (events, 4)."""
    fold: IntArray
    """When each pick is held out."""
    times: TravelTimes
    """The project's own, with any corrections: what the fit has to beat."""
    column: IntArray
    """Each pick's station-phase in those."""

    @classmethod
    def of(
        cls, locator: Locator, profile: Profile, is_linear: bool, chosen: dict[Event, Matched]
    ) -> "Calibrator":
        """Locate the events in the starting model, and lay out the model round their depths."""
        matched, station_phases = list(chosen.values()), locator.times.station_phases
        located = locator.locate(list(chosen), matched)
        kept = _fit_like_the_rest(located)
        located, matched = list(compress(located, kept)), list(compress(matched, kept))
        hypocentres = np.array(
            [
                [*event.place.xyz, (event.time_ns - first_pick_ns(own)) / NS_PER_S]
                for event, own in zip(located, matched, strict=True)
                if event.place
            ]
        )
        stations = list(dict.fromkeys(each.station for each in station_phases))
        number = {station: index for index, station in enumerate(stations)}
        arrivals = Arrivals.from_picks(matched, len(station_phases), locator.model_error_s)
        event, column = np.nonzero(arrivals.precision)
        phase = np.array([PHASES.index(each.phase) for each in station_phases])[column]
        snr = [matched[row][int(c)].snr or 0 for row, c in zip(event, column, strict=True)]
        travel_s = locator.times.at(hypocentres[:, :3])[event, column]
        traits = map(_centred_log, (arrivals.precision[event, column], np.array(snr), travel_s))
        picks = PickList(
            event,
            np.array([number[each.station] for each in station_phases])[column],
            phase,
            (arrivals.times_s - [station_delay(each) for each in station_phases])[event, column],
            arrivals.precision[event, column],
            np.column_stack([phase == 0, phase == 1, *traits]),
        )
        # Shuffled within each event and dealt out in turn, so a fold takes few of any event's.
        order = np.lexsort((np.random.default_rng(0).random(len(event)), event))
        stations_m, grid = positions(stations), locator.grid
        depths_m = np.r_[stations_m[:, 2], np.quantile(hypocentres[:, 2], [0.05, 0.95])]
        bottom_m = max(depths_m.max(), depths_m.min() + 7 * max(grid.spacing_m))
        start = Layers.of(profile, is_linear, depths_m.min(), bottom_m)
        inversion = JointInversion(start, stations_m, grid)
        return cls(inversion, picks, hypocentres, order.argsort() % _FOLDS, locator.times, column)

    @property
    def tasks(self) -> list[int]:
        """The whole fit, then the folds: all of them, or as many as hold enough picks."""
        held = np.bincount(self.fold).cumsum()
        return [ALL_PICKS, *range(min(_FOLDS, int(np.searchsorted(held, _ENOUGH_HELD_OUT)) + 1))]

    def compute(self, fold: int) -> Part:
        """Return the fit, or a fold's residuals in the starting model and in the fitted one.

        For both, hypocentres are fitted in the same way to the other picks.
        """
        held = self.fold == fold
        picks = self.picks.without(held)
        with stage("fit"):
            fitted = self.inversion.fit(picks, self.hypocentres)
            if fold == ALL_PICKS:
                return Part(arrays=vars(fitted))
            before, _ = fit_hypocentres(picks, self._own, self.inversion.grid, self.hypocentres)
        arrays = {"before_s": before.residuals_s, "after_s": fitted.residuals_s}
        return Part(arrays={name: values[held] for name, values in arrays.items()})

    def corrections(self, terms_s: FloatArray) -> Corrections:
        """Return fitted terms (2, stations) by name, for the station-phases that were picked."""
        columns, first = np.unique(self.column, return_index=True)
        picked = (self.times.station_phases[column] for column in columns)
        return Corrections(
            station_phases=tuple((each.station.name, each.phase) for each in picked),
            static_s=terms_s[self.picks.phase[first], self.picks.station[first]],
        )

    def _own(self, points_m: FloatArray) -> tuple[FloatArray, FloatArray]:
        cells = self.picks.event, self.column
        delays_s = [station_delay(each) for each in self.times.station_phases]
        return (self.times.at(points_m) - delays_s)[cells], self.times.gradient(points_m)[cells]


def _fit_like_the_rest(events: Sequence[Event]) -> BoolArray:
    """Tell which located events have usual residuals and enough P picks, and name the others.

    A false event, such as P arrivals taken for S, would have a layer of its own made for it.
    """
    sizes_s = [
        sorted(abs(pick.residual_s) for pick in event.picks if pick.residual_s is not None)
        for event in events
    ]
    misfit_s = np.array([np.median(own[_UNKNOWNS:]) for own in sizes_s])
    kept = misfit_s <= _UNUSUAL * np.median(misfit_s)
    p_share = np.array(
        [np.mean([first_arrival(pick.phase) == "P" for pick in event.picks]) for event in events]
    )
    kept &= p_share >= np.median(p_share) / _UNUSUAL
    if not kept.all():
        logger.warning(
            "with unusually large residuals or few P picks, the model is not fitted to %s.",
            name_events([event.id for event in compress(events, ~kept)]),
        )
    return kept


def _centred_log(values: FloatArray) -> FloatArray:
    """Return logarithms about their median, without the extremes, and zero for what is unknown."""
    known, logs = values > 0, np.zeros(len(values))
    if known.any():
        low, middle, high = np.quantile(values[known], [0.05, 0.5, 0.95])
        logs[known] = np.log(values[known].clip(low, high) / middle)
    return logs
