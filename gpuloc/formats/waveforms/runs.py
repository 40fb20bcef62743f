"""What the index keeps of a file, and how the runs of one channel make a single timeline."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any, NamedTuple

from numpy.typing import NDArray

from gpuloc.core.place import Place
from gpuloc.core.records import ChannelId
from gpuloc.core.time import NS_PER_S

Samples = NDArray[Any]
"""Where a sample is missing, it is masked or not finite."""


class Damaged(Exception):
    """A file starts as a waveform format does, but cannot be read. The message says why."""


@dataclass(frozen=True, slots=True)
class Sampling:
    """Evenly spaced instants, in exact arithmetic so that no window rounds differently.

    >>> thirds = Sampling(0, 3.0, 10)
    >>> thirds.time_ns(2), thirds.index(666_666_667), thirds.index(666_666_668)
    (666666667, 2, 3)
    """

    start_ns: int
    rate_hz: float
    count: int

    @property
    def end_ns(self) -> int:
        return self.time_ns(self.count)

    def time_ns(self, index: int) -> int:
        samples, seconds = self.rate_hz.as_integer_ratio()
        return self.start_ns + (2 * index * NS_PER_S * seconds + samples) // (2 * samples)

    def index(self, time_ns: int) -> int:
        """Return the first sample at or after an instant, held within 0..count."""
        samples, seconds = self.rate_hz.as_integer_ratio()
        index = -((1 - 2 * (time_ns - self.start_ns)) * samples // (2 * NS_PER_S * seconds))
        return min(max(index, 0), self.count)


@dataclass(frozen=True, slots=True, kw_only=True)
class SampleRun(Sampling):
    """Samples of one channel in one file, with no gap that the headers show."""

    channel: ChannelId
    """A receiver known by position alone has no station code, until the archive numbers it."""
    number: int = 0
    """Which trace of the file this is."""
    offsets: Sequence[int] = ()
    """In miniSEED, the byte at which each record starts."""
    record_bytes: int = 0
    firsts: Sequence[int] = ()
    """The first sample of each record, where time stamps are too coarse to tell."""
    sample_type: str = ""
    """NumPy's code for the samples, if they are miniSEED that the compiled decoder may try."""
    place: Place | None = None
    orientation_deg: tuple[float, float] | None = None


def ordinal_ns(year: int, day: int, hour: int, minute: int, second: int) -> int:
    """Return the instant in a header that counts days of the year, which may have two digits."""
    if 0 <= year < 100:
        year += 1900 if year >= 70 else 2000
    if not (1678 <= year < 2262 and 0 <= day <= 366):
        raise Damaged(f"its date is day {day} of the year {year}")
    days = (date(year, 1, 1) - date(1970, 1, 1)).days + max(day, 1) - 1
    return (((days * 24 + hour) * 60 + minute) * 60 + second) * NS_PER_S


class Contents(NamedTuple):
    runs: list[SampleRun]
    notes: list[str]
    """What the user should be told each time that the file is used."""


class FilePart(NamedTuple):
    """Samples ``first`` up to ``stop`` of a run."""

    run: SampleRun
    first: int
    stop: int


@dataclass
class Chain:
    """Runs that continue each other, timed from the first."""

    sampling: Sampling
    links: list[tuple[int, FilePart]] = field(default_factory=list)
    """The number of a file, and the part of its run that is used."""
    firsts: list[int] = field(default_factory=list)
    """Where each link starts in the chain."""

    def extend(self, file: int, part: FilePart) -> None:
        before = self.sampling
        self.links.append((file, part))
        self.firsts.append(before.count)
        count = before.count + part.stop - part.first
        self.sampling = Sampling(before.start_ns, before.rate_hz, count)


def keeps_pace(rate_hz: float, other_hz: float, count: int) -> bool:
    """Tell whether some samples can be timed at another rate, erring by under a tenth of one.

    Some digitisers state a slightly different rate in every record.
    """
    return abs(rate_hz - other_hz) * count < 0.1 * other_hz


def chains(runs: Iterable[tuple[int, SampleRun]]) -> list[Chain]:
    """Lay one channel's runs, each with its file's number, in order and with no instant twice.

    Of two that overlap, the one that starts first is kept. A run joins a chain if it starts
    within half a sample of where the chain ends, so a drifting clock never builds up an error.
    """
    laid: list[Chain] = []
    for file, run in sorted(runs, key=lambda item: (item[1].start_ns, -item[1].count, item[0])):
        first, joins = 0, False
        if laid:
            last = laid[-1].sampling
            is_alike = keeps_pace(run.rate_hz, last.rate_hz, run.count)
            slack_ns = int(NS_PER_S / run.rate_hz / 2) if is_alike else 0
            first = run.index(last.end_ns - slack_ns)
            joins = is_alike and run.time_ns(first) <= last.end_ns + slack_ns
        if first < run.count:
            if not joins:
                laid.append(Chain(Sampling(run.time_ns(first), run.rate_hz, 0)))
            laid[-1].extend(file, FilePart(run, first, run.count))
    return laid
