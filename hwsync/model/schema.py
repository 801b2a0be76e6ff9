"""What every table of a setup has in common."""

import difflib
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args, get_origin

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo, model_validator
from pydantic_core import PydanticCustomError

from hwsync.model.html_table import table_html
from hwsync.model.input_file import expand_home
from hwsync.model.limits import MAX_CLOCK_OFFSET_S, MAX_DISTANCE_M


def _beside_setup(path: str, info: ValidationInfo) -> str:
    folder = (info.context or {}).get("folder")
    return str(Path(folder, expand_home(path))) if folder else path


Vector = tuple[float, float, float]
Metres = Annotated[float, Field(ge=-MAX_DISTANCE_M, le=MAX_DISTANCE_M)]
Coordinates = tuple[Metres, Metres, Metres]
Degrees = Annotated[float, Field(ge=-720, le=720)]
Orientation = tuple[Degrees, Degrees, Degrees]
ClockOffset = Annotated[float, Field(ge=-MAX_CLOCK_OFFSET_S, le=MAX_CLOCK_OFFSET_S)]
# A file's name. In a setup file it is relative to that file's folder.
SetupPath = Annotated[str, Field(pattern=r"^[^\x00]+$"), AfterValidator(_beside_setup)]


class Table(BaseModel):
    """A TOML table that refuses unknown keys and numbers that are not finite."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    if not TYPE_CHECKING:  # a type checker goes by the fields

        def __init__(self, /, **table):
            """Built in code, a table gets the checks and messages that it gets in a file."""
            kind = type(self)
            if not table or not kind.__module__.startswith("hwsync.model."):
                super().__init__(**table)  # a default, or a driver's options
                return
            from hwsync.model.shorthands import expand_shorthands
            from hwsync.model.table_faults import as_parsed, explained, refuse_booleans

            table = expand_shorthands(as_parsed(table), kind.__name__, Path.cwd())
            with explained(kind.__name__, (), kind.model_fields):
                super().__init__(**table)
            refuse_booleans(table, self, kind.__name__, ())

        # Or pydantic would build inner tables through it, and lose the place of a fault.
        __init__.__pydantic_base_init__ = True

    def _repr_html_(self) -> str:
        return table_html(self.model_dump(exclude_defaults=True, by_alias=True))

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        # Ahead of the fields, or a mistyped key would be reported as a missing one.
        if isinstance(table, dict) and cls.model_config.get("extra") == "forbid":
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in table:
                if key not in known:
                    context = {"key": str(key), "known": known}
                    raise PydanticCustomError("unknown_key", "unknown key {key}", context)
        return table

    @model_validator(mode="before")
    @classmethod
    def _fold_choices(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        table = dict(table)
        for key, field in cls.model_fields.items():
            if isinstance(word := table.get(key), str):
                kinds = (field.annotation, *get_args(field.annotation))
                choices = [c for k in kinds if get_origin(k) is Literal for c in get_args(k)]
                table[key] = next((c for c in choices if _folded(str(c)) == _folded(word)), word)
        return table


def _folded(word: str) -> str:
    """A word without its case, its letters' width, and the space around it."""
    return unicodedata.normalize("NFKC", word).strip().casefold()


def closest(word: str, choices: Iterable[str]) -> str | None:
    """The choice that `word` most likely was meant to be, if any is near."""
    folded = {_folded(choice): choice for choice in choices}
    word = _folded(word)
    near = difflib.get_close_matches(word, folded, n=1, cutoff=0.65)
    near += [choice for choice in folded if word and choice.startswith(word)]
    return folded[near[0]] if near else None


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the closest choice, or else lists them."""
    choices = list(choices)
    if match := closest(word, choices):
        return f"Did you mean {match}?"
    return f"Choose from {', '.join(choices[:20])}{', ...' if len(choices) > 20 else ''}."
