"""How quickly the report of 10,000 events is written, opens in Chromium, and answers."""

import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from bench.harness import Figure, run_gpuloc
from gpuloc.core.errors import InputError
from gpuloc.core.place import Projection
from gpuloc.formats.events.outputs import write_catalog
from gpuloc.pipeline.views import view_name
from gpuloc.runtime.files import save_files
from tests.plotting.scenes import made_up, write_run

EVENTS = 10_000

_PAINTED = "await new Promise((done) => requestAnimationFrame(() => setTimeout(done)))"
_WATCH = """new MutationObserver((_, watcher) => {
    if (!document.querySelector("#events td")) return;
    watcher.disconnect();
    requestAnimationFrame(() => setTimeout(() => (window.drawnAt = performance.now())));
}).observe(document, { childList: true, subtree: true })"""
_ACTIONS = {
    "filter": "const box = document.getElementById('filter'); box.value = 'mag>0.1'; box.oninput()",
    "sort": "document.querySelectorAll('#events th button')[2].click()",
}


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as temporary:
        folder = _large_run(Path(temporary) / "run")
        yield Figure("writing the page", run_gpuloc("report", folder).wall_s, "s")
        yield from _opened(folder / "report.html")


def _opened(file: Path) -> Iterator[Figure]:
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium")):
        raise InputError("this benchmark needs chromium on the path.")
    yield Figure("its size", file.stat().st_size / 1e6, "MB")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        page.add_init_script(_WATCH)
        page.goto(file.as_uri())
        page.locator("#traces").wait_for()
        drawn_ms, loaded_ms = page.evaluate("[window.drawnAt, performance.now()]")
        yield Figure("map and table drawn after", drawn_ms / 1000, "s", at_most=2)
        yield Figure("an event's slices drawn after", loaded_ms / 1000, "s")
        for name, action in _ACTIONS.items():
            timed = (
                f"const t = performance.now(); {action}; {_PAINTED}; return performance.now() - t"
            )
            yield Figure(f"a {name}", page.evaluate(f"async () => {{ {timed} }}") / 1000, "s")


def _large_run(folder: Path) -> Path:
    """Write a run in which every event has a view, 24 picks and 12 station magnitudes."""
    frame, rng = Projection.centred(64, -17), np.random.default_rng(0)
    stations, grid, model, view = made_up(n_stations=12, projection=frame)
    events = [
        replace(
            model,
            id=f"event-{n}",
            time_ns=model.time_ns + n * 10**10,
            place=frame.place(rng.normal(model.place.xyz, 2000)),
            picks=tuple(replace(p, time_ns=p.time_ns + n * 10**10) for p in model.picks),
            magnitude=replace(model.magnitude, value=rng.exponential(0.43)),
        )
        for n in range(EVENTS)
    ]
    write_run(folder, [model], stations, frame, grid, [(model, view)])
    write_catalog(events, frame, folder)
    save_files(folder, dict.fromkeys((view_name(event.id) for event in events), view.encode()))
    return folder
