"""Quantities and lists as people read them."""

from collections.abc import Sequence

_PREFIXES = {
    "Hz": {1: "", 1e3: "k", 1e6: "M"},
    "m": {1e-3: "m", 1: "", 1e3: "k"},
    "s": {1e-9: "n", 1e-6: "µ", 1e-3: "m", 1: ""},
}
_PLAIN_FROM = 0.01


def with_unit(values: float | tuple[float, ...], unit: str, between: str = "–") -> str:
    """Return one or more values in ``Hz``, ``m`` or ``s``, with the prefix that suits the largest.

    >>> with_unit((2e5, 1.6e6), "Hz"), with_unit(2.4e-6, "s"), with_unit(0.18, "s")
    ('0.2–1.6 MHz', '2.4 µs', '0.18 s')
    >>> with_unit(0.004, "m"), with_unit((1000, 500), "m", " × "), with_unit(0, "m")
    ('4 mm', '1 × 0.5 km', '0 m')
    """
    values = values if isinstance(values, tuple) else (values,)
    largest, prefixes = max(map(abs, values)), _PREFIXES[unit]
    scale = max((scale for scale in prefixes if scale <= largest), default=min(prefixes))
    if largest == 0 or _PLAIN_FROM <= largest < 1:
        scale = 1
    return f"{between.join(f'{value / scale:.4g}' for value in values)} {prefixes[scale]}{unit}"


def round_to_digits(value: float, digits: int = 2) -> float:
    """Return a value with few significant digits, fit to print in a configuration.

    >>> round_to_digits(0.04567), round_to_digits(1234)
    (0.046, 1200.0)
    """
    return float(f"{value:.{digits}g}")


def few(names: Sequence[str], most: int = 5) -> str:
    """Return the first names of a list, for a message.

    >>> few(["A", "B"]), few(["A", "B", "C", "D"], most=2)
    ('A, B', 'A, B and 2 more')
    """
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
