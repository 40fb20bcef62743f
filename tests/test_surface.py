"""What has been released keeps working: the public surface may only grow.

At a release: python -m tests.test_surface > tests/samples/surface.txt
"""

import dataclasses
import inspect
from pathlib import Path
from typing import get_args

import click

import gpuloc
from gpuloc.cli.group import gpuloc as cli
from gpuloc.workflows.config.root import Config
from gpuloc.workflows.config.section import Section

RELEASED = Path(__file__).parent / "samples" / "surface.txt"


def arguments(name, function):
    """Yield a call's positional arguments by place, its keywords, and what it cannot do without."""
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        by_place = f" at {place}" if parameter.kind < parameter.VAR_POSITIONAL else ""
        yield f"{name}: {parameter.name}{by_place}"
        is_variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if parameter.default is parameter.empty and not is_variadic:
            yield f"{name}: needs {parameter.name}"


def attributes(name, kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    names = {*vars(kind), *(field.name for field in fields)}
    return [f"{name}: .{attribute}" for attribute in names if not attribute.startswith("_")]


def library():
    for name in gpuloc.__all__:
        thing = gpuloc._load(name) if name == "report" else getattr(gpuloc, name)
        yield f"gpuloc.{name}: exists"
        if thing is not gpuloc.GpulocError:
            yield from arguments(f"gpuloc.{name}", thing)
        kind = thing if inspect.isclass(thing) else inspect.signature(thing).return_annotation
        if thing is kind or (dataclasses.is_dataclass(kind) and kind is not gpuloc.Result):
            yield from attributes(f"gpuloc.{name}", kind)


def commands():
    for name in cli.list_commands(None):
        for parameter in cli.get_command(None, name).params:
            is_flag = isinstance(parameter, click.Option)
            words = parameter.opts + parameter.secondary_opts if is_flag else [parameter.name]
            choices = getattr(parameter.type, "choices", ())
            words += [f"{words[0]} {choice}" for choice in choices]
            words += [f"needs {words[0]}"] if parameter.required else []
            yield from (f"gpuloc {name}: {word}" for word in words)


def keys(section=Config, name="config"):
    for key, field in section.model_fields.items():
        yield f"{name}: {key}"
        yield from [f"{name}: needs {key}"] if field.is_required() else []
        for kind in (field.annotation, *get_args(field.annotation)):
            if inspect.isclass(kind) and issubclass(kind, Section):
                yield from keys(kind, f"[{key}]")
            for choice in (kind, *get_args(kind)):
                yield from [f"{name}: {key} {choice}"] if isinstance(choice, str) else []


def surface():
    return {*library(), *commands(), *keys()}


def test_nothing_released_is_gone_or_needs_more():
    released, now = set(RELEASED.read_text().splitlines()), surface()
    owners = {line.partition(":")[0] for line in released}
    gone = [line for line in released - now if ": needs " not in line]
    needed = [line for line in now - released if line.partition(": needs ")[0] in owners]
    assert sorted(gone + needed) == []


if __name__ == "__main__":
    print(*sorted(surface()), sep="\n")
