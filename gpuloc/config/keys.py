"""The keys that a configuration may have, section by section."""

from collections.abc import Iterator
from typing import Any, get_args

from gpuloc.config.root import Config
from gpuloc.config.section import Section

BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
"""The limits that a field may have, in words."""


def section_in(annotation: Any) -> type[Section] | None:
    """Return the section that a field holds, if it holds one."""
    for kind in (annotation, *get_args(annotation)):
        if isinstance(kind, type) and issubclass(kind, Section):
            return kind
    return None


def sections(
    model: type[Section] = Config, table: tuple[str, ...] = ()
) -> Iterator[tuple[tuple[str, ...], type[Section]]]:
    """Yield each table's name and model, starting with the top of the file."""
    yield table, model
    for name, field in model.model_fields.items():
        if inner := section_in(field.annotation):
            yield from sections(inner, (*table, name))
