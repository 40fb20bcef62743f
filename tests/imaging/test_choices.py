"""What is decided before imaging: the band, and the crustal phases."""

from dataclasses import replace

import numpy as np
import pytest

from gpuloc.pipeline.feeds import feed_of
from gpuloc.pipeline.parameters import choose_band
from gpuloc.pipeline.plan import ImagingPlan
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


def crustal_times(folder, reach_km, deepest_km=20):
    (folder / "model.csv").write_text("depth_km,vp_km_s,vs_km_s\n0,6,3.5\n30,8,4.6\n")
    (folder / "far.csv").write_text(f"station,x_m,y_m,depth_m\nA,0,9000,0\nB,{reach_km}000,0,0\n")
    grid = {"x_km": [-10, 10], "y_km": [-10, 10], "depth_km": [0, deepest_km], "spacing_km": 5}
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


def test_a_source_below_the_moho_has_its_first_arrivals_for_pg_and_sg(tmp_path):
    times = crustal_times(tmp_path, 400, deepest_km=60)
    names = [each.station.code + each.phase for each in times.station_phases]
    first, later = names.index("BP"), names.index("BPg")
    below, above = times.at(np.array([[0.0, 0, 50_000], [0, 0, 10_000]]))
    assert below[later] == below[first] and above[later] > 1.1 * above[first]
    deepest = times.nodes()[-1]
    assert deepest[later] == deepest[first]


def learnt(folder, records, **sections):
    plan = ImagingPlan.of(Project.open(config(folder, signal={}, **sections), waveforms=records))
    return plan, plan.choices["learnt"]


@pytest.mark.slow
def test_the_models_error_is_learnt(tmp_path):
    rng, records = np.random.default_rng(0), stream([replace(s, amplitude=60) for s in SOURCES], 45)
    right = learnt(tmp_path, records)[1]["model_error"]
    for station in range(10):
        late_s = rng.normal(0, 0.15)
        for trace in records.select(station=f"S{station}"):
            trace.stats.starttime += late_s
    wrong = learnt(tmp_path, records)[1]["model_error"]
    assert right["S"] < 0.02 and wrong["S"] > 1.5 * right["S"]


@pytest.mark.slow
def test_a_station_is_imaged_by_its_clearer_sensor_and_in_its_own_bands(tmp_path):
    rng, records = np.random.default_rng(0), stream([replace(s, amplitude=60) for s in SOURCES], 45)
    for trace in list(records.select(station="S0")):
        records += (other := trace.copy())
        other.stats.channel = "HN" + trace.stats.channel[-1]
        trace.data += 30 * rng.normal(size=len(trace)).astype(np.float32)
    for trace in records.select(station="S1"):
        trace.data += 60 * rumble(rng, len(trace), 6, 25)
    plan, found = learnt(tmp_path, records)
    assert found["other_sensors"] == ["XX.S0..HNE", "XX.S0..HNN", "XX.S0..HNZ"]
    assert plan.cf_maker.feeds[0][0].code == "HNZ" and not plan.dropped
    assert plan.layout.periods_s[2] > 1.1 * np.median(plan.layout.periods_s[::2])
