"""Writing gpuloc.toml."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gpuloc.config.root import Config


def config_text(config: Config, folder: Path) -> str:
    """Return the keys that a configuration was given, for a file in a folder."""
    given = config.model_dump(exclude_unset=True, exclude_none=True)
    sections = {name: keys for name, keys in given.items() if isinstance(keys, dict)}
    tables = {"": {key: value for key, value in given.items() if key not in sections}} | sections
    lines = []
    for name, keys in tables.items():
        lines += [f"\n[{name}]"] if name else []
        lines += [f"{key} = {toml_value(value, folder)}" for key, value in keys.items()]
    return "\n".join(lines) + "\n"


def toml_value(value: Any, folder: Path = Path()) -> str:
    """Return a value as TOML, with paths as seen from a folder.

    >>> toml_value({"P": ("*Z", 1.5, True)})
    '{ "P" = ["*Z", 1.5, true] }'
    """
    if isinstance(value, Mapping):
        pairs = (" = ".join(toml_value(part, folder) for part in pair) for pair in value.items())
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(toml_value(item, folder) for item in value)}]"
    plain = seen_from(folder, value) if isinstance(value, Path) else value
    return json.dumps(plain, ensure_ascii=False)


def seen_from(folder: Path, given: str | os.PathLike[str]) -> str:
    """Return a path that is relative if it is near, so that a project can move as a whole."""
    absolute = Path(given).expanduser().resolve()
    is_near = absolute.is_relative_to(folder.parent) and folder.parent != folder.parent.parent
    return (Path(os.path.relpath(absolute, folder)) if is_near else absolute).as_posix()
