"""The report's magnitude of completeness and b-value, against SeismoStats and the truth."""

import json
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import gpuloc
from bench.harness import ROOT, Figure
from bench.peers import Peer
from gpuloc.core.errors import InputError
from gpuloc.core.place import Projection
from gpuloc.formats.events.catalog import write_csv
from tests.plotting.scenes import made_up, write_run

SEISMOSTATS = Peer("seismostats", "1.0.1")
EVENTS = 5000
CASES = ((0.8, 1.0, 0.1), (1.0, 0.0, 0.2), (1.5, -1.5, 0.15))
"""The b-value, the magnitude at which half are detected, and the width of that fall."""


def run() -> Iterator[Figure]:
    for seed, (b, half, width) in enumerate(CASES):
        rng = np.random.default_rng(seed)
        drawn = half - 4 * width + rng.exponential(1 / (b * np.log(10)), 100 * EVENTS)
        magnitudes = drawn[drawn > rng.normal(half, width, len(drawn))][:EVENTS].round(3)
        ours, theirs = _in_report(magnitudes), _by_seismostats(magnitudes)
        note = "Mc {:.1f}, b {:.2f} ± {:.2f}; SeismoStats {:.1f}, {:.3f} ± {:.3f}".format(
            *ours, *theirs
        )
        name, apart = f"{len(magnitudes):,} with b = {b}", np.abs(np.subtract(ours, theirs))
        yield Figure(f"{name}: Mc from SeismoStats'", apart[0].round(6), at_most=0.1, note=note)
        yield Figure(f"{name}: b from SeismoStats'", apart[1], at_most=0.05)
        yield Figure(f"{name}: b less the true one", ours[1] - b)


def _in_report(magnitudes: np.ndarray) -> list[float]:
    """Return the completeness, b and its error, as a browser shows them."""
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium")):
        raise InputError("this benchmark needs chromium on the path.")
    stations, _, model, _ = made_up()
    events = [
        replace(model, id=str(n), magnitude=replace(model.magnitude, value=value))
        for n, value in enumerate(magnitudes.tolist())
    ]
    with tempfile.TemporaryDirectory() as temporary, sync_playwright() as playwright:
        write_run(
            folder := Path(temporary) / "run", [replace(model, picks=())], stations, Projection()
        )
        write_csv(events, folder / "events.csv")
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        page.goto(gpuloc.report(folder).as_uri())
        text = page.locator("#b-value").inner_text().replace("−", "-")
    return [float(number) for number in re.findall(r"-?\d+\.\d+", text)]


def _by_seismostats(magnitudes: np.ndarray) -> list[float]:
    command = [SEISMOSTATS.python(), ROOT / "bench" / "drivers" / "peer_statistics.py"]
    given = json.dumps(magnitudes.tolist())
    return json.loads(subprocess.check_output(command, input=given, text=True))
