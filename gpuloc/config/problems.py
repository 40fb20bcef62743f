"""What is wrong with a configuration, told in the names and units that the user typed."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from difflib import SequenceMatcher
from typing import Any, NamedTuple

from pydantic import ValidationError

from gpuloc.config.keys import BOUNDS, sections
from gpuloc.config.section import Section, spellings

KeyPath = tuple[str, ...]

_KINDS = {
    "float": "a number",
    "finite": "a finite number",
    "int": "a whole number",
    "bool": "true or false",
    "string": "text in quotes",
    "path": "a path in quotes",
    "tuple": "a list in [brackets]",
    "list": "a list in [brackets]",
    "dict": "a table such as { key = value }",
    "model": "a [section]",
}


class Problem(NamedTuple):
    keys: KeyPath
    """The table and key concerned, as typed."""
    message: str


def explain(error: ValidationError, given: dict[str, Any]) -> list[Problem]:
    """Return a problem for each faulty key. Unknown keys come alone, as they cause the rest."""
    faults = error.errors()
    if unknown := [fault for fault in faults if fault["type"] == "extra_forbidden"]:
        return [_unknown(_follow(fault["loc"], given)[0]) for fault in unknown]
    by_key: dict[KeyPath, list[Mapping[str, Any]]] = {}
    for fault in faults:
        by_key.setdefault(_follow(fault["loc"], given)[0], []).append(fault)
    return [Problem(keys, _describe(alike, given)) for keys, alike in by_key.items()]


def quoted_numbers(
    section: Section, given: dict[str, Any], table: KeyPath = ()
) -> Iterator[Problem]:
    """Yield the keys whose text or truth value was taken for a number, whatever its unit."""
    for name, taken in section:
        for key in given.keys() & spellings(name):
            typed = given[key]
            if isinstance(taken, Section):
                yield from quoted_numbers(taken, typed, (*table, key))
            elif _numbers(taken) and _words(typed) and not _words(taken):
                message = f"{key} = {_shown(typed)} must be given in numbers, with no quotes."
                yield Problem((*table, key), message)


def _follow(location: Sequence[str | int], given: Any) -> tuple[KeyPath, Any]:
    """Return the keys, as typed, along a fault's location, and the value that they lead to."""
    keys: KeyPath = ()
    for step in location:
        typed = [key for key in spellings(str(step)) if isinstance(given, dict) and key in given]
        if typed:
            keys, given = (*keys, typed[0]), given[typed[0]]
    return keys, given


def _unknown(keys: KeyPath) -> Problem:
    """Suggest the nearest key, from the same table unless another has a clearly better one."""
    table, typed = keys[:-1], keys[-1]
    known = [
        (where, key)
        for where, model in sections()
        for name in model.model_fields
        for key in spellings(name)
    ]
    score, where, nearest = max(
        (_likeness(typed, key) - 0.15 * (where != table), where, key) for where, key in known
    )
    if score < 0.6:
        remedy = f"The keys here are {', '.join(key for at, key in known if at == table)}."
    elif where == table:
        remedy = f"Did you mean {nearest}?"
    elif nearest == typed:
        remedy = f"It belongs {_inside(where)}."
    else:
        remedy = f"Did you mean {nearest}, {_inside(where)}?"
    return Problem(keys, f"unknown key {typed}{f' {_inside(table)}' if table else ''}. {remedy}")


def _likeness(typed: str, key: str) -> float:
    """Return 0 to 1. A key that only lacks its unit, or is cut short, is close."""
    typed = typed.lower()
    ratio = SequenceMatcher(None, typed, key).ratio()
    if key.startswith(f"{typed}_") or (len(typed) > 2 and key.startswith(typed)):
        return 0.9 + 0.01 * ("_km" in key)
    return ratio


def _inside(table: KeyPath) -> str:
    return f"in [{'.'.join(table)}]" if table else "at the top of the file, above any [section]"


def _describe(faults: list[Mapping[str, Any]], given: dict[str, Any]) -> str:
    """Describe the faults at one key: several where it may take several forms."""
    first = faults[0]
    keys, typed = _follow(first["loc"], given)
    if first["type"] == "missing" and isinstance(typed, dict):
        name = spellings(str(first["loc"][-1]))[0]
        return f"[{'.'.join(keys)}] needs {name}." if keys else f"there is no [{name}]. Add one."
    scale = 1000 if keys and keys[-1] not in first["loc"] else 1
    subject = f"[{'.'.join(keys)}]" if keys else "the file"
    if first["loc"][-1:] == ("[key]",):
        subject = f"the key {keys[-1]}"
    elif not isinstance(typed, dict):
        subject = f"{keys[-1]} = {_shown(typed)}"
    for fault in faults:
        if fault["type"] == "value_error":
            return f"{subject}: {_as_typed(str(fault['ctx']['error']), typed, scale)}"
    # A fault in the form that was meant says more than the forms that were not.
    meant = [fault for fault in faults if not fault["type"].endswith("_type")] or faults
    return f"{subject} must {' or '.join(dict.fromkeys(_need(f, scale) for f in meant))}."


def _need(fault: Mapping[str, Any], scale: int) -> str:
    """Return what a value must do, such as ``be above 0``."""
    kind, context = fault["type"], fault.get("ctx", {})
    verb = "have each item be" if isinstance(fault["loc"][-1], int) else "be"
    for bound in BOUNDS.keys() & context.keys():
        return f"{verb} {BOUNDS[bound]} {context[bound] / scale:g}"
    if kind == "literal_error":
        return f"{verb} {context['expected']}".replace("'", '"')
    if kind in ("missing", "too_short"):
        return "have more items"
    if kind == "too_long":
        return f"have at most {context['max_length']} items"
    plain = fault["msg"].removeprefix("Input should be ")
    return f"{verb} {_KINDS.get(kind.partition('_')[0], plain)}"


def _as_typed(message: str, typed: Any, scale: int) -> str:
    """Turn a validator's names and numbers, which are in metres, back into the user's."""
    swaps = {f"{number * scale:g}": f"{number:g}" for number in _numbers(typed)}
    if isinstance(typed, dict):
        for name in re.findall(r"\w+", message):
            if name not in typed and spellings(name)[0] not in message:
                swaps[name] = spellings(name)[0] if spellings(name)[0] in typed else name
    message = re.sub(r"-?\w+(?:\.\d+)?(?:e[+-]\d+)?", lambda m: swaps.get(m[0], m[0]), message)
    return message if message.endswith((".", "?")) else f"{message}."


def _items(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _numbers(value: Any) -> list[float]:
    return [item for item in _items(value) if type(item) in (int, float)]


def _words(value: Any) -> list[str | bool]:
    return [item for item in _items(value) if isinstance(item, str | bool)]


def _shown(value: Any) -> str:
    return json.dumps(value, default=str, ensure_ascii=False)
