"""An outage of a whole stream, after which its stations may come back one by one."""

from collections.abc import Mapping
from dataclasses import dataclass

PATIENCE_S = 600.0
"""Stations that are still missing are given up when none of them has sent for this long."""


@dataclass
class Outage:
    head_ns: int
    """The time at which the stream stood still."""
    awaited_ns: dict[str, int]
    """Where the packets end of each station that was in time then, and has not caught up since."""
    heard_at: float
    """The wall clock when one of those last sent."""

    def is_over(self, ends_ns: Mapping[str, int], due_ns: int, now: float) -> bool:
        """Take in where each station's packets end. One that has reached ``due_ns`` is back."""
        has_resumed = due_ns > self.head_ns
        if not has_resumed or any(ends_ns[name] > at for name, at in self.awaited_ns.items()):
            self.heard_at = now
        self.awaited_ns = {
            name: ends_ns[name]
            for name in self.awaited_ns
            if not has_resumed or ends_ns[name] < due_ns
        }
        return has_resumed and (not self.awaited_ns or now - self.heard_at > PATIENCE_S)
