"""One message for whatever is wrong with a table of a setup."""

import contextlib
import json
import os
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from hwsync.model.errors import InputError
from hwsync.model.schema import closest, suggest
from hwsync.model.shorthands import SHORTHANDS

Location = tuple[str | int, ...]

_EXPECTED = {
    "bool": "true or false",
    "dict": "a table",
    "float": "a number, with a decimal point and no unit",
    "int": "a whole number",
    "list": "a list in square brackets",
    "model": "a table",
    "string": "text in quotes",
    "tuple": "a list in square brackets",
}
_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}


class InvalidTable(InputError, ValueError):
    """Also a ValueError, as pydantic's own error is."""


def as_parsed(value: Any) -> Any:
    """A table from Python as TOML would give it: lists for arrays and tuples, text for paths."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: as_parsed(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(as_parsed, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value


@contextlib.contextmanager
def explained(source: str, at: Location, top_level: Collection[str]) -> Iterator[None]:
    """Put pydantic's error into words, for the table that stands `at` these keys."""
    try:
        yield
    except ValidationError as error:
        faults = error.errors()
        # A mistyped key explains other faults, such as a missing table.
        first = next((fault for fault in faults if fault["type"] == "unknown_key"), faults[0])
        raise InvalidTable(
            f"{source}: {_explain(first, (*at, *first['loc']), top_level)}"
        ) from None


def refuse_booleans(given: Any, parsed: BaseModel, source: str, at: Location) -> None:
    """Raise if true or false stands for a number."""
    for location in _booleans_taken_as_numbers(given, parsed, at):
        raise InvalidTable(f"{source}: {_key(location)} must be a number, not true or false.")


def _explain(fault: ErrorDetails, location: Location, top_level: Collection[str]) -> str:
    kind, context = fault["type"], fault.get("ctx", {})
    key, given = _key(location), _shown(fault["input"])
    if kind == "unknown_key":
        return _unknown_key(location, context["key"], context["known"], top_level)
    if kind == "value_error":
        text = str(context["error"])
        joint = " " if re.match(r"(is|has|lacks|mixes|must|needs|names) ", text) else ": "
        return f"{key}{joint if key else ''}{text}{'' if text.endswith(('.', '?')) else '.'}"
    if kind == "missing" and location and isinstance(location[-1], int):
        return f"{_key(location[:-1])} is {given}, which has too few entries."
    if kind == "missing":
        return f"{key} is missing. Add it; `hwsync init` writes an example."
    if kind == "too_long":
        return f"{key} has {context['actual_length']} entries, and takes {context['max_length']}."
    if kind == "finite_number":
        return f"{key} is {given}, and must be a finite number. Leave out what is not known."
    if kind == "literal_error" and (choices := re.findall(r"'([^']*)'", context["expected"])):
        return f"{key} cannot be {given}. {suggest(str(fault['input']), choices)}"
    if bound := next((name for name in _BOUNDS if name in context), None):
        return f"{key} is {given}, and must be {_BOUNDS[bound]} {context[bound]:g}."
    if kind.endswith(("_type", "_parsing", "_from_float")) and kind.split("_")[0] in _EXPECTED:
        return f"{key or 'the setup'} is {given}, and must be {_EXPECTED[kind.split('_')[0]]}."
    return f"{key} is {given}. {fault['msg']}."


def _unknown_key(location: Location, key: str, known: list[str], top_level: Collection[str]) -> str:
    start = f"unknown key {_key((*location, key))}."
    if location and key in top_level:
        return f"{start} It belongs at the top level, and a plain key above the first [table]."
    if location[:1] == ("apertures",):
        known = known + [short for short, (own, *_) in SHORTHANDS.items() if own in known]
    if "compass_deg" in known and re.match("bearing|heading", key.lower()):
        return f"{start} A bearing clockwise from north goes in compass_deg."
    match = closest(key, known)
    unit = re.search(r"_(hz|m|s|deg|rad|db)$", match or "")
    if unit and not key.lower().endswith(unit[0]):
        return f"{start} Did you mean {match}? Its value is in the unit that ends its name."
    return f"{start} {suggest(key, known)}"


def _key(location: Location) -> str:
    """A place in the setup, as TOML spells it."""
    text = ""
    for part in location:
        if isinstance(part, int):
            text += f"[{part}]"
        elif not re.fullmatch(r"(tuple|list|dict|function-\w+|constrained-\w+)(\[.*\])?", part):
            text += "." + (part if re.fullmatch(r"[\w-]+", part) else _shown(part))
    return text.removeprefix(".")


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return repr(value)
    try:
        text = json.dumps(value, ensure_ascii=False, default=str)
    except (ValueError, RecursionError):
        return "too large to show"
    return text if len(text) <= 60 else text[:57] + "..."


def _booleans_taken_as_numbers(given: Any, parsed: Any, at: Location = ()) -> Iterator[Location]:
    """Pydantic reads true as 1. Its strict mode would also refuse lists and quoted numbers."""
    if isinstance(parsed, BaseModel):
        parsed = vars(parsed)
    if isinstance(given, bool) and not isinstance(parsed, bool):
        yield at
    elif isinstance(given, dict) and isinstance(parsed, dict):
        for key in given:
            if key in parsed:
                yield from _booleans_taken_as_numbers(given[key], parsed[key], (*at, key))
    elif isinstance(given, list) and isinstance(parsed, list | tuple):
        for index, pair in enumerate(zip(given, parsed, strict=False)):
            yield from _booleans_taken_as_numbers(*pair, (*at, index))
