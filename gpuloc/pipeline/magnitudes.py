"""The step after location: an event's magnitude and, on request, its mechanism."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cached_property

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.cable import is_cable
from gpuloc.core.errors import EventError, InputError
from gpuloc.core.event import Event
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.response import Responses
from gpuloc.core.station import Station, StationPhase, positions
from gpuloc.core.time import to_ns
from gpuloc.core.times import TravelTimes
from gpuloc.core.units import few
from gpuloc.picks.search import coarsened
from gpuloc.project.inputs import Project
from gpuloc.project.responses import load_responses
from gpuloc.signal.filters import Band
from gpuloc.source.magnitude import LAWS, NOT_COUNTS, Attenuation, Scale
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

    stations: tuple[Station, ...]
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
        return cls(stations, times, scale, imager, moment)

    @cached_property
    def span_s(self) -> tuple[float, float]:
        """The waveform that `measure` may read, in seconds after an origin anywhere in the grid."""
        corners_m = coarsened(self.times.grid, 2).points()
        paths = [(0.0, 0.0, 0.0)]
        paths += [
            (o.p_s, o.s_s, o.distance_m) for xyz in corners_m for o in self._observed(xyz, {})
        ]
        spans_s = [self.scale.span_s(*path) for path in paths]
        if self.moment:
            spans_s += [self.moment.span_s(*path) for path in paths]
        if self.imager:
            margin_s = max(self.imager.margin_s(xyz) for xyz in corners_m)
            margin_s += PAD_PERIODS / self.imager.band_hz[0]
            spans_s.append((-margin_s, max(s_s for _, s_s, _ in paths) + margin_s))
        return min(span[0] for span in spans_s), max(span[1] for span in spans_s)

    def window_ns(self, first_ns: int, last_ns: int) -> tuple[int, int]:
        """Return the half-open stretch of waveform that events between two origin times need."""
        return first_ns + to_ns(self.span_s[0]) - 1, last_ns + to_ns(self.span_s[1]) + 1

    def measure(self, event: Event, records: Mapping[Station, Sequence[Segment]]) -> Event:
        """Return an event with its magnitudes and mechanism, from each station's raw waveforms."""
        if event.place is None:
            return event
        xyz = event.place.xyz
        observations = _one_a_station(self._observed(xyz, records), event.time_ns)
        magnitude = self.scale.measure(event.time_ns, observations)
        event = replace(event, magnitude=magnitude)
        if unfit := [s.station for s in magnitude.stations if s.rejected == NOT_COUNTS]:
            logger.warning(
                "%s: no magnitude, for the samples cannot be the counts that the response expects. "
                "If they are ground motion already, give the raw records or a gain of one.",
                few(unfit),
            )
        if self.moment:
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

    def _observed(
        self, xyz: FloatArray, records: Mapping[Station, Sequence[Segment]]
    ) -> list[Observation]:
        distances_m = np.linalg.norm(positions(self.stations) - xyz, axis=1).tolist()
        arrivals_s = self.times.at(xyz[None]).reshape(-1, 2).tolist()
        return [
            Observation(
                station.name, records.get(station, ()), distance_m, p_s, s_s, station.orientations
            )
            for station, distance_m, (p_s, s_s) in zip(
                self.stations, distances_m, arrivals_s, strict=True
            )
            if math.isfinite(p_s + s_s)
        ]


def _one_a_station(observations: Sequence[Observation], origin_ns: int) -> list[Observation]:
    """Of the positions that a station has had, keep the one that recorded the S wave."""
    kept: dict[str, Observation] = {}
    for seen in observations:
        s_ns = origin_ns + to_ns(seen.s_s)
        if seen.station not in kept or any(s.start_ns <= s_ns < s.end_ns for s in seen.segments):
            kept[seen.station] = seen
    return list(kept.values())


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
