"""The whitened waveforms that a run of origin times needs.

A scan takes blocks at fixed multiples of time, each whitened by its own noise. So its events do
not depend on where it starts and ends, or on which process takes a block.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from gpuloc.backends import open_backend
from gpuloc.backends.numpy.fourier import fourier_of
from gpuloc.coherent.array import Array
from gpuloc.coherent.constants import COHERENT
from gpuloc.coherent.whitening import Whitened, fast_length
from gpuloc.core.archive import Archive
from gpuloc.core.time import Clock
from gpuloc.picks.search import coarsened
from gpuloc.pipeline.engine import Settings
from gpuloc.runtime.log import stage
from gpuloc.runtime.parallel import threads_here

_MARGINS_A_BLOCK = 16
_SURVEY_NODES = 8


@dataclass(frozen=True, eq=False)
class Window:
    """The waveforms for some origin times, which are samples of the clock."""

    origins: range
    whitened: Whitened


@dataclass(frozen=True, eq=False)
class WindowReader:
    archive: Archive
    array: Array
    clock: Clock
    settings: Settings

    @cached_property
    def margin(self) -> int:
        """Samples: more than any travel time, and than the filters' reach."""
        latest_s = self.array.travel_s(coarsened(self.array.grid, _SURVEY_NODES).points()).max()
        return self.clock.samples(1.05 * latest_s) + self._periods(COHERENT.filter_periods)

    @cached_property
    def length(self) -> int:
        """The samples that a block needs: a margin before its origin times, and two after."""
        least = (
            self._periods(COHERENT.block_frames * COHERENT.frame_periods),
            _MARGINS_A_BLOCK * self.margin,
        )
        return fast_length(max(least))

    @property
    def block(self) -> int:
        return self.length - 3 * self.margin

    def blocks(self, spans_ns: Iterable[tuple[int, int]]) -> list[range]:
        """Return the origin times of each block from which arrivals could fall in some spans."""
        numbers = set[int]()
        for start_ns, end_ns in spans_ns:
            first = self.clock.sample(start_ns) - self.margin
            last = self.clock.sample(end_ns) + self._periods(1)
            numbers.update(range(first // self.block, last // self.block + 1))
        return [range(n * self.block, (n + 1) * self.block) for n in sorted(numbers)]

    def read(self, origins: range) -> Window:
        """A short run gets more waveforms either side, to tell the noise by."""
        spare = max(0, self.length // 2 - 3 * self.margin - len(origins)) // 2
        start = origins.start - self.margin - spare
        count = fast_length(len(origins) + 3 * self.margin + 2 * spare)
        with stage("read"):
            span_ns = self.clock.time_ns(start), self.clock.time_ns(start + count)
            segments = self.archive.read(*span_ns, self.array.channels)
        with stage("whiten"):
            backend = open_backend(self.settings.backend, threads_here(self.settings.threads))
            whitened = Whitened.of(
                segments, self.array, self.clock, start, count, fourier_of(backend)
            )
        return Window(origins, whitened)

    def _periods(self, count: int) -> int:
        return self.clock.samples(count / self.array.band_hz[0])
