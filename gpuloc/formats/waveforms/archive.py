"""Waveforms from files or an ObsPy stream, indexed once and read a window at a time."""

import copy
import logging
import os
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuloc.core.block import Block
from gpuloc.core.errors import InputError
from gpuloc.core.records import ChannelId, Coverage, Segment
from gpuloc.core.spans import ALWAYS, Spans, intersect
from gpuloc.formats.waveforms import streams
from gpuloc.formats.waveforms.ahead import SampleSource
from gpuloc.formats.waveforms.index import index_files
from gpuloc.formats.waveforms.links import LinkTable, with_nans
from gpuloc.formats.waveforms.overlaps import warn_of_overlaps
from gpuloc.formats.waveforms.receivers import number_receivers
from gpuloc.formats.waveforms.runs import (
    Chain,
    Damaged,
    FilePart,
    SampleRun,
    Samples,
    Sampling,
    chains,
)

if TYPE_CHECKING:
    from obspy import Stream, Trace

MAX_CHANNELS = 100_000

logger = logging.getLogger(__name__)


class _Memory(NamedTuple):
    """The traces of a stream, in place of a file."""

    data: list[Samples]

    def read(self, parts: Sequence[FilePart]) -> list[Samples]:
        return [self.data[run.number][first:stop] for run, first, stop in parts]


class IndexedArchive:
    """An `Archive` that holds no open file and never changes, so threads may share it."""

    def __init__(self, name: str, found: Sequence[tuple[SampleSource, list[SampleRun]]]) -> None:
        self.name = name
        self._sources = [source for source, _ in found]
        by_channel: dict[ChannelId, list[tuple[int, SampleRun]]] = defaultdict(list)
        for number, runs in enumerate(number_receivers([runs for _, runs in found])):
            for run in runs:
                if run.count and not _has_possible_times(run):
                    where = getattr(self._sources[number], "path", name)
                    logger.warning("%s: left out %s: its times are impossible.", where, run.channel)
                elif run.count:
                    by_channel[run.channel].append((number, run))
        if not by_channel:
            raise InputError("no waveforms have possible times.", file=name)
        if len(by_channel) > MAX_CHANNELS:
            raise InputError(
                f"{len(by_channel):,} channels are over the limit of {MAX_CHANNELS:,}.",
                file=name,
                remedy="Name fewer files.",
            )
        self._chains = {channel: chains(by_channel[channel]) for channel in sorted(by_channel)}
        self._channels = {channel: _coverage(laid) for channel, laid in self._chains.items()}
        warn_of_overlaps(name, by_channel, self._chains, self._sources)

    @property
    def channels(self) -> Mapping[ChannelId, Coverage]:
        return self._channels

    @property
    def span_ns(self) -> tuple[int, int]:
        """Return the first and last instant that any channel covers."""
        spans = [coverage.spans_ns for coverage in self._channels.values()]
        return min(span[0][0] for span in spans), max(span[-1][1] for span in spans)

    def runs(self) -> Iterator[SampleRun]:
        """Yield the headers of the records in use."""
        for laid in self._chains.values():
            for chain in laid:
                yield from (part.run for _, part in chain.links)

    def narrowed(self, parts: Mapping[ChannelId, Spans]) -> "IndexedArchive":
        """Return the archive with some channels, which may be `numbered`, cut to some times."""
        other = copy.copy(self)
        vars(other).pop("_table", None)
        cut = {c: list(_within(self._chains[c.as_recorded], own)) for c, own in parts.items()}
        other._chains = self._chains | cut
        other._channels = self._channels | {
            c: Coverage(self._channels[c.as_recorded].rate_hz, tuple(parts[c])) for c in parts
        }
        return other

    def read(self, start_ns: int, end_ns: int, channels: Collection[ChannelId]) -> Block:
        """Return the samples in a half-open window."""
        return self._table.read(int(start_ns), int(end_ns), channels)

    @cached_property
    def _table(self) -> LinkTable:
        return LinkTable(self._chains, self._sources)


def open_archive(source: "str | os.PathLike[str] | Stream") -> IndexedArchive:
    """Index a file, a pattern, a folder tree, an SDS archive or a stream."""
    if isinstance(source, str | os.PathLike):
        return IndexedArchive(str(source), index_files(Path(source)))
    if not hasattr(source, "traces"):
        raise InputError(f"waveforms are a path or an ObsPy Stream, not {type(source).__name__}.")
    try:
        (runs, notes), data = streams.from_stream(source)
    except Damaged as error:
        raise InputError(f"the stream cannot be used: {error}.") from error
    if not any(run.count for run in runs):
        raise InputError("the stream has no samples.")
    for note in notes:
        logger.warning("the stream: %s", note)
    return IndexedArchive("the stream", [(_Memory(data), runs)])


def packet_segments(packets: "Trace | Stream") -> list[Segment]:
    """Return a copy of the samples of traces, each by itself: overlaps are not resolved."""
    traces = getattr(packets, "traces", [packets])
    if not all(hasattr(trace, "stats") for trace in traces):
        raise InputError(f"packets are an ObsPy Trace or Stream, not {type(packets).__name__}.")
    (runs, _), data = streams.from_stream(traces)
    segments: list[Segment] = []
    for run in (run for run in runs if run.count):
        samples = with_nans(data[run.number])
        samples = samples.astype(samples.dtype.newbyteorder("="))
        whole = Segment(run.channel, run.start_ns, run.rate_hz, samples)
        segments += [whole] if np.isfinite(samples).all() else Block.of([whole]).finite()
    return segments


def _has_possible_times(run: SampleRun) -> bool:
    """Tell whether 64 bits hold its start, its end and its duration."""
    return ALWAYS[0] <= run.start_ns <= run.end_ns < ALWAYS[1] + min(run.start_ns, 0)


def _coverage(laid: Sequence[Chain]) -> Coverage:
    """Return a channel's spans, counting a step of less than one sample as no gap."""
    spans: list[tuple[int, int]] = []
    for sampling in (chain.sampling for chain in laid):
        is_close = bool(spans) and sampling.time_ns(-1) < spans[-1][1]
        spans.append((spans.pop()[0] if is_close else sampling.start_ns, sampling.end_ns))
    return Coverage(min(chain.sampling.rate_hz for chain in laid), tuple(spans))


def _within(laid: Sequence[Chain], spans: Spans) -> Iterator[Chain]:
    """Yield the parts of a channel's chains that lie in some spans."""
    for chain in laid:
        whole = chain.sampling
        for start_ns, end_ns in intersect([(whole.start_ns, whole.end_ns)], spans):
            first, stop = whole.index(start_ns), whole.index(end_ns)
            part = Chain(Sampling(whole.time_ns(first), whole.rate_hz, 0))
            for link in _links(chain, first, stop):
                part.extend(*link)
            yield part


def _links(chain: Chain, first: int, stop: int) -> Iterator[tuple[int, FilePart]]:
    """Yield the source and part of each run that holds some of a range of a chain's samples."""
    link = bisect_right(chain.firsts, first) - 1
    while first < stop:
        source, part = chain.links[link]
        start = part.first + first - chain.firsts[link]
        count = min(part.stop - start, stop - first)
        yield source, FilePart(part.run, start, start + count)
        first, link = first + count, link + 1
