"""Reading a setup from TOML, with one message for whatever is wrong with it."""

import json
import re
from collections.abc import Collection, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from hwsync.model.errors import InputError
from hwsync.model.input_file import read_text
from hwsync.model.limits import MAX_SETUP_BYTES
from hwsync.model.schema import closest, suggest
from hwsync.model.setup import Setup
from hwsync.model.toml_text import parse_toml

Location = tuple[str | int, ...]
Model = TypeVar("Model", bound=BaseModel)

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


def load_setup(path: str | PathLike[str]) -> Setup:
    """Read and check a setup file. Raises InputError, naming the key and the remedy."""
    return load_setup_among(path, ())


def load_setup_among(path: str | PathLike[str], link_names: Collection[str]) -> Setup:
    """`load_setup`, where `link_names` from another file settle a legacy code page."""
    table = parse_toml(read_text(path, MAX_SETUP_BYTES), str(path), link_names)
    return setup_from_table(table, str(path), folder=Path(path).absolute().parent)


def parse_setup(text: str, source: str) -> Setup:
    """Check a setup given as TOML text; `source` names it in messages."""
    return setup_from_table(parse_toml(text, source), source)


def setup_from_table(table: Mapping[str, Any], source: str, folder: Path | None = None) -> Setup:
    """Check a parsed setup. The files that it names are relative to `folder`."""
    if not table:
        raise InputError(f"{source} is empty. `hwsync init` writes a setup to start from.")
    return check_table(Setup, table, source, folder=folder)


def check_table(
    kind: type[Model], table: Any, source: str, at: Location = (), folder: Path | None = None
) -> Model:
    """Check the table that stands `at` these keys of a setup, such as a driver's options."""
    try:
        parsed = kind.model_validate(table, context={"folder": folder})
    except ValidationError as error:
        faults = error.errors()
        # A mistyped key explains other faults, such as a missing table.
        first = next((fault for fault in faults if fault["type"] == "unknown_key"), faults[0])
        raise InputError(f"{source}: {_explain(first, (*at, *first['loc']))}") from None
    for location in _booleans_taken_as_numbers(table, parsed, at):
        raise InputError(f"{source}: {_key(location)} must be a number, not true or false.")
    return parsed


def _explain(fault: ErrorDetails, location: Location) -> str:
    kind, context = fault["type"], fault.get("ctx", {})
    key, given = _key(location), _shown(fault["input"])
    if kind == "unknown_key":
        return _unknown_key(location, context["key"], context["known"])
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


def _unknown_key(location: Location, key: str, known: list[str]) -> str:
    start = f"unknown key {_key((*location, key))}."
    if location and key in Setup.model_fields:
        return f"{start} It belongs at the top level, and a plain key above the first [table]."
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
