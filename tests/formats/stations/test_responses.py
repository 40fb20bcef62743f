import numpy as np
import obspy
import pytest

from gpuloc.core.records import ChannelId, Coverage, Segment
from gpuloc.core.response import response_at
from gpuloc.formats.stations.responses import read_responses
from gpuloc.source.motion import ground_motion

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
    ours = ground_motion(segment, start_ns, (3, 20), (1.0, 30.0), "wood-anderson", response)

    trace.remove_response(inventory, output="VEL", pre_filt=(0.1, 0.2, 40, 45))
    poles = [-5.49779 + 5.60886j, -5.49779 - 5.60886j]
    trace.simulate(paz_simulate={"poles": poles, "zeros": [0j], "gain": 1, "sensitivity": 1})
    trace.filter("highpass", freq=1, corners=5).filter("lowpass", freq=30, corners=3)
    theirs, ours = trace.data[300:2000], ours.within(3, 20)
    assert np.corrcoef(ours, theirs)[0, 1] > 0.98
    assert np.abs(ours).max() == pytest.approx(np.abs(theirs).max(), rel=0.05)


@pytest.mark.parametrize(("units", "factor"), [("M/S", 2j * np.pi), ("nm/s**2", -4e9 * np.pi**2)])
def test_a_bare_sensitivity_is_flat(example, units, factor):
    _, inventory, channels = example
    response = inventory[0][-1][0].response
    response.response_stages = []
    response.instrument_sensitivity.input_units = units
    [found] = read_responses(inventory, channels)[CHANNEL]
    expected = factor * response.instrument_sensitivity.value
    assert found.at(np.array([1.0]))[0] == pytest.approx(expected)


def test_a_response_to_pressure_is_left_out_by_name(example, caplog):
    _, inventory, channels = example
    inventory[0][-1][0].response.response_stages[0].input_units = "PA"
    assert read_responses(inventory, channels) == {}
    assert "BW.RJOB..EHN: its response is not used: it is from PA" in caplog.text
