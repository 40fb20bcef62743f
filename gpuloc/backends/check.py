"""A small problem for every kernel, which a back end must solve with NumPy's bits.

The steps of the model must have the bits of the plainest C++, which the tests hold to NumPy.
A test fails if a CUDA kernel is not launched from here.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cache
from typing import Any

import numpy as np

from gpuloc.backends.compiled.envelope import EnvelopeRows
from gpuloc.backends.compiled.onset import OnsetRows
from gpuloc.backends.cpu import CpuBackend
from gpuloc.backends.cpu.builds import instruction_sets
from gpuloc.backends.numpy import NumpyBackend
from gpuloc.backends.numpy.fourier import HostFourier
from gpuloc.backends.numpy.times import fill_nodes
from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.beams import Beams
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.device import Resident, ResidentRows, on_host, padded_run
from gpuloc.core.errors import GpulocError
from gpuloc.core.fourier import Filters, Fourier
from gpuloc.core.model import (
    NEAR_PEAKS,
    Blurring,
    ErrorFit,
    Evidence,
    Fit,
    PeakSearch,
    Ranking,
    Subtraction,
    Trials,
)
from gpuloc.core.onsets import OnsetSearch
from gpuloc.core.powers import PowerRuns
from gpuloc.core.radial import NodeTimes, RadialNodes, RadialTable
from gpuloc.core.stack import Backend, Migration, Stack
from gpuloc.core.stretches import Filtering
from gpuloc.core.tabled import TabledStacker

_SHAPE = 9, 9, 1
_CHANNELS, _SAMPLES = 5, 24


def check_backend(backend: Backend) -> None:
    """Raise unless each result is NumPy's."""
    for (name, found), (_, expected) in zip(_results(backend), _expected(), strict=True):
        if not all(map(np.array_equal, found, expected)):
            raise GpulocError(f"its result for a small {name} differs from NumPy's.")
    if hasattr(backend, "fourier") and not np.allclose(
        _transformed(backend.fourier), _transformed(HostFourier()), atol=1e-3
    ):
        raise GpulocError("its result for a small Fourier transform differs from SciPy's.")
    if not backend.device or not (plainest := _another_build(backend)):
        return
    for (name, found), (_, expected) in zip(_modelled(backend), _modelled(plainest), strict=True):
        if not all(map(np.array_equal, found, expected)):
            raise GpulocError(f"its result for a small {name} differs from the CPU's.")


def cause_of(error: Exception) -> str:
    """Return a sentence on why a back end failed."""
    cause = str(error) if isinstance(error, GpulocError) else f"{type(error).__name__}: {error}"
    return cause if cause.endswith((".", "'")) else f"{cause}."


def _another_build(backend: Backend) -> Backend | None:
    """Return the plainest build of the CPU's kernels, unless it is the back end's own."""
    try:
        plainest = instruction_sets()[-1]
    except GpulocError:
        return None
    return None if backend.description.startswith(plainest) else CpuBackend(1, plainest)


@cache
def _expected() -> list[tuple[str, Any]]:
    return list(_results(NumpyBackend()))


def _results(backend: Backend) -> Iterator[tuple[str, Any]]:
    """Yield the name of each problem, and the arrays that a back end makes of it."""
    x, y, _ = np.indices(_SHAPE).reshape(3, -1, 1)
    phases = np.arange(_CHANNELS)
    times_s = np.hypot(x - 2 * phases, y - 3 * phases % 8).astype(np.float32)
    migration = Migration(np.rint(times_s).astype(np.int32), _SHAPE)
    width = _SAMPLES + int(migration.delays.max())
    rows = np.sin(np.arange(_CHANNELS * width, dtype=np.float32) ** 2).reshape(_CHANNELS, -1)
    stepped = np.rint(1000 * rows) / 256

    runs = _runs()
    yield "filter", [backend.mean_powers(runs, [2], (2, 1, 40)), runs.state]

    stack = backend.stack(migration)
    yield "stack", stack.maximum(rows, _SAMPLES)
    yield "stack of denormal numbers", stack.maximum(rows * np.float32(1e-40), _SAMPLES)
    yield "pruned stack", stack.maximum(stepped, _SAMPLES, prune=True)
    run: Any = padded_run(rows, columns := range(1, 2 * width, 2))
    if device := backend.device:
        run = ResidentRows(Resident(device, device.upload(rows)), columns)
    yield "stack of resident rows", stack.maximum(run, _SAMPLES)
    yield "image", [stack.image(rows, 0, _SAMPLES)]
    tall = backend.stack(Migration(np.tile(migration.delays, (8, 1))))
    yield "stack pruned on two levels", tall.maximum(stepped, 2, prune=True)

    yield "stack made from tables", _from_tables(backend).maximum(stepped, 2)

    frames = backend.frames(migration)
    yield "ring of frames", (*frames.push(stepped[:, :8]), *frames.unfinished())

    misfit, arrivals = backend.misfit(times_s, _SHAPE), times_s[[7, 50]] + rows[:2, :_CHANNELS]
    weights = np.ones_like(arrivals)
    yield "least misfit", misfit.minimum(arrivals, weights, "l1")
    yield "misfit volume", [misfit.volume(arrivals[0], weights[0], "l2")]

    # Small whole numbers, so that a fused multiply-add has nothing to round.
    patterns = np.rint(3 * rows[:, :10]).reshape(2, _CHANNELS, 5)
    delays, cell_starts = migration.delays[:3].astype(np.uint16), np.array([0, 2, 3], np.int32)
    beams = Beams(np.rint(8 * rows), delays, patterns, cell_starts, _SAMPLES)
    yield "coherent stack", (*backend.beam_maxima(beams), backend.beam_energies(beams))

    correlator = backend.correlator(rows, stepped[:, 3:])
    templates, channels = rows[:4, :4].reshape(2, 2, 4), np.array([[1, 3], [0, 2]], np.int32)
    yield "correlation", [correlator.correlate(templates, channels)]


def _transformed(fourier: Fourier) -> Float32Array:
    """Return the powers of two rows that have been filtered twice."""
    samples = np.sin(np.arange(120, dtype=np.float32) ** 2).reshape(2, -1)
    responses = (samples[:, :31] + 1j * samples[:, -31:]).astype(np.complex64)
    filters = Filters(responses, np.array([1, 0]), samples[:, 1:5], 0.125)
    signals = fourier.signals(fourier.spectra(samples, filters), np.array([1, 0]), filters)
    return fourier.powers(signals, samples[0, :14], 20)


def _from_tables(backend: Backend) -> Stack:
    """Return a stack whose delays the back end has made, if it can, or else NumPy."""
    axes_m = np.arange(4.0), np.arange(3.0), np.arange(2.0)
    times = NodeTimes(RadialNodes(_table(_CHANNELS), axes_m), np.ones(_CHANNELS, np.float32))
    stacker: TabledStacker | None = getattr(backend, "tabled_stack", None)
    if stacker and (made := stacker(times, 0.5)):
        return made[0]
    fill_nodes(times, delays := np.empty(times.shape, np.int32), 0.5)
    return backend.stack(Migration(delays.reshape(-1, _CHANNELS)))


def _table(n_phases: int) -> RadialTable:
    stations_m, shares = np.arange(3.0 * n_phases).reshape(-1, 3) % 4, np.full((2, n_phases), 0.5)
    slowness_s_m = np.linspace(1, 2, 12, dtype=np.float32).reshape(6, 2)
    first_rows = np.array([[0], [3]], np.int64).repeat(n_phases, 1)
    return RadialTable(stations_m, np.zeros(n_phases), shares, first_rows, slowness_s_m, 2.0, 3)


def _runs() -> PowerRuns:
    both = np.ones(2, int)
    return PowerRuns(
        samples=np.sin(np.arange(200.0) ** 2),
        sections=np.tile([0.5, 0, -0.5, 1, -0.3, 0.2], (1, 1, 3, 1)),
        state=np.zeros((2, 1, 3, 2)),
        edge=0.25 * both,
        step=2.4 * both,
        first=np.array([0, 100]),
        filter=0 * both,
        intervals=40 * both,
        resume=90 * both,
        channel=np.arange(2),
        column=0 * both,
    )


def _modelled(backend: Backend) -> Iterator[tuple[str, Any]]:
    """Take one station's P and S from samples to a hypocentre."""
    device, model = backend.device, backend.model
    assert device
    onset = OnsetRows(
        feeds=np.array([[[0], [1]], [[1], [0]]]),
        windows=np.array([[[2, 6], [2, 6]], [[4, 8], [2, 6]]]),
        weights=np.ones((2, 1)),
        long_window=8,
        **_numbers(OnsetRows, least_background=0.15, highest_ratio=1e12),
    )
    values, live = onset.of(device, device.mean_powers(_runs(), [2], (2, 1, 48))[0], 8, 36)
    yield "characteristic function", (values.host, live.host)

    feeds, taper = np.array([[0, 1], [1, -1]], np.int32), np.array([0.5, 1, 0.5])
    envelope = EnvelopeRows(feeds=feeds, inverse_noise=taper[:2], taper=taper, ratio_floor=0.5)
    made = envelope.of(device, device.mean_powers(_runs(), [2], (2, 1, 48))[0])
    yield "envelope", [each.host for each in made]

    pair = np.array([1.0, 2.0])
    rows = {"values": values, "live": live, "other_wave": np.array([1, 0]), "lags": pair / 4}
    peaks = model.find_peaks(PeakSearch(**rows, **_numbers(PeakSearch, half_width=1)))
    codas = np.array([[[3, 15]], [[3, 15]]])
    peaks = model.subtract(
        Subtraction(peaks=peaks, arrivals=5 * pair[:, None], before=2, after=3, codas=codas)
    )
    periods = model.return_periods(Ranking(peaks=peaks, **_numbers(Ranking)))
    stacked = model.stacked_rows(
        Blurring(peaks=peaks, periods=periods, sigmas=pair, odds=1.5, steps=256, tilts=pair, bins=1)
    )
    yield "likelihood", (on_host(stacked.values), *stacked[1:])

    fit = Fit(
        peaks=peaks,
        periods=periods,
        sites_m=np.eye(3)[:2],
        is_s=pair > 1,
        direct=np.arange(2),
        start_variances=pair,
        low_m=np.zeros(3),
        high_m=np.full(3, 4.0),
        **_numbers(Fit, moves=True, model_error=0.1, passes=2, steps=2),
    )
    times: Any = _Tabled((_table(2), pair))
    found = model.fit(fit, Trials(np.ones((1, 3)), np.array([20.0]), times, None))
    yield "fit", list(vars(found).values())

    rising = np.sin(np.arange(24.0) ** 2) * np.repeat([1, 99], 12)
    window = dict(zip(("firsts", "counts", "lengths"), np.array([[0], [1], [23]]), strict=True))
    sought = dict(zip(("expected", "reaches", "waves"), np.array([[12.0], [3], [6]]), strict=True))
    numbers = _numbers(OnsetSearch, flat_samples=9)
    yield "pick", model.time_onsets(OnsetSearch(samples=rising, **window, **sought, **numbers))

    places = {"firsts": 0, "lengths": 24, "octaves": 5, "first_factors": 0, "levelled": 20}
    sizes = {**places, "heads": 4.0, "tails": 5.0, "windows": [2, 10, 20, 18]}
    columns = {name: np.array([size]) for name, size in sizes.items()}
    filtered = model.filter_stretches(Filtering(samples=rising, transfers=np.ones(34), **columns))
    yield "amplitude", list(map(on_host, filtered))

    cells = np.outer(np.arange(1.0, NEAR_PEAKS + 1), pair)
    by_candidate: dict[str, Any] = dict.fromkeys(("times", "variances", "heights"), cells)
    by_row: dict[str, Any] = dict.fromkeys(("shares", "slownesses", "mean_weights"), pair)
    evidence = Evidence(**by_candidate, **by_row, **_numbers(Evidence, tail_power=3))
    yield "likelihood of points", model.weigher(evidence, times)(np.eye(3)[:2], pair)

    by_candidate = dict.fromkeys(("times", "timing_variances", "rarities"), cells)
    by_row = {"model_variances": pair, "shares": pair, "is_s": pair > 1, "arrivals": cells[:1]}
    errors = ErrorFit(**by_candidate, **by_row, priors=np.ones(3), **_numbers(ErrorFit))
    yield "fit of errors", [model.fit_errors(errors)]


@dataclass(eq=False)
class _Tabled:
    point_table: tuple[RadialTable, FloatArray]


def _numbers(record: Any, **given: float) -> dict[str, Any]:
    """Return a record's numbers: those given, else the constants of their names, else two."""
    names = (field.name for field in fields(record) if field.type in (int, float, bool))
    numbers = {name: getattr(CONSTANTS, name, 2) for name in names if name != "long_window"}
    return numbers | given
