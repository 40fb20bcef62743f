"""The folders that released versions of `match`, `calibrate` and `download` wrote still open."""

import json
import shutil
from pathlib import Path

import pytest

import gpuloc
from gpuloc.formats.events.catalog import read_catalog
from tests.jobs.test_download import START, centre_of, download

SAMPLES = Path(__file__).parents[1] / "samples"


def test_the_folder_of_match_gives_its_events_and_a_report(tmp_path):
    folder = shutil.copytree(SAMPLES / "match-1", tmp_path / "match")
    events = read_catalog(folder)
    assert [event.measures["template"] for event in events[-3:]] == ["007"] * 3
    assert events[-1].id in gpuloc.report(folder).read_text()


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
