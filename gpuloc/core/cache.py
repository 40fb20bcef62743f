"""Where files that can be made again are kept."""

import os
from pathlib import Path

from gpuloc.core.errors import InputError


def cache_folder() -> Path:
    """Return ``GPULOC_CACHE`` if that is set, or else the user's cache folder. It exists."""
    import platformdirs

    folder = Path(os.environ.get("GPULOC_CACHE") or platformdirs.user_cache_dir("gpuloc"))
    folder = folder.expanduser().absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"the cache folder cannot be made ({error.strerror}).",
            file=folder,
            remedy="Set GPULOC_CACHE to a folder that you can write to.",
        ) from error
    return folder
