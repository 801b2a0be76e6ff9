"""Dataclasses to and from what strict JSON can hold, guided by their annotations."""

import dataclasses
import functools
import math
import os
import types
import typing
from collections.abc import Mapping
from typing import Any

import numpy as np


def to_plain(value: Any) -> Any:
    """Dictionaries, lists, text and finite numbers. NaN and infinities become None."""
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: to_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def from_plain(kind: Any, value: Any) -> Any:
    """The `kind` of object that `to_plain` made `value` from.

    Keys that a dataclass lacks are passed over, and those that the data lack take their defaults,
    so adding a field needs no new format version. A wrong shape raises TypeError or ValueError.
    """
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return None if value is None else from_plain(arguments[0], value)
    if origin is typing.Literal:
        if value not in arguments:
            raise ValueError(f"{value!r} is none of {arguments}")
        return value
    if origin is tuple:
        kinds = arguments[:1] * len(value) if arguments[-1] is Ellipsis else arguments
        return tuple(from_plain(*pair) for pair in zip(kinds, value, strict=True))
    if origin in (dict, Mapping):
        return {key: from_plain(arguments[1], item) for key, item in value.items()}
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = _hints(kind)
        return kind(**{key: from_plain(hints[key], value[key]) for key in hints if key in value})
    if kind is np.ndarray:
        return np.array(value, dtype=float)
    if kind is float:
        return math.nan if value is None else float(value)
    return kind(value) if kind in (int, bool, str) else value


_hints = functools.cache(typing.get_type_hints)
