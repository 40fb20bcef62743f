import errno
import json
import logging
import os
import pickle
import shutil
import weakref
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from gpuloc import GpulocError, InputError
from gpuloc.config.root import Config
from gpuloc.core.event import Event, Pick
from gpuloc.core.grid import Grid
from gpuloc.core.picks import Picks
from gpuloc.core.place import Projection
from gpuloc.core.station import Station
from gpuloc.formats import tar
from gpuloc.runtime.files import Views
from gpuloc.runtime.fingerprint import changes, fingerprint
from gpuloc.runtime.log import RunLog, stage
from gpuloc.runtime.manifest import read_record
from gpuloc.runtime.part import Part, decode_part
from gpuloc.runtime.run import Run
from tests.small_project import contents

SAMPLES = Path(__file__).parents[1] / "samples"
PROJECTION = Projection.centred(64.8, -17.0)
GRID = Grid.spanning([0, 0, 0], [1000, 1000, 1000], 500)
STATION = Station(
    code="0012",
    place=PROJECTION.place([10, 20, -30]),
    delays_s={"P": 0.1},
    orientations={"HH1": (30.0, 0.0)},
)


def config(vp_km_s=5, **keys):
    return Config.model_validate({"model": {"vp_km_s": vp_km_s, "vs_km_s": 3}, **keys})


def job(out, settings=None, tasks=(1, 2, 3), fail_at=None, computed=None, **options):
    def compute(task):
        if task == fail_at:
            raise OSError(errno.ENOSPC, "full")
        (computed if computed is not None else []).append(task)
        logging.getLogger("gpuloc.test").warning("task %s", task)
        event = Event(
            id=f"e{task}",
            time_ns=task * 10**9,
            place=PROJECTION.place([task / 3, 0, 100]),
            picks=(Pick(station="0012", phase="P", time_ns=task * 10**9 + 7),),
        )
        files = {f"figures/{task}.png": bytes(task), f"views/events/{task}": bytes(task)}
        return Part([event], {"trace": np.arange(task)}, files)

    with Run("scan", settings or config(), out, **options) as run, stage("all"):
        parts = run.parts(compute, tasks, label="Scanning")
        assert [len(part.arrays["trace"]) for part in parts] == list(tasks)
        return run.finish(
            [event for part in parts for event in part.events],
            stations=[STATION],
            projection=PROJECTION,
            grid=GRID,
            choices={"band_hz": np.array([2.0, 16.0])},
            dropped={"Z7.A..HHZ": "dead"},
        )


def interrupt(out, **options):
    with pytest.raises(OSError, match="full"):
        job(out, fail_at=3, **options)


def test_a_run_writes_its_outputs_and_record(tmp_path):
    result = job(tmp_path / "a" / "out")
    record = read_record(result.folder)
    assert set(contents(result.folder)) == {*record.files, "run.json"}
    assert {"events.csv", "events.xml", "events.geojson", "picks.csv"} < set(record.files)
    assert (record.config, record.grid, record.projection) == (config(), GRID, PROJECTION)
    assert record.stations == (STATION,)
    assert record.choices == result.choices == {"band_hz": [2, 16]}
    assert record.warnings == result.warnings == ("task 1", "task 2", "task 3")
    assert record.dropped == {"Z7.A..HHZ": "dead"}
    assert len(result.to_obspy()) == 3


def test_with_no_folder_nothing_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert [event.id for event in job(None).events] == ["e1", "e2", "e3"]
    assert not any(tmp_path.iterdir())


def test_a_failure_before_any_part_leaves_no_trace(tmp_path):
    with pytest.raises(OSError, match="full"):
        job(tmp_path / "a" / "out", fail_at=1)
    assert not any(tmp_path.iterdir())


def test_a_part_that_cannot_be_written_stops_the_job(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr("gpuloc.runtime.part.StoredParts.add", refuse)
    with pytest.raises(OSError, match="full"):
        job(tmp_path / "out", tasks=[1])
    computed = []
    with pytest.raises(OSError, match="full"):
        job(tmp_path / "other", tasks=range(1, 50), computed=computed)
    assert len(computed) < 10


def test_resuming_computes_only_what_is_missing_or_damaged(tmp_path):
    interrupt(tmp_path / "out")
    assert not (tmp_path / "out" / "events.csv").exists()
    (parts,) = (tmp_path / "out").rglob("parts.tar")
    content, (_, first) = bytearray(parts.read_bytes()), next(tar.members(parts))
    content[first.start + 100] ^= 1
    parts.write_bytes(content + content[:700])  # A third was being written.
    computed = []
    result = job(tmp_path / "out", computed=computed)
    assert computed == [1, 3]
    assert sorted(result.warnings) == ["task 1", "task 2", "task 3"]
    expected = contents(job(tmp_path / "whole").folder, ["run.json"])
    assert contents(result.folder, ["run.json"]) == expected


def test_the_stored_sample_of_an_unfinished_run_resumes(tmp_path):
    interrupt(tmp_path / "out")
    shutil.copy(SAMPLES / "parts-1.tar", tmp_path / "out" / ".unfinished" / "parts" / "parts.tar")
    computed = []
    result = job(tmp_path / "out", computed=computed)
    assert computed == [3]
    assert [event.picks[0].time_ns % 10 for event in result] == [7, 7, 7]
    assert dict(Views(result.folder)) == {f"views/events/{n}": bytes(n) for n in (1, 2, 3)}


def test_the_files_do_not_depend_on_batches_or_their_order(tmp_path, monkeypatch):
    def compute(tasks):
        return [
            Part([Event(id=str(n), time_ns=n)], files={f"views/a/{n}": bytes(n)}) for n in tasks
        ]

    def backwards(compute, tasks, logs, **options):
        for index in reversed(range(len(tasks))):
            logs[index] = RunLog()
            yield index, compute(tasks[index])

    def written(name, batch):
        with Run("locate", config(), tmp_path / name) as run:
            parts = run.stream(compute, range(150), label="Locating", batch=batch)
            events = run.spool(event for part in parts for event in part.events)
            assert len(list((tmp_path / name).glob("*/parts/*"))) == 1
            run.finish(events, stations=[], projection=Projection())
        return contents(tmp_path / name, ["run.json"])

    expected = written("a", 50)
    monkeypatch.setattr("gpuloc.runtime.run.run_tasks", backwards)
    assert written("b", 16) == expected
    assert set(expected) == {"events.csv", "events.xml", "views.tar"}


def test_the_events_of_a_long_run_wait_on_disk_and_outlast_the_folder(tmp_path, monkeypatch):
    monkeypatch.setattr("gpuloc.runtime.spool.HELD_READINGS", 350)
    alive, pick = weakref.WeakSet(), Pick(station="A", phase="P", time_ns=5)

    def made(number):
        alive.add(event := Event(id=str(number), time_ns=-number, picks=Picks.of([pick])))
        return event

    with Run("scan", config(), tmp_path / "out") as run:
        events = run.spool(map(made, range(50)))
        events[40] = replace(events[40], flags=("repeated",))
        assert events.by_time() == list(range(49, -1, -1))
        result = run.finish(events, stations=[], projection=Projection())
    assert (len(result), len(alive)) == (50, 3)
    shutil.rmtree(result.folder)
    for each in (pickle.loads(pickle.dumps(result)), replace(result, folder=None), result):
        assert type(each.events) is type(each.events[-1].picks) is tuple
        assert [event.id for event in each] == [str(number) for number in range(50)]
        assert (each[40].flags, each[40].picks) == (("repeated",), (pick,))
        assert each[45] in each.events


def test_a_kill_between_any_two_changes_to_the_folder_is_survived(tmp_path, monkeypatch):
    """A copy of the folder, taken before each change, is what a kill there would leave."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    out, states, seen = tmp_path / "out", [], set()
    job(out, config(6), tasks=(7,))
    earlier = contents(out)

    def copying(change):
        def spied(*args, **options):
            names = frozenset((top, *files) for top, _, files in os.walk(out))
            if names and names not in seen:
                seen.add(names)
                states.append(shutil.copytree(out, tmp_path / str(len(states))))
            return change(*args, **options)

        return spied

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink", "link", "rmdir"):
            patch.setattr(os, name, copying(getattr(os, name)))
        job(out, tasks=(1, 2), overwrite=True)
    expected = contents(out, ["run.json"])
    assert len(states) > 20
    refused = 0
    for state in states:
        # Once it has begun, a run needs no leave to overwrite, just as in an empty folder.
        begun = any(state.glob(".*/fingerprint.json")) or (state / "figures/1.png").exists()
        if not list(state.glob(".*/staged/run.json")) and list(state.glob(".*/parts/*")):
            assert earlier.items() <= contents(state).items()
        try:
            job(state, tasks=(1, 2), overwrite=not begun)
        except InputError as error:
            assert "already finished" in str(error)
            refused += 1
        assert contents(state, ["run.json", "lock"]) == expected
    assert refused <= 2  # After the very last change: the results are whole.


def test_a_second_run_is_refused(tmp_path):
    before = contents(job(tmp_path).folder)
    with pytest.raises(InputError, match="same command has already finished"):
        job(tmp_path)
    with pytest.raises(InputError, match=r"already holds results.*--overwrite"):
        job(tmp_path, config(6))
    assert contents(tmp_path) == before


def test_a_catalogue_of_the_user_is_not_replaced(tmp_path):
    (tmp_path / "events.csv").write_text("mine")
    with pytest.raises(InputError, match=r"already holds results \(events.csv\)"):
        job(tmp_path)
    with pytest.raises(InputError, match="this is a file"):
        job(tmp_path / "events.csv" / "out")


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_concurrent_run_is_refused(tmp_path, overwrite):
    with Run("scan", config(), tmp_path) as first:
        first.path("mine.txt").write_text("kept")
        with pytest.raises(InputError, match="another run is writing"):
            job(tmp_path, overwrite=overwrite)
        first.finish([], stations=[], projection=Projection())
    assert (tmp_path / "mine.txt").read_text() == "kept"


def test_what_changed_since_an_unfinished_run_is_named(tmp_path):
    stations, day = tmp_path / "stations.csv", tmp_path / "day.mseed"
    stations.write_text("A")
    day.write_text("1")
    keys = {"stations": stations, "waveforms": tmp_path}
    out = tmp_path / "out"
    interrupt(out, settings=config(**keys))
    with pytest.raises(InputError, match=r"changed: \[model\] vp_m_s in the config\."):
        job(out, config(6, **keys))
    with pytest.raises(InputError, match=r"changed: an option\."):
        job(out, config(**keys), arguments={"start_ns": 1})
    with pytest.raises(InputError, match=r"changed: an input\."):
        job(out, config(**keys), inputs=[day])
    day.write_text("12")
    with pytest.raises(InputError, match=r"changed: the input that waveforms names\."):
        job(out, config(**keys))
    computed = []
    job(out, config(**keys), computed=computed, overwrite=True)
    assert computed == [1, 2, 3]


def test_overwrite_replaces_only_our_files_and_only_at_the_end(tmp_path):
    out = tmp_path / "out"
    job(out, config(6), tasks=(7,))
    for path in (out / "notes.txt", out / "report.html", tmp_path / "outside.txt"):
        path.write_text("text")
    record = json.loads((out / "run.json").read_text())
    record["files"].append("../outside.txt")
    (out / "run.json").write_text(json.dumps(record))
    before = contents(out)
    interrupt(out, overwrite=True)
    assert before.items() <= contents(out).items()
    job(out, overwrite=True)
    assert set(before) - set(contents(out)) == {"figures/7.png", "report.html"}
    assert (tmp_path / "outside.txt").exists()


def test_an_output_cannot_leave_the_folder(tmp_path):
    with Run("scan", config(), tmp_path) as run, pytest.raises(GpulocError, match="not inside"):
        run.path("../../events.csv")


def test_the_stored_sample_of_format_1_opens():
    record = read_record(SAMPLES / "run-1")
    assert (record.job, record.grid, record.stations) == ("scan", GRID, (STATION,))
    assert record.config.model.vp_m_s == 5000


def test_a_command_keeps_the_fingerprint_that_it_was_released_with(tmp_path):
    """Or else no unfinished run would resume."""
    then = read_record(SAMPLES / "run-1")
    now = fingerprint("scan", config(), then.arguments, [], tmp_path)
    assert set(changes(then.fingerprint, now)) <= {"the version of gpuloc"}


def test_the_stored_sample_of_a_part_opens():
    part, log = decode_part((SAMPLES / "part-1.zip").read_bytes())
    (event,) = part.events
    assert (event.id, event.picks[0].time_ns) == ("e2", 2_000_000_007)
    assert part.arrays["trace"].tolist() == [0, 1]
    assert list(log.warnings) == ["task 2"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "damaged"),
        ("[]", "damaged"),
        ('{"format": "other", "format_version": 1}', "gpuloc did not write it"),
        ('{"format": "gpuloc run", "format_version": 1}', "damaged"),
        ('{"format": "gpuloc run", "format_version": 2}', "Upgrade gpuloc"),
    ],
)
def test_a_bad_record_is_named(tmp_path, text, message):
    (tmp_path / "run.json").write_text(text)
    with pytest.raises(InputError, match=message):
        read_record(tmp_path)
