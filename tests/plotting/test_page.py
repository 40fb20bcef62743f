"""The page, in a real browser."""

import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from playwright.sync_api import expect, sync_playwright

import gpuloc
from gpuloc.cli.group import gpuloc as cli
from gpuloc.core.event import Event
from gpuloc.core.place import Place, Projection
from gpuloc.core.station import StationPhase
from gpuloc.core.time import Clock
from gpuloc.pipeline.views import view_name
from gpuloc.plotting.timeline import Timeline
from gpuloc.runtime.files import save_files
from tests.plotting.scenes import ORIGIN_NS, made_up, write_run

MARKUP = '</script><b id="leak">{{7*7}}&amp;'
FRAME = Projection.centred(-17, 179.9)
SAMPLE_VIEW = Path(__file__).parents[1] / "samples" / "event-view-1.json.gz"
COUNT_PIXELS = """(canvas, [r, g, b]) => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    const colour = r | (g << 8) | (b << 16) | (255 << 24);
    return new Int32Array(data.buffer).filter((pixel) => pixel === colour).length;
}"""
PEAK, AVAILABLE, CHOSEN = (0x1C, 0x2F, 0x6B), (0x8F, 0xCF, 0xB8), (0xFF, 0xB0, 0x00)


@pytest.fixture(scope="module")
def tab():
    if not (chromium := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not on the path")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        yield browser.new_page(viewport={"width": 1300, "height": 1400})


@pytest.fixture
def show(tab):
    """Open a run's report. The test fails if the page errs or asks for anything."""
    faults, requests = [], []
    listeners = {"pageerror": faults, "console": faults, "request": requests}
    listeners = {name: (lambda item, to=to: to.append(item)) for name, to in listeners.items()}
    for name, listener in listeners.items():
        tab.on(name, listener)

    def opened(folder):
        tab.goto(gpuloc.report(folder).as_uri())
        return tab

    yield opened
    for name, listener in listeners.items():
        tab.remove_listener(name, listener)
    assert not faults
    assert [request.url for request in requests] == [tab.url]


@pytest.fixture(scope="module")
def swarm(tmp_path_factory):
    """A scan across 180° of 200 events, 1 s apart and ever smaller, and one that failed."""
    stations, grid, first, view = made_up(projection=FRAME, names=[MARKUP])
    events = [first] + [
        replace(
            first,
            id=f"quake-{n + 1}",
            time_ns=ORIGIN_NS + n * 10**9,
            place=FRAME.place(first.place.xyz + np.array([100, 0, 10]) * n),
            magnitude=replace(first.magnitude, value=1.2 - n / 100, stations=()),
            mechanism=None,
            picks=(),
            flags=("edge",) if n % 50 == 0 else (),
        )
        for n in range(1, 200)
    ]
    events.append(Event(id=MARKUP, time_ns=ORIGIN_NS, reason=MARKUP))
    clock, station_phases = (
        Clock.from_rate(10),
        [StationPhase(station, "P") for station in stations],
    )
    present = np.arange(2000) < np.array([[500]] + [[2000]] * 7)
    page = Timeline.of(
        clock, clock.sample(ORIGIN_NS), np.arange(2000) % 10, 8, station_phases, present
    )
    folder = tmp_path_factory.mktemp("swarm") / "out"
    views = [(event, view) for event in events[:2]]
    return write_run(folder, events, stations, FRAME, grid, views, [page], {MARKUP: MARKUP})


def pixels(page, canvas, colour):
    return page.locator(canvas).evaluate(COUNT_PIXELS, colour)


def first_cell(page):
    return page.locator("#events td").first


def test_the_largest_event_is_shown_at_first(show, swarm):
    page = show(swarm)
    expect(page.locator("#totals")).to_contain_text("200 events · 1 failed · 8 stations")
    expect(page.locator("#event-facts")).to_contain_text("0/45/90 or 180/45/90")
    expect(page.locator("#readings td:first-child")).to_have_count(8)
    expect(page.locator("#traces")).to_be_visible()
    assert pixels(page, "#slices", PEAK) > 10
    assert pixels(page, "#time", AVAILABLE) > 1000
    assert pixels(page, "#map", CHOSEN) > 10
    expect(page.locator("#stations tr", has_text=MARKUP)).to_contain_text("25.0%")
    page.evaluate("document.body.hidden = true; dispatchEvent(new Event('resize'))")  # No errors.


def test_a_short_axis_has_enough_ticks_to_give_a_scale(show, swarm):
    scripts = Path(gpuloc.__file__).parent / "plotting" / "page"
    source = "".join((scripts / name).read_text("utf-8") for name in ("text.js", "plot.js"))
    marks = show(swarm).evaluate(f"() => {{ {source} return ticks([1200, 9600], 3, 1000); }}")
    assert [value for value, _ in marks] == [2000, 4000, 6000, 8000]


def test_sorting_filtering_and_choosing(show, swarm):
    page = show(swarm)
    assert page.locator("#events tr").count() < 50
    page.locator("#events").get_by_role("button", name="ML").click()
    expect(first_cell(page)).to_have_text("quake-200")
    for words, count in [
        ("edge", "3 shown"),
        ("failed", "1 shown"),
        ("deep>3", "No column “deep”"),
        ("mag > 0.505 depth>=6.5 -edge", "19 shown"),
    ]:
        page.fill("#filter", words)
        expect(page.locator("#count")).to_have_text(count)
    first_cell(page).click()
    expect(page.locator("#event-id")).to_have_text("quake-70")
    expect(page.locator("#event-more")).to_contain_text("no image or traces")
    page.keyboard.press("ArrowDown")
    expect(page.locator("#event-id")).to_have_text("quake-69")


def test_choosing_on_the_map_and_in_time(show, swarm):
    page = show(swarm)
    box = page.locator("#time").bounding_box()
    left, width, y = box["x"] + 56, box["width"] - 80, box["y"] + 50
    page.mouse.move(left + width * 0.4975, y)
    page.mouse.down()
    page.mouse.move(left + width * 0.7475, y)
    page.mouse.up()
    expect(page.locator("#count")).to_have_text("50 shown")
    expect(first_cell(page)).to_have_text("quake-101")
    page.fill("#filter", "id=quake-120")
    page.click("#fit-events")
    box = page.locator("#map").bounding_box()
    deep = 0.29 * box["height"]
    middle = {"x": (box["width"] - deep + 42) / 2, "y": (box["height"] - deep - 22) / 2}
    page.locator("#map").click(position=middle)
    expect(page.locator("#event-id")).to_have_text("quake-120")


def test_names_stay_text(show, swarm):
    page = show(swarm)
    page.locator("#events").evaluate("box => box.scrollTop = box.scrollHeight")
    page.locator("#events tr.failed td").first.click()
    expect(page.locator("#event-id")).to_have_text(MARKUP)
    expect(page.locator("#event-facts")).to_contain_text(f"Not located: {MARKUP}")
    expect(page.locator("#run dd").first).to_have_text(MARKUP)
    assert page.locator("#leak").count() == 0


def test_a_laboratory_run_with_a_stored_sample(show, tmp_path):
    stations, _, event, view = made_up(0.15)
    event = replace(event, magnitude=None, covariance_m2=None)
    write_run(tmp_path / "out", [event], stations, Projection(), views=[(event, view)])
    save_files(tmp_path / "out", {view_name(event.id): SAMPLE_VIEW.read_bytes()})
    page = show(tmp_path / "out")
    expect(page.locator("#event-facts")).to_contain_text("90.00, 45.00 mm")
    expect(page.locator("#readings")).to_contain_text("P (µs)")
    expect(page.locator("#stations tr", has_text="S003")).to_contain_text("100.0%")
    assert pixels(page, "#slices", PEAK) > 10


def test_a_run_with_no_events(show, tmp_path):
    stations, grid, _, _ = made_up(projection=FRAME)
    page = show(write_run(tmp_path / "out", [], stations, FRAME, grid))
    expect(page.locator("#totals")).to_have_text("0 events · 8 stations")


def test_a_damaged_view_costs_only_itself(swarm, tmp_path, caplog):
    folder = shutil.copytree(swarm, tmp_path / "copy")
    save_files(folder, {view_name("quake-1"): b"cut"})
    text = gpuloc.report(folder).read_text()
    assert "quake-1.json.gz is left out of the report" in caplog.text
    assert ('id="view-0"' in text, 'id="view-1"' in text) == (False, True)


def test_a_full_page_keeps_the_views_of_the_largest(swarm, monkeypatch, caplog):
    monkeypatch.setattr("gpuloc.jobs.report.MAX_VIEW_BYTES", 1)
    text = gpuloc.report(swarm).read_text()
    assert "of the 1 smallest" in caplog.text
    assert ('id="view-0"' in text, 'id="view-1"' in text) == (True, False)


def test_the_command(swarm, tmp_path):
    assert str(swarm / "report.html") in CliRunner().invoke(cli, ["report", str(swarm)]).output
    refused = CliRunner().invoke(cli, ["report", str(tmp_path)])
    assert (refused.exit_code, "not a finished run" in refused.output) == (2, True)


def test_completeness_b_value_and_moment_follow_the_filter(show, tmp_path):
    """From 1.0 up, each tenth of a unit has half as many events: b is 10 log 2, or 3.01."""
    stations, _, first, _ = made_up()
    sizes = [0.9] * 30 + [1 + n / 10 for n in range(11) for _ in range(2 ** (10 - n))]
    events = [
        replace(
            first,
            id=str(n),
            time_ns=ORIGIN_NS + n * 10**9,
            picks=(),
            magnitude=replace(first.magnitude, value=size, stations=()),
        )
        for n, size in enumerate(sizes)
    ]
    page = show(write_run(tmp_path / "run", events, stations, Projection()))
    # The largest events are missing, which raises b a little.
    expect(page.locator("#b-value")).to_have_text(
        "Complete from 1.2; b = 3.05 ± 0.13, from 511 events"
    )
    page.locator("#filter").fill("magnitude>1.95")
    expect(page.locator("#b-value")).to_contain_text("needs 25 events")
    expect(page.locator("#sums")).to_have_text("1 event, 1.3e12 N m, with ML taken as Mw")


@pytest.mark.parametrize("colour", [(0x8D, 0x6E, 0x4C), (0xC2, 0x18, 0x5B)], ids=["well", "shot"])
def test_wells_and_shots_are_drawn(show, tmp_path, colour):
    stations, _, first, _ = made_up()
    x_m, y_m, depth_m = first.place.xyz
    levels = [
        replace(station, place=Place(x_m=x_m + 40, y_m=y_m, depth_m=depth_m + 2000 * (n - 1)))
        for n, station in enumerate(stations[:2])
    ]
    folder = write_run(tmp_path / "run", [first], levels, Projection())
    record = json.loads((folder / "run.json").read_text())
    errors = {"error_m": 2.5, "error_depth_m": -1.0, "flags": ""}
    shot = {"shot": "perf-1", "x_m": x_m, "y_m": y_m, "depth_m": depth_m, **errors}
    (folder / "run.json").write_text(json.dumps(record | {"choices": {"shots": [shot]}}))
    page = show(folder)
    page.locator("#fit-stations").click()
    assert page.locator("#map").evaluate(COUNT_PIXELS, colour) > 20
    assert "2.5 m off, -1 m in depth" in page.content()
