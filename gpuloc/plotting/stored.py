"""The stored form of what a report shows: gzipped JSON, which Python and the page both read."""

import base64
import gzip
import json
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

FORMAT_VERSION = 1

Document = dict[str, Any]


def encode(kind: str, content: Document) -> bytes:
    """Return the bytes of a file. The same content always gives the same bytes."""
    document = {"format": f"gpuloc {kind}", "version": FORMAT_VERSION, **content}
    text = json.dumps(document, separators=(",", ":"), allow_nan=False)
    return gzip.compress(text.encode(), compresslevel=1, mtime=0)


def decode(kind: str, data: bytes) -> Document:
    """Return a file's content, or raise ValueError with what is wrong with it.

    >>> decode("timeline", encode("timeline", {"value": []}))["value"]
    []
    """
    try:
        document = json.loads(gzip.decompress(data))
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise ValueError("it is cut short, or not gzipped JSON") from error
    if not isinstance(document, dict) or document.get("format") != f"gpuloc {kind}":
        raise ValueError(f"it is not a gpuloc {kind}")
    if document.get("version") != FORMAT_VERSION:
        raise ValueError(
            f"it has format version {document.get('version')}, "
            f"and this gpuloc reads version {FORMAT_VERSION}"
        )
    return document


def pack(array: NDArray[Any], dtype: str) -> str:
    """Return an array's values in C order, as base64 of a little-endian type."""
    return base64.b64encode(np.ascontiguousarray(array, dtype=dtype).tobytes()).decode()


def unpack(text: str, dtype: str) -> NDArray[Any]:
    """Return the flat array that `pack` was given."""
    return np.frombuffer(base64.b64decode(text), dtype=dtype)
