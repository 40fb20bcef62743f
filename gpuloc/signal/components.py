"""Which channels are the vertical, north and east of one sensor, as a neural picker takes them."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from gpuloc.core.records import ChannelId
from gpuloc.core.station import Orientations
from gpuloc.signal.channels import split_components

_PAIRS = ("NE", "12", "YX", "RT", "23", "13", "VW", "LT", "34", "45", "QT", "BC")
"""The horizontals that stand for north and east."""


@dataclass(frozen=True)
class Sensor:
    """The channels that a picker sees together. A component that the sensor lacks is None."""

    z: ChannelId | None
    n: ChannelId | None
    e: ChannelId | None

    @property
    def channels(self) -> list[ChannelId]:
        return [channel for channel in (self.z, self.n, self.e) if channel]

    def probability(self, phase: str) -> ChannelId:
        """Return the channel that holds the probability of a phase's first letter."""
        first = self.channels[0]
        return first._replace(code=f"{first.code}_{phase[0].upper()}")


def sensors(
    channels: Iterable[ChannelId], orientations: Orientations | None = None
) -> list[Sensor]:
    """Sort channels into sensors. Components under different location codes may complete one.

    >>> (sensor,) = sensors([ChannelId("", "A", "", "SH" + letter) for letter in "123"])
    >>> [channel.code for channel in sensor.channels]
    ['SH3', 'SH1', 'SH2']
    """
    ordered, instruments = sorted(channels), defaultdict(list)
    sizes = Counter((*channel[:3], channel.instrument) for channel in ordered)
    for channel in sorted(ordered, key=lambda c: -sizes[*c[:3], c.instrument]):
        instruments[*channel[:2], channel.instrument].append(channel)
    found = []
    for rest in instruments.values():
        while rest:
            vertical, others = split_components(rest, orientations)
            by_letter = {channel.component: channel for channel in reversed(others)}
            pair = max(_PAIRS, key=lambda letters: len(by_letter.keys() & set(letters)))
            sensor = Sensor(next(iter(vertical), None), *map(by_letter.get, pair))
            found.append(sensor if sensor.channels else Sensor(rest[0], None, None))
            rest = [channel for channel in rest if channel not in found[-1].channels]
    return found
