import pytest

from gpuloc.core.place import Place
from gpuloc.core.records import ChannelId, Coverage
from gpuloc.core.station import Station
from gpuloc.signal.channels import phase_channels, select_channels

STATION = Station(code="ABC", network="XX", place=Place(depth_m=0))


def held(codes, station="ABC", network="XX", span=(0, 100)):
    return {ChannelId(network, station, "", code): Coverage(100, (span,)) for code in codes.split()}


def codes(channels):
    return " ".join(sorted(channel.code for channel in channels))


@pytest.mark.parametrize(
    ("recorded", "for_p", "for_s"),
    [
        ("HHZ HHN HHE", "HHZ", "HHE HHN"),
        ("HHZ HH1 HH2", "HHZ", "HH1 HH2"),
        ("SH1 SH2 SH3", "SH3", "SH1 SH2"),
        ("U N E", "U", "E N"),
        ("EHZ", "EHZ", "EHZ"),
        ("HHZ HHN", "HHZ", "HHN HHZ"),
        ("SHZ SHN SHE SH1 SH2 SH3", "SHZ", "SHE SHN"),
        ("HNZ HNN HNE HHZ HHN HHE HDF", "HHZ", "HHE HHN"),
    ],
)
def test_each_phase_gets_the_best_sensor(recorded, for_p, for_s):
    selection = select_channels([STATION], held(recorded))
    own = selection.matched[STATION]
    assert (codes(phase_channels(own, "P")), codes(phase_channels(own, "S"))) == (for_p, for_s)
    assert len(own) + len(selection.dropped) == len(recorded.split())


def test_a_sensor_that_replaces_another_is_kept():
    channels = held("HHZ", span=(0, 50)) | held("EHZ", span=(50, 100))
    assert codes(select_channels([STATION], channels).matched[STATION]) == "EHZ HHZ"


def test_what_is_left_out_has_a_reason():
    channels = held("HHZ", station="ABCD") | held("HHZ", network="YY")
    assert select_channels([STATION], channels).dropped == {
        "XX.ABCD..HHZ": "its station is not in the list (is it ABC?)",
        "YY.ABC..HHZ": "the list has its station in another network, as XX.ABC",
        "XX.ABC": "no records",
    }
