"""How faint an event the coherent stack finds, how rarely it errs, and how well it locates.

The parts are faint, noise, disturbed, unattenuated, located and toc2me. No constant was chosen on
the sites of the first five.
"""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

import gpuloc
from bench.dense_cases import coherent_config, disturb, write_array, write_scaled_event
from bench.harness import Figure, data_folder, run_parts
from gpuloc.core.event import Event
from gpuloc.formats.events.catalog import read_catalog
from gpuloc.source.tensor import kagan_angle

RATIOS = 0.25, 0.35, 0.5, 0.7, 1, 1.4, 2, 2.8
SITES = 11, 12, 13
_HOUR = 718
"""Intervals of 5 s, with the two that begin and end a record."""
_WINDOW_NS, _RADIUS_M = 100_000_000, 150


def run(arguments: list[str]) -> Iterator[Figure]:
    parts = _faint, _noise, _disturbed, _unattenuated, _located, _toc2me
    yield from run_parts(arguments, {part.__name__[1:]: part for part in parts})


def _faint(folder: Path) -> Iterator[Figure]:
    for site in SITES:
        write_array(own := folder / str(site), RATIOS, 10, site=site, seed=site, statics=0.25)
        yield from _sensitivity(f"Site {site}, statics of a quarter period", own, 0.42)


def _noise(folder: Path) -> Iterator[Figure]:
    """Noise has no events to calibrate on, so the calibration is an earlier record's."""
    write_array(folder / "events", [2, 2.8], 10, site=14, seed=14, statics=0.25)
    _scan(coherent_config(folder / "events"))
    write_array(folder / "noise", [0], _HOUR, site=14, seed=15)
    events = _scan(coherent_config(folder / "noise", folder / "events/out/calibration.json"))
    scores = [f"score {event.measures['stack']}" for event in events]
    note = "; ".join(["the threshold is for 0.5 an hour", *scores])
    yield Figure("Events in an hour of noise", len(events), at_most=0, note=note)


def _disturbed(folder: Path) -> Iterator[Figure]:
    name = "Bursts, a pump, a vehicle, 5% reversed"
    write_array(folder / "events", RATIOS, 10, site=17, seed=16, statics=0.25)
    disturb(folder / "events", site=17, seed=16)
    yield from _sensitivity(name, folder / "events", 0.5)
    write_array(folder / "noise", [0], _HOUR, site=17, seed=17)
    disturb(folder / "noise", site=17, seed=17)
    events = _scan(coherent_config(folder / "noise", folder / "events/out/calibration.json"))
    yield Figure(f"{name}: events in an hour", len(events), at_most=1)


def _unattenuated(folder: Path) -> Iterator[Figure]:
    """The ground takes nothing from the knocks or the vehicle: they are over 5 at every station."""
    for vehicle, most_ratio in ((False, 0.5), (True, None)):
        own = folder / str(vehicle)
        write_array(own, RATIOS, 10, site=17, seed=16, statics=0.25)
        disturb(own, site=17, seed=16, fade_m=math.inf, vehicle=vehicle)
        name = f"Unattenuated: bursts, a pump, {'a vehicle, ' * vehicle}5% reversed"
        yield from _sensitivity(name, own, most_ratio)


def _located(folder: Path) -> Iterator[Figure]:
    for name, s_share in (("P", 0), ("P and S", 1)):
        own = folder / str(s_share)
        tensors = write_array(own, [2, 2.8, 4, 12], 10, site=16, seed=18, s_share=s_share)
        truth, events = read_catalog(own / "reference.csv"), _scan(coherent_config(own))
        pairs = [(t, e, m) for t, m in zip(truth, tensors, strict=True) if (e := _match(t, events))]
        errors_m = np.array([event.place.xyz - true.place.xyz for true, event, _ in pairs])
        covariances = np.array([event.covariance_m2 for _, event, _ in pairs])
        distances = np.einsum("ni,nij,nj->n", errors_m, np.linalg.inv(covariances), errors_m)
        angles_deg = [kagan_angle(tensor, _tensor(event)) for _, event, tensor in pairs]
        name, note = f"Ratios of 2 to 12, {name}", f"{len(pairs)} of {len(truth)} found"
        error_m = np.median(np.linalg.norm(errors_m, axis=1))
        yield Figure(f"{name}: median 3-D error", error_m, "m", at_most=5, note=note)
        yield Figure(f"{name}: median Kagan angle", np.median(angles_deg), "°", at_most=15)
        inside = 100 * np.sum(distances < 7.81) / len(truth)
        yield Figure(f"{name}: in their 95% regions", inside, "%", at_least=85)
        yield Figure(f"{name}: false events", len(events) - len(pairs), at_most=0)


def _toc2me(folder: Path) -> Iterator[Figure]:
    records = sorted((data_folder("toc2me") / "waveforms").iterdir())
    for number, record in enumerate(records):
        own = folder / record.name
        write_scaled_event(own, number, np.arange(1.0, 2.05, 0.1), 3)
        other = gpuloc.scan(
            coherent_config(own), waveforms=records[1 - number], out=own / "other", figures=False
        )
        coherent = _scan(coherent_config(own, other.folder / "calibration.json"))
        truth = read_catalog(own / "reference.csv")
        sizes, halves = np.array([true.magnitude.value for true in truth]), []
        # With so few events to calibrate on, a coherent scan also reports the default's events.
        for events in (_scan(own / "gpuloc.toml"), [e for e in coherent if e.mechanism]):
            times_ns = np.array([event.time_ns for event in events])
            is_found = [np.any(abs(times_ns - true.time_ns) < 2 * _WINDOW_NS) for true in truth]
            halves.append(_half_found(sizes, np.array(is_found)))
        note = f"half found {-halves[1]:.2f} and {-halves[0]:.2f} units below the event"
        name = f"toc2me {record.name[:8]}, calibrated on the other: gain"
        yield Figure(name, halves[0] - halves[1], "units", at_least=0.3, note=note)


def _sensitivity(name: str, folder: Path, most_ratio: float | None) -> Iterator[Figure]:
    truth, events = read_catalog(folder / "reference.csv"), _scan(coherent_config(folder))
    is_found = np.array([_match(true, events) is not None for true in truth])
    ratio = 10 ** _half_found(np.array([true.magnitude.value for true in truth]), is_found)
    yield Figure(f"{name}: half found at", ratio, at_most=most_ratio)
    false = 100 * (1 - is_found.sum() / len(events))
    yield Figure(f"{name}: false", false, "%", at_most=2, note=f"of {len(events)}")


def _scan(config: Path) -> Sequence[Event]:
    out = config.parent / "out"
    return gpuloc.scan(config, out=out, overwrite=True, figures=False, threads=1).events


def _match(true: Event, events: Sequence[Event]) -> Event | None:
    near = (e for e in events if abs(e.time_ns - true.time_ns) <= _WINDOW_NS)
    return next(
        (e for e in near if math.dist(e.place.xyz[:2], true.place.xyz[:2]) <= _RADIUS_M), None
    )


def _half_found(magnitudes: np.ndarray, is_found: np.ndarray) -> float:
    """Return the middle of a logistic curve that is 0.05 magnitude units wide."""
    if not is_found.any():
        return math.inf
    signs = np.where(is_found, 1, -1)

    def cost(middle: np.ndarray) -> float:
        return np.logaddexp(0, -signs * (magnitudes - middle) / 0.05).sum()

    return float(minimize(cost, [np.median(magnitudes)], method="Nelder-Mead").x[0])


def _tensor(event: Event) -> np.ndarray:
    """Return an event's tensor in north, east and down."""
    rr, tt, pp, rt, rp, tp = event.mechanism.tensor
    return np.array([[tt, -tp, rt], [-tp, pp, -rp], [rt, -rp, rr]])
