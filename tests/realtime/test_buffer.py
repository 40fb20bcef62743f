import time
from dataclasses import replace

import numpy as np
import pytest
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


def after_an_outage(monkeypatch, back_at, until):
    """All fall silent at 20 s. Each sends its backlog when it is back, and then keeps time."""
    monkeypatch.setattr(time, "monotonic", lambda: at)
    at, sent = 0, dict.fromkeys(CHANNELS, 0)
    buffer = PacketBuffer(5.0, start_ns=0)
    for at in range(until):
        for channel, back in zip(CHANNELS, back_at, strict=True):
            if not 20 <= at < back:
                buffer.add([second(channel, n) for n in range(sent[channel], at + 1)])
                sent[channel] = at + 1
        buffer.follow(buffer.is_backlog(connected_s=at))
    return buffer


def test_stations_may_come_back_one_by_one_long_after_an_outage(monkeypatch):
    buffer = after_an_outage(monkeypatch, (900, 400, 160, 130, 100), 920)
    assert buffer.horizon_ns == 915 * S
    assert released(buffer) == [list(range(9200))]
    assert not any(own["late"] or own["missing_s"] for own in buffer.counts.values())


def test_an_outage_holds_back_nothing_that_came_before_it(monkeypatch):
    monkeypatch.setattr(time, "monotonic", lambda: at)
    at = 0
    buffer = PacketBuffer(5.0, start_ns=0)
    feed(buffer, range(200), catching_up=True)
    for at in range(30):
        buffer.follow(buffer.is_backlog(connected_s=at - 10))
    assert buffer.horizon_ns == 195 * S


def test_a_station_that_never_comes_back_holds_events_for_ten_minutes(monkeypatch, caplog):
    back_at = (10**6, 130, 100, 100, 100)
    assert after_an_outage(monkeypatch, back_at, 720).horizon_ns < 20 * S
    assert "events wait for XX.A" in caplog.text
    assert after_an_outage(monkeypatch, back_at, 740).horizon_ns == 735 * S


@pytest.mark.parametrize("behind_s", [60, 3600])
def test_a_clock_that_is_behind_is_named_and_no_repeat(behind_s, caplog):
    buffer = PacketBuffer(5.0)
    feed(buffer, range(5000, 5040), lambda at: [second(CHANNELS[0], at - behind_s)])
    assert "XX.A: packets come too late for latency_s, or its clock is behind" in caplog.text
    assert buffer.counts["XX.A"]["late"] > 30
    assert not buffer.counts["XX.A"]["repeated"]
