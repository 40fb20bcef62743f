"""Refusals, made before a simulation starts, that give the numbers that would work."""

import math

from gpuloc.core.errors import InputError
from gpuloc.core.units import round_to_digits


def rounded_down(value: float) -> float:
    """Return a limit with three digits that is itself within the limit.

    >>> rounded_down(2 / 3)
    0.666
    """
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return round_to_digits(math.floor(value / unit + 1e-9) * unit, 3)


def check_sampling(
    spacing_m: float,
    key: str,
    velocity_m_s: float,
    frequency_hz: float,
    nodes: float,
    band_key: str,
) -> None:
    """Refuse a spacing that puts fewer than ``nodes`` in a wavelength. Keys name the settings."""
    widest_m = velocity_m_s / frequency_hz / nodes
    if spacing_m > widest_m * (1 + 1e-6):
        raise InputError(
            f"a spacing of {spacing_m:g} m is too coarse for {frequency_hz:.3g} Hz at "
            f"{velocity_m_s:.0f} m/s: a wavelength must span {nodes:g} times that.",
            remedy=f"Set {key} to {rounded_down(widest_m):g} or less, or bring {band_key} down to "
            f"{rounded_down(velocity_m_s / spacing_m / nodes):g} Hz.",
        )


def check_step(step_s: float, stable_s: float, key: str) -> None:
    """Refuse a time step above the longest that is stable."""
    if step_s > stable_s:
        raise InputError(
            f"a time step of {step_s:g} s is unstable in the fastest rock of the model.",
            remedy=f"Set {key} to {rounded_down(stable_s):g} or less, or leave it out.",
        )


def check_memory(needed: float, allowed: int | None, remedy: str) -> None:
    """Refuse to use more bytes than are allowed or, with no limit, than are free."""
    room = memory_room(allowed)
    if needed > room:
        raise InputError(
            f"this run needs {needed / 1e9:.3g} GB of memory and has {room / 1e9:.3g} GB.",
            remedy=remedy,
        )


def memory_room(allowed: int | None) -> int:
    """Return a limit in bytes, or else the memory that is free."""
    import psutil

    return allowed or psutil.virtual_memory().available
