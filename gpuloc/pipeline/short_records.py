"""Records that are too short to detect in, as triggered ones can be."""

import logging

import numpy as np

from gpuloc.core.time import NS_PER_S
from gpuloc.core.units import round_to_digits, with_unit
from gpuloc.pipeline.plan import ImagingPlan
from gpuloc.project.inputs import Project
from gpuloc.signal.functions import LEAST_BACKGROUND
from gpuloc.signal.meter import SETTLE_PERIODS

logger = logging.getLogger(__name__)

_NOTABLE_SHARE = 0.02
"""Of the recorded time: less than this, in scraps between gaps, is not worth a warning."""


def warn_of_short_records(project: Project, plan: ImagingPlan) -> None:
    """Warn of records that cannot hold the filter's settling, some noise and a moveout."""
    cf, times, recorded = plan.cf, plan.layout.times, project.archive.channels
    if not cf.band_hz:
        return
    blind_s = SETTLE_PERIODS / cf.band_hz[0] + LEAST_BACKGROUND * cf.long_s
    arrivals_s = times.at((times.grid.low_m + times.grid.high_m)[None] / 2)
    arrivals_s = arrivals_s[np.isfinite(arrivals_s)]
    moveout_s = np.median(arrivals_s) - arrivals_s.min() if arrivals_s.size else 0.0
    needed_s = blind_s + moveout_s + 2 * cf.short_s
    spans_ns = [span for channel in plan.cf_maker.channels for span in recorded[channel].spans_ns]
    lengths_s = np.diff(spans_ns).ravel() / NS_PER_S
    is_short = lengths_s < needed_s
    if (share := lengths_s[is_short].sum() / lengths_s.sum()) >= _NOTABLE_SHARE:
        usual_s = np.median(lengths_s[is_short])
        logger.warning(
            "%.0f%% of the waveforms are in records too short to detect in, of about %s. An event "
            "needs %s, of which %s come before its first arrival. Give longer records, or raise "
            "the lower corner of [signal] band_hz.",
            100 * share,
            *(with_unit(round_to_digits(s), "s") for s in (usual_s, needed_s, blind_s)),
        )
