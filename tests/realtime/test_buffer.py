import time
from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gpuloc.core.records import ChannelId, Segment
from gpuloc.realtime.buffer import FOR_EVER, PacketBuffer

S = 10**9
CHANNELS = [ChannelId("XX", name, "", "HHZ") for name in "ABCDE"]


def second(channel, at):
    """Return a second of a channel, whose samples count tenths of a second."""
    return Segment(channel, at * S, 10.0, np.arange(10 * at, 10 * at + 10))


def feed(buffer, seconds, but=None, catching_up=False):
    """Send each second of each channel; ``but`` gives the first channel's packets instead."""
    for at in seconds:
        first = but(at) if but else [second(CHANNELS[0], at)]
        buffer.add([*first, *(second(channel, at) for channel in CHANNELS[1:])])
        buffer.follow(catching_up)


def released(buffer):
    return [piece.data.tolist() for piece in buffer.release(CHANNELS[:1], FOR_EVER)]


@given(st.lists(st.tuples(st.integers(0, 99), st.integers(1, 40), st.integers(-40, 40))))
def test_any_overlapping_packets_give_each_sample_once(cuts):
    whole = Segment(CHANNELS[0], 0, 10.0, np.arange(140))
    buffer = PacketBuffer(5.0, start_ns=0)
    buffer.expect(CHANNELS[0], 10.0)
    for first, count, jitter_us in cuts:
        packet = whole.cut(first, first + count)
        buffer.add([replace(packet, start_ns=packet.start_ns + 1000 * jitter_us)])
    buffer.end()
    expected = sorted({n for first, count, _ in cuts for n in range(first, first + count)})
    assert [n for run in released(buffer) for n in run] == expected


def test_a_packet_is_waited_for_up_to_the_latency():
    buffer = PacketBuffer(5.0)
    late = {10: [], 14: [10, 14], 20: [], 27: [27, 20, 26]}
    feed(buffer, range(30), lambda at: [second(CHANNELS[0], n) for n in late.get(at, [at])])
    assert released(buffer) == [list(range(200)), list(range(210, 300))]
    counts = buffer.counts["XX.A"]
    assert [counts[key] for key in ("out_of_order", "late", "repeated")] == [1, 1, 1]
    assert counts["missing_s"] == 1


def test_a_wrong_clock_moves_nothing_and_blocks_nothing():
    buffer = PacketBuffer(5.0)
    error = {at: 20 if at < 15 else -(10**6) for at in range(10, 20)}
    feed(buffer, range(50), lambda at: [second(CHANNELS[0], at + error.get(at, 0))])
    assert buffer.head_ns == 50 * S
    assert released(buffer) == [list(range(100)), list(range(200, 500))]
    assert (buffer.counts["XX.A"]["wrong_clock"], buffer.counts["XX.A"]["late"]) == (5, 5)


def test_a_wrong_clock_does_not_set_the_start():
    buffer = PacketBuffer(5.0)
    feed(buffer, range(100, 110), lambda at: [second(CHANNELS[0], at - 90)])
    assert buffer.start_ns == 100 * S


def test_the_stream_goes_on_when_most_stations_fall_silent():
    many = [ChannelId("XX", f"M{n}", "", "HHZ") for n in range(8)]
    buffer = PacketBuffer(5.0)
    for at in range(60):
        buffer.add([second(channel, at) for channel in (many if at < 10 else many[:3])])
        buffer.follow()
    assert buffer.head_ns == 60 * S


def test_a_backlog_may_come_station_by_station():
    buffer = PacketBuffer(5.0)
    feed(buffer, range(10))
    for channel in reversed(CHANNELS):
        buffer.add([second(channel, at) for at in range(10, 200)])
        buffer.follow(is_catching_up=True)
    feed(buffer, range(200, 210))
    assert released(buffer) == [list(range(2100))]


def test_a_backlog_that_holds_events_back_for_long_is_named_once(monkeypatch, caplog):
    monkeypatch.setattr(time, "monotonic", lambda: at)
    at = 0
    buffer = PacketBuffer(5.0, start_ns=0)
    for at in range(40):
        buffer.add([second(channel, at) for channel in CHANNELS[at > 3 :]])
        buffer.follow(buffer.is_backlog(connected_s=at % 3))
    assert [record.message[:21] for record in caplog.records] == ["events wait for XX.A,"]
    assert buffer.resume_ns() == (4 - 5) * S
