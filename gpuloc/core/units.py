"""Quantities as people read them."""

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
