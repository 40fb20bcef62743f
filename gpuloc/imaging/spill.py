"""Arrays put by on disk, where reading them back is cheaper than making them again."""

import shutil
import tempfile
import weakref
from collections.abc import Callable
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.cache import cache_folder
from gpuloc.core.errors import InputError

_DISK_SHARE = 0.5
"""The most that a shelf takes of the space that was free."""


class SpillFile:
    """A nameless file, which goes when its owner does, however the process ends.

    It is in the cache folder, since the temporary folder is often memory.
    """

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._room_bytes = 0.0

    def put(self, array: NDArray[Any]) -> Callable[[], NDArray[Any]] | None:
        """Return a function that maps the array into memory, or None if there is no room."""
        try:
            file = self._file or self._open()
            offset = file.seek(0, 2)
            if offset + array.nbytes > self._room_bytes:
                return None
            array.tofile(file)
        except (OSError, InputError):
            self._room_bytes = 0
            return None
        return partial(np.memmap, file, array.dtype, "c", offset, array.shape)

    def _open(self) -> IO[bytes]:
        folder = cache_folder()
        self._room_bytes = _DISK_SHARE * shutil.disk_usage(folder).free
        self._file = tempfile.TemporaryFile(buffering=0, dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        return self._file
