import csv
import math

import h5py
import numpy as np
import pytest
from PIL import Image

import gpuloc
from gpuloc.core.place import Place
from gpuloc.core.station import Station
from gpuloc.core.time import format_time
from gpuloc.signal.synthetic import Medium, SyntheticSource, random_double_couple, synthesize
from tests.realtime import scene
from tests.streams import as_stream

RING = [
    Station(network="XX", code=f"R{n}", place=Place(x_m=x_m, y_m=y_m, depth_m=0.0))
    for n, (x_m, y_m) in enumerate(np.random.default_rng(1).uniform(-45e3, 45e3, (24, 2)))
]


def at(seconds):
    return format_time(scene.START_NS + round(seconds * 1e9))


def wide_project(folder, sources, live=""):
    config = scene.write_project(folder, live, RING)
    text = config.read_text().replace("[-8, 8]", "[-30, 30]")
    config.write_text(text.replace("spacing_km = 1", "spacing_km = 4").replace("[3, 15]", "[1, 8]"))
    options = {"duration_s": 80, "rate_hz": 20, "frequency_hz": 3, "start_ns": scene.START_NS}
    records = synthesize(RING, sources, Medium(model_error=0.02), components="Z", **options)
    return config, as_stream(records)


def test_a_movie_peaks_where_and_when_the_source_is(tmp_path):
    source = SyntheticSource((6000.0, -10000.0, 5000.0), 30.0, 100.0)
    config, stream = wide_project(tmp_path, [source])
    out = tmp_path / "out"
    result = gpuloc.movie(
        config, start=at(26), end=at(34), step_s=1, rupture=True, out=out, waveforms=stream
    )
    with h5py.File(out / "movie.h5") as file:
        assert (file.attrs["format"], file.attrs["version"]) == ("gpuloc movie", 1)
        frames = file["frames"]
        top = np.unravel_index(np.argmax(frames), frames.shape)
        time_ns, x_m, y_m, _ = (frames.dims[axis][0][index] for axis, index in enumerate(top))
        n_frames = len(frames)
    assert (x_m, y_m) == source.xyz_m[:2]
    assert abs((time_ns - scene.START_NS) / 1e9 - 29.5) < 1.2
    with Image.open(out / "movie.gif") as animation:
        assert animation.n_frames == n_frames > 6
    assert any("a point source fits" in warning for warning in result.warnings)
    assert "rupture_length_km" not in result.events[0].measures


@pytest.mark.slow
def test_live_images_the_rupture_of_a_large_event(tmp_path):
    tensor = random_double_couple(np.random.default_rng(0))
    along = np.array([math.sin(math.radians(240)), math.cos(math.radians(240)), 0])
    sources = [
        SyntheticSource(tuple([15e3, 10e3, 5e3] + far_m * along), 25 + far_m / 2500, 50.0, tensor)
        for far_m in np.linspace(0, 40e3, 41)
    ]
    config, stream = wide_project(tmp_path, sources, "rupture_magnitude = -9")
    out = tmp_path / "out"
    result = gpuloc.live(config, replay=True, speed=0, waveforms=stream, out=out)
    [event] = [event for event in result.events if "rupture_length_km" in event.measures]
    assert event.measures["rupture_direction_deg"] == pytest.approx(240, abs=8)
    assert event.measures["rupture_length_km"] == pytest.approx(40, rel=0.2)
    assert event.measures["rupture_speed_km_s"] == pytest.approx(2.5, rel=0.15)
    with (out / "ruptures" / event.id / "trace.csv").open() as file:
        first = next(csv.DictReader(file))
    assert math.dist((float(first["x_m"]), float(first["y_m"])), (15e3, 10e3)) < 5e3
    assert (out / "ruptures" / event.id / "movie.gif").is_file()


def test_a_span_without_records_is_refused(tmp_path):
    config, stream = wide_project(tmp_path, [])
    with pytest.raises(gpuloc.InputError, match="no records in the time range"):
        gpuloc.movie(config, start=at(500), end=at(510), out=tmp_path / "out", waveforms=stream)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_clipped_records_cannot_tell_a_rupture_from_a_point(tmp_path):
    config, stream = wide_project(tmp_path, [SyntheticSource((6e3, -10e3, 5e3), 30.0, 1000.0)])
    for trace in stream:
        trace.data = trace.data.clip(-20, 20)
    options = {"start": at(28), "end": at(32), "step_s": 2, "waveforms": stream}
    result = gpuloc.movie(config, rupture=True, out=tmp_path / "out", **options)
    assert any("cannot tell a rupture from a point" in warning for warning in result.warnings)
