"""What detection loses and gains by stacking a coarser grid, and by skipping origin times.

python -m bench thinning [iceland-dike] [brady] [ridgecrest] [sequence] [network]

Each record is scanned on every node and origin time, then on the coarser grid, and then as `scan`
does. The last two are synthetic: events that overlap, and a large network in strong noise. A
confident event has a `probability` of at least 0.99.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from pathlib import Path
from unittest import mock

import numpy as np

from bench.cases import Case, real, sequence
from bench.harness import Figure, run_parts, shared_script, write_sequence
from gpuloc.core.event import Event
from gpuloc.imaging.layout import Layout

STEPS = "stride", "time_stride"
_CONFIDENT = 0.99


def run(arguments: list[str]) -> Iterator[Figure]:
    parts = {name: partial(_real, name) for name in ("iceland-dike", "brady", "ridgecrest")}
    yield from run_parts(arguments, parts | {"sequence": _sequence, "network": _network})


def _real(name: str, work: Path) -> Iterator[Figure]:
    yield from compare(name, real(name, "scan"), work)


def _sequence(work: Path) -> Iterator[Figure]:
    yield from compare("sequence", sequence(work, 20, seed=0, minutes=6), work)


def _network(work: Path) -> Iterator[Figure]:
    script = shared_script("sequence")
    with mock.patch.object(script, "NOISE", 7 * script.NOISE):
        write_sequence(work, 80, 4, 10)
    yield from compare("80 stations", Case(work, "scan", window_s=0.5, radius_km=2.0), work)


def compare(name: str, case: Case, work: Path) -> Iterator[Figure]:
    (whole, whole_s, _), *thinned = (_scan(case, *kept) for kept in (STEPS, STEPS[1:], ()))
    known = _known(case, whole, work)
    note = f"{len(whole)} reported, {len(_confident(whole))} confident; {whole_s:.1f} s"
    yield Figure(f"{name}, all stacked: reference events", len(known), note=note)
    for way, (events, cpu_s, step) in zip(
        ("coarser grid", "and fewer times"), thinned, strict=True
    ):
        found, label = _known(case, events, work), f"{name}, {way}"
        note = f"{len(found - known)} gained; steps of {step}; {cpu_s:.1f} s"
        yield Figure(f"{label}: reference events lost", len(known - found), at_most=0, note=note)
        lost, gained = _missing(case, whole, events), _missing(case, events, whole)
        yield Figure(f"{label}: confident events lost", lost, at_most=0, note=f"{gained} gained")


@contextmanager
def unthinned(*names: str) -> Iterator[dict[str, int]]:
    """Set some of `STEPS` to one. What is yielded comes to hold the steps that are used."""
    steps: dict[str, int] = {}

    def step(name: str, own: cached_property, layout: Layout) -> int:
        if layout.most_nodes:  # The choice of band stays as it is.
            return own.func(layout)
        if name not in steps:
            steps[name] = 1 if name in names else own.func(layout)
        return steps[name]

    with ExitStack() as patches:
        for name in STEPS:
            patched = property(partial(step, name, getattr(Layout, name)))
            patches.enter_context(mock.patch.object(Layout, name, patched))
        yield steps


def _scan(case: Case, *whole: str) -> tuple[Sequence[Event], float, str]:
    """Return the events of a scan with some steps set to one, its CPU time and its steps."""
    with unthinned(*whole) as steps:
        started_s = time.process_time()
        events = case.run(threads=1, backend="cpu").events
    return events, time.process_time() - started_s, " and ".join(str(steps[n]) for n in STEPS)


def _known(case: Case, events: Sequence[Event], work: Path) -> set[str]:
    return {true.id for true, _ in case.found(events, work)}


def _confident(events: Sequence[Event]) -> list[Event]:
    return [event for event in events if event.measures["probability"] >= _CONFIDENT]


def _missing(case: Case, events: Sequence[Event], others: Sequence[Event]) -> int:
    """Count the confident events that have no counterpart among some others."""

    def is_near(one: Event, other: Event) -> bool:
        apart_m = np.hypot(*(one.place.xyz - other.place.xyz)[:2])
        is_then = abs(one.time_ns - other.time_ns) <= 1e9 * case.window_s
        return is_then and apart_m <= 1000 * case.radius_km

    return sum(not any(is_near(event, other) for other in others) for event in _confident(events))
