"""Which of a station's channels show which phase."""

from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import lru_cache

from gpuloc.core.components import layout_of
from gpuloc.core.records import ChannelId
from gpuloc.core.station import STEEP_DEG, Orientations

Patterns = Mapping[str, Sequence[str]]
"""By phase, ``P`` or ``S``, wildcard patterns of channel codes."""


def split_components(
    channels: Sequence[ChannelId], orientations: Orientations | None = None
) -> tuple[list[ChannelId], list[ChannelId]]:
    """Return the vertical channels and the others, by their dips or else by their letters.

    >>> channels = [ChannelId("", "A", "", "DP" + c) for c in "123"]
    >>> [split_components(channels, known)[0][0].code for known in ({}, {"DP1": (0, -90)})]
    ['DP3', 'DP1']
    """
    known = orientations or {}
    steep = [c for c in channels if c.code in known and abs(known[c.code][1]) >= STEEP_DEG]
    letter = layout_of([channel.component for channel in channels])[0]
    vertical = steep or [c for c in channels if c.code not in known and c.component == letter]
    return vertical, [channel for channel in channels if channel not in vertical]


def phase_channels(
    channels: Sequence[ChannelId],
    phase: str,
    patterns: Patterns | None = None,
    orientations: Orientations | None = None,
) -> list[ChannelId]:
    """Return the channels of one station in which to look for a phase.

    P is sought on the vertical and S on the two horizontals; a sensor that lacks them uses
    what it has. A later phase, such as ``PmP``, follows its first letter.
    """
    wave = phase[0].upper()
    if patterns:
        return matching(channels, patterns.get(wave, ()))
    codes = tuple(channel.code for channel in channels)
    angles = tuple((code, (own[0], own[1])) for code, own in (orientations or {}).items())
    chosen = _codes_of_wave(codes, wave, angles)
    return [channel for channel in channels if channel.code in chosen]


@lru_cache(maxsize=4096)
def _codes_of_wave(
    codes: tuple[str, ...], wave: str, orientations: tuple[tuple[str, tuple[float, float]], ...]
) -> set[str]:
    """Most stations of a large array have the same codes, so this is worked out once."""
    channels, chosen = [ChannelId("", "", "", code) for code in codes], []
    for instrument in {channel.instrument for channel in channels}:
        own = [channel for channel in channels if channel.instrument == instrument]
        vertical, horizontal = split_components(own, dict(orientations))
        if wave == "P":
            chosen += vertical or horizontal
        else:
            chosen += horizontal if len(horizontal) > 1 else own
    return {channel.code for channel in chosen}


def matching(channels: Iterable[ChannelId], patterns: Sequence[str]) -> list[ChannelId]:
    return [c for c in channels if any(fnmatchcase(c.code.upper(), p.upper()) for p in patterns)]
