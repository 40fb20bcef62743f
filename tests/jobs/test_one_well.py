"""`scan` beside one well, where only the direction of motion gives the azimuth."""

import numpy as np
import pytest

import gpuloc
from gpuloc.formats.waveforms.das import write_das
from gpuloc.pipeline.motion import MotionMeter, triads
from gpuloc.project.inputs import Project
from gpuloc.signal.synthetic_fibre import synthesize_fibre
from tests import one_well
from tests.one_well import ORIGINS_S, SITES_M, SOURCES_M
from tests.small_project import write_project


def scanned(folder):
    """Return the event nearest in time to each true one, and their positions."""
    events = gpuloc.scan(folder, threads=1, figures=False).events
    nearest = [min(events, key=lambda e, at=at: abs(e.time_ns / 1e9 - at)) for at in ORIGINS_S]
    return nearest, np.array([event.place.xyz for event in nearest])


def test_motion_gives_the_azimuth_of_sensors_that_are_listed_as_turned(tmp_path):
    turns_deg = np.linspace(30, 300, len(SITES_M))
    folder = one_well.write(tmp_path, one_well.turned_axes(turns_deg), "Z12")
    rows = (
        f"L{n},GP1,{turn},0\nL{n},GP2,{turn + 90},0\n" for n, turn in enumerate(turns_deg.tolist())
    )
    (folder / "turns.csv").write_text("station,channel,azimuth,dip\n" + "".join(rows))
    (folder / "gpuloc.toml").write_text(f'orientations = "turns.csv"\n{one_well.CONFIG}')
    events, found_m = scanned(folder)
    assert np.linalg.norm(found_m - SOURCES_M, axis=1).max() < 10
    assert not any(event.flags for event in events)


@pytest.mark.parametrize("components", ["Z12", pytest.param("Z", marks=pytest.mark.slow)])
def test_without_orientations_there_are_offsets_and_depths(tmp_path, components):
    events, found_m = scanned(one_well.write(tmp_path, components=components))
    assert all("no_azimuth" in event.flags for event in events)
    offsets_m = 1000 * np.array([event.measures["offset_km"] for event in events])
    np.testing.assert_allclose(offsets_m, np.hypot(*found_m.T[:2]), atol=0.01)
    misses_m = np.c_[offsets_m - np.hypot(*SOURCES_M.T[:2]), (found_m - SOURCES_M)[:, 2]]
    assert np.median(np.linalg.norm(misses_m, axis=1)) < {"Z12": 3, "Z": 20}[components]


@pytest.mark.slow
def test_motion_tells_an_event_from_its_mirror_image_in_two_wells(tmp_path):
    sites_m = SITES_M + np.outer((-1) ** np.arange(len(SITES_M)), [60, 0, 0])
    events, found_m = scanned(one_well.write(tmp_path, sites_m=sites_m))
    assert np.linalg.norm(found_m - SOURCES_M, axis=1).max() < 15
    assert not any(event.flags for event in events)


@pytest.mark.slow
def test_three_geophones_give_a_straight_fibre_its_azimuth(tmp_path):
    folder = one_well.write(tmp_path, sites_m=SITES_M[1::3])
    ends_m, distances_m = np.array([[0.0, 0, 1750], [0, 0, 2350]]), np.arange(2.0, 600, 4)
    sampling = {"duration_s": ORIGINS_S[-1] + 1, "rate_hz": 1000, "frequency_hz": 100}
    section = synthesize_fibre(ends_m, distances_m, one_well.SOURCES, one_well.MEDIUM, **sampling)
    write_das(section, distances_m, 0, 1000, folder / "fibre.h5")
    (folder / "cable.csv").write_text("distance_m,x_m,y_m,depth_m\n0,0,0,1750\n600,0,0,2350\n")
    config = one_well.CONFIG.replace('"stations.csv"', '["stations.csv", "cable.csv"]')
    config = config.replace('"records.mseed"', '["records.mseed", "fibre.h5"]')
    (folder / "gpuloc.toml").write_text(f"{config}[fibre]\nspacing_m = 12\n")
    events, found_m = scanned(folder)
    assert np.median(np.linalg.norm(found_m - SOURCES_M, axis=1)) < 15
    assert not any("no_azimuth" in event.flags for event in events)


@pytest.mark.slow
def test_surface_stations_are_not_asked_about_a_well_located_event(tmp_path):
    project = Project.open(write_project(tmp_path))
    meter = MotionMeter.for_location(project, (2, 16))
    event = gpuloc.scan(tmp_path, threads=1, figures=False).events[0]
    segments = project.archive.read(*project.archive.span_ns, project.channels)
    sharp, vague = (
        meter.evidence(event.place.xyz, factor * event.covariance_m2, event.time_ns, segments)
        for factor in (1, 1e4)
    )
    assert sharp is None
    assert vague is not None


@pytest.mark.parametrize(
    ("depth_m", "top_m", "is_buried"), [(2000, 1800, True), (-500, -700, False)]
)
def test_a_level_well_is_buried_and_a_line_on_a_hillside_is_not(
    tmp_path, depth_m, top_m, is_buried
):
    sites_m = np.c_[np.linspace(-300, 300, 4), np.zeros(4), depth_m + np.linspace(0, 90, 4)]
    folder = one_well.write(tmp_path, sites_m=sites_m)
    (folder / "gpuloc.toml").write_text(one_well.CONFIG.replace("[1800,", f"[{top_m},"))
    assert [triad.is_buried for triad in triads(Project.open(folder))] == [is_buried] * 4
