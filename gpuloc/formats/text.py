"""Text files in the encodings that editors and spreadsheets save."""

import codecs
import logging
import os
import re
from pathlib import Path

from gpuloc.core.errors import InputError

MAX_TEXT_BYTES = 500_000_000
"""Of a table or an XML file: millions of picks, or the responses of thousands of stations."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Only the bytes that are not UTF-8 are taken from it, for a file may be pasted from both.
_WINDOWS_1252 = {0xDC00 + n: bytes([n]).decode("cp1252", "replace") for n in range(128, 256)}
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

logger = logging.getLogger(__name__)


def read_bytes(path: str | os.PathLike[str], count: int = -1) -> bytes:
    """Return a whole file, or its first ``count`` bytes, or say why it cannot be read."""
    try:
        size = Path(path).stat().st_size
        if size > MAX_TEXT_BYTES:
            raise InputError(
                f"{size / 1e6:,.0f} MB is over the limit of {MAX_TEXT_BYTES / 1e6:,.0f} MB.",
                file=path,
                remedy="Check that this is the right file, or split it.",
            )
        with Path(path).open("rb") as file:
            return file.read(count)
    except FileNotFoundError as error:
        raise InputError("no such file.", file=path, remedy="Check the path.") from error
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}).", file=path) from error


def read_text(path: str | os.PathLike[str]) -> str:
    """Return a file's text with ``\\n`` line ends and no byte-order mark."""
    return decode(read_bytes(path), path)


def decode(data: bytes, path: str | os.PathLike[str]) -> str:
    """Return the text in a file's bytes. What is not Unicode is Windows-1252, with a warning."""
    if data.startswith(_WORKBOOK_MARKS):
        raise InputError("this is a workbook or a zip file.", file=path, remedy="Save it as CSV.")
    encoding = _unicode_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8" or b"\0" in data:
            raise _not_text(path) from error
        text = data.decode(errors="surrogateescape").translate(_WINDOWS_1252)
        logger.warning(
            "%s, line %d: not UTF-8, so read as Windows-1252. If a name comes out wrong, "
            "save the file as UTF-8.",
            path,
            data.count(b"\n", 0, error.start) + 1,
        )
    if "\0" in text:
        raise _not_text(path)
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def is_xml(data: bytes) -> bool:
    """Tell whether a file's bytes start as XML does."""
    start = data[:400].decode(_unicode_encoding(data), errors="ignore")
    return bool(re.match(r"[\ufeff\s]*<[?!A-Za-z]", start))


def plain_xml(data: bytes, path: str | os.PathLike[str]) -> tuple[bytes, str]:
    """Return an XML file as UTF-8, and its root's name, or say where it is broken."""
    from xml.parsers import expat

    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["'](?!utf)([\w-]+)""", data, re.IGNORECASE)
    try:
        text = data.decode(declared[1].decode()) if declared else decode(data, path)
    except (LookupError, UnicodeDecodeError):
        text = decode(data, path)
    plain = re.sub(r"\A\s*<\?xml[^>]*>", "", text).encode()
    names: list[str] = []

    def note_root(name: str, _: object) -> None:
        names.append(name.rpartition(":")[2])
        parser.StartElementHandler = None

    def refuse_entity(*_: object) -> None:
        raise InputError("XML that declares entities is not read.", file=path)

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EntityDeclHandler = note_root, refuse_entity
    try:
        parser.Parse(plain, True)
    except expat.ExpatError as error:
        raise InputError(
            f"the XML is cut short or broken ({expat.ErrorString(error.code)}).",
            file=path,
            place=f"line {error.lineno}",
            remedy="Fetch or export it again.",
        ) from error
    return plain, names[0]


def _unicode_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows by the zero in every other byte of Latin text.
    even, odd = data[0:400:2], data[1:400:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return "utf-8"


def _not_text(path: str | os.PathLike[str]) -> InputError:
    return InputError(
        "this is not text, or it is damaged.", file=path, remedy="Save it again as UTF-8."
    )
