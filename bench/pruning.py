"""Pruned against exhaustive stacking time, in scans of real records and of synthetic noise.

Name cases to run only those: iceland-0.5, iceland-0.2, ridgecrest, quiet. Real records are
scanned as `scan` does, on a coarser grid, and then on every node and origin time.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import gpuloc
from bench.harness import Figure, chosen, data_folder, write_sequence
from bench.thinning import STEPS, unthinned
from gpuloc.config.load import load_config
from gpuloc.config.root import Config
from gpuloc.runtime.manifest import read_record

THREADS = 2
CASES = {
    "iceland-0.5": ("iceland-dike", 500.0, 8),
    "iceland-0.2": ("iceland-dike", 200.0, 25),
    "ridgecrest": ("ridgecrest", 1000.0, None),
}
"""The records, the grid's spacing in metres and the least gain."""


def run(arguments: list[str]) -> Iterator[Figure]:
    for name in chosen(arguments, [*CASES, "quiet"]):
        if name == "quiet":
            with tempfile.TemporaryDirectory() as folder:
                config = load_config(write_sequence(Path(folder), 50, 6, 0.67) / "gpuloc.toml")
                yield from _compare("50 stations, quiet", config, None)
            continue
        case, spacing_m, least_gain = CASES[name]
        config = load_config(data_folder(case) / "gpuloc.toml")
        grid = config.grid.model_copy(update={"spacing_m": spacing_m})
        config = config.model_copy(update={"grid": grid})
        label = f"{case} at {spacing_m / 1000:g} km"
        yield from _compare(label, config, least_gain)
        with unthinned(*STEPS):
            yield from _compare(f"{label}, every node", config, least_gain)


def _compare(name: str, config: Config, least_gain: float | None) -> Iterator[Figure]:
    # A pruned scan may stack for under a second, so the median of three is taken.
    runs = (_scan(config, exhaustive=False) for _ in range(3))
    pruned_s, pruned = sorted(runs, key=lambda timed: timed[0])[1]
    exhaustive_s, exhaustive = _scan(config, exhaustive=True)
    note = f"{pruned_s:.2f} s against {exhaustive_s:.2f} s"
    yield Figure(f"{name}: gain", exhaustive_s / pruned_s, "×", at_least=least_gain, note=note)
    yield Figure(f"{name}: events", len(pruned), at_least=1)
    yield Figure(f"{name}: rows of events.csv that differ", len(pruned ^ exhaustive), at_most=0)


def _scan(config: Config, *, exhaustive: bool) -> tuple[float, set[str]]:
    """Return a scan's stacking time and the rows of its catalogue."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "run"
        # With a limit on memory, no events are finished beside the stack that is timed.
        options = {"figures": False, "backend": "cpu", "threads": THREADS, "memory": "4GB"}
        gpuloc.scan(config, out=out, exhaustive=exhaustive, **options)
        rows = (out / "events.csv").read_text(encoding="utf-8").splitlines()[1:]
        return read_record(out).stages_s["stack"], set(rows)
