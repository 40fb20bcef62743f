"""What is decided before imaging: the band, and the crustal phases."""

from dataclasses import replace

import numpy as np
import pytest

from gpuloc.pipeline.parameters import choose_band, feed_of
from gpuloc.project.crustal import with_crustal_phases
from gpuloc.project.inputs import Project
from gpuloc.signal.synthetic import SyntheticSource
from tests.network import config, stream

SOURCES = [SyntheticSource((1340, -2710, 5450), 14, 12), SyntheticSource((0, 0, 7000), 30, 12)]


def band(folder, records):
    return choose_band(Project.open(config(folder, signal={}), waveforms=records))


def rumble(rng, count, low_hz, high_hz):
    spectrum, hz = np.fft.rfft(rng.normal(size=count)), np.fft.rfftfreq(count, 1 / 50)
    values = np.fft.irfft(spectrum * ((low_hz < hz) & (hz < high_hz)), count)
    return (values / values.std()).astype(np.float32)


@pytest.mark.slow
@pytest.mark.parametrize("stations", ["S*", "S[01]"])
def test_loud_bursts_that_are_no_event_do_not_choose_the_band(tmp_path, stations):
    rng, records = np.random.default_rng(0), stream(SOURCES, 70)
    for trace in records.select(station=stations):
        first = 2000 + (int(trace.stats.station[1]) * 577 % 1300 if stations == "S*" else 0)
        trace.data[first : first + 150] += 300 * np.hanning(150) * rumble(rng, 150, 0.5, 1.5)
    low_hz, high_hz = band(tmp_path, records)
    assert 1.5 < low_hz < 8 < high_hz


@pytest.mark.slow
@pytest.mark.parametrize(("noisy_hz", "clear_hz"), [((1, 7), 15), ((5, 25), 2)])
def test_a_noisy_band_is_left(tmp_path, noisy_hz, clear_hz):
    rng, records = np.random.default_rng(0), stream([replace(s, amplitude=60) for s in SOURCES], 45)
    for trace in records:
        trace.data += 40 * rumble(rng, len(trace), *noisy_hz)
    low_hz, high_hz = band(tmp_path, records)
    assert low_hz < clear_hz < high_hz and not low_hz < np.mean(noisy_hz) < high_hz


@pytest.mark.parametrize(("deepest_m", "for_p", "for_s"), [(300, "Z", "EN"), (4000, "ENZ", "ENZ")])
def test_downhole_both_waves_are_sought_on_all_components(tmp_path, deepest_m, for_p, for_s):
    rows = f"XX,S0,0,0,0\nXX,S1,5000,0,0\nXX,S2,0,5000,{deepest_m}\n"
    (tmp_path / "deep.csv").write_text("network,station,x_m,y_m,depth_m\n" + rows)
    settings = config(tmp_path, stations=tmp_path / "deep.csv")
    project = Project.open(settings, waveforms=stream([], 5).select(station="S[012]"))
    feeds = [feed_of(project, each) for each in project.times.station_phases]
    assert {"".join(sorted(channel.code[-1] for channel in feed)) for feed in feeds} == {
        for_p,
        for_s,
    }


def crustal_times(folder, reach_km):
    (folder / "model.csv").write_text("depth_km,vp_km_s,vs_km_s\n0,6,3.5\n30,8,4.6\n")
    (folder / "far.csv").write_text(f"station,x_m,y_m,depth_m\nA,0,9000,0\nB,{reach_km}000,0,0\n")
    grid = {"x_km": [-10, 10], "y_km": [-10, 10], "depth_km": [0, 20], "spacing_km": 5}
    model = {"file": folder / "model.csv", "interpolation": "layers"}
    settings = config(folder, stations=folder / "far.csv", grid=grid, model=model)
    return with_crustal_phases(Project.open(settings))


def test_crustal_phases_are_added_far_away_only_and_go_straight(tmp_path):
    assert {each.phase for each in crustal_times(tmp_path, 60).station_phases} == {"P", "S"}
    times, xyz_m = crustal_times(tmp_path, 400), np.array([[2000.0, -3000, 12_000]])
    names = (each.station.code + each.phase for each in times.station_phases)
    found_s = dict(zip(names, times.at(xyz_m)[0], strict=True))
    assert set(found_s) == {"AP", "AS", "BP", "BS", "BPg", "BSg"}
    straight_m = np.linalg.norm(xyz_m - [400_000, 0, 0])
    assert [found_s["BPg"], found_s["BSg"]] == pytest.approx(straight_m / np.r_[6000, 3500], 2e-3)
    assert found_s["BP"] < 0.9 * found_s["BPg"]
