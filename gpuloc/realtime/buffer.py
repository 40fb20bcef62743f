"""Packets put back in order: each sample once, and none waited for longer than the latency.

The stream's own clock, its *head*, is the time that the median station has reached, so a station
with a wrong clock cannot move it. The *horizon* follows one latency behind, and whatever is
missing before it is given up.
"""

import logging
import math
import time
from bisect import bisect_right, insort
from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from statistics import median_low

import numpy as np

from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.time import NS_PER_S, to_ns
from gpuloc.pipeline.plan import FEWEST_STATIONS
from gpuloc.realtime.outage import Outage

logger = logging.getLogger(__name__)

BACKLOG_NS = 3600 * NS_PER_S
"""The most that is held while a server catches up station by station."""
NEVER, FOR_EVER = -(2**62), 2**62
_GAPS_REMEMBERED = 64
_SURGE = 3.0
"""Samples that come this many times faster than they were recorded are a backlog."""
_LONG_BACKLOG = 5
"""In latencies: a backlog that holds the events back for so long is worth a warning."""


@dataclass
class _Channel:
    rate_hz: float
    whole_ns: int
    """There is nothing to wait for before this."""
    newest_ns: int = NEVER
    waiting: list[Segment] = field(default_factory=list)
    """Sorted and disjoint."""
    gaps: deque[tuple[int, int]] = field(default_factory=lambda: deque(maxlen=_GAPS_REMEMBERED))

    @property
    def slack_ns(self) -> int:
        """Half a sample: time stamps are rounded."""
        return to_ns(0.5 / self.rate_hz)

    def insert(self, packet: Segment) -> int:
        """Keep the samples that are new, and return how many there were."""
        slack, start_ns, kept = self.slack_ns, self.whole_ns, []
        first = bisect_right(self.waiting, packet.start_ns, key=lambda held: held.end_ns)
        for held in self.waiting[first:]:
            kept.append(packet.within(start_ns - slack, held.start_ns - slack))
            start_ns = max(start_ns, held.end_ns)
            if start_ns >= packet.end_ns:
                break
        is_whole = packet.start_ns >= start_ns - slack
        kept.append(packet if is_whole else packet.within(start_ns - slack, packet.end_ns))
        for piece in kept:
            if len(piece.data):
                insort(self.waiting, piece, key=lambda held: held.start_ns)
        return sum(len(piece.data) for piece in kept)

    def extend(self, horizon_ns: int) -> int:
        """Move `whole_ns` over what is here or given up. Return the time newly given up."""
        slack, lost_ns = self.slack_ns, 0
        first = bisect_right(self.waiting, self.whole_ns, key=lambda held: held.end_ns)
        for held in self.waiting[first:]:
            lost_ns += self._give_up(min(held.start_ns, horizon_ns))
            if held.start_ns > self.whole_ns + slack:
                return lost_ns
            self.whole_ns = held.end_ns
        return lost_ns + self._give_up(horizon_ns)

    def _give_up(self, until_ns: int) -> int:
        if (lost_ns := until_ns - self.whole_ns) <= self.slack_ns:
            return 0
        is_same = bool(self.gaps) and self.gaps[-1][1] == self.whole_ns
        self.gaps.append((self.gaps.pop()[0] if is_same else self.whole_ns, until_ns))
        self.whole_ns = until_ns
        return lost_ns

    def release(self, until_ns: int) -> list[Segment]:
        until_ns = min(until_ns, self.whole_ns)
        count = bisect_right(self.waiting, until_ns, key=lambda held: held.end_ns)
        pieces, self.waiting = self.waiting[:count], self.waiting[count:]
        if self.waiting and self.waiting[0].start_ns < until_ns:
            held = self.waiting[0]
            pieces.append(held.within(held.start_ns, until_ns))
            rest = held.cut(len(pieces[-1].data), len(held.data))
            self.waiting[:1] = [rest] if len(rest.data) else []
        return joined(piece for piece in pieces if len(piece.data))


class PacketBuffer:
    """Takes packets in any order, and hands each channel's samples on in order of time."""

    def __init__(self, latency_s: float, start_ns: int | None = None) -> None:
        self.latency_ns = to_ns(latency_s)
        self.start_ns = start_ns
        """Earlier samples are not wanted. If not given, the first packets decide."""
        self.head_ns = self.horizon_ns = NEVER
        self.channels: dict[ChannelId, _Channel] = {}
        self.counts: defaultdict[str, defaultdict[str, float]] = defaultdict(
            lambda: defaultdict(int)
        )
        """By ``NET.STA``: packets, late, repeated, out_of_order, wrong_clock and missing_s."""
        self.ends_ns: dict[str, int] = {}
        """Where each station's latest packets ended."""
        self.ignored: set[ChannelId] = set()
        self._flow_s = 0.0
        """Seconds received, for the mean channel: a clock that no time stamp can upset."""
        self._flows: deque[tuple[float, float]] = deque([(time.monotonic(), 0.0)])
        """The wall clock and `_flow_s`, over the last latency."""
        self._steady_at = time.monotonic()
        """When there was last no backlog."""
        self._moved_at = time.monotonic()
        """When the head last moved."""
        self._outage: Outage | None = None
        self._sent_at: dict[str, float] = {}
        self._touched: set[ChannelId] = set()

    def add(self, packets: Iterable[Segment]) -> None:
        ends_ns: dict[str, int] = {}
        for packet in packets:
            if packet.channel not in self.ignored and len(packet.data):
                name, end_ns = packet.channel.station_name, packet.end_ns
                self._add(packet, name)
                ends_ns[name] = max(end_ns, ends_ns.get(name, end_ns))
                self._flow_s += len(packet.data) / packet.rate_hz / len(self.channels)
        self.ends_ns |= ends_ns
        self._sent_at |= dict.fromkeys(ends_ns, self._flow_s)

    def expect(self, channel: ChannelId, rate_hz: float) -> _Channel:
        """Wait for a channel from now on, whether or not it has sent a packet."""
        if channel not in self.channels:
            start_ns = max(self.horizon_ns, NEVER if self.start_ns is None else self.start_ns)
            self.channels[channel] = _Channel(rate_hz, start_ns)
        return self.channels[channel]

    def take_back(self, pieces: Sequence[Segment]) -> None:
        """Hold released samples again, given in the order of their release."""
        for piece in reversed(pieces):
            self.channels[piece.channel].waiting.insert(0, piece)

    def ignore(self, channels: Collection[ChannelId]) -> None:
        """Forget some channels, and take no more of their packets."""
        self.ignored.update(channels)
        self.channels = {c: held for c, held in self.channels.items() if c not in self.ignored}
        self._touched -= self.ignored

    def resume_ns(self) -> int | None:
        """Return the time from which a new connection must send. None is for a fresh start."""
        if self.start_ns is not None:
            first_ns = min((c.whole_ns for c in self.channels.values()), default=self.start_ns)
        elif self.head_ns > NEVER:
            first_ns = median_low(self._firsts_ns())
        else:
            return None
        return first_ns - self.latency_ns  # A server may leave out the packet that holds the time.

    def is_backlog(self, connected_s: float) -> bool:
        """Tell whether a server may be catching up. It may do so one station after another.

        Only the channels in use count, so it does not matter how many others a station has.
        """
        now, latency_s = time.monotonic(), self.latency_ns / NS_PER_S
        self._flows.append((now, self._flow_s))
        while self._flows[1][0] < now - latency_s:
            self._flows.popleft()
        then, flow_s = self._flows[0]
        is_surge = self._flow_s - flow_s > _SURGE * (now - then)
        is_recovering = self._outage is not None and self.head_ns > self._outage.head_ns
        if not (is_recovering or is_surge or connected_s < latency_s):
            self._steady_at = now
            return False
        due_ns = self.head_ns - self.latency_ns
        behind = {c.station_name for c, held in self.channels.items() if held.whole_ns < due_ns}
        if behind and now - self._steady_at > _LONG_BACKLOG * latency_s:
            self._steady_at = math.inf
            logger.warning(
                "events wait for %s, for up to an hour of data, because of an outage, or "
                "because the server keeps reconnecting or sending a backlog.",
                ", ".join(sorted(behind)),
            )
        return True

    def follow(self, is_catching_up: bool = False) -> None:
        """Move the head and the horizon. While a backlog comes in, little is given up."""
        since = self._flow_s - self.latency_ns / NS_PER_S
        ends_ns = [self.ends_ns[name] for name, at in self._sent_at.items() if at >= since]
        before = self.head_ns
        if len(ends_ns) >= FEWEST_STATIONS:
            self.head_ns = max(before, median_low(ends_ns))
        else:
            self._drop_stalled()
        self._watch_for_outage(has_moved=self.head_ns > before)
        if self.head_ns > before and not (is_catching_up or self._outage):
            self._drop_far_ahead()
        due_ns = (self._outage.head_ns if self._outage else self.head_ns) - self.latency_ns
        self.give_up(max(self.head_ns - BACKLOG_NS, NEVER if is_catching_up else due_ns))

    def give_up(self, until_ns: int) -> None:
        """Stop waiting for anything before a time."""
        if self.start_ns is None and not self._begin(until_ns):
            return
        moved = self.channels if until_ns > self.horizon_ns else self._touched
        self.horizon_ns = max(self.horizon_ns, until_ns)
        for channel in moved:
            if lost_ns := self.channels[channel].extend(self.horizon_ns):
                self.counts[channel.station_name]["missing_s"] += lost_ns / NS_PER_S
        self._touched = set()

    def end(self) -> int:
        """Give up all that has not come, and return the time at which the waveforms end."""
        if self.head_ns > NEVER:
            self._drop_far_ahead()
        end_ns = max(held.newest_ns for held in self.channels.values())
        self.give_up(end_ns)
        self.horizon_ns = FOR_EVER
        for held in self.channels.values():
            held.whole_ns = FOR_EVER
        return end_ns

    def release(self, channels: Iterable[ChannelId], until_ns: int) -> list[Segment]:
        """Hand on what is no longer waited for, up to a time."""
        return [piece for c in channels for piece in self.channels[c].release(until_ns)]

    def next_start_ns(self, channels: Iterable[ChannelId]) -> int:
        """Return the time of the first sample that is held."""
        firsts = (own[0].start_ns for c in channels if (own := self.channels[c].waiting))
        return min(firsts, default=FOR_EVER)

    def _watch_for_outage(self, has_moved: bool) -> None:
        """Begin one when the stream stands still for a latency, and end it when all are back."""
        now, due_ns = time.monotonic(), self.head_ns - self.latency_ns
        if has_moved or self.head_ns == NEVER:
            self._moved_at = now
        if not self._outage and now - self._moved_at > self.latency_ns / NS_PER_S:
            in_time = {name: end_ns for name, end_ns in self.ends_ns.items() if end_ns >= due_ns}
            self._outage = Outage(self.head_ns, in_time, now)
        if self._outage and self._outage.is_over(self.ends_ns, due_ns, now):
            self._outage = None

    def _add(self, packet: Segment, name: str) -> None:
        counts, held = self.counts[name], self.expect(packet.channel, packet.rate_hz)
        if self.start_ns is not None and self.horizon_ns < self.start_ns >= packet.end_ns:
            return  # A restart asks for a little more than it needs.
        counts["packets"] += 1
        held.rate_hz = packet.rate_hz
        is_lost = self._is_given_up(packet, held)
        kept = held.insert(packet)
        if is_lost:
            self._lose(
                name, "late", 1, "packets come too late for latency_s, or its clock is behind"
            )
        elif not kept:
            counts["repeated"] += 1
        elif packet.end_ns < held.newest_ns:
            counts["out_of_order"] += 1
        if kept:
            held.newest_ns = max(held.newest_ns, packet.end_ns)
            self._touched.add(packet.channel)

    def _is_given_up(self, packet: Segment, held: _Channel) -> bool:
        if packet.start_ns >= held.whole_ns - held.slack_ns:
            return False
        start_ns, end_ns = packet.start_ns + held.slack_ns, packet.end_ns - held.slack_ns
        # A reconnection repeats no more than a latency. A channel that sends older samples in
        # place of new ones has a clock that is behind.
        is_behind = max(end_ns, held.newest_ns) < self.horizon_ns - self.latency_ns
        is_ancient = end_ns < self.horizon_ns - BACKLOG_NS
        return is_behind or is_ancient or any(a < end_ns and start_ns < b for a, b in held.gaps)

    def _firsts_ns(self) -> list[int]:
        return sorted(own[0].start_ns for held in self.channels.values() if (own := held.waiting))

    def _begin(self, horizon_ns: int) -> bool:
        """Start at the first sample that is not a stray, once no earlier one is waited for."""
        firsts = self._firsts_ns()
        if not firsts or (usual_ns := median_low(firsts)) > horizon_ns:
            return False
        self.start_ns = start_ns = next(ns for ns in firsts if ns >= usual_ns - self.latency_ns)
        for held in self.channels.values():
            held.whole_ns = start_ns
            held.release(start_ns)
        return True

    def _drop_far_ahead(self) -> None:
        for channel, held in self.channels.items():
            limit_ns = max(self.head_ns + 2 * self.latency_ns, held.whole_ns)
            if held.newest_ns <= limit_ns:
                continue
            count = bisect_right(held.waiting, limit_ns, key=lambda piece: piece.start_ns)
            # What follows on with no gap is a station that is quick, not wrong.
            while 0 < count < len(held.waiting) and _meet(
                held.waiting[count - 1], held.waiting[count]
            ):
                count += 1
            if wrong := len(held.waiting) - count:
                del held.waiting[count:]
                held.newest_ns = held.waiting[-1].end_ns if count else held.whole_ns
                why = "its clock is far ahead of the others, so packets are dropped"
                self._lose(channel.station_name, "wrong_clock", wrong, why)

    def _lose(self, name: str, kind: str, packets: int, why: str) -> None:
        if not self.counts[name][kind]:
            logger.warning("%s: %s.", name, why)
        self.counts[name][kind] += packets

    def _drop_stalled(self) -> None:
        """Bound what the last one or two stations pile up, while the others are silent."""
        for channel in self._touched:
            waiting = self.channels[channel].waiting
            while waiting and waiting[0].end_ns < waiting[-1].start_ns - BACKLOG_NS:
                del waiting[0]


def joined(pieces: Iterable[Segment]) -> list[Segment]:
    """Return one channel's pieces, given in order, with those that continue each other as one."""
    runs: list[list[Segment]] = []
    count = 0
    for piece in pieces:
        if runs and _meet(runs[-1][0], piece, count):
            runs[-1].append(piece)
            count += len(piece.data)
        else:
            runs.append([piece])
            count = len(piece.data)
    return [replace(run[0], data=np.concatenate([piece.data for piece in run])) for run in runs]


def _meet(first: Segment, then: Segment, count: int | None = None) -> bool:
    """Tell whether a segment begins where so many samples from the start of another end."""
    steps = (then.start_ns - first.start_ns) / NS_PER_S * first.rate_hz
    is_same_rate = abs(then.rate_hz / first.rate_hz - 1) < 1e-4
    return is_same_rate and abs(steps - (count or len(first.data))) <= 0.5
