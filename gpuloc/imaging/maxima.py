"""The image's maximum at each origin time, kept true while events are taken out."""

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray, IntArray
from gpuloc.imaging.evidence import Evidence
from gpuloc.imaging.search import Search, StackMaxima

FLOOR = 0.93
"""Of the threshold, which may yet fall: frames are searched down to it."""
_MANY_RAYS = 400
"""With more, little can be pruned, and one deep search costs less than several shallow ones."""
_RIVAL, _STRONG = 0.9, 1.5
"""Of the lowest maximum before the margin, and of the threshold."""


class Maxima:
    """Stacks as little as it can to know every maximum above a threshold.

    Taking arrivals out only lowers the image. So an old maximum stays an upper bound, and stays
    the maximum if nothing has changed at its own node.

    Origin times from ``margin`` on will be searched again later. So they follow a falling
    threshold only as far as a maximum there could rival an earlier one, or hold the threshold up.
    """

    def __init__(
        self, evidence: Evidence, search: Search, n_samples: int, margin: int | None = None
    ) -> None:
        self._evidence, self._search = evidence, search
        self._margin = n_samples if margin is None else margin
        self._first: Float32Array | None = None
        self._bound = np.full(n_samples, np.inf, np.float32)
        self._node = np.full(n_samples, -1, np.int32)
        """The node that reaches the bound, where one is known to."""

    def adopt(self, trace: StackMaxima, floor: Float32Array) -> None:
        """Take the maxima above a floor from elsewhere, such as a ring of frames."""
        self._bound = np.where(trace[1] >= 0, trace[0], floor).astype(np.float32)
        self._node = trace[1].copy()

    def above(self, threshold: Float32Array) -> StackMaxima:
        """Return the present maxima that exceed a threshold, but for faint ones in the margin."""
        margin, threshold = self._margin, threshold.copy()
        self._find(threshold[:margin])
        if margin < len(threshold):
            self._first = threshold.copy() if self._first is None else self._first
            level = np.minimum(self._first, _STRONG * threshold)
            if len(peaks := np.flatnonzero(self._bound[:margin] > threshold[:margin])):
                near = level[: peaks[-1] + self._evidence.layout.overlap + 1]
                np.minimum(near, _RIVAL * self._bound[peaks].min(), out=near)
            threshold[margin:] = np.maximum(threshold, level)[margin:]
            self._find(threshold)
        is_above = self._bound > threshold
        return np.where(is_above, self._bound, -np.inf), np.where(is_above, self._node, -1)

    def _find(self, threshold: Float32Array) -> None:
        """Make the bounds exact where they exceed a threshold for the first origin times."""
        bound, nodes = self._bound[: len(threshold)], self._node[: len(threshold)]
        known = np.flatnonzero((nodes >= 0) & (bound > threshold))
        nodes[known[self.now(known) < (1 - 1e-5) * bound[known]]] = -1
        if len(unknown := np.flatnonzero((nodes < 0) & (bound > threshold))):
            is_deep = not self._search.prune or len(self._evidence.wide) > _MANY_RAYS
            start, floor = unknown[0], threshold[unknown] * np.float32(0.25 if is_deep else FLOOR)
            floors = np.full(unknown[-1] + 1 - start, np.inf, np.float32)
            floors[unknown - start] = floor
            value, node = self._search.trace(self._evidence, int(start), floors)
            nodes[unknown] = node[unknown - start]
            bound[unknown] = np.maximum(value[unknown - start], floor)

    def now(self, samples: IntArray) -> FloatArray:
        """Return the present image at the nodes of some known maxima."""
        return self._search.at(self._evidence, samples, self._node[samples])

    def give_up(self, start: int, stop: int) -> None:
        """Pass over a run of origin times from now on."""
        self._bound[max(0, start) : stop] = -np.inf
