import re
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st
from obspy import UTCDateTime
from obspy.core import inventory

from gpuloc.core.errors import InputError
from gpuloc.core.station import station_at
from gpuloc.formats.stations import lists as stations
from gpuloc.formats.stations.lists import read_stations
from gpuloc.formats.times import parse_time


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("stations") / "stations"

    def read(text):
        path.write_text(text, encoding="utf-8")
        return read_stations(path)

    return read


def summary(station):
    return station.name, station.place.latitude, station.place.longitude, station.place.depth_m


@pytest.mark.parametrize(
    "text",
    [
        "station,latitude,longitude,elevation_m\nA1,64.5,-17.25,1381",
        "sta lon lat depth_km\nA1 342.75 64.5 -1.381",
        "Name;Lat (°N);Lon (°W);elev_m;sensor_depth_m\nA1;64,5;17,25;1400;19",
        "# code lon lat elev_m\nA1 -17.25 64.5 1381",
        "code,lat,lon,elevation_m,depth_m\nA1,64.5,-17.25,1381,-1381",
        "Latitude,Longitude,Elevation,Name\n64.5,-17.25,1.381,A1",
        "Latitude,Longitude,Elevation,Name\n64.5,-17.25,1381,A1",
        "sta,sta_lat,station_longitude,Elv (m above sea level)\nA1,64.5,-17.25,1381",
        "sta,lat,lon,elev_m,start,end\nA1,64.5,-17.25,1381,1.3.2014 0:00:00.5000,31.12.2599",
        "A1 64.5 -17.25 1381\nA1 64.5 -17.25 1381",
        "TRANS SIMPLE 64 -17 0\nGTSRCE A1 LATLON 64.5 -17.25 0.019 1.4",
        "GTSRCE A1 LATLONDM 64 30 N 17 15 W 0 1.381",
        "LOCSRCE A1 LATLONDS 64 30 0 N 17 15 0 W 0 1.381",
    ],
)
def test_every_form_gives_the_same_station(read, text):
    assert [summary(station) for station in read(text)] == [("A1", 64.5, -17.25, -1381)]


def test_local_wells_with_groups_and_delays(read):
    one, two = read(
        "receiver,x_km,y_m,depth_ft,well,p_delay_ms,S delay\n"
        "W.01,1.5,-2,1000,A,12,\nNA,0,0,0,,,-0.5"
    )
    assert (one.network, one.code, one.group, one.delays_s) == ("W", "01", "A", {"P": 0.012})
    assert one.place.xyz.tolist() == [1500, -2, 304.8] and not one.place.is_geographic
    assert (two.name, two.group, two.delays_s) == ("NA", "", {"S": -0.5})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sta,lat,lon,elev_m\nA,117.6,35,0", "line 2: latitude 117.6 .* swapped"),
        ("sta,lat,lon,elev\nA,1,2,1.3", "could be in m or km. Name the column elevation_m or"),
        ("sta,lat,lon,elev_km\nA,1,2,1300", "above any mountain"),
        ("sta,x_m,y_m,z_m\nA,1,2,3", "depth or elevation"),
        ("sta,x_m,y_m,depth_masl\nA,1,2,3", "depth or elevation"),
        ("sta,x,y,depth_m\nA,1,2,3", "x could be in m or km"),
        ("sta,lat,lon,height_of_mast\nA,1,2,3", "meaning of 'height_of_mast'"),
        ("sta,lat_deg,lat_min,lon_deg,lon_min,elev_m\nA,64,41.02,17,8,0", "'lat_min' holds a part"),
        ("sta,lat,N/S,lon,E/W,elev_m\nA,33.4,N,70.6,W,0", "'E/W' holds a part"),
        ("sta,lat,elev_m\nA,1,2", "no longitude column"),
        ("sta,lat,lon,elev_m\nA,,,2", "line 2: A has no position"),
        ("sta,lat,lon,elev_m\nA,1,2,3\nA,1,2,4", "line 3: A is also on line 2"),
        ("lat,lon,elev_m,sta\n#DIV/0!,2,3,A", "line 2: lat '#DIV/0!' is not a number"),
        ("sta,lat,lon,elev_m\n", "no stations"),
        ("A 1 2\nB 1", "line 2: 1 values"),
        ("GTSRCE A LATLON 1 2 0", "line 1: LATLON takes 4 values"),
        ("<FDSNStationXML>\n<Network>", "line 2: the XML is cut short"),
        ("<html/>", "not stations"),
        ('<!DOCTYPE a [<!ENTITY e "x">]><FDSNStationXML/>', "entities"),
    ],
)
def test_what_is_wrong_or_unclear_is_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("A 64.5 -17.25 1.381", "read as metres, but none is over 1.381"),
        ("sta,lat,lon,elev_m\nA,1,2,0\nB,1,3,-12345", "line 3: 12345 m down is below any"),
        ("sta,lat,lon,depth_m,burial_m\nA,1,2,3000,50", "burial_m is not used"),
    ],
)
def test_what_is_doubtful_is_said(read, caplog, text, warning):
    assert read(text) and warning in caplog.text


def test_fdsn_text_gives_the_elevation_of_the_sensor_or_of_the_ground(read, caplog):
    rows = [("SENSOR", "00", 1632, 188), ("SENSOR", "10", 1820, 0), ("ALONE", "00", 1820, 188)]
    rows += [("GROUND", "00", 1820, 188), ("GROUND", "10", 1820, 0)]
    found = read(
        "#Network|Station|Location|Channel|Latitude|Longitude|Elevation|Depth|StartTime|EndTime\n"
        + "".join("XX|{}|{}|BHZ|35|-106|{}|{}|2018-07-09T20:45:00|\n".format(*row) for row in rows)
    )
    assert [s.place.depth_m for s in found] == [-1632, -1820, -1632, -1632, -1820]
    assert "taken off Elevation at XX.ALONE. " in caplog.text


def test_too_many_stations(read, monkeypatch):
    monkeypatch.setattr(stations, "MAX_STATIONS", 1)
    with pytest.raises(InputError, match="2 stations are over the limit"):
        read("A 1 2\nB 1 3")


def epoch(code, latitude, start, end, channels):
    dates = {"start_date": UTCDateTime(start, 1, 1), "end_date": UTCDateTime(end, 1, 1)}
    listed = [
        inventory.Channel(name, place, latitude, 20, height, depth, azimuth=az, dip=0, **dates)
        for name, place, height, depth, az in channels
    ]
    return inventory.Station(code, latitude, 20, 100, channels=listed, **dates)


@pytest.fixture(scope="module")
def network():
    listed = [
        epoch("MOVE", 10.0, 2000, 2010, [("HH1", "", 100, 0, 30)]),
        epoch("MOVE", 10.01, 2010, 2599, [("HH1", "", 100, 0, 40)]),
        epoch("HOLE", 11, 2000, 2599, [("HN1", "00", 100, 0, 0), ("EH1", "10", 100, 150, 77)]),
        epoch("LATE", 12, 2015, 2599, [("HH1", "", 100, 0, 0)]),
    ]
    return inventory.Inventory([inventory.Network("XX", listed)])


@pytest.mark.parametrize("form", ["object", "STATIONXML", "STATIONTXT"])
def test_each_position_is_a_station(network, form, tmp_path):
    source = network
    if form != "object":
        source = tmp_path / "inventory"
        network.write(str(source), format=form)
    found = read_stations(source, (parse_time("2005-01-01"), parse_time("2005-01-02")))
    assert [(*summary(s), s.orientations) for s in found] == [
        ("XX.MOVE", 10, 20, -100, {"HH1": (30, 0)}),
        ("XX.MOVE", 10.01, 20, -100, {"HH1": (40, 0)}),
        ("XX.HOLE", 11, 20, 50, {"EH1": (77, 0)}),
        ("XX.HOLE", 11, 20, -100, {"HN1": (0, 0)}),
        ("XX.LATE", 12, 20, -100, {"HH1": (0, 0)}),
    ]
    assert station_at(found[:2], parse_time("2009-12-31")) is found[0]
    assert station_at(found[:2], parse_time("2010-01-01")) is found[1]
    assert station_at(found[2:4], parse_time("2005-01-01"), "HNZ") is found[3]
    assert read_stations(source)[0].place.latitude == 10.01


def three(start, end, angles, depth_m=0, elevation_m=100, latitude=10):
    dates = {"start_date": UTCDateTime(start, 1, 1), "end_date": UTCDateTime(end, 1, 1)}
    return [
        inventory.Channel(
            code, "", latitude, 20, elevation_m, depth_m, azimuth=azimuth, dip=dip, **dates
        )
        for code, (azimuth, dip) in angles.items()
    ]


def listing(channels):
    station = inventory.Station("A", 10, 20, 100, channels=channels)
    return inventory.Inventory([inventory.Network("XX", [station])])


def test_a_vertical_stays_with_horizontals_that_were_turned():
    channels = three(2000, 2020, {"HHZ": (0, -90)})
    channels += three(2000, 2010, {"HH1": (30, 0), "HH2": (120, 0)})
    channels += three(2010, 2020, {"HH1": (50, 0), "HH2": (140, 0)})
    later, earlier = read_stations(listing(channels))
    for station, azimuth, year in (earlier, 30, "2000-01-01"), (later, 50, "2010-01-01"):
        assert station.orientations["HH1"] == (azimuth, 0) and len(station.epochs) == 3
        assert {epoch.start_ns for epoch in station.epochs} == {parse_time(year)}


UP = {"HHZ": (0, -90)}


@pytest.mark.parametrize(
    ("channels", "warning"),
    [
        (three(2000, 2020, UP, depth_m=123456), "the depth given fits no borehole"),
        (three(2000, 2020, UP, elevation_m=-99999), "the elevation given is not on Earth"),
        (three(2000, 2020, {"HHZ": (0, 0), "HHN": (0, 0)}), "components of one sensor are parall"),
        (three(2000, 2020, {"HHZ": (0, 0), "HHN": (0, -90)}), "named Z, but taken as horizontal"),
        (three(2000, 2020, UP) + three(2005, 2010, UP, latitude=10.01), "epochs overlap"),
        (three(2000, 2020, UP) + three(2021, 2022, UP, latitude=-10), ".* over 10 km from"),
    ],
)
def test_metadata_that_make_no_sense_are_named(channels, warning, caplog):
    found = read_stations(listing(channels))
    assert ("XX.A", 10, 20, -100) in map(summary, found)
    assert re.search(rf"XX\.A\.\.HHZ: {warning}", caplog.text)


def test_a_placeholder_depth_in_fdsn_text(tmp_path, caplog):
    listing(three(2000, 2020, UP, depth_m=123456)).write(tmp_path / "list", "STATIONTXT")
    assert read_stations(tmp_path / "list")[0].place.depth_m == -100
    assert "XX.A: the depth given fits no borehole" in caplog.text


def test_a_folder_or_pattern_of_metadata(network, tmp_path, caplog):
    for code in "HOLE", "LATE":
        network.select(station=code).write(tmp_path / f"{code}.xml", "STATIONXML")
    (tmp_path / "events.xml").write_text("<quakeml/>")
    (tmp_path / "notes").write_text("Fetched in May.")
    for source in tmp_path, tmp_path / "*.xml":
        assert {station.code for station in read_stations(source)} == {"HOLE", "LATE"}
    assert "skipped as not station metadata: events.xml, notes" in caplog.text
    with pytest.raises(InputError, match="no file matches"):
        read_stations(tmp_path / "*.seed")
    with pytest.raises(InputError, match="no StationXML, dataless SEED or RESP file"):
        read_stations(tmp_path / "no*")


def test_a_sensor_elevation_is_not_lowered_twice():
    station = epoch("A", 10, 2000, 2010, [("HHZ", "", -50, 150, 0)])
    [found] = read_stations(inventory.Inventory([inventory.Network("XX", [station])]))
    assert found.place.depth_m == 50


@given(st.floats(-90, 90), st.floats(-180, 360), st.integers(-5000, 5000), st.integers(0, 2))
def test_positions_survive_each_text_form(read, latitude, longitude, elevation_m, form):
    texts = (
        f"name,lat,lon,elev_m\n007,{latitude},{longitude},{elevation_m}",
        f"007 {latitude:.12f} {longitude:.12f} {elevation_m}",
        f"GTSRCE 007 LATLON {latitude} {longitude} 0 {elevation_m / 1000}",
    )
    [(name, *position)] = map(summary, read(texts[form]))
    wrapped = longitude - 360 * (longitude > 180)
    assert name == "007" and position == pytest.approx([latitude, wrapped, -elevation_m], abs=1e-9)


@given(st.lists(st.sampled_from(["GTSRCE", "A", "LATLONDM", "XYZ", "N", "1", "-2,5", "nan", "\n"])))
def test_any_lines_give_stations_or_an_input_error(read, words):
    for start in "GTSRCE A ", "A 1 2 ":
        with suppress(InputError):
            assert read(start + " ".join(words))


def test_real_lists(real_data):
    lists = {"calaveras/station.dat": 1961, "alaska/station_coordinates.txt": 80}
    assert {name: len(read_stations(real_data / name)) for name in lists} == lists
