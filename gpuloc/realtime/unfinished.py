"""Updates of an alert from the frames that are still open.

Baker, Granat and Clayton, "Real-time Earthquake Location Using Kirchhoff Reconstruction", add each
sample to a ring of frames, and note that the nearest stations alone give an early image. Here the
P waves so far are scattered into such a ring, and an alert moves to the highest frame that
explains its onsets. Times with no unit in their name are in samples.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpuloc.backends.scatter import ring_bytes, room_bytes
from gpuloc.core.arrays import Float32Array
from gpuloc.core.grid import thinned
from gpuloc.core.stack import Backend, Migration
from gpuloc.core.time import Clock
from gpuloc.core.times import TravelTimes, crossing_s
from gpuloc.picks.association import Alert, Associator

_SHARE = 0.25
"""Of the back end's room: the ring of the final solutions needs it too."""
_MOST_DELAYS = 20_000_000
_TRIED = 64
"""The highest frames. Those of a stronger event at the same time do not explain the onsets."""


class UnfinishedFrames:
    """A ring for an associator's station-phases, on as many nodes as fit."""

    def __init__(
        self, backend: Backend, times: TravelTimes, clock: Clock, associator: Associator
    ) -> None:
        self._clock, self._associator = clock, associator
        times, n_rows = times.select(associator.rows), len(associator.rows)
        longest = math.ceil(times.nodes(thinned(times.grid, 1000)).max() / clock.period_s)
        fitting = int(_SHARE * room_bytes(backend)) // ring_bytes(1, n_rows, longest)
        box = thinned(times.grid, max(1, min(fitting, _MOST_DELAYS // n_rows)))
        self._points_m = times.grid.points(box)
        delays = np.rint(times.nodes(box) / clock.period_s).clip(0).astype(np.int32)
        self._ring = backend.frames(Migration(delays))
        # A source between nodes must still stack, so peaks are widened by half a cell.
        self._sigma = 0.5 * box[0].step * float(np.median(crossing_s(times))) / clock.period_s
        self.window = 2 * self._ring.depth
        """How far an update may look back."""

    def update(self, alert: Alert, read: Callable[[int, int], Float32Array], stop: int) -> Alert:
        """Return a copy of an alert at the frames' peak, or the alert if no frame explains it.

        ``read`` gives the characteristic functions (rows, samples) of a run, with NaN in gaps.
        """
        from scipy.ndimage import gaussian_filter1d

        clock, depth = self._clock, self._ring.depth
        first_onset = min(clock.sample(min(alert.onsets_ns.values())), stop - 1)
        start = first_onset - depth
        if start < stop - self.window:
            return alert
        positive = np.nan_to_num(read(start, stop)).clip(0)
        rows = gaussian_filter1d(positive, self._sigma, axis=1, mode="constant")
        # Sums of 256ths are exact. The first frames to finish began before `start`.
        parts = zip(
            self._ring.push(np.rint(256 * rows) / 256), self._ring.unfinished(), strict=True
        )
        value, node = (np.concatenate(part)[depth - 1 :][: depth + 1] for part in parts)
        for frame in np.argsort(-value, kind="stable")[:_TRIED].tolist():
            xyz_m, time_ns = self._points_m[node[frame]], clock.time_ns(start + frame)
            if self._associator.mismatch(alert, xyz_m, time_ns) < 1:
                return replace(alert, xyz_m=xyz_m, time_ns=time_ns)
        return alert
