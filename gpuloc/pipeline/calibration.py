"""From picked events to a fitted model, and its check on picks that the fit did not see."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray
from gpuloc.core.corrections import Corrections
from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.core.grid import Grid
from gpuloc.core.station import Station, positions
from gpuloc.core.time import NS_PER_S, to_ns
from gpuloc.core.times import TravelTimes
from gpuloc.picks.arrivals import Arrivals, first_pick_ns
from gpuloc.picks.calibration import Calibration, JointInversion
from gpuloc.picks.hypocentres import UNKNOWNS, PickList, fit_hypocentres
from gpuloc.picks.layers import PHASES, Layers
from gpuloc.picks.locator import Locator, Matched
from gpuloc.picks.matching import first_arrival, name_events
from gpuloc.picks.systematic import systematic_share
from gpuloc.pipeline.shots import fit_origin, is_usable
from gpuloc.project.inputs import Project
from gpuloc.runtime.log import stage
from gpuloc.runtime.part import Part
from gpuloc.traveltime.delayed import station_delay
from gpuloc.traveltime.models import Profile

logger = logging.getLogger(__name__)

ALL_PICKS = -1
"""The task that holds nothing out."""
LEAST_EVENTS, LEAST_SPARE_PICKS = 5, 40
_MOST_PICKS = 10_000
_UNUSUAL = 3.0
"""A factor from the usual event's misfit or share of P, beyond which an event is not fitted."""
_FOLDS = 10
_ENOUGH_HELD_OUT = 1000
_MOST_SHOT_FITS = 20
"""With more shots than this, each fit leaves out several."""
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


def best_picked(
    events: Sequence[Event], matched: Sequence[Matched], shots: Collection[Event]
) -> dict[Event, Matched]:
    """Return the events to fit, shots and then the best picked, or refuse if there are too few.

    Rejected picks count too: a station with a large delay is the one most often rejected.
    """
    usable = {}
    for event, by_column in zip(events, matched, strict=True):
        picks = {
            column: replace(pick, weight=pick.weight or 1.0)
            for column, pick in by_column.items()
            if pick.weight or pick.residual_s is not None
        }
        if is_usable(picks):
            usable[event] = picks
    spare = sum(len(picks) - UNKNOWNS for picks in usable.values())
    has_enough_events = len(usable) >= LEAST_EVENTS or bool(shots)
    if not has_enough_events or spare < LEAST_SPARE_PICKS:
        raise InputError(
            f"there are too few picks to fit a model. A hypocentre uses up {UNKNOWNS}, and "
            f"{len(usable)} of the {len(events)} events have more, with {spare} to spare in all; "
            f"it takes {LEAST_EVENTS} events and {LEAST_SPARE_PICKS} spare picks.",
            remedy="Scan a longer record, or add events.",
        )
    others = sorted((e for e in usable if e not in shots), key=lambda event: -len(usable[event]))
    ranked = [*shots, *others]
    count = np.searchsorted(np.cumsum([len(usable[event]) for event in ranked]), _MOST_PICKS)
    return {
        event: usable[event] for event in ranked[: max(int(count) + 1, LEAST_EVENTS, len(shots))]
    }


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
    ids: Sequence[str]
    """Of the events, of which shots come first."""
    starts_ns: Sequence[int]
    """The instants that their times count from."""
    shots: Sequence[Event]

    @classmethod
    def of(
        cls,
        locator: Locator,
        profile: Profile,
        chosen: dict[Event, Matched],
        shots: Mapping[Event, Event],
        *,
        is_linear: bool,
        fits_anisotropy: bool,
    ) -> "Calibrator":
        """Locate the events in the starting model, and lay out the model round their depths.

        ``shots`` gives the known position of each of the first events.
        """
        located = locator.locate(list(chosen), list(chosen.values()))
        is_shot = np.array([event in shots for event in chosen])
        kept = _fit_like_the_rest(located, is_shot)
        located, matched = list(compress(located, kept)), list(compress(chosen.values(), kept))
        known = [shots[event] for event in chosen if event in shots]
        starts_ns = [first_pick_ns(own) for own in matched]
        hypocentres = np.empty((len(located), UNKNOWNS))
        for row, event in enumerate([*known, *located[len(known) :]]):
            assert event.place is not None
            origin_ns = event.time_ns
            if row < len(known):
                origin_ns, _ = fit_origin(locator.times, event.place.xyz, matched[row])
            hypocentres[row] = *event.place.xyz, (origin_ns - starts_ns[row]) / NS_PER_S

        stations = list(dict.fromkeys(each.station for each in locator.times.station_phases))
        picks, column = _pick_list(locator, stations, matched, hypocentres, is_shot[kept])
        # Shuffled within each event and dealt out in turn, so a fold takes few of any event's.
        order = np.lexsort((np.random.default_rng(0).random(len(column)), picks.event))
        stations_m, grid = positions(stations), locator.grid
        depths_m = np.r_[stations_m[:, 2], np.quantile(hypocentres[:, 2], [0.05, 0.95])]
        bottom_m = max(depths_m.max(), depths_m.min() + 7 * max(grid.spacing_m))
        start = Layers.of(profile, is_linear, depths_m.min(), bottom_m)
        return cls(
            inversion=JointInversion(start, stations_m, grid, fits_anisotropy),
            picks=picks,
            hypocentres=hypocentres,
            fold=order.argsort() % _FOLDS,
            times=locator.times,
            column=column,
            ids=[event.id for event in located],
            starts_ns=starts_ns,
            shots=known,
        )

    @property
    def tasks(self) -> list[int]:
        """The whole fit, then the folds: all of them, or as many as hold enough picks."""
        held = np.bincount(self.fold).cumsum()
        return [ALL_PICKS, *range(min(_FOLDS, int(np.searchsorted(held, _ENOUGH_HELD_OUT)) + 1))]

    @property
    def shot_tasks(self) -> list[int]:
        return list(range(min(len(self.shots), _MOST_SHOT_FITS)))

    def fit_anisotropy(self, _: object) -> Part:
        """Return the whole fit with Thomsen's parameters free, to see what they would change."""
        inversion = replace(self.inversion, fits_anisotropy=True)
        with stage("fit"):
            return Part(arrays=vars(inversion.fit(self.picks, self.hypocentres)))

    def locate_shots(self, task: int) -> Part:
        """Return where some shots are put by a fit that does not know their positions."""
        numbers = np.flatnonzero(self.picks.is_shot)[task::_MOST_SHOT_FITS]
        is_shot = self.picks.is_shot.copy()
        is_shot[numbers] = False
        # No face of the grid may hold a shot near its true position.
        grid, shots_m = self.inversion.grid, self.hypocentres[numbers, :3]
        room_m = np.linalg.norm(grid.high_m - grid.low_m) / 4
        low_m = np.minimum(grid.low_m, shots_m.min(axis=0) - room_m)
        high_m = np.maximum(grid.high_m, shots_m.max(axis=0) + room_m)
        inversion = replace(self.inversion, grid=Grid.spanning(low_m, high_m, grid.spacing_m))
        with stage("fit"):
            fitted = inversion.fit(replace(self.picks, is_shot=is_shot), self.hypocentres)
        return Part(arrays={"numbers": numbers, "points_m": fitted.hypocentres[numbers, :3]})

    def compute(self, fold: int) -> Part:
        """Return the fit, or a fold's residuals in the starting model and in the fitted one.

        For both, hypocentres are fitted in the same way to the other picks.
        """
        is_held_out = self.fold == fold
        picks = self.picks.without(is_held_out)
        with stage("fit"):
            fitted = self.inversion.fit(picks, self.hypocentres)
            if fold == ALL_PICKS:
                return Part(arrays=vars(fitted))
            before, _ = fit_hypocentres(picks, self._own, self.inversion.grid, self.hypocentres)
        arrays = {"before_s": before.residuals_s, "after_s": fitted.residuals_s}
        return Part(arrays={name: values[is_held_out] for name, values in arrays.items()})

    def layers(self, fit: Calibration) -> Layers:
        """Return a fitted model, with depths to about a thousandth of their usual gap."""
        start, gap_m = self.inversion.start, np.median(np.diff(np.unique(fit.depths_m)))
        return replace(
            start,
            depths_m=fit.depths_m.round(3 - int(np.log10(gap_m) // 1)),
            velocities_m_s=fit.velocities_m_s,
            thomsen=start.thomsen + fit.thomsen[:, None],
        )

    def origins_ns(self, fit: Calibration) -> list[int]:
        starts = zip(self.starts_ns, fit.hypocentres[:, 3], strict=True)
        return [start_ns + to_ns(origin_s) for start_ns, origin_s in starts]

    def terms(self, fit: Calibration) -> Corrections:
        """Return the fitted terms by name, for the station-phases that were picked."""
        columns, first = np.unique(self.column, return_index=True)
        picked = (self.times.station_phases[column] for column in columns)
        return Corrections(
            station_phases=tuple((each.station.name, each.phase) for each in picked),
            static_s=fit.terms_s[self.picks.phase[first], self.picks.station[first]],
        )

    def _own(self, points_m: FloatArray) -> tuple[FloatArray, FloatArray]:
        cells = self.picks.event, self.column
        delays_s = [station_delay(each) for each in self.times.station_phases]
        return (self.times.at(points_m) - delays_s)[cells], self.times.gradient(points_m)[cells]


def _pick_list(
    locator: Locator,
    stations: Sequence[Station],
    matched: Sequence[Matched],
    hypocentres: FloatArray,
    is_shot: BoolArray,
) -> tuple[PickList, IntArray]:
    """Return events' picks as one list, and the station-phase of each."""
    station_phases = locator.times.station_phases
    number = {station: index for index, station in enumerate(stations)}
    arrivals = Arrivals.from_picks(matched, len(station_phases), locator.model_error_s)
    event, column = np.nonzero(arrivals.precision)
    phase = np.array([PHASES.index(each.phase) for each in station_phases])[column]
    snr = [matched[int(row)][int(c)].snr or 0 for row, c in zip(event, column, strict=True)]
    travel_s = locator.times.at(hypocentres[:, :3])[event, column]
    traits = map(_centred_log, (arrivals.precision[event, column], np.array(snr), travel_s))
    picks = PickList(
        event=event,
        station=np.array([number[each.station] for each in station_phases])[column],
        phase=phase,
        time_s=(arrivals.times_s - [station_delay(each) for each in station_phases])[event, column],
        precision=arrivals.precision[event, column],
        traits=np.column_stack([phase == 0, phase == 1, *traits]),
        is_shot=is_shot,
    )
    return picks, column


def _fit_like_the_rest(events: Sequence[Event], is_shot: BoolArray) -> BoolArray:
    """Tell which located events have usual residuals and enough P picks, and name the others.

    A false event, such as P arrivals taken for S, would have a layer of its own made for it.
    """
    sizes_s = [
        sorted(abs(pick.residual_s) for pick in event.picks if pick.residual_s is not None)
        for event in events
    ]
    misfit_s = np.array([np.median(own[UNKNOWNS:]) for own in sizes_s])
    kept = misfit_s <= _UNUSUAL * np.median(misfit_s)
    p_share = np.array(
        [np.mean([first_arrival(pick.phase) == "P" for pick in event.picks]) for event in events]
    )
    kept &= p_share >= np.median(p_share) / _UNUSUAL
    kept |= is_shot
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
