"""Reading ahead where short windows follow each other closely, as a catalogue's events do.

Finding and decoding a window costs as much as thousands of samples, whatever its length.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol

from gpuloc.core.errors import InputError
from gpuloc.formats.waveforms.runs import FilePart, Samples

_MOST_SAMPLES = 4_000_000
"""Held at once, in all channels."""
_LEAST_GAIN = 4
"""Reading ahead must hold this many windows."""


class SampleSource(Protocol):
    def read(self, parts: Sequence[FilePart]) -> list[Samples]: ...


class _Held(NamedTuple):
    first: int
    samples: Samples

    def has(self, part: FilePart) -> bool:
        return self.leads_to(part) and part.stop - self.first <= len(self.samples)

    def leads_to(self, part: FilePart) -> bool:
        return 0 < part.first - self.first <= len(self.samples) + part.stop - part.first


class ReadAhead:
    """Keeps what the last window read. It gives the samples that the sources would give."""

    def __init__(self) -> None:
        self._held: dict[tuple[int, int], _Held] = {}

    def __reduce__(self) -> tuple[type["ReadAhead"], tuple[()]]:
        return ReadAhead, ()

    def read(
        self, sources: Sequence[SampleSource], wanted: Mapping[int, Sequence[FilePart]]
    ) -> dict[int, list[Samples]]:
        """Return the samples of the parts that are wanted from each numbered source."""
        sizes = [part.stop - part.first for parts in wanted.values() for part in parts]
        if not sizes or _LEAST_GAIN * sum(sizes) > _MOST_SAMPLES:
            self._held = {}
            return {number: sources[number].read(parts) for number, parts in wanted.items()}
        earlier, found = self._held, {}
        held: dict[tuple[int, int], _Held] = {}
        for number, parts in wanted.items():
            keys = [(number, id(part.run)) for part in parts]
            own = _read(sources[number], parts, list(map(earlier.get, keys)), sum(sizes))
            held.update(zip(keys, own, strict=True))
            found[number] = [
                each.samples[part.first - each.first : part.stop - each.first]
                for each, part in zip(own, parts, strict=True)
            ]
        self._held = held  # In one step, for threads may share it.
        return found


def _read(
    source: SampleSource, parts: Sequence[FilePart], earlier: Sequence[_Held | None], total: int
) -> list[_Held]:
    """Return samples that cover each part, of a window with so many in total."""
    pairs = list(zip(earlier, parts, strict=True))
    if len(kept := [held for held, part in pairs if held and held.has(part)]) == len(parts):
        return kept
    if any(held and held.leads_to(part) for held, part in pairs):
        longer = [
            FilePart(run, first, min(run.count, first + (stop - first) * _MOST_SAMPLES // total))
            for run, first, stop in parts
        ]
        with suppress(InputError):  # What is wrong may lie beyond the window.
            return [_Held(p.first, own) for p, own in zip(parts, source.read(longer), strict=True)]
    return [_Held(p.first, own) for p, own in zip(parts, source.read(parts), strict=True)]
