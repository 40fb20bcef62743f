"""The checks that every back end makes of its arguments.

Each returns C-contiguous arrays of the types in the protocol, copying only those that are not.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpuloc.core.arrays import Float32Array, IntArray
from gpuloc.core.errors import InputError
from gpuloc.core.powers import PowerRuns
from gpuloc.core.stack import Condition, Migration, Norm

_INT32_MAX = 2**31 - 1
SAMPLE_TYPES = np.dtype(np.int32), np.dtype(np.float32), np.dtype(np.float64)


def checked_migration(migration: Migration) -> tuple[Migration, int]:
    """Return a migration that is fit to run, and its largest delay.

    Its ``groups`` always cover the channels: there is one, unless the condition is ``product``.
    """
    delays, reach = _checked_delays(migration.delays)
    n_nodes, n_channels = delays.shape
    if migration.shape is not None:
        _check_grid(migration.shape, n_nodes)
    _check_choice("condition", migration.condition, get_args(Condition))
    groups = migration.groups if migration.condition == "product" else (n_channels,)
    if sum(groups) != n_channels or min(groups) < 1:
        raise InputError(f"groups of sizes {groups} do not divide up {n_channels} channels.")
    weights = migration.weights
    if weights is not None:
        weights = _checked_weights(weights, delays.shape)
    return replace(migration, delays=delays, weights=weights, groups=groups), reach


def checked_features(
    features: ArrayLike, n_channels: int, *, start: int = 0, stop: int = 0, reach: int = 0
) -> Float32Array:
    """Return features that are long enough to image the samples from ``start`` to ``stop``."""
    checked = _floats(features)
    if checked.ndim != 2 or len(checked) != n_channels:
        raise InputError(
            f"features have shape {checked.shape}, but the delays are for {n_channels} channels.",
            remedy="Give features as (channels, samples) and delays as (nodes, channels).",
        )
    if not (isinstance(start, Integral) and isinstance(stop, Integral) and 0 <= start <= stop):
        raise InputError(f"the samples from {start} to {stop!r} are not a run that can be imaged.")
    if checked.shape[1] < (needed := int(stop) + reach):  # A NumPy integer could wrap round.
        raise InputError(
            f"features have {checked.shape[1]} samples, but {stop} with delays of up to {reach} "
            f"need {needed}.",
            remedy="Pad the features with zeros, or ask for fewer samples.",
        )
    if not np.isfinite(checked).all():
        channel, sample = np.argwhere(~np.isfinite(checked))[0]
        raise InputError(
            f"the feature of channel {channel} is not finite at sample {sample}.",
            remedy="Fill gaps with zeros.",
        )
    return checked


def checked_floor(floor: ArrayLike | None, n_samples: int) -> Float32Array:
    """Return one floor a sample: -inf where none is given."""
    if floor is None:
        return np.full(n_samples, -np.inf, dtype=np.float32)
    checked = _floats(floor)
    if checked.shape != (n_samples,) or np.isnan(checked).any():
        raise InputError(f"the floor must be {n_samples} numbers, one a sample, and none NaN.")
    return checked


def check_runs(runs: PowerRuns, exponents: Sequence[int], shape: tuple[int, int, int]) -> None:
    """Refuse runs that do not fit their samples, their filters or an output."""
    if not set(exponents) <= {1, 2, 4}:
        raise InputError(f"the exponents are {list(exponents)}; each must be 1, 2 or 4.")
    (n_filters, n_bands), end = runs.sections.shape[:2], runs.edge + runs.step * runs.intervals
    shapes = runs.sections.shape[2:], runs.state.shape, n_bands or 1, runs.samples.ndim
    fits = (runs.edge >= 0) & (runs.edge < end) & (runs.resume >= 0) & (runs.resume <= end)
    for start, count, size in (
        (runs.first, end, len(runs.samples)),
        (runs.filter, 1, n_filters),
        (runs.channel, 1, shape[0]),
        (runs.column, runs.intervals, shape[2]),
    ):
        fits &= (start >= 0) & (count > 0) & (count <= size - start)
    is_typed = runs.samples.dtype in SAMPLE_TYPES
    if not (
        is_typed and fits.all() and shapes == ((3, 6), (len(fits), n_bands, 3, 2), shape[1], 1)
    ):
        raise InputError(f"a run does not fit its samples, its filters or {shape}.")


def checked_times(times_s: ArrayLike, shape: tuple[int, int, int]) -> Float32Array:
    """Return travel times (nodes, station-phases) that fill a grid."""
    checked = _floats(times_s)
    if checked.ndim != 2 or checked.size == 0:
        raise InputError(f"travel times have shape {checked.shape}, not (nodes, station-phases).")
    _check_grid(shape, len(checked))
    if not np.isfinite([checked.min(), checked.max()]).all():
        raise InputError("some travel times are not finite.")
    return checked


def checked_picks(
    arrivals: ArrayLike, weights: ArrayLike, norm: Norm, n_phases: int
) -> tuple[Float32Array, Float32Array]:
    """Return a batch (events, phases) of arrivals and weights, with zero where there is no pick."""
    _check_choice("norm", norm, get_args(Norm))
    given = _floats(arrivals)
    if given.ndim != 2 or given.shape[1] != n_phases:
        raise InputError(f"arrivals have shape {given.shape}, not (events, {n_phases}).")
    checked_weights = _checked_weights(weights, given.shape)
    picked = checked_weights > 0
    if not picked.any(axis=1).all():
        raise InputError(f"event {picked.any(axis=1).argmin()} of the batch has no picks.")
    if not np.isfinite(given[picked]).all():
        raise InputError("an arrival that has a weight is not finite.")
    return np.where(picked, given, np.float32(0)), checked_weights


def real_array(values: ArrayLike, what: str) -> NDArray[Any]:
    """Return a user's values as an array. Masked ones become NaN, and so are refused later."""
    with suppress(ValueError, TypeError):
        if np.ma.is_masked(values):
            return np.ma.asarray(values, dtype=np.float32).filled(np.nan)
        if (array := np.asarray(values)).dtype.kind != "c":
            return array if array.dtype.kind in "iuf" else array.astype(np.float32)
    raise InputError(f"{what} are not an array of real numbers, in rows of one length.")


def _floats(values: ArrayLike) -> Float32Array:
    return np.ascontiguousarray(values, dtype=np.float32)


def _checked_delays(given: ArrayLike) -> tuple[IntArray, int]:
    delays = np.asarray(given)
    if delays.ndim != 2 or delays.size == 0 or len(delays) > _INT32_MAX:
        raise InputError(f"delays have shape {delays.shape}, not (nodes, channels).")
    if delays.dtype.kind not in "iu":
        raise InputError(
            f"delays are {delays.dtype}, not whole samples.",
            remedy="Use np.rint(seconds * rate).astype(np.int32).",
        )
    reach = int(delays.max())
    if reach > _INT32_MAX or (delays.dtype.kind == "i" and delays.min() < 0):
        raise InputError(
            f"delays run from {delays.min()} to {reach} samples, outside 0..{_INT32_MAX}.",
            remedy="Subtract the least delay from all of them.",
        )
    dtype = np.uint16 if delays.dtype == np.uint16 else np.int32
    return np.ascontiguousarray(delays, dtype=dtype), reach


def _checked_weights(weights: ArrayLike, shape: tuple[int, ...]) -> Float32Array:
    checked = _floats(weights)
    if checked.shape != shape:
        raise InputError(f"weights have shape {checked.shape}, not {shape}.")
    if not (checked.min(initial=0) >= 0 and checked.max(initial=0) < np.inf):
        raise InputError("weights must be finite and not negative.")
    return checked


def _check_grid(shape: tuple[int, int, int], n_nodes: int) -> None:
    if len(shape) != 3 or min(shape) < 1 or math.prod(shape) != n_nodes:
        raise InputError(f"{n_nodes} nodes do not fill a grid of shape {shape}.")


def _check_choice(what: str, given: str, known: tuple[str, ...]) -> None:
    if given not in known:
        raise InputError(f"there is no {what} {given!r}.", remedy=f"Use {', '.join(known)}.")
