"""Where a project's waveforms come from."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from gpuloc.core.errors import InputError
from gpuloc.core.records import ChannelId, Coverage
from gpuloc.formats.waveforms.archive import IndexedArchive, open_archive
from gpuloc.formats.waveforms.das import is_patches, looks_like_das
from gpuloc.formats.waveforms.index import index_files
from gpuloc.project.fibre import Fibre


@dataclass(frozen=True, eq=False)
class Waveforms:
    """Stored waveforms, indexed when first needed, or the channels of a real-time stream."""

    source: Any = None
    """A path, a tuple of paths or an ObsPy Stream."""
    streamed: Mapping[ChannelId, Coverage] | None = None
    fibres: tuple[Fibre, ...] = ()
    """The cables, which have files of their own."""
    beside_fibres: Path | None = None
    """The waveforms of the other sensors of a project with cables."""

    @cached_property
    def archive(self) -> IndexedArchive:
        if self.fibres:
            names = [fibre.name for fibre in self.fibres]
            indexed = index_files(self.beside_fibres) if self.beside_fibres else []
            cabled = [stretch for fibre in self.fibres for stretch in fibre.indexed]
            return IndexedArchive(", ".join(names), [*indexed, *cabled])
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
                file=None if is_patches(self.source) else self.source,
                remedy="Name a table of positions by distance or channel, as docs/fibre.md shows.",
            ) from error

    @property
    def fibre(self) -> Fibre | None:
        """The cable whose averaging limits the band most."""
        return min(self.fibres, key=lambda fibre: fibre.top_hz, default=None)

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
