"""Objects that are sent to other processes."""

from functools import cached_property
from typing import Any


class Worker:
    """A base for objects that are pickled without what they have opened or cached.

    What a `functools.cached_property` holds, such as an open file or a back end,
    is not sent to other processes: each makes its own, once.
    """

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }
