"""How to image a stream, which has no archive to say what channels it holds."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from gpuloc.core.records import ChannelId, Coverage, Segment
from gpuloc.project.inputs import Project
from gpuloc.realtime.buffer import FOR_EVER

_KEPT = ("projection", "stations", "grid", "model", "times")


@dataclass(frozen=True)
class _Heard:
    """An `Archive` of channels that will go on for ever, and of no samples."""

    channels: Mapping[ChannelId, Coverage]
    span_ns: tuple[int, int]

    def read(self, start_ns: int, end_ns: int, channels: Collection[ChannelId]) -> list[Segment]:
        return []


def for_stream(project: Project) -> Project:
    """Return a project that opens no stored records, unless its stations are in their headers."""
    return project if project.station_source is None else replace(project, waveform_source=None)


def hearing(project: Project, rates_hz: Mapping[ChannelId, float], since_ns: int) -> Project:
    """Return the project of a stream with some channels. Once it has travel times, they stay."""
    channels = {c: Coverage(rates_hz[c], ((since_ns, FOR_EVER),)) for c in sorted(rates_hz)}
    fixed: dict[str, Any] = {"archive": _Heard(channels, (since_ns, since_ns + 1))}
    if "times" in vars(project) or project.station_source is None:
        fixed |= {name: getattr(project, name) for name in _KEPT}
    return replace(project, fixed=fixed)
