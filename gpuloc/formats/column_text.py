"""Whole columns of times and numbers as text."""

from collections.abc import Sequence

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray


def time_texts(times_ns: IntArray) -> list[str]:
    """Return what `format_time` does for each instant.

    >>> time_texts(np.array([1_500_000_000, -1]))
    ['1970-01-01T00:00:01.500000Z', '1969-12-31T23:59:59.999999999Z']
    """
    texts = np.datetime_as_string(times_ns.astype("datetime64[ns]")).tolist()
    return [text.removesuffix("000") + "Z" for text in texts]


def number_texts(values: FloatArray | Sequence[float | None], template: str) -> list[str]:
    """Return each finite number in a ``%`` template, and nothing for the others.

    >>> number_texts([0.5, None], "<a>%.3g</a>")
    ['<a>0.5</a>', '']
    """
    numbers = np.asarray(values, float)
    is_finite = np.isfinite(numbers)
    finite = tuple(numbers[is_finite].tolist())
    texts = np.full(len(numbers), "", object)
    texts[is_finite] = (f"{template}\n" * len(finite) % finite).split("\n")[:-1]
    return texts.tolist()
