"""The step after location: an event's magnitude and, on request, its mechanism."""

import logging
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuloc.backends.host import host_backend
from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.block import Block, whole_ns
from gpuloc.core.cable import is_cable
from gpuloc.core.errors import EventError, InputError
from gpuloc.core.event import Event
from gpuloc.core.excerpts import rows_holding
from gpuloc.core.model import Model
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.response import Responses
from gpuloc.core.station import Station, StationPhase, positions
from gpuloc.core.time import to_ns
from gpuloc.core.times import TravelTimes
from gpuloc.core.units import few
from gpuloc.picks.search import coarsened
from gpuloc.project.inputs import Project
from gpuloc.project.responses import load_responses
from gpuloc.signal.channels import phase_channels
from gpuloc.signal.filters import Band
from gpuloc.source.magnitude import LAWS, NOT_COUNTS, Attenuation, Paths, Scale
from gpuloc.source.mechanism import TensorImager
from gpuloc.source.moment import NO_PLATEAU, MomentScale
from gpuloc.source.motion import PAD_PERIODS
from gpuloc.source.radiation import sensor_axis
from gpuloc.source.screening import Observation

logger = logging.getLogger(__name__)

ML_BAND_HZ, ML_LOWER_CORNERS_HZ = (1.0, 30.0), (0.4, 0.1)
AMBIGUOUS_DEG, POOR_FIT = 25.0, 0.3
"""A mechanism with a wider spread, or that explains less, is flagged."""


@dataclass(frozen=True, eq=False)
class MagnitudeEstimator:
    """Measures located events. It can be pickled, and no event's result depends on another's."""

    channels: Mapping[Station, Sequence[ChannelId]]
    """Of each station's usual sensor."""
    times: TravelTimes
    """P and then S, for each station in turn."""
    scale: Scale
    imager: TensorImager | None
    moment: MomentScale | None

    @classmethod
    def of(cls, project: Project, band_hz: Band, mechanism: bool = False) -> "MagnitudeEstimator":
        """Prepare for a project's events. ``band_hz`` is the band that they were imaged in."""
        geophones = [station for station in project.matched if station.cable_m is None]
        if geophones and project.waveforms.fibres:  # A fibre's strain is not their motion.
            project = project.with_grid(project.grid).with_stations(geophones)
        stations = tuple(project.matched)
        columns = {each: column for column, each in enumerate(project.times.station_phases)}
        times = project.times.select([columns[StationPhase(s, p)] for s in stations for p in "PS"])
        responses, config = load_responses(project), project.config.magnitude
        law = config.attenuation
        scale = Scale(
            band_hz=config.band_hz or (ML_BAND_HZ if responses else band_hz),
            law=LAWS[law] if isinstance(law, str) else Attenuation(*law),
            responses=responses,
            min_snr=config.min_snr,
            offset=config.offset,
            lower_corners_hz=ML_LOWER_CORNERS_HZ if responses and not config.band_hz else (),
        )
        wanted = mechanism or project.config.mechanism.enabled
        if is_cable(stations) and (wanted or config.moment):
            raise InputError(
                "a mechanism or a moment needs ground motion, and a fibre measures strain.",
                remedy="Leave out --mechanism, [mechanism] enabled and [magnitude] moment.",
            )
        imager = _imager(project, times, band_hz, responses) if wanted else None
        moment = _moment_scale(project, responses) if config.moment else None
        return cls(dict(project.matched), times, scale, imager, moment)

    @cached_property
    def span_s(self) -> tuple[float, float]:
        """The waveform that `measure` may read, in seconds after an origin anywhere in the grid."""
        corners_m = coarsened(self.times.grid, 2).points()
        offsets_m = corners_m[:, None] - self._sites_m
        times_s = self.times.at(corners_m).reshape(-1, 2)
        columns = np.c_[np.linalg.norm(offsets_m, axis=2).ravel(), times_s]
        columns = np.r_[np.zeros((1, 3)), columns[np.isfinite(times_s).all(axis=1)]]
        distances_m, p_s, s_s = columns.T
        spans_s = [self.scale.span_s(Paths((), distances_m, p_s, s_s, np.zeros(0, int)))]
        if self.moment:
            spans_s += map(self.moment.span_s, p_s, s_s, distances_m)
        if self.imager:
            margin_s = max(self.imager.margin_s(xyz) for xyz in corners_m)
            margin_s += PAD_PERIODS / self.imager.band_hz[0]
            spans_s.append((-margin_s, s_s.max() + margin_s))
        return min(span[0] for span in spans_s), max(span[1] for span in spans_s)

    def window_ns(self, first_ns: int, last_ns: int) -> tuple[int, int]:
        """Return the half-open stretch of waveform that events between two origin times need."""
        return first_ns + to_ns(self.span_s[0]) - 1, last_ns + to_ns(self.span_s[1]) + 1

    def measure(
        self, event: Event, segments: Sequence[Segment], model: Model | None = None
    ) -> Event:
        """Return an event with its magnitudes and mechanism, from the raw waveforms."""
        if event.place is None:
            return event
        xyz, block = event.place.xyz, Block.of(segments)
        rows, paths = self._paths(xyz, event.time_ns, block)
        magnitude = self.scale.measure(event.time_ns, paths, block, model or host_backend().model)
        event = replace(event, magnitude=magnitude)
        if unfit := [s.station for s in magnitude.stations if s.rejected == NOT_COUNTS]:
            logger.warning(
                "%s: no magnitude, for the samples cannot be the counts that the response expects. "
                "If they are ground motion already, give the raw records or a gain of one.",
                few(unfit),
            )
        records = self._by_station(block) if self.moment or self.imager else {}
        if self.moment:
            columns = [self.stations[row] for row in rows], *paths[1:4]
            observations = [
                Observation(station.name, records[station], far_m, p_s, s_s, station.orientations)
                for station, far_m, p_s, s_s in zip(*columns, strict=True)
            ]
            slowness = np.linalg.norm(self.times.gradient(xyz[None])[0, 1::2], axis=1)
            source_m_s = float(1 / np.nanmedian(slowness))
            magnitude, source = self.moment.measure(
                event.time_ns, observations, magnitude, source_m_s
            )
            event = replace(event, magnitude=magnitude, measures={**event.measures, **source})
            if any(station.mw_rejected == NO_PLATEAU for station in magnitude.stations):
                logger.warning(
                    "event %s has no Mw: its spectra show no plateau. The corner is too low for "
                    "the band, or the responses leave out a geophone's or a filter's fall.",
                    event.id,
                )
        if self.imager is None:
            return event
        try:
            solution = self.imager.solve(event.time_ns, xyz, records)
        except EventError as error:
            logger.warning("event %s has no mechanism: %s", event.id, error)
            return event
        dx_km, dy_km, dz_km = ((solution.peak_m - xyz) / 1000).tolist()
        measures = {
            "mechanism_spread_deg": solution.spread_deg,
            "tensor_coherence": solution.coherence,
            "tensor_dx_km": dx_km,
            "tensor_dy_km": dy_km,
            "tensor_dz_km": dz_km,
        }
        doubtful = solution.spread_deg > AMBIGUOUS_DEG or solution.mechanism.fit < POOR_FIT
        return replace(
            event,
            mechanism=solution.mechanism,
            measures={**event.measures, **measures},
            flags=event.flags + (("doubtful-mechanism",) if doubtful else ()),
        )

    def _paths(self, xyz: FloatArray, origin_ns: int, block: Block) -> tuple[list[int], Paths]:
        """Return the stations that the waves reach, by their numbers, and the paths to them.

        Of the positions that a station has had, the one that recorded the S wave is kept.
        """
        p_s, s_s = self.times.at(xyz[None]).reshape(-1, 2).T
        is_reached, table = np.isfinite(p_s + s_s), self._table
        numbers = np.append(block.numbers(table.channels), -1)
        first, stop = block.rows(numbers)
        numbers[first == stop] = -1
        s_ns = origin_ns + whole_ns(np.where(is_reached, s_s, 0))
        has_s = rows_holding(block, numbers[table.own], s_ns[:, None]).max(axis=1) >= 0
        kept: dict[str, int] = {}
        for row in np.flatnonzero(is_reached).tolist():
            if has_s[row] or table.names[row] not in kept:
                kept[table.names[row]] = row

        channels, is_recorded = numbers[table.of_s], np.asarray(numbers[table.own] >= 0)
        for row in np.flatnonzero((is_recorded != (table.own >= 0)).any(axis=1)).tolist():
            recorded = [table.channels[number] for number in table.own[row, is_recorded[row]]]
            chosen = phase_channels(recorded, "S", None, self.stations[row].orientations)
            channels[row], channels[row, : len(chosen)] = -1, block.numbers(chosen)
        rows, distances_m = list(kept.values()), np.linalg.norm(self._sites_m - xyz, axis=1)
        return rows, Paths(list(kept), distances_m[rows], p_s[rows], s_s[rows], channels[rows])

    def _by_station(self, block: Block) -> dict[Station, list[Segment]]:
        by_channel = defaultdict(list)
        for segment in block:
            by_channel[segment.channel].append(segment)
        return {
            station: [segment for channel in own for segment in by_channel[channel]]
            for station, own in self.channels.items()
        }

    @cached_property
    def stations(self) -> list[Station]:
        return list(self.channels)

    @cached_property
    def _sites_m(self) -> FloatArray:
        return positions(self.stations)

    @cached_property
    def _table(self) -> "_ChannelTable":
        channels = [channel for of_station in self.channels.values() for channel in of_station]
        numbers = {channel: number for number, channel in enumerate(channels)}
        of_station, of_s = np.full(
            (2, len(self.channels), max(map(len, self.channels.values()))), -1
        )
        for row, (station, listed) in enumerate(self.channels.items()):
            chosen = phase_channels(listed, "S", None, station.orientations)
            of_station[row, : len(listed)] = [numbers[channel] for channel in listed]
            of_s[row, : len(chosen)] = [numbers[channel] for channel in chosen]
        return _ChannelTable(
            [station.name for station in self.channels], channels, of_station, of_s
        )


class _ChannelTable(NamedTuple):
    names: list[str]
    channels: list[ChannelId]
    own: IntArray
    """Each station's, as numbers among those or else -1: shape (stations, channels)."""
    of_s: IntArray
    """Those that S is read on, if all have recorded."""


def _moment_scale(project: Project, responses: Responses) -> MomentScale:
    if not responses:
        raise InputError(
            "a moment magnitude needs instrument responses, and there are none.",
            remedy="Give them with the stations or as [magnitude] responses, or remove moment.",
        )
    config, names = project.config.magnitude, [station.name for station in project.matched]
    sites_m_s = dict(zip(names, receiver_velocities_m_s(project)[1::2].tolist(), strict=True))
    return MomentScale(responses, sites_m_s, config.density_kg_m3, config.free_surface)


def receiver_velocities_m_s(project: Project) -> FloatArray:
    """Return P and then S at each station in turn; NaN if there are only time grids."""
    sites = positions(list(project.matched))
    if project.config.model.nonlinloc:
        return np.full(2 * len(sites), np.nan)
    return np.column_stack([project.model.velocity(sites, p) for p in "PS"]).ravel()


def _imager(
    project: Project, times: TravelTimes, band_hz: Band, responses: Responses
) -> TensorImager:
    config = project.config.mechanism
    middle = project.projection.place((times.grid.low_m + times.grid.high_m) / 2)
    return TensorImager(
        times=times,
        axes=channel_axes(project),
        receiver_velocities_m_s=receiver_velocities_m_s(project),
        north_deg=math.degrees(math.atan2(*project.projection.north(middle))),
        responses=responses,
        band_hz=band_hz,
        model_error=config.model_error,
        radius_m=config.radius_m,
        deviatoric=config.tensor == "deviatoric",
        anisotropic=project.anisotropic_model,
    )


def channel_axes(project: Project) -> dict[ChannelId, FloatArray]:
    """Return the direction of motion that raises each channel's counts."""
    config = project.config.mechanism
    axes, unknown = {}, []
    for station, channels in project.matched.items():
        for channel in channels:
            flipped = any(fnmatchcase(str(channel).upper(), p.upper()) for p in config.flipped)
            if (axis := sensor_axis(station, channel)) is None:
                unknown.append(channel)
            else:
                axes[channel] = -axis if flipped != (config.polarity == "reversed") else axis
    if not axes:
        raise InputError(
            f"a mechanism needs to know which way channels such as {unknown[0]} point.",
            remedy="Give the stations as StationXML, with each channel's azimuth and dip.",
        )
    if unknown:
        logger.warning(
            "tensors leave out %d channels with no known orientation, such as %s",
            len(unknown),
            unknown[0],
        )
    return axes
