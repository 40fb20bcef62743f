"""How much the accuracy owes to the choice of constants, with each data set left out in turn.

Each of the constants that were tuned is halved or raised by half, one at a time. For each data set,
the setting that is best on all the others is then scored on it. Its faint copies are left out
with it.
"""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from bench.accuracy import TARGETS
from bench.cases import real, sequence
from bench.faint import SOURCES, faint_cuts
from bench.harness import Figure
from gpuloc.core.constants import CONSTANTS

_TUNED = "window_cycles", "timing", "clear_windows", "odds_spread", "temperature", "freedom_power"
_FAINT = 40
_SETS = (
    *((name, "locate") for name in ("alpine-fault", "brady", "toc2me", "grsn", "ball-drop")),
    ("ridgecrest-mainshock", "locate"),
    ("iceland-dike", "scan"),
    ("ridgecrest", "scan"),
)


@contextmanager
def _scaled(name: str, factor: float) -> Iterator[None]:
    usual = getattr(CONSTANTS, name)
    object.__setattr__(CONSTANTS, name, factor * usual)
    try:
        yield
    finally:
        object.__setattr__(CONSTANTS, name, usual)


def _loss(scores: dict[str, float], targets: dict[str, float]) -> float:
    """Return the mean log of the figures over their targets, each within a factor of four."""
    ratios = [(scores[k] / limit) ** (-4 if k == "found" else 1) for k, limit in targets.items()]
    return float(np.log(np.clip(ratios, 1 / 4, 4)).mean())


def run() -> Iterator[Figure]:
    logging.disable(logging.WARNING)
    settings = [(_TUNED[0], 1.0), *((name, factor) for name in _TUNED for factor in (0.5, 1.5))]
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        cases = {name: (real(name, job), TARGETS[name, job]) for name, job in _SETS}
        cases["60 a minute"] = sequence(folder / "busy", 60, seed=0, minutes=2.5), {"found": 60}
        for name in SOURCES:
            faint = faint_cuts(name, folder / name, _FAINT, seed=0)
            cases[f"faint {name}"] = faint, {"epicentre_p50_km": faint.radius_km / 2}
        scores = []
        for setting in settings:
            with _scaled(*setting):
                scores.append([c.score(c.run(threads=1).events, folder) for c, _ in cases.values()])
    targets = [own for _, own in cases.values()]
    losses = np.array([list(map(_loss, row, targets)) for row in scores])
    name, factor = settings[int(losses.mean(axis=1).argmin())]
    note = f"{name} × {factor:g}; the constants as they are lose {losses[0].mean():.3f}"
    yield Figure("The least mean loss over all sets", losses.mean(axis=1).min(), note=note)
    for column, name in enumerate(cases):
        others = [other.removeprefix("faint ") != name.removeprefix("faint ") for other in cases]
        best = int(losses[:, others].mean(axis=1).argmin())
        chosen = "{} × {:g}".format(*settings[best]) if best else "the constants as they are"
        for key in targets[column]:
            values = [row[column][key] for row in scores]
            note = f"{chosen}; all settings give {min(values):g} to {max(values):g}"
            yield Figure(f"{name} left out: {key}", values[best], note=note)
