import socket
from dataclasses import replace

import numpy as np
import pytest

from gpuloc.core.errors import InputError
from gpuloc.formats.waveforms.seedlink import SeedLinkStream
from tests.realtime import scene
from tests.realtime.server import Server, garbled, headless, records_of

pytest.importorskip("seedlink_client")

WHOLE = scene.segments([], duration_s=10)
RECORDS = records_of(WHOLE)


def read_all(stream, since_ns=None):
    """Return all packets. A new connection asks from three seconds before the latest."""
    packets = []

    def since():
        return packets[-1].start_ns - 3 * 10**9 if packets else since_ns

    for batch in stream.batches(0.05, since):
        packets += batch
    return packets


def distinct(packets):
    return {(packet.channel, packet.start_ns): packet for packet in packets}.values()


@pytest.mark.parametrize(("version", "format_version"), [(3, 2), (4, 2), (4, 3)])
def test_a_dropped_connection_and_an_empty_ring_lose_nothing(version, format_version):
    records = records_of(WHOLE, format_version=format_version)
    with Server(records, version, hang_ups=[20], restarts=[45], meanwhile=7) as server:
        packets = distinct(read_all(stream := SeedLinkStream(server.address, scene.STATIONS)))
    assert stream.counts["reconnects"] == 2
    for segment in WHOLE:
        own = [packet for packet in packets if packet.channel == segment.channel]
        assert own[0].start_ns == segment.start_ns
        np.testing.assert_array_equal(np.concatenate([s.data for s in own]), segment.data)


@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize("selector", ["HHZ", "!HHN", "!*_H_H_N"])
def test_the_server_supplies_networks_and_applies_selectors(version, selector):
    bare = [replace(station, network="") for station in scene.STATIONS[:2]]
    with Server(RECORDS, version) as server:
        packets = read_all(SeedLinkStream(server.address, bare, [selector]))
    assert {str(packet.channel) for packet in packets} == {"XX.S0..HHZ", "XX.S1..HHZ"}


@pytest.mark.parametrize("version", [3, 4])
def test_stations_that_a_restarted_server_does_not_list_yet_are_asked_for(version):
    bare = [replace(station, network="") for station in scene.STATIONS]
    with Server(RECORDS, version, restarts=[16], meanwhile=2) as server:
        assert len(distinct(read_all(SeedLinkStream(server.address, bare)))) == len(RECORDS)


@pytest.mark.parametrize("version", [3, 4])
def test_a_damaged_packet_is_counted_and_passed_over(version):
    with Server([*RECORDS[:20], garbled(RECORDS[20]), *RECORDS[21:]], version) as server:
        packets = read_all(stream := SeedLinkStream(server.address, scene.STATIONS))
    assert (stream.counts["damaged"], len(packets)) == (1, len(RECORDS) - 1)


def test_a_packet_that_breaks_every_connection_is_given_up():
    with Server([*RECORDS[:20], headless(RECORDS[20])], 3) as server:
        packets = read_all(stream := SeedLinkStream(server.address, scene.STATIONS))
    assert (stream.counts["damaged"], len(distinct(packets))) == (1, 20)


def test_a_server_that_takes_no_start_time_is_read_from_the_present(caplog):
    with Server(RECORDS, takes_times=False) as server:
        server.present = 60
        packets = read_all(SeedLinkStream(server.address, scene.STATIONS), scene.START_NS)
    assert len(packets) == len(RECORDS) - 60
    assert "refuses a start time" in caplog.text


def test_no_server_is_a_mistake_at_first_and_an_outage_later():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{(port := closed.getsockname()[1])}"
        with pytest.raises(InputError, match="no SeedLink stream from"):
            read_all(SeedLinkStream(address, scene.STATIONS))
        stream = SeedLinkStream(address, scene.STATIONS, is_known=True)
        batches = stream.batches(0.01, lambda: None)
        while stream.state != "reconnecting":
            next(batches)
    with Server(RECORDS, port=port):
        assert sum(map(len, batches)) == len(RECORDS)


def test_an_address_must_be_one():
    with pytest.raises(InputError, match="HOST:PORT"):
        read_all(SeedLinkStream("127.0.0.1:port", scene.STATIONS))
