"""Amounts of memory, as people write them."""

import re

from gpuloc.core.errors import InputError

_SIZE = re.compile(r"(\d+\.?\d*|\.\d+) *([kmgt])(i?)b?")
_LEAST_BYTES = 1_000_000


def parse_size(size: str | int | None) -> int | None:
    """Return a limit on memory in bytes. Text needs a unit; None means no limit.

    >>> parse_size("2GB"), parse_size("1.5 GiB"), parse_size("500m")
    (2000000000, 1610612736, 500000000)
    """
    if size is None:
        return None
    remedy = "Give a number and a unit, such as 2GB or 500MB."
    if isinstance(size, str):
        match = _SIZE.fullmatch(size.strip().lower())
        if not match:
            raise InputError(f"{size!r} is not an amount of memory.", remedy=remedy)
        number, prefix, binary = match.groups()
        size = round(float(number) * (1024 if binary else 1000) ** ("kmgt".index(prefix) + 1))
    if size < _LEAST_BYTES:
        raise InputError(f"a memory limit of {size} bytes is too small.", remedy=remedy)
    return int(size)
