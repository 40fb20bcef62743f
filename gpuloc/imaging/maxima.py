"""The image's maximum at each origin time, kept true while events are taken out."""

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray, IntArray
from gpuloc.imaging.evidence import Evidence
from gpuloc.imaging.search import Search, Trace

_MANY_RAYS = 400
"""With more, little can be pruned, and one deep search costs less than several shallow ones."""


class Maxima:
    """Stacks as little as it can to know every maximum above a threshold.

    Taking arrivals out only lowers the image. So an old maximum stays an upper bound, and stays
    the maximum if nothing has changed at its own node.
    """

    def __init__(self, evidence: Evidence, search: Search, n_samples: int) -> None:
        self._evidence, self._search = evidence, search
        self._bound = np.full(n_samples, np.inf, np.float32)
        self._node = np.full(n_samples, -1, np.int32)
        """The node that reaches the bound, where one is known to."""

    def adopt(self, trace: Trace, floor: Float32Array) -> None:
        """Take the maxima above a floor from elsewhere, such as a ring of frames."""
        self._bound = np.where(trace[1] >= 0, trace[0], floor).astype(np.float32)
        self._node = trace[1].copy()

    def above(self, threshold: Float32Array) -> Trace:
        """Return the present maxima that exceed a threshold."""
        known = np.flatnonzero((self._node >= 0) & (self._bound > threshold))
        self._node[known[self.now(known) < (1 - 1e-5) * self._bound[known]]] = -1
        if len(unknown := np.flatnonzero((self._node < 0) & (self._bound > threshold))):
            is_deep = not self._search.prune or len(self._evidence.wide) > _MANY_RAYS
            start, floor = unknown[0], threshold[unknown] / (4 if is_deep else 1)
            floors = np.full(unknown[-1] + 1 - start, np.inf, np.float32)
            floors[unknown - start] = floor
            value, node = self._search.trace(self._evidence, int(start), floors)
            self._node[unknown] = node[unknown - start]
            self._bound[unknown] = np.maximum(value[unknown - start], floor)
        is_above = self._bound > threshold
        return np.where(is_above, self._bound, -np.inf), np.where(is_above, self._node, -1)

    def now(self, samples: IntArray) -> FloatArray:
        """Return the present image at the nodes of some known maxima."""
        return self._search.at(self._evidence, samples, self._node[samples])

    def give_up(self, start: int, stop: int) -> None:
        """Pass over a run of origin times from now on."""
        self._bound[max(0, start) : stop] = -np.inf
