import shutil
from pathlib import Path

import numpy as np
import obspy
import pytest

from gpuloc.core.errors import InputError
from gpuloc.core.records import ChannelId, Coverage, Segment
from gpuloc.core.response import response_at
from gpuloc.formats.stations.lists import read_stations
from gpuloc.formats.stations.responses import motion_units, read_responses
from gpuloc.formats.stations.stationxml import open_inventory
from gpuloc.source.motion import PAD_PERIODS, Stretch, Stretches

CHANNEL = ChannelId("BW", "RJOB", "", "EHN")


@pytest.fixture
def example():
    """ObsPy's own record of a local earthquake, its inventory, and the record's coverage."""
    trace = obspy.read().select(channel="EHN")[0]
    span_ns = trace.stats.starttime.ns, trace.stats.endtime.ns
    inventory = obspy.read_inventory().select(station="RJOB", channel="EHN")
    return trace, inventory, {CHANNEL: Coverage(100.0, (span_ns,))}


def test_the_wood_anderson_trace_matches_obspy(example):
    trace, inventory, channels = example
    start_ns = trace.stats.starttime.ns
    responses = read_responses(inventory, channels)
    assert len(responses[CHANNEL]) == 1  # Of three epochs.
    segment = Segment(CHANNEL, start_ns, 100.0, trace.data.copy())
    response = response_at(responses, CHANNEL, start_ns)
    stretches = Stretches.of([Stretch(segment, (3, 20), response)], start_ns, PAD_PERIODS)
    [ours] = stretches.motions((1.0, 30.0), "wood-anderson")

    trace.remove_response(inventory, output="VEL", pre_filt=(0.1, 0.2, 40, 45))
    poles = [-5.49779 + 5.60886j, -5.49779 - 5.60886j]
    trace.simulate(paz_simulate={"poles": poles, "zeros": [0j], "gain": 1, "sensitivity": 1})
    trace.filter("highpass", freq=1, corners=5).filter("lowpass", freq=30, corners=3)
    theirs, ours = trace.data[300:2000], ours.values[round((3 - ours.start_s) * 100) :][:1700]
    assert np.corrcoef(ours, theirs)[0, 1] > 0.98
    assert np.abs(ours).max() == pytest.approx(np.abs(theirs).max(), rel=0.05)


@pytest.mark.parametrize(("units", "factor"), [("M/S", 2j * np.pi), ("nm/s**2", -4e9 * np.pi**2)])
def test_a_bare_sensitivity_is_flat(example, units, factor, caplog):
    _, inventory, channels = example
    response = inventory[0][-1][0].response
    response.response_stages = []
    response.instrument_sensitivity.input_units = units
    [found] = read_responses(inventory, channels)[CHANNEL]
    expected = factor * response.instrument_sensitivity.value
    assert found.at(np.array([1.0]))[0] == pytest.approx(expected)
    assert "EHN: a short-period sensor with only a sensitivity" in caplog.text


def test_a_response_to_pressure_is_left_out_by_name(example, caplog):
    _, inventory, channels = example
    inventory[0][-1][0].response.response_stages[0].input_units = "PA"
    assert read_responses(inventory, channels) == {}
    assert "BW.RJOB..EHN: its response is not used: it is from PA" in caplog.text


@pytest.mark.parametrize(
    ("units", "size", "derivatives"),
    [
        *[(units, 1, 1) for units in ("M/S", "m/sec", "m s-1", "meters per second")],
        *[(units, 1, 2) for units in ("M/S/S", "M/(S**2)", "m/s^2", "m/s²", "m*s**-2")],
        *[(units, 1e-6, 1) for units in ("um/s", "µm/s", "microns/sec", "micrometres/second")],
        ("nm/s/s", 1e-9, 2),
        ("NM/S - Velocity in nanometers per second", 1e-9, 1),
        ("CM", 0.01, 0),
        ("mGal", 1e-5, 2),
    ],
)
def test_stages_in_any_unit_of_motion(example, units, size, derivatives):
    _, inventory, channels = example
    at_hz = np.array([2.0])
    in_m_s = read_responses(inventory, channels)[CHANNEL][0].at(at_hz)
    response = inventory[0][-1][0].response
    response.response_stages[0].input_units = response.instrument_sensitivity.input_units = units
    expected = in_m_s * (4j * np.pi) ** (derivatives - 1) / size
    assert read_responses(inventory, channels)[CHANNEL][0].at(at_hz) == pytest.approx(expected)


@pytest.mark.parametrize("units", ["M/M", "V", "COUNTS", "RAD/S", "MBAR", None])
def test_other_units_are_not_motion(units):
    with pytest.raises(ValueError, match="not from ground motion"):
        motion_units(units)


def test_of_overlapping_epochs_the_later_is_used(example, caplog):
    trace, inventory, channels = example
    [right] = read_responses(inventory, channels)[CHANNEL]
    assert not caplog.text
    stale = inventory[0][-1][0].copy()
    stale.start_date -= 86400
    stale.response.response_stages[0].stage_gain *= 32
    stale.response.instrument_sensitivity.value *= 32
    inventory[0][-1].channels.insert(0, stale)
    used = response_at(read_responses(inventory, channels), CHANNEL, trace.stats.starttime.ns)
    np.testing.assert_equal(used.counts_per_m, right.counts_per_m)
    assert "BW.RJOB..EHN: epochs overlap, with gains 32 times apart" in caplog.text
    assert not used.is_faulty

    stale.start_date += 86400  # Now neither is the later.
    assert all(own.is_faulty for own in read_responses(inventory, channels)[CHANNEL])


def test_stages_are_held_against_the_sensitivity(example, caplog, capfd):
    _, inventory, channels = example
    response = inventory[0][-1][0].response
    [right] = read_responses(inventory, channels)[CHANNEL]
    response.instrument_sensitivity.value *= 4
    [found] = read_responses(inventory, channels)[CHANNEL]
    assert found.counts_per_m == pytest.approx(right.counts_per_m)
    assert (found.is_faulty, right.is_faulty) == (True, False)
    assert "BW.RJOB..EHN: the response's stages give 0.25 times its stated" in caplog.text
    assert not capfd.readouterr().err

    response.instrument_sensitivity.value /= 4
    del response.response_stages[1:]  # The digitiser is missing.
    [found] = read_responses(inventory, channels)[CHANNEL]
    assert abs(found.at(np.array([1.0]))) == pytest.approx(abs(right.at(np.array([1.0]))), rel=0.03)


def test_a_channel_that_no_response_fits_is_named(example, caplog):
    _, inventory, channels = example
    assert read_responses(inventory, {CHANNEL._replace(location="00"): channels[CHANNEL]}) == {}
    assert "BW.RJOB.00.EHN: no response fits" in caplog.text


def test_a_folder_of_resp_and_dataless_files(tmp_path):
    samples = Path(obspy.__file__).parent / "io" / "xseed" / "tests" / "data"
    for name in "RESP.BW.FURT..EHZ", "dataless.seed.BW_RJOB":
        shutil.copy(samples / name, tmp_path)
    held = Coverage(200.0, ((obspy.UTCDateTime(2009, 1, 1).ns, obspy.UTCDateTime(2009, 1, 2).ns),))
    channels = {CHANNEL: held, ChannelId("BW", "FURT", "", "EHZ"): held}
    assert read_responses(open_inventory(tmp_path), channels).keys() == channels.keys()
    assert {station.code for station in read_stations(tmp_path)} == {"RJOB"}
    with pytest.raises(InputError, match="no positions, as RESP files never do"):
        read_stations(tmp_path / "RESP.*")
