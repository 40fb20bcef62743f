"""JSON files that name their format and its version."""

import json
from pathlib import Path
from typing import Any

from gpuloc.core.errors import InputError
from gpuloc.formats.text import read_text


def read_stored_json(
    path: Path, name: str, version: int, *, what: str, remedy: str, remedy_if_other: str = ""
) -> dict[str, Any]:
    """Return a file's document, if it has the format ``name``. Errors call that ``what``."""
    try:
        document = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}"
        raise InputError("this is not JSON.", file=path, place=place, remedy=remedy) from error
    if not isinstance(document, dict) or document.get("format") != name:
        raise InputError(f"this is not {what}.", file=path, remedy=remedy_if_other or remedy)
    if document.get("version") != version:
        cause = f"it has format version {document.get('version')}, not {version}."
        raise InputError(cause, file=path, remedy="Use the gpuloc that wrote it, or a later one.")
    return document
