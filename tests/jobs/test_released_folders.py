"""The folders that released versions of `match`, `calibrate` and `download` wrote still open."""

import json
import shutil
import subprocess
from functools import partial
from pathlib import Path

import pytest

import gpuloc
from gpuloc.formats.events.catalog import read_catalog
from gpuloc.runtime.files import Views
from gpuloc.runtime.run import Run
from tests.jobs.test_download import START, centre_of, download
from tests.small_project import TIMES_S, contents, write_project

SAMPLES = Path(__file__).parents[1] / "samples"


def test_the_folder_of_match_gives_its_events_and_a_report(tmp_path):
    folder = shutil.copytree(SAMPLES / "match-1", tmp_path / "match")
    events = read_catalog(folder)
    assert [event.measures["template"] for event in events[-3:]] == ["007"] * 3
    text = gpuloc.report(folder).read_text()
    assert events[-1].id in text
    assert text.count('id="view-') == 3


def test_the_stored_sample_of_views_holds_the_files_that_tar_unpacks(tmp_path):
    shutil.copy(SAMPLES / "views-1.tar", tmp_path / "views.tar")
    subprocess.run(["tar", "xf", "views.tar"], cwd=tmp_path, check=True)
    assert contents(tmp_path, ["views.tar"]) == dict(Views(tmp_path))
    assert dict(Views(tmp_path)) == dict(Views(SAMPLES / "match-1"))


@pytest.mark.parametrize("job", ["scan", "locate"])
def test_an_unfinished_run_with_a_file_for_each_part_resumes(job, tmp_path, caplog):
    project, out = write_project(tmp_path), tmp_path / "out"
    inputs = [project / "catalog.csv"] * (job == "locate")
    work = partial(getattr(gpuloc, job), project, *inputs, out=out, figures=False, threads=1)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(TypeError):
        patch.setattr(Run, "finish", None)
        work()
    for name in ("parts", "staged"):
        shutil.rmtree(out / ".unfinished" / name)
        shutil.copytree(SAMPLES / f"unfinished-{job}-1" / name, out / ".unfinished" / name)
    with caplog.at_level("INFO", "gpuloc"):
        result = work()
    assert "resuming with 2 of" in caplog.text
    assert [round(event.time_ns / 1e9) for event in result] == list(TIMES_S)
    assert gpuloc.report(out).read_text().count('id="view-') == len(TIMES_S)


def test_the_configuration_of_calibrate_locates_its_events_again(tmp_path):
    folder = shutil.copytree(SAMPLES / "calibrate-1", tmp_path / "project") / "fit"
    again = gpuloc.invert(folder / "gpuloc.toml", folder, threads=1).events
    for event, stored in zip(again, read_catalog(folder), strict=True):
        assert event.place.xyz == pytest.approx(stored.place.xyz, abs=100)
    assert gpuloc.report(folder).is_file()


def test_the_folder_of_download_is_a_project_and_is_not_fetched_again(tmp_path):
    folder = shutil.copytree(SAMPLES / "download-1", tmp_path / "download")
    assert gpuloc.load_config(folder).grid.latitude == (44.7302, 45.2698)
    before = {path: path.stat().st_mtime_ns for path in folder.rglob("*.mseed")}
    with centre_of() as centre:
        request = json.loads((folder / "download.json").read_text())
        (folder / "download.json").write_text(json.dumps(request | {"provider": centre.url}))
        held = download(centre, folder, start=START + 10, end=START + 20)
    assert len(held.channels) == 4
    assert {path: path.stat().st_mtime_ns for path in folder.rglob("*.mseed")} == before
