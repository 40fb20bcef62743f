"""Reading gpuloc.toml."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from gpuloc.config.problems import Problem, explain, quoted_numbers
from gpuloc.config.root import Config
from gpuloc.core.errors import InputError
from gpuloc.formats.text import read_text

_SYNTAX_HINTS = (
    (r"[“”‘’]", "Use straight quotes."),
    ("\N{NO-BREAK SPACE}", "Type its spaces again: one is a no-break space."),
    (r'"[^"]*\\', "Write a path with forward slashes, or inside 'single quotes'."),
    (r"=\s*-?\d+,\d", "Write a decimal with a point, and a list inside [brackets]."),
    (r"=\s*(True|False)\b", "Write true and false in small letters."),
    (r"=\s*[A-Za-z./~]", 'Put text inside "quotes".'),
    (r"(=|\[|,)\s*-?\.\d", "Put a zero before a decimal point."),
)


def load_config(path: str | os.PathLike[str] | Mapping[str, Any]) -> Config:
    """Read a configuration file, the gpuloc.toml in a folder, or a dict with the file's keys.

    The paths in a dict are relative to the working folder.
    """
    if isinstance(path, Mapping):
        for key in ("stations", "waveforms"):
            if not isinstance(_plain(path.get(key)), str | list | None):
                raise InputError(
                    f"{key} in a configuration is a path, not {type(path[key]).__name__}.",
                    remedy=f"Give an object to the job itself, as {key}=...",
                )
        return _validated(_plain(path), "", Path("the configuration"))
    path = Path(path)
    if path.is_dir():
        path /= "gpuloc.toml"
    text = read_text(path)
    return _validated(_parse(text, path), text, path)


def as_config(source: Any) -> Config:
    """Return a job's configuration. A `Result` stands for the gpuloc.toml that its job wrote."""
    if isinstance(source, Config):
        return source
    if isinstance(source, str | os.PathLike | Mapping):
        return load_config(source)
    if (folder := getattr(source, "folder", None)) and (folder / "gpuloc.toml").is_file():
        return load_config(folder)
    if hasattr(source, "folder"):
        raise InputError(
            "this result holds no configuration.",
            remedy="Give your own, or the result of calibrate(..., out=...).",
        )
    raise InputError(
        f"a configuration is a path, a dict or from load_config, not {type(source).__name__}."
    )


def _validated(given: dict[str, Any], text: str, path: Path) -> Config:
    try:
        config = Config.model_validate(given, context={"folder": path.parent.resolve()})
        problems = list(quoted_numbers(config, given))
    except ValidationError as error:
        problems = explain(error, given)
    if problems:
        raise InputError("\n".join(_placed(problem, text, path) for problem in problems))
    return config


def _plain(value: Any) -> Any:
    """Return a value in the types that TOML gives. A key that is None is left out."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if type(value).__module__ == "numpy" else value


def _parse(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        cause, _, where = str(error).partition(" (at ")
        lines = text.rstrip().split("\n")
        found = re.match(r"line (\d+)", where)
        number = min(int(found[1]), len(lines)) if found else len(lines)
        if cause.startswith("Cannot"):
            cause, remedy = "this is given twice.", "Keep one of the two."
        else:
            hints = (hint for sign, hint in _SYNTAX_HINTS if re.search(sign, lines[number - 1]))
            cause = f"this is not valid TOML ({cause[0].lower()}{cause[1:]})."
            remedy = next(hints, "A line is a [section], a key = value or a # comment.")
        raise InputError(cause, file=path, place=f"line {number}", remedy=remedy) from error


def _placed(problem: Problem, text: str, path: Path) -> str:
    number = _line_of(problem.keys, text)
    return str(InputError(problem.message, file=path, place=f"line {number}" if number else None))


def _line_of(keys: tuple[str, ...], text: str) -> int | None:
    """Return the line that gives a key or, failing that, the closest table that holds it."""
    lines: dict[tuple[str, ...], int] = {}
    table: tuple[str, ...] = ()
    for number, line in enumerate(text.split("\n"), start=1):
        if header := re.match(r"\s*\[+([^\],]+)\]+\s*(#|$)", line):
            here = table = _dotted(header[1])
        elif pair := re.match(r"([^=#]+)=", line):
            here = table + _dotted(pair[1])
        else:
            continue
        for depth in range(len(here)):
            lines.setdefault(here[: depth + 1], number)
    return next((lines[keys[:n]] for n in range(len(keys), 0, -1) if keys[:n] in lines), None)


def _dotted(name: str) -> tuple[str, ...]:
    return tuple(part.strip().strip("\"'") for part in name.split("."))
