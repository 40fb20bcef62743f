"""From an event's signed records to its mechanism."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.errors import EventError
from gpuloc.core.event import Mechanism
from gpuloc.core.grid import Grid
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.response import Responses, response_at
from gpuloc.core.station import Station, positions
from gpuloc.core.time import to_ns
from gpuloc.core.times import TravelTimes
from gpuloc.signal.filters import Band, passes
from gpuloc.source.fit import fit_tensor
from gpuloc.source.gather import PERIOD, Gather, origin_shift_s, phases, survey
from gpuloc.source.image import SEARCH_PERIODS, tensor_image
from gpuloc.source.motion import PAD_PERIODS, Motion, Stretch, Stretches, covering
from gpuloc.source.radiation import RayPaths
from gpuloc.source.tensor import BASIS, describe
from gpuloc.source.wavelet import match, reach
from gpuloc.traveltime.models import Profile

MIN_STATIONS = 4
MAX_NODES = 2_000_000
MAX_SIGMA = 2 * PERIOD
"""Arrivals less certain than this could not be told from their coda."""
COHERENT = 0.75
"""The fit with no shifts is kept if it explains this share of what the fit with shifts does."""


@dataclass(frozen=True, eq=False)
class Solution:
    mechanism: Mechanism
    spread_deg: float
    """How far the double couples that also fit lie from it."""
    peak_m: FloatArray
    """Where the tensor image is greatest."""
    coherence: float
    """The image there: the share of the energy explained with no arrival shifted."""


@dataclass(frozen=True, eq=False, kw_only=True)
class TensorImager:
    """Finds the mechanisms of the events in one grid."""

    times: TravelTimes
    axes: Mapping[ChannelId, FloatArray]
    """Of the channels that may be used: the motion, in north, east and down, that reads as one."""
    receiver_velocities_m_s: FloatArray
    north_deg: float
    responses: Responses
    """If there are any, a channel with none is left out."""
    band_hz: Band
    model_error: float
    radius_m: float | None
    """Of the volume imaged; one wavelength if None."""
    deviatoric: bool
    anisotropic: Profile | None = None
    """The model, if it is VTI."""

    def margin_s(self, xyz: FloatArray) -> float:
        """Return the record that is wanted either side of an arrival, without its padding."""
        grid = self.times.grid
        sides_m = np.minimum(self.radius_m or 0, grid.high_m - grid.low_m)
        return 8 / self.band_hz[0] + 2 * float(np.linalg.norm(sides_m)) * self._slowness(xyz)

    def solve(
        self, origin_ns: int, xyz: FloatArray, records: Mapping[Station, Sequence[Segment]]
    ) -> Solution:
        """Image the tensor round a hypocentre.

        Two fits follow: one trusts the times from the image's peak, and one lets each time from
        the hypocentre be off by the model's error.
        """
        paths, motions = self._recorded(origin_ns, xyz, records)
        basis = BASIS[:5] if self.deviatoric else BASIS
        arrivals_s = paths.times.at(xyz[None])[0]
        seen, period_s = survey(motions, arrivals_s, paths.is_s, self.band_hz)
        rays = np.flatnonzero(seen).tolist()
        paths, arrivals_s = paths.select(rays), arrivals_s[rays]
        motions = [motions[ray] for ray in rays]
        step_s = period_s / PERIOD
        slowness = self._slowness(xyz)
        nodes = self._nodes(xyz, period_s / slowness)

        tight = np.full(len(arrivals_s), PERIOD / 10)
        loose = np.hypot(2 * tight, self.model_error * arrivals_s / step_s).clip(max=MAX_SIGMA)
        doubt = 3 * loose
        farthest_m = float(np.linalg.norm(nodes - xyz, axis=1).max())
        reach_s = 2 * farthest_m * slowness + (reach(doubt) + SEARCH_PERIODS * PERIOD) * step_s
        sites_m = positions([each.station for each in paths.times.station_phases])
        distances_m = np.linalg.norm(sites_m - xyz, axis=1)
        onsets_s = arrivals_s + origin_shift_s(motions, arrivals_s, period_s, 2 / self.band_hz[0])
        gather = Gather.of(
            motions, onsets_s, distances_m, paths.is_s, period_s, doubt * step_s, reach_s
        )

        image = tensor_image(gather, paths, arrivals_s, nodes, basis)
        peak_m = nodes[image.argmax()]
        fits = []
        for point, sigma in ((peak_m, tight), (xyz, loose)):
            late = (paths.times.at(point[None])[0] - arrivals_s) / step_s
            delays = np.rint(late - late.mean()).astype(int)
            patterns = paths.patterns(point[None], basis)[0]
            matches = [match(gather, own, delays, sigma, doubt) for own in phases(paths.is_s)]
            fits.append(fit_tensor(gather, matches, patterns, basis))
        best = fits[0] if fits[0].explained >= COHERENT * fits[1].explained else fits[1]
        mechanism = describe(best.tensor, best.explained)
        return Solution(mechanism, best.spread_deg, peak_m, float(image.max()))

    def _slowness(self, xyz: FloatArray) -> float:
        """Return that of S waves at the source, in s/m."""
        return float(np.nanmax(np.linalg.norm(self.times.gradient(xyz[None]), axis=-1)))

    def _recorded(
        self, origin_ns: int, xyz: FloatArray, records: Mapping[Station, Sequence[Segment]]
    ) -> tuple[RayPaths, list[list[Motion]]]:
        """Return the phases that have live records of their arrival, and the velocity on each."""
        margin_s, period_s = self.margin_s(xyz), 1 / self.band_hz[0]
        stretches, owners = [], []
        for column, arrival_s in enumerate(self.times.at(xyz[None])[0].tolist()):
            if not math.isfinite(arrival_s):
                continue
            window_ns = [origin_ns + to_ns(arrival_s + side * period_s) for side in (-1, 2)]
            span_s = arrival_s - margin_s, arrival_s + margin_s
            for segment in records.get(self.times.station_phases[column].station, ()):
                response = response_at(self.responses, segment.channel, origin_ns)
                known = segment.channel in self.axes and (response or not self.responses)
                if known and self._is_live(segment, *window_ns):
                    stretches.append(Stretch(segment, span_s, response))
                    owners.append((column, self.axes[segment.channel]))
        together = Stretches.of(stretches, origin_ns, PAD_PERIODS * period_s)
        motions: dict[int, list[Motion]] = defaultdict(list)
        axes = np.zeros((len(self.times.station_phases), 3, 3))
        for motion, (column, axis) in zip(
            together.motions(self.band_hz, "velocity"), owners, strict=True
        ):
            if np.isfinite(motion.values).all() and len(own := motions[column]) < 3:
                axes[column, len(own)] = axis
                own.append(motion)
        columns = list(motions)
        count = len({self.times.station_phases[column].station for column in columns})
        if count < MIN_STATIONS:
            raise EventError(f"it needs records from {MIN_STATIONS} stations, and has {count}")
        velocities_m_s = self.receiver_velocities_m_s[columns]
        times = self.times.select(columns)
        paths = RayPaths(times, axes[columns], velocities_m_s, self.north_deg, self.anisotropic)
        return paths, list(motions.values())

    def _is_live(self, segment: Segment, start_ns: int, end_ns: int) -> bool:
        if not (covering([segment], start_ns, end_ns) and passes(self.band_hz, segment.rate_hz)):
            return False
        counts = segment.within(start_ns, end_ns).data
        return bool(counts.min() < counts.max())

    def _nodes(self, xyz: FloatArray, wavelength_m: float) -> FloatArray:
        """Return points a quarter of a wavelength apart round a hypocentre, within the grid."""
        grid, spacing_m = self.times.grid, wavelength_m / 4
        radius_m = wavelength_m if self.radius_m is None else self.radius_m
        below, above = (
            np.floor(np.clip(room_m, 0, radius_m) / spacing_m + 1e-6)
            for room_m in (xyz - grid.low_m, grid.high_m - xyz)
        )
        near = Grid.spanning(xyz - below * spacing_m, xyz + above * spacing_m, spacing_m)
        if near.size > MAX_NODES:
            raise EventError(
                f"[mechanism] radius_m takes in {near.size:,} nodes {spacing_m:.3g} m apart, and "
                f"the limit is {MAX_NODES:,}"
            )
        return near.points()
