"""Instants and sample clocks.

An instant is an integer count of nanoseconds since 1970-01-01 UTC: float seconds cannot
resolve a sample of a MHz record.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

NS_PER_S = 1_000_000_000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def to_ns(seconds: float) -> int:
    """Return a duration in whole nanoseconds."""
    return round(float(seconds) * NS_PER_S)


def format_time(time_ns: int) -> str:
    """Return ISO 8601 UTC, to the microsecond unless that would lose digits.

    >>> format_time(1_500_000_000), format_time(1_500_000_020)
    ('1970-01-01T00:00:01.500000Z', '1970-01-01T00:00:01.500000020Z')
    """
    seconds, fraction = divmod(int(time_ns), NS_PER_S)
    digits = f"{fraction:09d}".removesuffix("000")
    return f"{(_EPOCH + timedelta(0, seconds)).isoformat()[:19]}.{digits}Z"


def merge_spans(spans: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    """Return the union of half-open spans, sorted and disjoint.

    >>> merge_spans([(7, 9), (0, 4), (1, 2), (4, 5)])
    [(0, 5), (7, 9)]
    """
    merged: list[tuple[int, int]] = []
    for start, end in sorted(spans):
        if merged and start <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(end, merged[-1][1])
        else:
            merged.append((start, end))
    return merged


@dataclass(frozen=True)
class Clock:
    """A regular sampling of time. Sample ``i`` is at ``i * period_ns`` from the epoch.

    >>> clock = Clock.from_rate(50)
    >>> clock.sample(30_000_000), clock.time_ns(2, 0.5)
    (2, 50000000)
    """

    period_ns: int

    @classmethod
    def from_rate(cls, rate_hz: float) -> "Clock":
        return cls(max(1, round(NS_PER_S / rate_hz)))

    @property
    def period_s(self) -> float:
        return self.period_ns / NS_PER_S

    @property
    def rate_hz(self) -> float:
        return NS_PER_S / self.period_ns

    def sample(self, time_ns: int) -> int:
        """Return the first sample at or after an instant."""
        return -(-int(time_ns) // self.period_ns)

    def time_ns(self, sample: int, fraction: float = 0.0) -> int:
        """Return the instant ``fraction`` of a period after a sample."""
        return int(sample) * self.period_ns + round(float(fraction) * self.period_ns)

    def samples(self, duration_s: float) -> int:
        """Return the nearest whole number of samples in a duration, at least one."""
        return max(1, round(duration_s / self.period_s))
