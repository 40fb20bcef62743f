import pickle
from dataclasses import replace

import numpy as np
import obspy
import pytest
from obspy.core import inventory as metadata
from obspy.io.quakeml.core import _validate as validate

import gpuloc
from gpuloc.config.root import Config
from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.core.place import Projection
from gpuloc.core.station import Station
from gpuloc.core.time import to_ns
from gpuloc.formats.events.catalog import read_catalog
from gpuloc.formats.events.outputs import write_catalog
from gpuloc.formats.events.quakeml import to_obspy
from gpuloc.picks.locator import failed
from gpuloc.pipeline.magnitudes import MagnitudeEstimator
from gpuloc.project.inputs import Project
from gpuloc.signal.synthetic import Medium, SyntheticSource, synthesize
from gpuloc.source.tensor import double_couple, kagan_angle

FRAME = Projection.centred(46, 8)
XYZ = np.array([300.0, -500, 4000])
PLANE = (40, 60, -70)
SWAP = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]])
"""Between north, east, down and east, north, up."""
SLIP = SWAP @ double_couple(PLANE) @ SWAP


def project_of(
    count=10, components="ZNE", tensor=SLIP, error=0.0, turned=False, gain=None, **tables
):
    """Return a project with one event's records. Horizontals may be turned, and named 1 and 2."""
    rng = np.random.default_rng(3)
    places = [FRAME.place([x, y, 0]) for x, y in rng.uniform(-7e3, 7e3, (count, 2))]
    stations = [Station(network="XX", code=f"S{i}", place=p) for i, p in enumerate(places)]
    segments = synthesize(
        stations,
        [SyntheticSource(tuple(XYZ), 8.0, 30.0, tensor)],
        Medium(model_error=error),
        duration_s=20,
        rate_hz=100,
        frequency_hz=8,
        components=components,
    )
    stream, listed = obspy.Stream(), []
    response = gain and metadata.Response(
        instrument_sensitivity=metadata.InstrumentSensitivity(gain, 1.0, "M/S", "COUNTS")
    )
    for station in stations:
        data = {s.channel.code[-1]: s.data for s in segments if s.channel.station == station.code}
        angles = {"Z": (0, -90), "N": (0, 0), "E": (90, 0)}
        if turned:
            azimuth = rng.uniform(0, 270)
            angles |= {"1": (azimuth, 0), "2": (azimuth + 90, 0)}
            north, east = data.pop("N"), data.pop("E")
            for name in "12":
                angle = np.radians(angles[name][0])
                data[name] = north * np.cos(angle) + east * np.sin(angle)
        where = station.place.latitude, station.place.longitude, 0
        listed.append(metadata.Station(station.code, *where))
        for name, values in data.items():
            header = {"network": "XX", "station": station.code, "channel": "HH" + name}
            stream += obspy.Trace(values, header | {"sampling_rate": 100})
            channel = metadata.Channel("HH" + name, "", *where, 0, *angles[name], response=response)
            listed[-1].channels.append(channel)
    grid = {"latitude": [45.97, 46.03], "longitude": [7.96, 8.04], "depth_km": [1, 7]}
    config = {"model": {"vp_km_s": 6, "vs_km_s": 3.5}, "grid": grid | {"spacing_km": 0.5}, **tables}
    inventory = obspy.Inventory([metadata.Network("XX", listed)])
    return Project.open(Config.model_validate(config), waveforms=stream, stations=inventory)


def measured(project, mechanism=True, off_m=(0, 0, 0)):
    magnitudes = pickle.loads(pickle.dumps(MagnitudeEstimator.of(project, (2.0, 20.0), mechanism)))
    place = project.projection.complete(FRAME.place(XYZ + off_m))
    event = Event(id="a", time_ns=to_ns(8.04), place=place)
    window_ns = magnitudes.window_ns(event.time_ns, event.time_ns)
    records = project.archive.read(*window_ns, project.channels)
    return magnitudes.measure(event, records)


def error_deg(event, sign=1):
    return kagan_angle(sign * double_couple(PLANE), double_couple(event.mechanism.planes_deg[0]))


def test_the_signed_image_peaks_at_the_source_and_gives_its_tensor():
    event = measured(project_of(), off_m=(200, -150, 250))
    assert error_deg(event) < 5
    moved_km = [event.measures[f"tensor_d{axis}_km"] for axis in "xyz"]
    assert moved_km == pytest.approx([-0.2, 0.15, -0.25], abs=0.12)
    assert event.measures["tensor_coherence"] > 0.4
    assert not event.flags


@pytest.mark.parametrize(
    "options", [{"error": 0.03}, {"turned": True}, {"components": "Z", "count": 20}], ids=str
)
def test_the_mechanism_survives(options):
    assert error_deg(measured(project_of(**options))) < 10


def test_reversed_sensors():
    assert error_deg(measured(project_of(mechanism={"polarity": "reversed"})), sign=-1) < 5
    both = {"polarity": "reversed", "flipped": ["xx.*"]}
    assert error_deg(measured(project_of(mechanism=both))) < 5


def test_a_full_tensor_finds_a_change_of_volume():
    project = project_of(count=16, tensor=SLIP + 0.6 * np.eye(3), mechanism={"tensor": "full"})
    volume = sum(measured(project).mechanism.tensor[:3]) / 3
    assert volume == pytest.approx(0.6 / np.sqrt(1 + 1.5 * 0.6**2), abs=0.15)


def test_noise_is_flagged():
    project = project_of()
    for trace in project.waveforms.source:
        trace.data = np.random.default_rng(list(trace.id.encode())).normal(size=len(trace))
    assert measured(project).flags == ("doubtful-mechanism",)


def test_too_few_stations_leave_the_magnitude(caplog):
    event = measured(project_of(count=3))
    assert event.mechanism is None
    assert event.magnitude.value is not None
    assert "event a has no mechanism: it needs records from 4 stations, and has 3" in caplog.text


def test_responses_in_the_station_list_give_ml():
    relative = measured(project_of(count=4), mechanism=False)
    assert (relative.magnitude.kind, relative.mechanism) == ("Mrel", None)
    tables = {"band_hz": [2, 20], "attenuation": [1.11, 0.00189, 3.5]}
    local = measured(project_of(count=4, gain=1e8, magnitude=tables), mechanism=False).magnitude
    assert local.kind == "ML"
    assert local.value == pytest.approx(relative.magnitude.value + 1 + 0.5, abs=0.06)


def test_a_file_of_responses_that_has_none_is_refused(tmp_path):
    project = project_of(count=4, magnitude={"responses": tmp_path / "bare.xml"})
    project.network.source.write(tmp_path / "bare.xml", "STATIONXML")
    with pytest.raises(InputError, match=r"bare\.xml: this has no response for any channel"):
        MagnitudeEstimator.of(project, (2.0, 20.0))


def test_mw_reaches_every_output_and_outlasts_a_new_location(tmp_path):
    project = project_of(count=6, gain=1e8, magnitude={"moment": True})
    event = measured(project)
    write_catalog([event], project.projection, tmp_path)
    (read,), (quake,) = read_catalog(tmp_path), obspy.read_events(tmp_path / "events.xml")
    assert validate(tmp_path / "events.xml")
    assert read.magnitude.value == pytest.approx(event.magnitude.value, abs=0.001)
    assert [(m.magnitude_type, m.mag) for m in quake.magnitudes] == [
        ("ML", pytest.approx(event.magnitude.value)),
        ("Mw", read.measures["mw"]),
    ]
    assert quake.preferred_magnitude().magnitude_type == "ML"
    each = [m.mag for m in quake.station_magnitudes if m.station_magnitude_type == "Mw"]
    assert len(each) == 6
    assert each == pytest.approx([station.mw for station in read.magnitude.stations])
    tensor = quake.focal_mechanisms[0].moment_tensor
    assert tensor.scalar_moment == pytest.approx(read.measures["moment_n_m"])
    assert tensor.tensor.m_rr == pytest.approx(tensor.scalar_moment * event.mechanism.tensor[0])
    assert failed(read, "too few picks").measures["mw"] == read.measures["mw"]


def test_mw_is_refused_without_responses():
    with pytest.raises(InputError, match="moment magnitude needs instrument responses"):
        MagnitudeEstimator.of(project_of(count=4, magnitude={"moment": True}), (2.0, 20.0))


@pytest.mark.slow
def test_regional_ml_is_that_of_obspys_unfiltered_wood_anderson(real_data):
    case = real_data / "grsn"
    inventory, stream = (
        obspy.read_inventory(case / "stations.xml"),
        obspy.read(case / "waveforms/*"),
    )
    project, event = Project.open(case / "gpuloc.toml"), read_catalog(case / "reference.csv")[2]
    magnitudes = MagnitudeEstimator.of(project, (1.0, 8.0))
    window_ns = magnitudes.window_ns(event.time_ns, event.time_ns)
    records = project.archive.read(*window_ns, project.channels)
    placed = replace(event, place=project.projection.complete(event.place))
    stations = magnitudes.measure(placed, records).magnitude.stations
    origin = obspy.UTCDateTime(ns=event.time_ns)
    stream = stream.slice(origin - 20, origin + 300).select(channel="HH[NE]")
    pendulum = {
        "poles": [-5.498 + 5.609j, -5.498 - 5.609j],
        "zeros": [0],
        "gain": 1,
        "sensitivity": 1,
    }
    stream.remove_response(inventory, output="VEL").simulate(paz_simulate=pendulum)
    assert len(stations) == 5
    for station in stations:
        peaks = [np.abs(trace.data).max() for trace in stream.select(id=f"{station.station}.*")]
        assert np.log10(station.amplitude) == pytest.approx(np.log10(peaks).mean(), abs=0.06)


def test_an_event_with_no_waveforms_gets_reasons(caplog):
    project = project_of(count=4, gain=1e8, magnitude={"moment": True})
    event = Event(id="a", time_ns=0, place=project.projection.complete(FRAME.place(XYZ)))
    event = MagnitudeEstimator.of(project, (2.0, 20.0), True).measure(event, [])
    assert (event.magnitude.value, event.measures) == (None, {})
    assert {(s.rejected, s.mw_rejected) for s in event.magnitude.stations} == {("no records",) * 2}
    assert "has no mechanism" in caplog.text


def test_a_failed_event_passes_through():
    lost = Event(id="a", time_ns=0, reason="no data")
    assert MagnitudeEstimator.of(project_of(count=4), (2.0, 20.0), True).measure(lost, []) is lost


def test_locate_reads_what_a_band_below_that_of_imaging_needs():
    project = project_of(count=5, signal={"band_hz": [8, 40]}, magnitude={"band_hz": [0.25, 20]})
    given = to_obspy([Event(id="a", time_ns=to_ns(8))])
    sources = {"waveforms": project.waveforms.source, "stations": project.network.source}
    (event,) = gpuloc.locate(project.config, given, window_s=0.3, **sources).events
    assert "gap" not in [station.rejected for station in event.magnitude.stations]
