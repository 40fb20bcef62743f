"""Which events to compare, and the differences of their picks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray
from gpuloc.core.delays import Delays
from gpuloc.core.event import Event, Pick
from gpuloc.core.time import NS_PER_S
from gpuloc.picks.arrivals import MAD_TO_SIGMA

_CANDIDATES_PER_NEIGHBOUR = 4
_WILD_SIGMAS = 4.0
_GROUP_GROWTH = 5
_CELLS_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class Observed:
    """Travel times from the catalogue's origin times: one row an event, one column a phase."""

    travel_s: FloatArray
    weight: FloatArray
    """Zero where there is no pick."""

    @classmethod
    def from_picks(
        cls, events: Sequence[Event], picks: Sequence[Mapping[int, Pick]], n_phases: int
    ) -> "Observed":
        """Tabulate picks. One less certain than the catalogue's median weighs less."""
        travel_s, weight, error_s = np.zeros((3, len(events), n_phases))
        for row, (event, own) in enumerate(zip(events, picks, strict=True)):
            columns = list(own)
            travel_s[row, columns] = [(p.time_ns - event.time_ns) / NS_PER_S for p in own.values()]
            weight[row, columns] = [p.weight for p in own.values()]
            error_s[row, columns] = [p.uncertainty_s or 0.0 for p in own.values()]
        if error_s.any():
            usual_s = np.median(error_s[error_s > 0])
            weight *= usual_s / np.maximum(error_s, usual_s)
        return cls(travel_s, weight)

    def likeliest_s(self, predicted_s: FloatArray) -> FloatArray:
        """Return the likeliest travel time of every station-phase, picked or not.

        It is the pick, or else the prediction plus the median residuals of its station-phase and of
        its event. A pick is passed over if it is 4σ from that, by the catalogue's scatter and by
        its event's own: in a swarm such picks are mostly of another event.
        """
        residuals_s = np.ma.masked_where(self.weight <= 0, self.travel_s - predicted_s)
        rest_s, terms_s = residuals_s, np.zeros_like(predicted_s)
        for axis in (1, 0, 1):
            terms_s += np.ma.filled(np.ma.median(rest_s, axis=axis, keepdims=True), 0.0)
            rest_s = residuals_s - terms_s
        size_s = np.ma.abs(rest_s)
        usual_s = np.ma.maximum(np.ma.median(size_s, axis=1, keepdims=True), np.ma.median(size_s))
        good = np.ma.filled(size_s <= _WILD_SIGMAS * MAD_TO_SIGMA * usual_s, False)
        return np.where(good, self.travel_s, predicted_s + terms_s)


def neighbour_pairs(
    points_m: FloatArray, picked: BoolArray, neighbours: int, least_shared: int, farthest_m: float
) -> IntArray:
    """Pair each event with its nearest ones that share enough station-phases: shape (pairs, 2).

    Near pairs alone let the parts of a large cluster drift apart. So events are also dealt at
    random into groups of 3, 15, 75…, and each is paired with the two nearest of its group.
    """
    count, bits = len(points_m), np.packbits(picked, axis=1)
    reach_m = min(farthest_m, 2 * float(np.ptp(points_m, axis=0).max()) + 1)
    random = np.random.default_rng(0)
    keys = [_nearest(points_m, bits, neighbours, least_shared, reach_m)]
    groups = count // 3
    while groups > 2 * neighbours:
        apart_m = 2 * reach_m * (random.permutation(count) % groups)
        keys.append(_nearest(np.column_stack([points_m, apart_m]), bits, 2, least_shared, reach_m))
        groups //= _GROUP_GROWTH
    return np.stack(np.divmod(np.unique(np.concatenate(keys)), count), axis=1)


def _nearest(
    points_m: FloatArray, bits: NDArray[np.uint8], wanted: int, least_shared: int, reach_m: float
) -> IntArray:
    """Return pairs as ``lower * events + higher``. ``bits`` marks each event's station-phases."""
    from scipy.spatial import KDTree

    count = len(points_m)
    ranks = np.arange(1, min(count, _CANDIDATES_PER_NEIGHBOUR * wanted + 1) + 1)
    _, near = KDTree(points_m).query(points_m, k=ranks, distance_upper_bound=reach_m)
    own = np.broadcast_to(np.arange(count)[:, None], near.shape)
    near = np.where(near < count, near, own)
    shared = np.stack([np.bitwise_count(bits & bits[other]).sum(axis=1) for other in near.T], 1)
    linked = (near != own) & (shared >= least_shared)
    linked &= linked.cumsum(axis=1) <= wanted
    return np.minimum(own, near)[linked] * count + np.maximum(own, near)[linked]


def master_pairs(
    points_m: FloatArray, picked: BoolArray, master: int, least_shared: int, farthest_m: float
) -> IntArray:
    """Pair one event with every other that is near enough and shares enough station-phases."""
    linked = (picked & picked[master]).sum(axis=1) >= least_shared
    linked &= np.linalg.norm(points_m - points_m[master], axis=1) <= farthest_m
    linked[master] = False
    others = np.flatnonzero(linked)
    return np.stack([others, np.full_like(others, master)], axis=1)


def pick_delays(observed: Observed, pairs: IntArray) -> Delays:
    """Return the difference of each pair's picks at every station-phase that both have.

    Variances add, so the weight is √2 / √(1/w₁² + 1/w₂²): one for two picks of weight one.
    """
    picked = observed.weight > 0
    step = max(1, _CELLS_AT_ONCE // max(1, picked.shape[1]))
    parts = []
    for start in range(0, len(pairs), step):
        some = pairs[start : start + step].astype(np.int32)
        pair, column = np.nonzero(picked[some[:, 0]] & picked[some[:, 1]])
        ends = some[pair].T
        first_s, second_s = observed.travel_s[ends, column]
        weight = np.sqrt(2) / np.hypot(*(1 / observed.weight[ends, column]))
        parts.append(Delays(ends[0], ends[1], column.astype(np.int32), first_s - second_s, weight))
    return Delays.join(parts)
