"""What a real server and real stations do to `live`. None of it may cost an event."""

import os
import signal
import time
from bisect import bisect_left
from dataclasses import replace

import pytest

import gpuloc
from gpuloc.core.records import Segment
from gpuloc.formats.times import parse_time
from gpuloc.realtime import feeds
from tests.realtime import scene
from tests.realtime.server import Server, records_of

pytest.importorskip("seedlink_client")
pytestmark = pytest.mark.slow

S = 10**9
WHOLE = scene.segments(duration_s=100)


@pytest.fixture
def config(tmp_path):
    return scene.write_project(tmp_path)


def at(time_s):
    return scene.START_NS + round(time_s * S)


def index(records, time_s):
    return bisect_left(records, at(time_s), key=lambda record: record.end_ns)


def in_real_time(monkeypatch, server, config, until_s, **options):
    """Run while the wall clock and the server's packets keep step, and then press Ctrl-C."""
    now_s, signals = [0], []

    def step(status):
        data_ns = parse_time(status["data_time"]) if status["data_time"] else at(0)
        if server.present < server.limit or data_ns < at(now_s[0]):
            return
        if now_s[0] < until_s:
            now_s[0] += 2
            while not at(now_s[0]) < server.records[server.limit].end_ns < at(3600):
                server.limit += 1
        elif not signals:
            signals.append(signal.SIGINT)
            os.kill(os.getpid(), signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(time, "monotonic", lambda: now_s[0])
        patch.setattr(feeds, "_TICK_S", 0.03)
        server.limit = 1
        return gpuloc.live(config, seedlink=server.address, on_status=step, **options)


def test_unused_channels_and_a_station_that_drops_out_do_not_stop_the_finals(config, monkeypatch):
    records = []
    for kind, every in ("LH", 40), ("BH", 2), ("HN", 1), ("HH", 1):
        for whole in WHOLE:
            channel = whole.channel._replace(code=kind + whole.channel.code[2])
            own = Segment(channel, whole.start_ns, whole.rate_hz / every, whole.data[::every])
            own = own.within(at(0), at(30)) if channel.station == "S1" else own
            records += records_of([own], samples=80 // every)
    records.sort(key=lambda record: record.end_ns)
    with Server(records, ends=False) as server:
        scene.assert_found(in_real_time(monkeypatch, server, config, 96).events)


@pytest.mark.parametrize(("fault", "version"), [("has just joined", 3), ("a wrong clock", 4)])
def test_a_restart_of_the_client_loses_no_event(config, tmp_path, monkeypatch, fault, version):
    records = records_of(WHOLE, 80)
    if fault == "has just joined":
        records = [r for r in records if r.station_id != "XX_S0" or r.end_ns > at(62)]
    else:
        wrong = records_of([replace(s, start_ns=s.start_ns + 86_400 * S) for s in WHOLE], 80)
        records = [b if a.station_id == "XX_S0" else a for a, b in zip(records, wrong, strict=True)]
    with Server(records, version) as server:
        first = in_real_time(monkeypatch, server, config, 68, out=tmp_path / "out")
        assert len(first.events) == 1
        server.present, server.limit = server.limit + 40, len(records)
        second = gpuloc.live(config, seedlink=server.address, out=tmp_path / "out")
    scene.assert_found(second.events)


def test_a_restart_of_the_server_with_an_empty_ring_loses_no_event(config):
    records, statuses = records_of(WHOLE), []
    down, back = index(records, 50), index(records, 70)
    with Server(records, restarts=[down], meanwhile=back - down) as server:
        result = gpuloc.live(config, seedlink=server.address, on_status=statuses.append)
    scene.assert_found(result.events)
    assert (statuses[-1]["reconnects"], statuses[-1]["totals"]["missing_s"]) == (1, 0)
