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

type_hints = functools.cache(typing.get_type_hints)


def to_plain(value: Any, typed_arrays: bool = False) -> Any:
    """Dictionaries, lists, text and finite numbers. NaN and infinities become None.

    An array becomes nested lists, or with `typed_arrays` a dictionary of its "dtype", its "real"
    part and any "imag" part.
    """
    if isinstance(value, float):  # most are, so they go first
        return float(value) if math.isfinite(value) else None
    kind: type = type(value)
    if value is None or kind in (str, int, bool):
        return value
    if (names := _stored_fields(kind)) is not None:
        return {name: to_plain(getattr(value, name), typed_arrays) for name in names}
    if isinstance(value, np.ndarray) and typed_arrays:
        imaginary = {"imag": value.imag} if value.dtype.kind == "c" else {}
        return to_plain({"dtype": value.dtype.name, "real": value.real} | imaginary)
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind == "f" and _is_finite(value):
            return value.tolist()
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: to_plain(item, typed_arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(item, typed_arrays) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


@functools.cache
def _stored_fields(kind: Any) -> tuple[str, ...] | None:
    """Of a dataclass; None for any other type."""
    if not dataclasses.is_dataclass(kind):
        return None
    return tuple(f.name for f in dataclasses.fields(kind) if f.metadata.get("stored", True))


def _is_finite(values: np.ndarray | np.generic) -> bool:
    if values.size < 64:  # where a NumPy call costs more than the work
        return all(map(math.isfinite, values.ravel().tolist()))
    return bool(np.isfinite(values).all())


def from_plain(kind: Any, value: Any) -> Any:
    """The `kind` of object that `to_plain` made `value` from.

    Keys that a dataclass lacks are passed over, and those that the data lack take their defaults,
    so adding a field needs no new format version. A wrong shape raises TypeError or ValueError.
    """
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        optional = arguments[1:] == (types.NoneType,)
        return from_plain(arguments[0], value) if optional and value is not None else value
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
        hints = type_hints(kind)
        return kind(**{key: from_plain(hints[key], value[key]) for key in hints if key in value})
    if kind is np.ndarray:
        return _typed_array(**value) if isinstance(value, dict) else np.array(value, dtype=float)
    if kind is float:
        return math.nan if value is None else float(value)
    return kind(value) if kind in (int, bool, str) else value


def _typed_array(dtype: str, real: Any, imag: Any = None) -> np.ndarray:
    if dtype not in ("int32", "int64", "float32", "float64", "complex64", "complex128"):
        raise ValueError(f"{dtype!r} is no type of number")
    array = np.array(real, dtype=float).astype(dtype)
    if imag is not None:
        array.imag = np.array(imag, dtype=float)
    return array
