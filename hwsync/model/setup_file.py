"""Reading a setup from TOML, with one message for whatever is wrong with it."""

from collections.abc import Collection, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel

from hwsync.model.errors import InputError
from hwsync.model.input_file import expand_home, read_text
from hwsync.model.limits import MAX_SETUP_BYTES
from hwsync.model.setup import Setup
from hwsync.model.shorthands import expand_shorthands
from hwsync.model.table_faults import Location, explained, refuse_booleans
from hwsync.model.toml_text import parse_toml

Model = TypeVar("Model", bound=BaseModel)


def load_setup(path: str | PathLike[str]) -> Setup:
    """Read and check a setup file. Raises InputError, naming the key and the remedy."""
    return load_setup_among(path, ())


def load_setup_among(path: str | PathLike[str], link_names: Collection[str]) -> Setup:
    """`load_setup`, where `link_names` from another file settle a legacy code page."""
    table = parse_toml(read_text(path, MAX_SETUP_BYTES), str(path), link_names)
    return setup_from_table(table, str(path), folder=expand_home(path).absolute().parent)


def parse_setup(text: str, source: str) -> Setup:
    """Check a setup given as TOML text; `source` names it in messages."""
    return setup_from_table(parse_toml(text, source), source)


def setup_from_table(table: Mapping[str, Any], source: str, folder: Path | None = None) -> Setup:
    """Check a parsed setup. The files that it names are relative to `folder`."""
    if not table:
        raise InputError(f"{source} is empty. `hwsync init` writes a setup to start from.")
    return check_table(Setup, expand_shorthands(dict(table), source, folder), source, folder=folder)


def check_table(
    kind: type[Model], table: Any, source: str, at: Location = (), folder: Path | None = None
) -> Model:
    """Check the table that stands `at` these keys of a setup, such as a driver's options."""
    with explained(source, at, Setup.model_fields):
        parsed = kind.model_validate(table, context={"folder": folder})
    refuse_booleans(table, parsed, source, at)
    return parsed
