"""`calibrate` with shots and anisotropy, on picks and waveforms from closed forms."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

import gpuloc
from gpuloc.cli.group import gpuloc as command
from gpuloc.core.event import Event, Pick
from gpuloc.core.place import Place
from gpuloc.core.time import NS_PER_S, format_time, to_ns
from gpuloc.formats.events.catalog import write_csv
from gpuloc.pipeline.inversion import picked_times
from gpuloc.pipeline.shots import pair_shots
from gpuloc.project.inputs import Project
from tests import one_well
from tests.traveltime.vti import straight_times

SHALE = (4000, 2300, 0.22, 0.08, 0.15)
WELLS_M = np.array(
    [(x, y, z) for x, y in ((-300, 0), (250, 200), (200, -250)) for z in (1650, 1760, 1870, 1980)]
)
SOURCES_M = np.random.default_rng(0).uniform([-150, -150, 2000], [150, 150, 2150], (12, 3)).round()
GRID = "x_m = [-300, 300]\ny_m = [-300, 300]\ndepth_m = [1900, 2300]\nspacing_m = 50\n"


@pytest.fixture(autouse=True)
def one_fold(monkeypatch):
    monkeypatch.setattr("gpuloc.pipeline.calibration._ENOUGH_HELD_OUT", 1)


def write(folder, rock=SHALE, sites_m=WELLS_M, sources_m=SOURCES_M, grid=GRID, waves="PS"):
    """Write picks with errors of 0.2 ms. Event n is at n + 0.7 s."""
    rows = "".join(f"L{n},{x},{y},{z}\n" for n, (x, y, z) in enumerate(sites_m))
    (folder / "stations.csv").write_text(f"station,x_m,y_m,depth_m\n{rows}")
    (folder / "gpuloc.toml").write_text(
        f'stations = "stations.csv"\n[model]\nvp_m_s = 4000\nvs_m_s = 2300\n[grid]\n{grid}'
    )
    rng, events = np.random.default_rng(1), []
    times = {wave: straight_times(rock, wave) for wave in waves}
    for number, source_m in enumerate(sources_m):
        east_m, north_m, down_m = (sites_m - source_m).T
        picks = [
            Pick(
                station=f"L{n}", phase=wave, time_ns=to_ns(number + 0.7 + rng.normal(time_s, 2e-4))
            )
            for wave in waves
            for n, time_s in enumerate(times[wave](np.hypot(east_m, north_m), down_m))
        ]
        events.append(Event(id=f"e{number}", time_ns=picks[0].time_ns, picks=tuple(picks)))
    gpuloc.write_picks(events, folder / "picks.csv")
    return folder, folder / "picks.csv"


def write_shots(folder, points_m):
    rows = (
        f"perf{n},{format_time(n * NS_PER_S)},{x},{y},{z}\n" for n, (x, y, z) in enumerate(points_m)
    )
    (folder / "shots.csv").write_text("event_id,time,x_m,y_m,depth_m\n" + "".join(rows))
    return folder / "shots.csv"


def errors_m(events):
    return np.linalg.norm([event.place.xyz for event in events] - SOURCES_M, axis=1)


@pytest.mark.slow
def test_shots_and_the_flag_recover_anisotropic_rock(tmp_path):
    folder, picks = write(tmp_path)
    shots = write_shots(folder, SOURCES_M[:2])
    words = ["calibrate", folder, "--picks", picks, "--shots", shots, "--anisotropy"]
    done = CliRunner().invoke(command, [*map(str, words), "--out", str(folder / "fit")])
    assert done.exit_code == 0, done.output
    assert "Warning" not in done.output
    assert done.output.count(", resolved") == 3
    model = gpuloc.load_config(folder / "fit").model
    assert (model.epsilon, model.delta, model.gamma) == pytest.approx(SHALE[2:], abs=0.02)
    assert np.median(errors_m(gpuloc.invert(folder / "fit", picks, threads=1).events)) < 2
    with (folder / "fit" / "shot_errors.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["time"][17:21] for row in rows] in (["00.7", "01.7"], ["00.6", "01.6"])
    assert all(0 < float(row["error_m"]) < 3 for row in rows)


@pytest.mark.slow
def test_a_misplaced_shot_shows_when_it_is_left_out(tmp_path):
    folder, picks = write(tmp_path, rock=(4000, 2300, 0, 0, 0))
    shots = write_shots(folder, SOURCES_M[:4] + np.outer([0, 0, 0, 1], [0, 20, 0]))
    result = gpuloc.calibrate(folder, picks, shots=shots, threads=1)
    assert result.choices["shots"][3]["error_y_m"] == pytest.approx(-20, abs=2)
    assert ["shot" in event.flags for event in result.events] == [True] * 4 + [False] * 8


@pytest.mark.slow
def test_shots_alone_are_enough_and_without_s_gamma_is_not_resolved(tmp_path):
    folder, picks = write(tmp_path, sources_m=SOURCES_M[:6], waves="P")
    shots = write_shots(folder, SOURCES_M[:6])
    fitted = gpuloc.calibrate(folder, picks, shots=shots, anisotropy=True, threads=1).choices
    assert fitted["anisotropy"]["epsilon"]["value"] == pytest.approx(SHALE[2], abs=0.05)
    assert not fitted["anisotropy"]["gamma"]["resolved"]


@pytest.mark.slow
def test_anisotropy_that_was_not_asked_for_is_named(tmp_path):
    warnings = gpuloc.calibrate(*write(tmp_path), threads=1).warnings
    assert any("vary with the ray's angle" in warning for warning in warnings)


@pytest.mark.slow
def test_a_cluster_without_shots_trades_depth_for_velocity(tmp_path):
    cluster_m = SOURCES_M / 20 + [0, 0, 2000]
    project = write(tmp_path, rock=(4000, 2300, 0, 0, 0), sources_m=cluster_m)
    warnings = " ".join(gpuloc.calibrate(*project, threads=1).warnings)
    assert "depth trades off with velocity" in warnings
    assert "ray's angle" not in warnings


def test_a_fit_to_events_held_by_the_grid_is_flagged(tmp_path):
    grid = GRID.replace("[1900, 2300]", "[1750, 1950]")
    project = write(tmp_path, (4000, 2300, 0, 0, 0), sources_m=SOURCES_M[:5], grid=grid)
    warnings = " ".join(gpuloc.calibrate(*project, anisotropy=True, threads=1).warnings)
    assert "fitted events are held by the faces of the grid" in warnings


def test_shots_pair_by_id_and_then_by_a_time_that_may_be_cut(tmp_path, caplog):
    folder, picks = write(tmp_path, rock=(4000, 2300, 0, 0, 0))
    events = gpuloc.read_picks(picks)
    times, matched = picked_times(Project.open(folder), events)

    def shot(name, time_s, source):
        x_m, y_m, depth_m = SOURCES_M[source]
        return Event(id=name, time_ns=to_ns(time_s), place=Place(x_m=x_m, y_m=y_m, depth_m=depth_m))

    # At 3 s, event 2 is nearer than event 3.
    shots = [shot("e9", 0, 9), shot("cut", 3, 3), shot("late", 5.9, 5), shot("none", 99.5, 0)]
    paired = pair_shots(shots, events, matched, times)
    assert {event.id: own.id for event, own in paired.items()} == {
        "e9": "e9",
        "e3": "cut",
        "e5": "late",
    }
    assert "the id or the time of none" in caplog.text
    with pytest.raises(gpuloc.InputError, match="no picked event has the id or the time"):
        pair_shots(shots[3:], events, matched, times)


def test_a_shot_needs_a_position(tmp_path):
    (tmp_path / "shots.csv").write_text("event_id,time\nperf1,1970-01-01T00:00:01\n")
    with pytest.raises(gpuloc.InputError, match=r"shots\.csv.*perf1 has none"):
        gpuloc.calibrate(*write(tmp_path), shots=tmp_path / "shots.csv")


@pytest.mark.slow
def test_shots_orient_turned_tilted_and_miswired_sensors(tmp_path):
    axes = one_well.turned_axes(np.linspace(20, 340, one_well.LEVELS))
    axes[2] = axes[2] @ [[0.8, 0, 0.6], [0, 1, 0], [-0.6, 0, 0.8]]
    axes[5, 2] *= -1
    folder = one_well.write(tmp_path, axes, components="Z12")
    shots = [replace(event, picks=()) for event in one_well.true_events()[:3]]
    gpuloc.write_picks(one_well.true_events(), folder / "picks.csv")
    write_csv(shots, folder / "shots.csv")
    result = gpuloc.calibrate(
        folder, folder / "picks.csv", shots=folder / "shots.csv", out=folder / "fit", threads=1
    )
    assert max(shot["error_m"] for shot in result.choices["shots"]) < 15
    for station, true_axes in zip(Project.open(folder / "fit").stations, axes, strict=True):
        azimuths, dips = np.radians([station.orientations[f"GP{c}"] for c in "Z12"]).T
        found = np.c_[
            np.cos(dips) * np.sin(azimuths), np.cos(dips) * np.cos(azimuths), np.sin(dips)
        ]
        assert np.sum(found * true_axes, axis=1).min() > np.cos(np.radians(4))
        assert 0.1 < station.orientation_error_deg < 3
