"""From a detection to a hypocentre and picks, by way of the waveforms round its arrivals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from gpuloc.core.block import Block
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.hypocentres import Hypocentres
from gpuloc.core.picks import Picks
from gpuloc.core.records import Segment
from gpuloc.imaging.arrivals import ArrivalLikelihood
from gpuloc.imaging.candidates import Candidates, is_explained
from gpuloc.imaging.detection import Detection
from gpuloc.imaging.likelihood import Likelihood
from gpuloc.imaging.posterior import Posterior, posterior_of
from gpuloc.picks.picker import Expected, Onsets, Picker
from gpuloc.pipeline.motion import MotionMeter
from gpuloc.pipeline.retiming import retimed
from gpuloc.runtime.log import stage
from gpuloc.signal.features import CfMaker


@dataclass(frozen=True, eq=False)
class Located:
    detection: Detection
    posterior: Posterior
    picks: Picks

    @property
    def moved(self) -> Detection:
        """The detection at the posterior's hypocentre."""
        return replace(self.detection, hypocentre=self.posterior.hypocentre)


def located(
    detection: Detection,
    segments: Sequence[Segment],
    cf_maker: CfMaker,
    motion: MotionMeter | None,
    *,
    least_snr: float,
    is_fixed: bool,
) -> Located:
    """Time a detection's arrivals, and locate it by them unless it ``is_fixed``."""
    likelihood, hypocentre = detection.image.likelihood, detection.hypocentre
    period_s = likelihood.layout.clock.period_s
    with stage("pick"):
        onsets = onsets_of(likelihood, hypocentre, segments, cf_maker)
        if motion:
            travel_s = hypocentre.delays * period_s
            onsets = retimed(onsets, cf_maker.station_phases, travel_s, motion, segments)
    with stage("posterior"):
        further = None
        if motion:
            further = motion.evidence(
                hypocentre.xyz_m, hypocentre.covariance, onsets.origin_ns, segments
            )
        arrivals = replace(arrivals_of(likelihood, hypocentre, onsets), further=further)
        posterior = posterior_of(arrivals, hypocentre, is_fixed=is_fixed)
    predicted_s = (posterior.hypocentre.arrivals - hypocentre.origin) * period_s
    return Located(detection, posterior, _picker(cf_maker).picks(onsets, least_snr, predicted_s))


@lru_cache(maxsize=2)
def _picker(cf_maker: CfMaker) -> Picker:
    """The first P and S are picked, and only in ground motion."""
    rows = enumerate(zip(cf_maker.station_phases, cf_maker.feeds, strict=True))
    feeds = {row: feed for row, (each, feed) in rows if each.phase in ("P", "S")}
    return Picker(cf_maker.station_phases, feeds if cf_maker.cf.band_hz else {})


def onsets_of(
    likelihood: Likelihood, hypocentre: Hypocentres, segments: Sequence[Segment], cf_maker: CfMaker
) -> Onsets:
    """Return the onsets of a solution's first P and S. There are none without ground motion."""
    layout, period_s = likelihood.layout, likelihood.layout.clock.period_s
    travel_s = hypocentre.delays * period_s
    slopes = layout.times.gradient(hypocentre.xyz_m[None])[0]
    design = np.c_[slopes, np.ones(len(slopes))]
    variances_s2 = np.sum(design @ hypocentre.covariance * design, axis=1).clip(0)
    apart_s = np.ptp(travel_s[layout.direct[layout.siblings]], axis=0)
    expected = Expected(
        origin_ns=layout.clock.time_ns(likelihood.start, float(hypocentre.origin)),
        travel_s=travel_s,
        errors_s=CONSTANTS.reach_errors * np.sqrt(variances_s2),
        apart_s=np.where(apart_s > 0, apart_s, np.inf),
        is_s=layout.is_s,
        least_length_s=layout.short_samples * period_s,
    )
    onsets = _picker(cf_maker).onsets(likelihood.model, expected, Block.of(segments))
    is_taken = is_explained(likelihood, hypocentre.origin + onsets.times_s / period_s)
    return replace(onsets, snr=np.where(is_taken, 0, onsets.snr))


def arrivals_of(
    likelihood: Likelihood, hypocentre: Hypocentres, onsets: Onsets
) -> ArrivalLikelihood:
    """Return the likelihood of a solution's peaks and onsets. A picker's peaks need none."""
    layout, candidates = likelihood.layout, Candidates.of(likelihood, hypocentre)
    if layout.is_motion:
        of_snr_s = CONSTANTS.onset_timing * onsets.periods_s / onsets.snr.clip(1)
        errors_s = np.hypot(onsets.errors_s, of_snr_s)
        times, errors = onsets.times_s / layout.clock.period_s, errors_s / layout.clock.period_s
        candidates = candidates.with_onsets(hypocentre.origin + times, errors, onsets.snr, layout)
    return ArrivalLikelihood.of(likelihood, hypocentre, candidates)
