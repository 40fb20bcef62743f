"""Waveforms, free of the format that they came in."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from numpy.typing import NDArray

from gpuloc.core.components import split_code
from gpuloc.core.time import NS_PER_S, to_ns

BRIDGED_SAMPLES = 8
"""A gap in all channels of a cable is filled in with a line if it is no longer than this."""


class ChannelId(NamedTuple):
    network: str
    station: str
    location: str
    code: str

    def __str__(self) -> str:
        return ".".join(self)

    @property
    def station_name(self) -> str:
        """``NET.STA``, or the station's code alone if it has no network."""
        return f"{self.network}.{self.station}".lstrip(".")

    @property
    def instrument(self) -> str:
        """What the codes of one sensor's channels share, as ``HH``."""
        return split_code(self.code)[0]

    @property
    def component(self) -> str:
        """One capital letter or digit, as ``Z``."""
        return split_code(self.code)[1]

    def numbered(self, position: int) -> "ChannelId":
        """Return the id of the samples that a moved sensor recorded at its n-th position."""
        return self._replace(location=f"{self.location}@{position}") if position > 1 else self

    @property
    def as_recorded(self) -> "ChannelId":
        """The id in the waveforms' headers: it undoes `numbered`."""
        return self._replace(location=self.location.partition("@")[0])


@dataclass(frozen=True)
class Segment:
    """Samples of one channel with no gap, in counts of any numeric type."""

    channel: ChannelId
    start_ns: int
    rate_hz: float
    data: NDArray[Any]

    @property
    def end_ns(self) -> int:
        """Return the instant that a next sample would have."""
        return self.start_ns + to_ns(len(self.data) / self.rate_hz)

    def cut(self, start: int, stop: int) -> "Segment":
        """Return a half-open run of the samples."""
        start_ns = self.start_ns + to_ns(start / self.rate_hz)
        return Segment(self.channel, start_ns, self.rate_hz, self.data[start:stop])

    def within(self, start_ns: int, end_ns: int) -> "Segment":
        """Return the samples in a half-open window of time."""
        steps = ((ns - self.start_ns - 1) / NS_PER_S * self.rate_hz for ns in (start_ns, end_ns))
        return self.cut(*(max(0, math.ceil(step)) for step in steps))


@dataclass(frozen=True)
class Coverage:
    """What an archive holds of one channel."""

    rate_hz: float
    """The lowest rate among its records."""
    spans_ns: tuple[tuple[int, int], ...]
    """Half-open, sorted and disjoint."""
