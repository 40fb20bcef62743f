"""What imaging decides beforehand: phases, characteristic functions, weights and groups."""

import logging
import statistics
from collections import defaultdict
from collections.abc import Sequence, Sized
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpuloc.config.root import Config
from gpuloc.core.archive import Archive
from gpuloc.core.block import Block
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.errors import InputError
from gpuloc.core.features import CharacteristicFunctions
from gpuloc.core.groups import station_groups
from gpuloc.core.place import Projection
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.stack import Backend
from gpuloc.core.station import Station
from gpuloc.core.time import Clock
from gpuloc.core.times import TravelTimes
from gpuloc.core.units import few, round_to_digits, with_unit
from gpuloc.imaging.layout import Layout
from gpuloc.pipeline.feeds import feed_of
from gpuloc.pipeline.learning import Learnt, learn_wave_errors
from gpuloc.pipeline.magnitudes import MagnitudeEstimator
from gpuloc.pipeline.motion import MotionMeter
from gpuloc.pipeline.neural import open_annotator, warn_if_deaf
from gpuloc.pipeline.parameters import choose_bands, choose_cf
from gpuloc.project.crustal import with_crustal_phases
from gpuloc.project.ground import ground_of
from gpuloc.project.inputs import Project
from gpuloc.runtime.log import stage
from gpuloc.signal.features import CfMaker, CfSettings
from gpuloc.signal.filters import passes
from gpuloc.signal.neural import Annotator
from gpuloc.signal.neural_cf import NeuralCfMaker

logger = logging.getLogger(__name__)

FEWEST_STATIONS = 3
MOST_STATION_PHASES = 40_000
MOST_GROUPS = 32
LONGEST_DELAY = 2_000_000
"""Samples."""


@dataclass(frozen=True, eq=False)
class ImagingPlan:
    """How a project's records are imaged. It holds no records, so it can be sent to workers."""

    config: Config
    projection: Projection
    cf_maker: CfMaker
    layout: Layout
    channels: dict[Station, list[ChannelId]]
    """The channels in use."""
    dropped: dict[str, str]
    """The reason for each channel or station left out."""
    choices: dict[str, Any]
    """The settings in force, by section and key of the configuration."""
    magnitudes: MagnitudeEstimator | None = None
    motion: MotionMeter | None = None

    @property
    def clock(self) -> Clock:
        return self.cf.clock

    @property
    def cf(self) -> CfSettings:
        return self.cf_maker.cf

    @cached_property
    def all_channels(self) -> list[ChannelId]:
        usual = (channel for own in self.channels.values() for channel in own)
        return list(dict.fromkeys([*usual, *self.cf_maker.channels]))

    @classmethod
    def of(cls, project: Project) -> "ImagingPlan":
        """Decide what a project's configuration leaves open. Builds missing travel times."""
        config = project.config
        _require_stations(project.matched, project.selection.dropped)
        annotator = open_annotator(config.signal, project.threads)
        every = with_crustal_phases(project)
        station_phases = every.station_phases
        recorded = [column for column, each in enumerate(station_phases) if feed_of(project, each)]
        times = every.select(recorded)
        cf, learnt = _functions(project, times, annotator)
        slow, sensors = _too_slow(project, cf), learnt.sensors if learnt else {}
        feeds = {
            column: feed
            for column, each in zip(recorded, times.station_phases, strict=True)
            if (feed := feed_of(project, each, slow, sensors.get(each.station)))
        }
        stations = list(dict.fromkeys(station_phases[column].station for column in feeds))
        dropped = project.selection.dropped | {str(channel): slow[channel] for channel in slow}
        for channel in (channel for sensor in sensors.values() for channel in sensor):
            del dropped[str(channel)]
        _require_stations(stations, dropped)
        if len(stations) < config.imaging.min_stations:
            logger.warning(
                "[imaging] min_stations is more than the %d in use, so nothing can be detected.",
                len(stations),
            )

        columns, groups = _grouped(
            config, {column: station_phases[column].station for column in feeds}
        )
        times = every.select(columns)
        channels = {s: [c for c in project.matched[s] if c not in slow] for s in stations}
        rows = cf, times.station_phases, tuple(feeds[column] for column in columns)
        cf_maker = CfMaker(
            *rows, weights=learnt.weights_of(times.station_phases) if learnt else None
        )
        if annotator:
            cf_maker = NeuralCfMaker(*rows, annotator, channels, config.signal.picker_with_onset)
        layout = Layout(
            times=times,
            clock=cf.clock,
            short_samples=cf.short("P"),
            model_error=config.imaging.model_error,
            is_motion=cf.band_hz is not None and annotator is None,
            nearest=config.imaging.nearest,
            groups=groups,
            periods_s=cf_maker.periods_s,
            ground=ground_of(project),
        )
        _require_within_limits(layout)
        if learnt and learnt.events:
            layout = _with_learnt_errors(project, learnt, cf_maker, layout)
        choices = _choices(project, cf, layout) | _what_was_learnt(learnt, layout)
        plan = cls(config, project.projection, cf_maker, layout, channels, dropped, choices)
        return replace(plan, motion=MotionMeter.for_location(project, cf.band_hz))

    def window_ns(self, start: int, stop: int, origins: tuple[int, int]) -> tuple[int, int]:
        """Return the time of the waveforms for a run of samples, and for magnitudes in a run."""
        start_ns, end_ns = self.cf_maker.window_ns(start, stop)
        if self.magnitudes is None:
            return start_ns, end_ns
        first_ns, last_ns = self.magnitudes.window_ns(*map(self.clock.time_ns, origins))
        return min(start_ns, first_ns), max(end_ns, last_ns)

    def read(self, archive: Archive, start: int, stop: int, origins: tuple[int, int]) -> Block:
        """Return the records of `window_ns`."""
        with stage("read"):
            return archive.read(*self.window_ns(start, stop, origins), self.all_channels)

    def functions(
        self, segments: Sequence[Segment], start: int, stop: int, backend: Backend | None = None
    ) -> CharacteristicFunctions:
        """Return a run of characteristic functions, and warn of channels that hold no motion."""
        with stage("features"):
            block = Block.of(segments)
            if self.cf.band_hz:
                _warn_of_dead(block)
            return self.cf_maker.from_segments(block, start, stop, backend)

    def announce(self) -> None:
        """Log the choices, and what is left out."""
        cf, grid = self.cf, self.layout.times.grid
        logger.info(
            "Grid: %s nodes, %s apart. Stations: %d, with %d station-phases.",
            " × ".join(map(str, grid.shape)),
            with_unit(grid.spacing_m if np.ptp(grid.spacing_m) else grid.spacing_m[0], "m", " × "),
            len(self.channels),
            len(self.layout.times.station_phases),
        )
        logger.info(
            "Characteristic function: %s%s, over %s%s, stacked at %s.",
            cf.function,
            f" in {with_unit(cf.band_hz, 'Hz')}" if cf.band_hz else "",
            with_unit(cf.short_s, "s"),
            f" against {with_unit(cf.long_s, 's')}" if cf.band_hz else "",
            with_unit(cf.clock.rate_hz, "Hz"),
        )
        if learnt := self.choices.get("learnt"):
            errors = zip("PS", self.layout.expected_errors, strict=True)
            logger.info(
                "From %d clear events: detecting in bands within %s; the model's error is %s%s.",
                learnt["events"],
                with_unit((cf.bank_hz[0][0], cf.bank_hz[-1][1]), "Hz"),
                " and ".join(f"{error:.1%} for {wave}" for wave, error in errors),
                f"; {few(learnt['other_sensors'])} are imaged" if learnt["other_sensors"] else "",
            )
        if cf.band_hz and cf.short_s < cf.clock.period_s:
            logger.warning(
                "[signal] short_s is under one sample at rate_hz, so arrivals are poorly timed. "
                "Raise one of them, or leave both out."
            )
        by_reason = defaultdict(list)
        for name, reason in self.dropped.items():
            by_reason[reason].append(name)
        for reason, names in by_reason.items():
            logger.warning("left out %s: %s.", few(names), reason)


def _functions(
    project: Project, times: TravelTimes, annotator: Annotator | None
) -> tuple[CfSettings, Learnt | None]:
    """Return the characteristic function, and what was learnt for it if it is of ground motion."""
    if project.config.signal.function == "as-is":
        return choose_cf(project, times, None), None
    learnt = choose_bands(project, times)
    cf = choose_cf(project, times, learnt.band_hz, learnt.least_s)
    if annotator is None:
        return replace(cf, bank_hz=learnt.bank_hz), learnt
    warn_if_deaf(annotator, learnt.band_hz)
    return replace(choose_cf(project, times, None, annotator.peak_s), band_hz=cf.band_hz), None


def _grouped(config: Config, stations: dict[int, Station]) -> tuple[list[int], tuple[int, ...]]:
    """Return the columns of some stations in order of their groups, and the groups' sizes."""
    if config.imaging.condition != "groups":
        return list(stations), ()
    distinct = list(dict.fromkeys(stations.values()))
    group_of = dict(zip(distinct, station_groups(distinct, config.imaging.groups), strict=True))
    sizes = np.bincount([group_of[station] for station in stations.values()])
    return sorted(stations, key=lambda column: group_of[stations[column]]), tuple(sizes.tolist())


def _with_learnt_errors(
    project: Project, learnt: Learnt, cf_maker: CfMaker, layout: Layout
) -> Layout:
    """The stack only proposes, so it gains nothing by a smaller error than was expected."""
    with stage("band"):
        errors = learn_wave_errors(learnt.events, cf_maker, layout, project)
    if errors is None:
        return layout
    model_error = max(layout.model_error, statistics.geometric_mean(errors))
    return replace(layout, wave_errors=errors, model_error=model_error)


def _warn_of_dead(block: Block) -> None:
    block = block.take(block.length > 100)
    # A few samples show nearly all channels to move.
    probes = block.samples[block.first[:, None] + block.length[:, None] * np.arange(8) // 8]
    moves = np.any(probes != probes[:, :1], axis=1)
    moves[~moves] = [segment.data.min() < segment.data.max() for segment in block.take(~moves)]
    if moves.all():
        return
    is_moving = np.bincount(block.channel, moves) > 0
    moving = {block.channels[number]: is_moving[number] for number in block.channel}
    by_station = defaultdict(list)
    for channel in moving:
        by_station[channel.station_name].append(channel)
    for station, own in by_station.items():
        dead = [str(channel) for channel in own if not moving[channel]]
        for name in [station] if len(dead) == len(own) else dead:
            logger.warning("%s is constant in places, and counts as a gap there.", name)


def _too_slow(project: Project, cf: CfSettings) -> dict[ChannelId, str]:
    rates = {channel: project.coverage[channel].rate_hz for channel in project.channels}
    return {
        channel: f"its rate, {with_unit(rate_hz, 'Hz')}, is too low for the band"
        for channel, rate_hz in rates.items()
        if cf.band_hz and not passes(cf.band_hz, rate_hz)
    }


def _require_stations(stations: Sized, dropped: dict[str, str]) -> None:
    if len(stations) < FEWEST_STATIONS:
        reasons = "; ".join(f"{name}: {why}" for name, why in list(dropped.items())[:3])
        raise InputError(
            f"imaging needs {FEWEST_STATIONS} stations with records, and there are {len(stations)}"
            + (f" ({reasons})." if reasons else "."),
            remedy="Check the station list against the records.",
        )


def _require_within_limits(layout: Layout) -> None:
    if len(layout.times.station_phases) > MOST_STATION_PHASES:
        raise InputError(
            f"{len(layout.times.station_phases):,} station-phases are over the limit of "
            f"{MOST_STATION_PHASES:,}.",
            remedy="Leave stations out with [signal] exclude.",
        )
    if len(layout.groups) > MOST_GROUPS:
        raise InputError(
            f"the stations form {len(layout.groups)} groups, over the limit of {MOST_GROUPS}.",
            remedy="Set [imaging] groups to have them clustered into fewer.",
        )
    if (longest := layout.delays(layout.times.grid.low_m).max()) > LONGEST_DELAY:
        raise InputError(
            f"a travel time is {longest:,.0f} samples long, over the limit of {LONGEST_DELAY:,}.",
            remedy="Check the units of the speeds, or lower [signal] rate_hz and band_hz.",
        )


def _choices(project: Project, cf: CfSettings, layout: Layout) -> dict[str, Any]:
    grid = project.grid
    signal = {"function": cf.function, "rate_hz": round_to_digits(cf.clock.rate_hz, 6)}
    windows = {"band_hz": cf.band_hz, "long_s": cf.long_s} if cf.band_hz else {}
    return {
        "grid": {"shape": grid.shape, "spacing_m": grid.spacing_m},
        "signal": {**signal, "short_s": cf.short_s, **windows},
        "imaging": project.config.imaging.model_dump(exclude_none=True)
        | {"weights": project.config.imaging.weights or "equal", "stride": layout.stride}
        | ({"groups": len(layout.groups)} if layout.groups else {}),
        "constants": asdict(CONSTANTS),
    }


def _what_was_learnt(learnt: Learnt | None, layout: Layout) -> dict[str, Any]:
    if not learnt or learnt.of_waves is None:
        return {}
    weights = learnt.of_waves / learnt.of_waves.sum(axis=1, keepdims=True)
    return {
        "learnt": {
            "events": len(learnt.events),
            "bands_hz": learnt.bank_hz,
            "band_weights": dict(zip("PS", weights.round(3).tolist(), strict=True)),
            "model_error": dict(zip("PS", layout.expected_errors, strict=True)),
            "other_sensors": [str(c) for sensor in learnt.sensors.values() for c in sensor],
        }
    }
