"""An archive's chains as one table, from which a window of all channels is read at once."""

import os
from array import array
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpuloc.backends.cpu.miniseed import RECORD_RUN, RecordRuns
from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.block import Block, sample_type
from gpuloc.core.columns import Columns
from gpuloc.core.records import ChannelId
from gpuloc.core.spans import ALWAYS
from gpuloc.core.time import NS_PER_S
from gpuloc.formats.waveforms.ahead import ReadAhead, SampleSource
from gpuloc.formats.waveforms.files import File
from gpuloc.formats.waveforms.runs import Chain, FilePart, SampleRun, Samples

_TYPES = [np.dtype(code) for code in ("i2", "i4", "f4", "f8")]


@dataclass(frozen=True, eq=False)
class _Links(Columns):
    """A row is the part of a run that gives samples ``first`` up to ``stop`` of a chain."""

    channel: IntArray
    chain: IntArray
    start_ns: IntArray
    """Of the chain."""
    whole_ns: IntArray
    """With ``fraction_ns``, the chain's sampling interval, which one float cannot hold closely."""
    first: IntArray
    stop: IntArray
    shift: IntArray
    """From a sample's number in the chain to that in the run."""
    sample_type: IntArray
    """Among `_TYPES`, or -1 if the compiled decoder cannot read the run."""
    fraction_ns: FloatArray
    rate_hz: FloatArray

    def time_ns(self, samples: IntArray) -> IntArray:
        rest_ns = (samples * self.fraction_ns + 0.5).astype(np.int64)
        return self.start_ns + samples * self.whole_ns + rest_ns

    def index(self, time_ns: int) -> IntArray:
        """Return each row's first sample at or after an instant, held within the row."""
        begins_ns = self.time_ns(self.first)
        times_ns = np.minimum(np.maximum(time_ns, begins_ns), self.time_ns(self.stop))
        nearest = np.rint((times_ns - begins_ns) / NS_PER_S * self.rate_hz).astype(np.int64)
        nearest += self.first
        return np.minimum(nearest + (self.time_ns(nearest) < times_ns), self.stop)


class LinkTable:
    """It never changes, so threads may share it."""

    def __init__(
        self, chains: Mapping[ChannelId, Sequence[Chain]], sources: Sequence[SampleSource]
    ) -> None:
        self._channels, self._sources, self._ahead = sorted(chains), sources, ReadAhead()
        self._numbers = {channel: number for number, channel in enumerate(self._channels)}
        laid = [(self._numbers[c], chain) for c in self._channels for chain in chains[c]]
        self._runs = [(source, part.run) for _, chain in laid for source, part in chain.links]
        self._records = _record_runs(self._runs, sources)
        table = np.array(list(_rows(laid)), "i8," * 8 + "f8,f8")
        self._links = links = _Links(*(table[name].copy() for name in table.dtype.names or ()))
        starts_ns, self._ends_ns = links.time_ns(links.first), links.time_ns(links.stop)
        self._by_start = np.argsort(starts_ns)
        self._starts_ns = starts_ns[self._by_start]
        self._reached_ns = np.maximum.accumulate(self._ends_ns[self._by_start])

    def read(self, start_ns: int, end_ns: int, channels: Collection[ChannelId]) -> Block:
        """Return the samples in a half-open window of time."""
        numbers = sorted(map(self._numbers.__getitem__, self._numbers.keys() & channels))
        start_ns, end_ns = (min(max(ns, ALWAYS[0]), ALWAYS[1] - 1) for ns in (start_ns, end_ns))
        rows = self._rows_during(start_ns, end_ns, numbers)
        links = self._links[rows]
        first, stop = links.index(start_ns), links.index(end_ns)
        links = replace(links, first=first, stop=stop)
        if not (has_samples := first < stop).all():
            links, rows = links[has_samples], rows[has_samples]

        counts = links.stop - links.first
        at = np.cumsum(counts) - counts
        samples, has_holes = self._samples(rows, links, at)
        heads = np.flatnonzero(links.chain != np.append(-1, links.chain[:-1]))
        block = Block(
            samples=samples,
            channels=tuple(map(self._channels.__getitem__, numbers)),
            channel=np.searchsorted(numbers, links.channel[heads]),
            start_ns=links.time_ns(links.first)[heads],
            rate_hz=links.rate_hz[heads],
            first=at[heads],
            length=np.add.reduceat(counts, heads),
        )
        return block.finite() if has_holes else block

    def _rows_during(self, start_ns: int, end_ns: int, numbers: list[int]) -> IntArray:
        low = np.searchsorted(self._reached_ns, start_ns, "right")
        rows = self._by_start[low : np.searchsorted(self._starts_ns, end_ns)]
        is_wanted = np.zeros(len(self._channels), bool)
        is_wanted[numbers] = True
        return np.sort(
            rows[is_wanted[self._links.channel[rows]] & (self._ends_ns[rows] > start_ns)]
        )

    def _samples(self, rows: IntArray, links: _Links, at: IntArray) -> tuple[Samples, bool]:
        """Return the samples of some links, each from its place on, and whether any is missing."""
        first, stop = links.first + links.shift, links.stop + links.shift
        is_read = links.sample_type >= 0
        kinds = [_TYPES[number] for number in set(links.sample_type[is_read].tolist())]
        samples = np.empty((stop - first).sum(), sample_type(kinds))
        ranges = rows[is_read], first[is_read], stop[is_read]
        is_read[is_read] = self._records.read(*ranges, samples, at[is_read]) if kinds else []
        if is_read.all():
            return samples, False

        wanted, places = defaultdict(list), defaultdict(list)
        for row, low, high, place in np.array([rows, first, stop, at]).T[~is_read].tolist():
            source, run = self._runs[row]
            wanted[source].append(FilePart(run, low, high))
            places[source].append(place)
        found = self._ahead.read(self._sources, wanted)
        pieces = [with_nans(piece) for source in wanted for piece in found[source]]
        kind = sample_type({*kinds, *(piece.dtype for piece in pieces)})
        with np.errstate(invalid="ignore"):  # Some samples are yet to be written.
            samples = samples.astype(kind, copy=False) if kinds else np.empty_like(samples, kind)
        for place, piece in zip((p for s in wanted for p in places[s]), pieces, strict=True):
            samples[place : place + len(piece)] = piece
        return samples, kind.kind == "f"


def with_nans(samples: Samples) -> Samples:
    """Return samples with NaN for any that are masked."""
    if not hasattr(samples, "mask"):
        return samples
    if np.ma.is_masked(samples):
        return np.ma.filled(samples.astype(float), np.nan)
    return np.ma.getdata(samples)


def _rows(laid: Sequence[tuple[int, Chain]]) -> Iterator[tuple[float, ...]]:
    """Yield the fields of `_Links` for chains, each of which has its channel's number."""
    for number, (channel, chain) in enumerate(laid):
        sampling = chain.sampling
        samples, seconds = sampling.rate_hz.as_integer_ratio()
        whole_ns, rest = divmod(NS_PER_S * seconds, samples)
        for at, (_, (run, first, stop)) in zip(chain.firsts, chain.links, strict=True):
            kind = _TYPES.index(np.dtype(run.sample_type)) if run.sample_type else -1
            own = at, at + stop - first, first - at, kind, rest / samples, sampling.rate_hz
            yield channel, number, sampling.start_ns, whole_ns, *own


def _record_runs(
    runs: Sequence[tuple[int, SampleRun]], sources: Sequence[SampleSource]
) -> RecordRuns:
    """Return a row for each run, which is blank unless the compiled decoder can read it."""
    table, paths, offsets = np.zeros(len(runs), RECORD_RUN), bytearray(), array("q")
    places: dict[int, int] = {}
    for row, (source, run) in enumerate(runs):
        if run.sample_type and isinstance(file := sources[source], File):
            if places.setdefault(source, len(paths)) == len(paths):
                paths += os.fsencode(file.path) + b"\0"
            listed = -1 if isinstance(run.offsets, range) else len(offsets)
            offsets.extend(run.offsets if listed >= 0 else ())
            records = len(run.offsets), run.record_bytes, run.offsets[0], listed
            table[row] = places[source], file.size, run.start_ns, run.count, *records, run.rate_hz
    return RecordRuns(table, bytes(paths), np.array(offsets, np.int64))
