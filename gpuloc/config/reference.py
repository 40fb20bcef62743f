"""The reference page, docs/config.md, written from the model. ``make docs`` prints it there."""

import ast
import inspect
import json
import re
import sys
from itertools import pairwise
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from gpuloc.config.keys import BOUNDS, section_in, sections
from gpuloc.config.section import Section, spellings

_INTRODUCTION = """\
# Configuration

<!-- Written by `make docs` from gpuloc/config/. Edit the docstrings there. -->

A project is one TOML file, usually `gpuloc.toml`; `gpuloc init` writes one from your data.

```toml
stations = "stations.csv"
waveforms = "waveforms"

[model]
vp_km_s = 5.5
vs_km_s = 3.1
```

- Paths are relative to the file.
- A key in `_km` or `_km_s` may be given in `_m` or `_m_s` instead.
- Depth is positive down from sea level.
- An unknown key is an error, and the message suggests the nearest one.
- A key with no default is derived from the data or not used. `run.json` has the choices made."""
_PLURAL = r"\1s"
_NAMES = {float: "number", int: "integer", bool: "true or false", str: "text", Path: "path"}


def reference() -> str:
    """Return the page, as Markdown."""
    blocks = [_INTRODUCTION]
    for table, model in sections():
        blocks += [f"## [{'.'.join(table)}]" if table else "## Top level"]
        blocks += [_markdown(inspect.getdoc(model) or ""), _table(model)]
    return "\n\n".join(filter(None, blocks)) + "\n"


def meanings(model: type[Section]) -> dict[str, str]:
    """Return the docstring of each field. Pydantic would read them at the start of every job."""
    sources = (inspect.getsource(own) for own in reversed(model.mro()) if issubclass(own, Section))
    return {
        ast.unparse(field.target): ast.literal_eval(text.value)
        for source in sources
        for field, text in pairwise(vars(ast.parse(source).body[0])["body"])
        if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr)
    }


def _table(model: type[Section]) -> str:
    fields, said = model.model_fields.items(), meanings(model)
    rows = [_row(n, field, said[n]) for n, field in fields if not section_in(field.annotation)]
    return "\n".join(["| Key | Takes | Default | Meaning |", "|---|---|---|---|", *rows])


def _row(name: str, field: FieldInfo, docstring: str) -> str:
    key = spellings(name)[0]
    scale = 1 if key == name else 1000
    takes = _takes(field.annotation, scale) + _limits(field.metadata, scale)
    if field.is_required():
        default = "required"
    else:
        value = field.get_default(call_default_factory=True)
        default = "" if value is None else f"`{_toml(value, scale)}`"
    meaning = _markdown(docstring).replace("|", r"\|")
    return f"| `{key}` | {takes} | {default} | {meaning} |"


def _takes(annotation: Any, scale: int) -> str:
    """Describe a type, such as ``[2 numbers above 0]``."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _takes(parts[0], scale) + _limits(list(parts[1:]), scale)
    if origin is Literal:
        return ", ".join(f"`{json.dumps(part)}`" for part in parts)
    inner = ["…" if part is ... else _takes(part, scale) for part in parts if part is not NoneType]
    if origin in (Union, UnionType):
        return " or ".join(inner)
    if origin in (tuple, list):
        count = "list of" if origin is list or ... in parts else len(parts)
        if len(set(inner) - {"…"}) > 1:
            return f"[{', '.join(inner)}]"
        return f"[{count} {re.sub('^(number|integer|path)', _PLURAL, inner[0])}]"
    if origin:
        return f"table of {inner[-1]}"
    return _NAMES[annotation]


def _limits(notes: list[Any], scale: int) -> str:
    notes = [inner for note in notes for inner in getattr(note, "metadata", [note])]
    limits = [
        f" {words} {getattr(note, bound) / scale:g}"
        for note in notes
        for bound, words in BOUNDS.items()
        if getattr(note, bound, None) is not None
    ]
    return " and".join(limits)


def _toml(value: Any, scale: int) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(_toml(item, scale) for item in value)}]"
    if isinstance(value, dict):
        pairs = ", ".join(f"{key} = {_toml(item, scale)}" for key, item in value.items())
        return f"{{ {pairs} }}" if pairs else "{}"
    return f"{value / scale:g}" if type(value) in (int, float) else json.dumps(value)


def _markdown(docstring: str) -> str:
    return re.sub(r"\s+", " ", docstring).replace("``", "`").strip()


if __name__ == "__main__":
    sys.stdout.buffer.write(reference().encode())
