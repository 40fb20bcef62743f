"""Wavefield travel times, time reversal and Gaussian beams: accuracy and cost.

`python -m bench waves [PART...]`. The parts are uniform, layered, marmousi, sections, cost and
toc2me; only cost is timed.
"""

from collections.abc import Iterator
from pathlib import Path

from bench.harness import Figure, data_folder, run_gpuloc, run_parts, score
from bench.wave_cases import layered, marmousi, uniform


def toc2me(folder: Path) -> Iterator[Figure]:
    case = data_folder("toc2me")
    for method in ("wavefield", "beams"):
        out = folder / method
        inputs = case / "gpuloc.toml", "--catalog", case / "catalog.csv"
        run_gpuloc("reverse", *inputs, "--out", out, "--method", method, "--threads", 1)
        scores = score("toc2me", out / "events.csv")
        # Of two events, the 80th percentile is the worse.
        name, note = f"toc2me, {method}: worse epicentre", f"depth {scores['depth_p50_km']:.2f} km"
        yield Figure(name, scores["epicentre_p80_km"], "km", at_most=0.2, note=note)


PARTS = {
    "uniform": uniform.figures,
    "layered": layered.figures,
    "marmousi": marmousi.accuracy,
    "sections": marmousi.sections,
    "cost": marmousi.cost,
    "toc2me": toc2me,
}


def run(arguments: list[str]) -> Iterator[Figure]:
    yield from run_parts(arguments, PARTS)
