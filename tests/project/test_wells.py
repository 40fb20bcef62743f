"""Sensors and fibres in surveyed wells, and tables that are told apart by their content."""

import numpy as np
import obspy
import pytest
import segyio
from pyproj import Geod

from gpuloc.core.errors import InputError
from gpuloc.core.station import positions
from gpuloc.pipeline.calibrated import with_fibre_spacing
from gpuloc.project.inputs import Project
from gpuloc.runtime.fingerprint import fingerprint
from tests.project.test_fibre import START_NS, noise, opened, section, write

RADIUS_M = 600 / np.pi
"""Of a build from vertical to horizontal over 300 m of hole."""
SURVEY = (
    "well,md_m,inclination_deg,azimuth_deg,x_m,y_m,elevation_m\n"
    "A,0,0,0,100,50,200\nA,1000,0,90,,,\nA,1300,90,90,,,\nA,2000,90,90,,,\n"
    "B,500,0,0,-40,0,210\n"
)


def along_well_a(measured_m):
    """The closed form: down, a quarter of a circle to the east, and then level."""
    turned = np.clip(measured_m - 1000, 0, 300) / RADIUS_M
    east_m = RADIUS_M * (1 - np.cos(turned)) + np.maximum(measured_m - 1300, 0)
    down_m = np.minimum(measured_m, 1000) + RADIUS_M * np.sin(turned)
    return np.c_[100 + east_m, 50 + 0 * east_m, down_m - 200]


def project(folder, top='stations = "stations.csv"\nsurveys = "surveys.csv"', **tables):
    for name, text in {"surveys": SURVEY, **tables}.items():
        (folder / f"{name}.csv").write_text(text)
    (folder / "gpuloc.toml").write_text(
        f"{top}\n[model]\nvp_km_s = 4\nvs_km_s = 2\n"
        "[fibre]\nspacing_m = 1\nremove_common_mode = false\n"
    )
    return Project.open(folder / "gpuloc.toml")


def test_sensors_at_measured_depths_lie_on_the_arcs_of_the_survey(tmp_path):
    measured_m = np.array([0, 400, 1010, 1150, 1300, 2000])
    rows = "".join(f"L{depth},A,{depth},,,\n" for depth in measured_m)
    listed = f"station,well,MD (m),x_m,y_m,elevation_m\n{rows}B1,B,310,,,\nTOP,,,7,8,190\n"
    stations = project(tmp_path, stations=listed).stations
    expected_m = np.r_[along_well_a(measured_m), [[-40, 0, 100], [7, 8, -190]]]
    np.testing.assert_allclose(positions(stations), expected_m, atol=1e-3)
    assert [station.group for station in stations[-3:]] == ["A", "B", ""]


def test_a_well_on_the_globe_runs_from_true_north_and_may_be_in_feet(tmp_path):
    survey = "MD (ft),Inc,Azi,lat,lon,elevation_m\n0,90,30,64,-17,0\n5000,90,30,,,\n"
    network = project(tmp_path, surveys=survey, stations="station,md_m\nL1,1200\n").network
    place = network.stations[0].place
    azimuth, _, length_m = Geod(ellps="WGS84").inv(-17, 64, place.longitude, place.latitude)
    assert (azimuth, length_m, place.depth_m) == pytest.approx((30, 1200, 0), abs=0.01)


@pytest.mark.parametrize(
    ("survey", "listed", "cause"),
    [
        (SURVEY, "L1,C,10", "line 2: the well C has no survey"),
        (SURVEY, "L1,,10", "line 2: this row names no well"),
        (SURVEY, "L1,B,1640", "line 2: 1640 m is off the survey, which runs to 500 m"),
        (SURVEY, "L1,B,", "no latitude column"),
        (SURVEY.replace("A,1300", "A,900"), "L1,A,9", "line 4: the measured depth does not rise"),
        (SURVEY.replace("1300,90", "1300,-30"), "L1,A,9", "line 4: an inclination of -30"),
        (SURVEY.replace("-40,0,210", ",,"), "L1,A,9", "line 6: this well's head has no position"),
        (SURVEY.replace(",0,210", ",0,"), "L1,A,9", "line 6: this well's head has no position"),
        (SURVEY + "B,600,9,0,-40,9,\n", "L1,A,9", "line 6: the rows have positions of their own"),
    ],
)
def test_faults_of_surveys_are_named(tmp_path, survey, listed, cause):
    with pytest.raises(InputError, match=cause):
        _ = project(tmp_path, surveys=survey, stations=f"station,well,md_m\n{listed}\n").stations


def test_measured_depths_without_surveys_are_refused(tmp_path):
    with pytest.raises(InputError, match="md_m is not used without the wells' surveys"):
        _ = project(tmp_path, 'stations = "s.csv"', s="station,x_m,y_m,md_m\nL1,0,0,900\n").stations


@pytest.mark.parametrize("column", ["TVD_m", "TVDSS", "MD (ft)", "m_bgl", "below_ground_m"])
def test_an_unused_column_that_looks_like_a_depth_is_named(tmp_path, caplog, column):
    listed = f"station,x_m,y_m,elevation_m,model,{column}\nL1,0,0,200,GS-11,1500\n"
    assert project(tmp_path, 'stations = "s.csv"', s=listed).stations[0].place.depth_m == -200
    assert column in caplog.text
    assert "model" not in caplog.text.replace(str(tmp_path), "")


@pytest.mark.parametrize("along", ["distance_m,md_m\n0,1100\n78,1178", "ch,md_m\n0,1100\n39,1178"])
def test_a_fibre_follows_the_hole_between_two_measured_depths(tmp_path, along):
    write(tmp_path / "das" / "a.h5", noise())
    top = 'stations = "cable.csv"\nwaveforms = "das"\nsurveys = "surveys.csv"'
    only_a = SURVEY[: SURVEY.index("B,")]
    stations = project(tmp_path, top, cable=along, surveys=only_a).stations
    expected_m = along_well_a(1100 + 2.0 * np.arange(40))
    np.testing.assert_allclose(positions(stations), expected_m, atol=0.02)
    assert stations[-1].cable_m == pytest.approx(78)


def write_segy(path):
    segyio.tools.from_array2D(str(path), noise(), format=5, dt=1000)
    with segyio.open(str(path), "r+", ignore_geometry=True) as file:
        for number in range(file.tracecount):
            file.header[number].update({157: 2023, 159: 1, 13: number + 1})


@pytest.mark.parametrize(
    "cable",
    [
        "channel,x_m,y_m,depth_m\n0,0,0,0\n39,0,0,78\n",
        "name,channel,x_m,y_m,depth_m\ntop,0,0,0,0\ntoe,39,0,0,78\n",
        "name,distance_m,x_m,y_m,depth_m,channel\n1,0,0,0,0,0\n2,78,0,0,78,39\n",
    ],
)
@pytest.mark.parametrize("name", ["a.h5", "a.sgy"])
def test_a_cable_may_have_names_and_channels(tmp_path, cable, name):
    write(tmp_path / name, noise()) if name == "a.h5" else write_segy(tmp_path / name)
    stations = opened(tmp_path, cable, waveforms=name).stations
    assert [station.cable_m for station in stations] == pytest.approx(2.0 * np.arange(40))
    assert positions(stations)[:, 2] == pytest.approx(2.0 * np.arange(40))


def test_numbered_geophones_with_distances_are_no_cable(tmp_path):
    write_segy(tmp_path / "a.sgy")
    rows = "".join(f"{n},{2 * n},{2 * n},0,0\n" for n in range(1, 41))
    listed = opened(tmp_path, f"station,distance_m,x_m,y_m,depth_m\n{rows}", waveforms="a.sgy")
    assert [station.code for station in listed.matched] == [str(n) for n in range(1, 41)]


def test_two_cables_and_geophones_are_one_network(tmp_path):
    write(tmp_path / "east" / "a.h5", noise())
    write(tmp_path / "west" / "a.h5", -noise())
    header = {"station": "G1", "channel": "GPZ", "sampling_rate": 1000, "starttime": START_NS / 1e9}
    obspy.Trace(np.arange(300, dtype="f4"), header).write(tmp_path / "g.mseed", "MSEED")
    top = 'stations = ["e.csv", "g.csv", "w.csv"]\nwaveforms = ["east", "g.mseed", "west"]'
    cable = "distance_m,x_m,y_m,depth_m\n0,{0},0,0\n78,{0},0,78\n"
    tables = {"e": cable.format(9), "w": cable.format(-9), "g": "station,x_m,y_m,depth_m\nG1,0,5,0"}
    joined = project(tmp_path, top, **tables)
    east_m = {station.name: station.place.x_m for station in joined.matched}
    assert (len(east_m), east_m["F1.C07"], east_m["F2.C07"], east_m["G1"]) == (81, 9, -9, 0)
    assert np.array_equal(section(joined), np.r_[[np.arange(300)], noise(), -noise()])

    before = fingerprint("scan", joined.config, {}, [], tmp_path / "out")
    (tmp_path / "w.csv").write_text(cable.format(-8))
    assert fingerprint("scan", joined.config, {}, [], tmp_path / "out") != before


@pytest.mark.parametrize(
    ("top", "cause"),
    [
        ('stations = ["g.csv", "g.csv"]\nwaveforms = "a"', "both are, of the same length"),
        ('stations = ["g.csv", "g.csv"]\nwaveforms = ["a", "b"]', "has one station list"),
    ],
)
def test_lists_that_do_not_pair_up_are_refused(tmp_path, top, cause):
    with pytest.raises(InputError, match=cause):
        project(tmp_path, top, g="station,x_m,y_m,depth_m\nG1,0,5,0")


def test_fitted_orientations_replace_the_listed_ones(tmp_path, caplog):
    listed = "station,x_m,y_m,depth_m,channel,azimuth,dip\nL1,0,0,9,GP1,0,0\nL1,0,0,9,GPZ,0,-90\n"
    fitted = "station,channel,azimuth_deg,dip_deg,error_deg\nL1,GP1,33,0,1.5\nL9,GP1,0,0,1\n"
    top = 'stations = "s.csv"\norientations = "o.csv"'
    (station,) = project(tmp_path, top, s=listed, o=fitted).stations
    assert station.orientations == {"GP1": (33, 0), "GPZ": (0, -90)}
    assert station.orientation_error_deg == 1.5
    assert "L9: not in the station list" in caplog.text


def test_a_calibrated_cable_keeps_its_stations_in_another_model(tmp_path):
    write(tmp_path / "records" / "a.h5", noise())
    first = opened(tmp_path, fibre="[signal]\nband_hz = [20, 240]")
    slow = first.config.model.model_copy(update={"vs_m_s": 1000.0})
    counts = [
        len(Project.open(config.model_copy(update={"model": slow})).stations)
        for config in (with_fibre_spacing(first), first.config)
    ]
    assert len(first.stations) == counts[0] != counts[1]
