"""Amounts of memory, as people write them."""

import re

from pydantic import ByteSize, TypeAdapter

from gpuloc.core.errors import InputError

_LEAST_BYTES = 1_000_000


def parse_size(size: str | int | None) -> int | None:
    """Return a limit on memory in bytes. None means no limit.

    >>> parse_size("2GB"), parse_size("1.5 GiB"), parse_size("500m")
    (2000000000, 1610612736, 500000000)
    """
    if size is None:
        return None
    remedy = "Give a number and a unit, such as 2GB or 500MB."
    if isinstance(size, str):
        text = re.sub(r"\.(?!\d)", "", size.strip().lower()).removesuffix("b") + "b"
        try:
            size = TypeAdapter(ByteSize).validate_python(text)
        except ValueError as error:
            raise InputError(f"{size!r} is not an amount of memory.", remedy=remedy) from error
    if size < _LEAST_BYTES:
        raise InputError(f"a memory limit of {size} bytes is too small.", remedy=remedy)
    return int(size)
