import socket
import time
from dataclasses import replace

import numpy as np
import pytest

from gpuloc.core.errors import InputError
from gpuloc.formats.waveforms.seedlink import SeedLinkStream
from tests.realtime import scene
from tests.realtime.server import V3_NUMBERS, Server, garbled, records_of

pytest.importorskip("seedlink_client")

WHOLE = scene.segments([], duration_s=10)
RECORDS = records_of(WHOLE)


def read_all(stream):
    packets = [packet for batch in stream.batches(0.05) for packet in batch]
    stream.close()
    return packets


@pytest.mark.parametrize(("version", "format_version"), [(3, 2), (4, 2), (4, 3)])
def test_a_dropped_connection_loses_and_repeats_nothing(version, format_version):
    records = records_of(WHOLE, format_version=format_version)
    # Each station has had four packets at the first drop, so in protocol 3 its number wraps there.
    with Server(records, version, hang_ups=[32, 45], first_number=V3_NUMBERS - 4) as server:
        packets = read_all(stream := SeedLinkStream(server.address, scene.STATIONS))
    assert (stream.counts["reconnects"], server.sent) == (2, len(records))
    assert ("DATA 0" if version == 3 else f"DATA {V3_NUMBERS}") in server.commands
    for segment in WHOLE:
        own = [p.segment for p in packets if p.segment.channel == segment.channel]
        assert own[0].start_ns == segment.start_ns
        np.testing.assert_array_equal(np.concatenate([s.data for s in own]), segment.data)


@pytest.mark.parametrize("version", [3, 4])
def test_the_server_supplies_networks_and_applies_selectors(version):
    bare = [replace(station, network="") for station in scene.STATIONS[:2]]
    with Server(RECORDS, version) as server:
        packets = read_all(SeedLinkStream(server.address, bare, ["HHZ"]))
    assert {str(packet.segment.channel) for packet in packets} == {"XX.S0..HHZ", "XX.S1..HHZ"}


@pytest.mark.parametrize("version", [3, 4])
def test_a_damaged_packet_is_counted_and_passed_over(version):
    with Server([*RECORDS[:20], garbled(RECORDS[20]), *RECORDS[21:]], version) as server:
        packets = read_all(stream := SeedLinkStream(server.address, scene.STATIONS))
    assert (stream.counts["damaged"], len(packets)) == (1, len(RECORDS) - 1)


def test_no_server_is_a_mistake_at_first_and_an_outage_later():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        port = closed.getsockname()[1]
        with pytest.raises(InputError, match="no SeedLink stream from"):
            read_all(SeedLinkStream(f"127.0.0.1:{port}", scene.STATIONS))
        stream = SeedLinkStream(f"127.0.0.1:{port}", scene.STATIONS[:1], after={"XX_S0": 5})
        while stream.state != "reconnecting":
            time.sleep(0.01)
    with Server(RECORDS, port=port):
        assert [packet.number for packet in read_all(stream)] == [6, 7]


def test_an_address_must_be_one():
    with pytest.raises(InputError, match="HOST:PORT"):
        SeedLinkStream("127.0.0.1:port", scene.STATIONS)


def test_bookmarks_stay_before_the_first_packet_that_is_needed():
    with Server(RECORDS) as server:
        read_all(bookmarks := SeedLinkStream(server.address, scene.STATIONS[:1]))
    assert bookmarks.before(scene.START_NS, 2**62) == {"XX_S0": -1}
    assert bookmarks.before(scene.START_NS + 6 * 10**9, 2**62) == {"XX_S0": 3}
