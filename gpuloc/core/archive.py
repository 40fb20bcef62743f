"""Where waveforms are read from."""

from collections.abc import Collection, Mapping
from typing import Protocol

from gpuloc.core.block import Block
from gpuloc.core.records import ChannelId, Coverage


class Archive(Protocol):
    """Records that are indexed once and read a time window at a time. It can be pickled."""

    @property
    def channels(self) -> Mapping[ChannelId, Coverage]: ...

    def read(self, start_ns: int, end_ns: int, channels: Collection[ChannelId]) -> Block:
        """Return the samples in a half-open window.

        Records that continue each other are joined, and no instant comes twice for a channel.
        """
