"""Adding stored station corrections to a project's travel times."""

import logging
from collections import Counter
from pathlib import Path

import numpy as np

from gpuloc.core.errors import InputError
from gpuloc.core.place import Projection
from gpuloc.core.times import TravelTimes
from gpuloc.core.units import few
from gpuloc.formats.models.corrections import read_corrections
from gpuloc.picks.corrections import source_specific_terms
from gpuloc.picks.matching import StationPhaseNames
from gpuloc.traveltime.corrected import CorrectedTimes
from gpuloc.traveltime.delayed import DelayedTimes

logger = logging.getLogger(__name__)


def apply_corrections(times: TravelTimes, path: Path, projection: Projection) -> TravelTimes:
    """Return times with the terms of a file added. Those that it does not name are unchanged."""
    corrections, names = read_corrections(path), StationPhaseNames(times.station_phases)
    uses, stored = Counter(corrections.station_phases), dict[int, int]()
    for index, each in enumerate(corrections.station_phases):
        if uses[each] == 1:
            stored |= dict.fromkeys(names.columns(*each), index)
    if twice := [" ".join(each) for each, count in uses.items() if count > 1]:
        cause = "given more than once, as for a station that moved, so not used"
        logger.warning("%s: %s: %s.", path, few(twice), cause)
    if not stored:
        remedy = "Check that it was made for this network."
        raise InputError("it names none of the stations in use.", file=path, remedy=remedy)
    columns, indices = list(stored), list(stored.values())
    static_s = np.zeros(len(times.station_phases))
    static_s[columns] = corrections.static_s[indices]
    times = DelayedTimes(times, static_s)
    if not corrections.sources or corrections.radius_m is None:
        return times

    sources_m = np.array([projection.complete(place).xyz for place in corrections.sources])
    if not np.isfinite(sources_m).all():
        raise InputError("its sources are not in this project's coordinates.", file=path)
    remainders_s = np.full((len(sources_m), len(times.station_phases)), np.nan)
    remainders_s[:, columns] = corrections.remainders_s[:, indices]
    terms = source_specific_terms(times.grid, sources_m, remainders_s, corrections.radius_m)
    return CorrectedTimes(times, *terms)
