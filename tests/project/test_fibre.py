"""A cable and its interrogator's files, as stations and their records."""

import pickle
import sys

import dascore
import numpy as np
import pytest
from pyproj import Geod

from gpuloc.core.errors import InputError
from gpuloc.formats.waveforms import das
from gpuloc.project.inputs import Project

START_NS, MS = 1_700_000_000 * 10**9, 10**6
STRAIGHT = "distance_m,x_m,y_m,depth_m\n0,0,0,0\n78,0,0,78\n"
DISTANCES_M = 2.0 * np.arange(40)
PLAIN = "spacing_m = 1\nremove_common_mode = false"


def write(path, data, start_ms=0, quantity="strain_rate", distances=DISTANCES_M, unit="m"):
    times = (START_NS + MS * (start_ms + np.arange(data.shape[1]))).astype("datetime64[ns]")
    patch = dascore.Patch(
        data=data.T.astype("f4"),
        coords={"time": times, "distance": distances},
        dims=("time", "distance"),
        attrs={"data_type": quantity},
    )
    path.parent.mkdir(exist_ok=True)
    dascore.write(patch.set_units(distance=unit), path, "DASDAE")


def opened(folder, cable=STRAIGHT, fibre=PLAIN, waveforms="records"):
    (folder / "cable.csv").write_text(cable)
    (folder / "gpuloc.toml").write_text(
        f'stations = "cable.csv"\nwaveforms = "{waveforms}"\n'
        f"[model]\nvp_km_s = 4\nvs_km_s = 2\n[fibre]\n{fibre}\n"
    )
    return Project.open(folder / "gpuloc.toml")


def section(project, start_ms=0, end_ms=10**6):
    span_ns = START_NS + start_ms * MS, START_NS + end_ms * MS
    return np.array([s.data for s in project.archive.read(*span_ns, project.archive.channels)])


def noise(samples=300):
    return np.random.default_rng(0).standard_normal((len(DISTANCES_M), samples), np.float32)


@pytest.mark.parametrize(
    "name",
    [
        "decimated_optodas.hdf5",
        "deformation_rate_event_1.hdf5",
        "sample_tdms_file_v4713.tdms",
        "silixa_h5_1.hdf5",
    ],
)
def test_real_files_have_the_samples_and_times_that_dascore_gives(real_data, name):
    patch = dascore.read(real_data / "das" / name)[0].transpose("distance", "time")
    files = das.DasFiles.open(real_data / "das" / name)
    (stretch,) = files.stretches
    times_ns = [stretch.sampling.time_ns(index) for index in range(stretch.sampling.count)]
    assert times_ns == patch.get_array("time").astype(int).tolist()
    assert np.diff(files.positions) == pytest.approx(np.diff(patch.get_array("distance")))
    assert np.array_equal(np.hstack(list(files.read(stretch, 7, 90))), patch.data[:, 7:90])


def test_files_join_overlap_and_leave_gaps(tmp_path, monkeypatch):
    data = noise()
    for first, stop in ((0, 100), (100, 180), (150, 200), (250, 300)):
        write(tmp_path / "records" / f"{999 - first}.h5", data[:, first:stop], first)
    monkeypatch.setattr(das, "_AT_ONCE", 40 * 70)
    archive = pickle.loads(pickle.dumps(opened(tmp_path).archive))
    channel = list(archive.channels)[5]
    before, after = archive.read(START_NS + 20 * MS, START_NS + 290 * MS, [channel])
    assert (before.start_ns, after.start_ns) == (START_NS + 20 * MS, START_NS + 250 * MS)
    assert np.array_equal(before.data, data[5, 20:200])
    assert np.array_equal(after.data, data[5, 250:290])
    assert len(list((tmp_path / "records").iterdir())) == 4  # DASCore left no index there.


def test_averaging_keeps_the_wave_and_sheds_the_noise(tmp_path, caplog):
    seconds = np.arange(2000) / 1000
    wave = 3 * np.sin(2 * np.pi * 20 * (seconds - DISTANCES_M[:, None] / 2000))
    wave *= DISTANCES_M[:, None] < 16
    data = wave + noise(2000) + 20 * noise(2001)[0, 1:] + 100 * DISTANCES_M[:, None]
    data[1] += 300 * noise(2000)[9]
    data[6], data[13] = 7, np.nan
    write(tmp_path / "records" / "a.h5", data)
    project = opened(tmp_path, fibre="spacing_m = 8")
    traces = section(project)
    traces -= traces.mean(axis=1, keepdims=True)
    expected = wave.reshape(10, 4, -1).mean(axis=1)
    assert (traces - expected).std(axis=1).max() < 0.75  # One channel's own noise is 1.
    assert "at 12, 26 m: they are constant or not numbers" in caplog.text
    assert np.array_equal(section(project, 500, 600), section(project)[:, 500:600])


def test_the_derived_spacing_is_half_the_shortest_s_wavelength(tmp_path):
    write(tmp_path / "records" / "a.h5", noise())
    project = opened(tmp_path, fibre="[signal]\nband_hz = [50, 250]")
    assert [station.cable_m for station in project.stations] == list(range(1, 78, 4))


@pytest.mark.parametrize("quantity", ["velocity", "strain"])
def test_other_quantities_become_strain_rate(tmp_path, quantity):
    data = np.outer(DISTANCES_M, np.arange(50.0) ** 2)
    write(tmp_path / "records" / "a.h5", data, quantity=quantity)
    # The slope along the fibre of d t², and its step from the sample before.
    t = np.arange(10, 20)
    expected = t**2 if quantity == "velocity" else DISTANCES_M[7] * (2 * t - 1)
    assert section(opened(tmp_path), 10, 20)[6] == pytest.approx(expected)


def test_positions_follow_the_table_across_180_degrees_and_round_a_coil(tmp_path, caplog):
    write(tmp_path / "records" / "a.h5", noise(), distances=DISTANCES_M / 0.3048, unit="ft")
    cable = (
        "name,distance_km,latitude,longitude,elevation_m\n"
        "end,0.071,-17,-179.9999,-25\nhut,0.009,-17,179.9999,5\n"
        "in,0.031,-17,-179.9999,5\nout,0.041,-17,-179.9999,5\n"
    )
    at = {round(s.cable_m): s.place for s in opened(tmp_path, cable).stations}
    assert list(at) == [*range(10, 32, 2), *range(42, 72, 2)]
    assert Geod(ellps="WGS84").inv(180, -17, at[20].longitude, at[20].latitude)[2] < 0.01
    assert at[56].depth_m == pytest.approx(10)
    assert "0–8, 72–78 m: they lie beyond the ends" in caplog.text
    assert "32–40 m: they lie in a coil" in caplog.text


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("ten", ["10", "10.0"])
def test_numbered_channels_need_a_column_of_numbers(tmp_path, ten):
    times = (START_NS + MS * np.arange(300)).astype("datetime64[ns]")
    coords = {"channel": np.arange(40), "time": times}
    patch = dascore.Patch(data=noise(), coords=coords, dims=("channel", "time"))
    dascore.write(patch, tmp_path / "a.h5", "DASDAE")
    with pytest.raises(InputError, match="Add a column channel"):
        _ = opened(tmp_path, waveforms="a.h5").stations
    cable = f"channel,distance_m,x_m,y_m,depth_m\n{ten},0,0,0,0\n30,100,0,0,100\n"
    stations = opened(tmp_path, cable, waveforms="a.h5").stations
    assert (stations[3].code, stations[3].place.depth_m) == ("C13", pytest.approx(15))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,0,0,0", "two rows or more"),
        ("0,0,0,0\n50,0,0,50\n50,0,0,60", "line 4: the distance 50 m comes twice"),
        ("0,0,0,0\n0.078,0,0,78", "line 3: this is 78 m from line 2, with only 0.078 m"),
        ("0,0,0,0\n78,0,0,0.078", "far longer than its path"),
        ("0,0,0,0\n78,,,78", "line 3: this row has no position"),
        ("500,0,0,0\n578,0,0,78", "500 to 578 m, and the channels lie from 0 to 78 m"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, rows, message):
    write(tmp_path / "records" / "a.h5", noise())
    with pytest.raises(InputError, match=message):
        _ = opened(tmp_path, f"distance_m,x_m,y_m,depth_m\n{rows}\n").stations


def test_bad_files_are_named(tmp_path):
    write(tmp_path / "records" / "a.h5", noise())
    with pytest.raises(InputError, match="`stations` is no cable"):
        _ = opened(tmp_path, "station,x_m,y_m,depth_m\nA,0,0,0\n").archive
    write(other := tmp_path / "records" / "b.h5", noise(), 300, distances=2 * DISTANCES_M)
    with pytest.raises(InputError, match=r"b\.h5: it has .* every 4, and a\.h5 has .* every 2"):
        _ = opened(tmp_path).archive
    other.write_bytes(other.read_bytes()[:5000])
    with pytest.raises(InputError, match=r"b\.h5: .*cut short"):
        _ = opened(tmp_path).archive
    other.write_bytes(pickle.dumps(dascore.get_example_patch()))
    with pytest.raises(InputError, match=r"b\.h5: this is a pickle"):
        _ = opened(tmp_path).archive


def test_a_station_list_with_distances_is_no_cable(tmp_path):
    (tmp_path / "a.mseed").touch()
    listed = "station,distance_km,x_m,y_m,depth_m\nA,1,0,0,0\nB,2,9,0,0\n"
    assert [s.code for s in opened(tmp_path, listed, waveforms="a.mseed").stations] == ["A", "B"]


def test_without_the_extra_one_line_says_how_to_get_it(tmp_path, monkeypatch):
    write(tmp_path / "records" / "a.h5", noise())
    monkeypatch.setitem(sys.modules, "dascore", None)
    with pytest.raises(InputError, match=r"^this needs dascore.*pip install .*\[das\]'$"):
        _ = opened(tmp_path).stations
