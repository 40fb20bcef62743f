from dataclasses import replace
from pathlib import Path

import obspy
import pytest

from gpuloc.core.place import Place
from gpuloc.core.records import ChannelId, Coverage
from gpuloc.core.station import ChannelEpoch, Station
from gpuloc.formats.waveforms.archive import open_archive
from gpuloc.signal.channels import phase_channels
from gpuloc.signal.components import sensors
from gpuloc.signal.sensors import select_channels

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
        ("DP2 DP3 DP4", "DP2", "DP3 DP4"),
        ("EH0 EH1 EH2", "EH0", "EH1 EH2"),
        ("UD NS EW", "UD", "EW NS"),
        ("UD1 NS1 EW1 UD2 NS2 EW2", "UD1", "EW1 NS1"),
        ("HNL HNV HNT", "HNV", "HNL HNT"),
        ("UP 090 360", "UP", "090 360"),
        ("U X Y", "U", "X Y"),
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


def test_dips_come_before_letters():
    own, dips = list(held("DP1 DP2 DP3")), {"DP1": (0, -90), "DP2": (0, 0), "DP3": (90, 0)}
    assert [codes(phase_channels(own, phase, None, dips)) for phase in "PS"] == ["DP1", "DP2 DP3"]


def test_a_lesser_sensor_is_used_only_while_a_better_one_is_absent():
    second = 10**9
    [old], [new] = held("HNZ"), held("HHZ")
    spans = (50 * second, 70 * second), (71 * second, 120 * second)
    channels = {old: Coverage(100, ((0, 120 * second),)), new: Coverage(100, spans)}
    selection = select_channels([STATION], channels)
    assert selection.matched == {STATION: [new, old]}
    assert selection.parts == {old: [(0, 50 * second)]}


def test_the_metadata_say_which_components_are_one_sensor():
    channels = {
        ChannelId("XX", "ABC", location, code): Coverage(100, ((0, 100),))
        for location, code in (("00", "HHZ"), ("01", "HHN"), ("02", "HHE"))
    }
    assert codes(select_channels([STATION], channels).matched[STATION]) == "HHE HHN HHZ"
    top = replace(STATION, epochs=(ChannelEpoch("00", "HHZ"),))
    epochs = ChannelEpoch("01", "HHN"), ChannelEpoch("02", "HHE")
    deep = replace(STATION, place=Place(depth_m=500), epochs=epochs)
    assert select_channels([top, deep], channels).matched == {deep: list(channels)[1:]}


def test_samples_far_from_every_epoch_are_left_out():
    day = 86_400 * 10**9
    station = replace(STATION, epochs=(ChannelEpoch(start_ns=10 * day),))
    [channel] = held("HHZ")
    selection = select_channels([station], {channel: Coverage(100, ((0, 5), (9 * day, 11 * day)))})
    assert selection.parts == {channel: [(9 * day, 11 * day)]}
    assert list(selection.dropped.values()) == ["its station has no epoch at that time"]


@pytest.mark.parametrize(
    ("network", "code", "recorded"),
    [("N", "A1", ("", "N.A1")), ("N", "A1", ("NI", "N.A1")), ("", "XX.A1..HH", ("XX", "A1"))],
)
def test_codes_with_dots(network, code, recorded):
    station = replace(STATION, network=network, code=code)
    channels = held("HHZ", network=recorded[0], station=recorded[1])
    assert select_channels([station], channels).matched == {station: list(channels)}


@pytest.mark.parametrize("recorded", ["DP2 DP3 DP4", "UD2 NS2 EW2", "HNV HNL HNT", "EH0 EH1 EH2"])
def test_a_picker_gets_three_components_whatever_their_names(recorded):
    (sensor,) = sensors(held(recorded))
    assert [channel.code for channel in sensor.channels] == recorded.split()


@pytest.mark.parametrize(
    ("file", "vertical", "horizontals"),
    [
        ("rg16/tests/data/three_chans_six_traces.fcnt", "DP2", "DP3 DP4"),
        ("reftek/tests/data/225051000_00008656", "EH0", "EH1 EH2"),
        ("kinemetrics/tests/data/STNA.20020722.044649.evt.gz", "Z", "X Y"),
        ("kinemetrics/tests/data/BX456_MOLA-02351.evt", "1Z", "1X 1Y"),
    ],
)
def test_the_files_of_nodes_and_recorders_give_one_sensor(file, vertical, horizontals):
    channels = open_archive(Path(obspy.__file__).parent / "io" / file).channels
    station = replace(STATION, network="", code=next(iter(channels)).station)
    own = select_channels([station], channels).matched[station]
    assert [codes(phase_channels(own, phase)) for phase in "PS"] == [vertical, horizontals]
