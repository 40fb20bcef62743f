"""The errors that gpuloc raises on purpose."""

import importlib
from os import PathLike
from types import ModuleType


class GpulocError(Exception):
    """A failure with a message fit for users. The command line exits 1."""


class InputError(GpulocError, ValueError):
    """Input that cannot be used. The command line exits 2.

    >>> print(InputError("no rows.", file="stations.csv", place="line 1", remedy="Add one."))
    stations.csv, line 1: no rows. Add one.
    """

    def __init__(
        self,
        cause: str,
        *,
        file: str | PathLike[str] | None = None,
        place: str | None = None,
        remedy: str | None = None,
    ) -> None:
        where = ", ".join(str(part) for part in (file, place) if part)
        what = f"{cause} {remedy}" if remedy else cause
        super().__init__(f"{where}: {what}" if where else what)


class EventError(GpulocError):
    """One event cannot be solved. Its row keeps the message and the batch goes on."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs {module}, which is not installed.",
            remedy=f"In the gpuloc checkout, run: pip install '.[{extra}]'",
        ) from error
