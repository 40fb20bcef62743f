"""Where a project's waveforms come from."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from gpuloc.core.errors import InputError
from gpuloc.core.records import ChannelId, Coverage
from gpuloc.formats.waveforms.archive import IndexedArchive, open_archive
from gpuloc.formats.waveforms.das import looks_like_das
from gpuloc.project.fibre import Fibre


@dataclass(frozen=True, eq=False)
class Waveforms:
    """Stored waveforms, indexed when first needed, or the channels of a real-time stream."""

    source: Any = None
    """A path or an ObsPy Stream."""
    streamed: Mapping[ChannelId, Coverage] | None = None
    fibre: Fibre | None = None
    """Where the stations are a cable, what makes them of the source's channels."""

    @cached_property
    def archive(self) -> IndexedArchive:
        if self.fibre:
            return self.fibre.archive
        if self.source is None:
            raise InputError(
                "the configuration names no records.",
                remedy='Add a line such as: waveforms = "records/*.mseed"',
            )
        try:
            return open_archive(self.source)
        except InputError as error:
            if not looks_like_das(self.source):
                raise
            raise InputError(
                "these look like the files of a fibre-optic cable, and `stations` is no cable.",
                file=self.source,
                remedy="Name a table with distance_m beside the positions, as docs/fibre.md shows.",
            ) from error

    @property
    def channels(self) -> Mapping[ChannelId, Coverage]:
        return self.archive.channels if self.streamed is None else self.streamed

    @property
    def span_ns(self) -> tuple[int, int] | None:
        """The time that they cover, if there are any. Of a stream, only the start is known."""
        if self.streamed:
            start_ns = min(held.spans_ns[0][0] for held in self.streamed.values())
            return start_ns, start_ns + 1
        try:
            return self.archive.span_ns
        except InputError:
            return None
