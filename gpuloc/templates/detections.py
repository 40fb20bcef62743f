"""From the peaks of all templates to events: one for each set of arrivals, above a threshold.

Templates and their time-reversed copies compete for each set of arrivals. Noise favours neither,
so the reversed ones that win are a sample of the false detections (the target–decoy method of
Elias and Gygi 2007, Nature Methods 4, 207–214).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray

Detections = NDArray[Any]
DETECTION = np.dtype(
    [
        ("template", np.int32),  # The row of its event in the catalogue.
        ("origin", np.int64),  # A sample of the clock.
        ("significance", np.float64),
        ("correlation", np.float64),
        ("reversed", np.bool_),
    ]
)

TAIL = 30
"""How many of the strongest reversed detections make the null's tail, if that is a quarter."""
_FEWEST_IN_TAIL = 5


def strongest_of_same(detections: Detections, travel: FloatArray, apart: int) -> IntArray:
    """Return, for each detection, the row of the one that is reported for its arrivals.

    Two are of one event if most of their arrivals are under ``apart`` samples from each other.
    Origin times would not do: they are as wrong as the templates' places. ``travel`` has the
    travel times (catalogue, station-phases) in samples. An infinite significance marks a known
    event, which is always reported.
    """
    templates, origins = detections["template"], detections["origin"]
    winners = np.where(np.isinf(detections["significance"]), np.arange(len(detections)), -1)
    if not len(detections):
        return winners
    reach = apart + int(np.ptp(travel[np.unique(templates)], axis=0).max())
    by_time = np.argsort(origins, kind="stable")
    bounds = np.searchsorted(origins[by_time], origins[:, None] + (-reach, reach + 1))
    for row in np.argsort(-detections["significance"], kind="stable").tolist():
        if winners[row] in (-1, row):
            near = by_time[slice(*bounds[row])]
            near = near[winners[near] < 0]
            later = travel[templates[near]] - travel[templates[row]]
            later += (origins[near, None] - origins[row]).astype(later.dtype)
            winners[near[_has_median_under(np.abs(later), apart)]] = row
    return winners


def _has_median_under(values: FloatArray, limit: float) -> BoolArray:
    """Tell it of each row. A count decides, unless exactly half are under."""
    majority = 2 * (values < limit).sum(axis=1) - values.shape[1]
    is_under = majority > 0
    if not majority.all():
        is_under[majority == 0] = np.median(values[majority == 0], axis=1) < limit
    return is_under


@dataclass(frozen=True)
class Null:
    """An exponential tail: ``count * exp((least - s) / scale)`` false detections exceed ``s``."""

    least: float
    count: int
    scale: float

    @classmethod
    def fit(cls, significance: FloatArray, allowed: float) -> "Null | None":
        """Fit the reversed detections, where so many false ones are allowed. None if too few."""
        count = max(_FEWEST_IN_TAIL, min(TAIL, len(significance) // 4), math.ceil(2 * allowed))
        tail = np.sort(significance)[::-1][: count + 1].tolist()
        if len(tail) <= _FEWEST_IN_TAIL:
            return None
        least = tail.pop()
        # A few values may lie close by chance, but no tail is thinner than a Gaussian's above them.
        return cls(least, len(tail), max(sum(tail) / len(tail) - least, 1 / (least + 1)))

    def threshold(self, allowed: float) -> float:
        """Return the significance that so many false detections exceed.

        >>> round(Null(least=4.0, count=30, scale=0.25).threshold(0.3), 2)
        5.15
        """
        return self.least + self.scale * max(0, math.log(self.count / allowed))

    def probabilities(self, significance: FloatArray, threshold: float) -> FloatArray:
        """Return the chance that each of all the detections above a threshold is an event.

        A faint event's significance grows as its amplitude. So with a b-value of one, the number
        of events above a significance falls as its inverse.
        """
        real = len(significance) * threshold / significance**2
        false = self.count / self.scale * np.exp((self.least - significance) / self.scale)
        return real / (real + false)
