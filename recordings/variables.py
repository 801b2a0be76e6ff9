"""Finding the channels among a file's variables: in structs and cells, or under other names."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from hwsync.model.errors import InputError
from hwsync.model.schema import suggest
from hwsync.recordings.stored_array import NOT_NUMBERS, StoredArray

MAX_DEPTH = 8  # of structs and cells within each other
_MOST_NAMES = 10**6
_ALL = ""  # the member that stands for all entries of a cell, one for each snapshot

Arrays = dict[str, StoredArray]


@dataclass(frozen=True)
class Nested(StoredArray):
    """A struct or a cell.

    Attributes:
        members: Reads them, by what follows its own name: ".field" or "{2}".
    """

    members: Callable[[], Arrays] = field(default=dict)

    @classmethod
    def of(cls, members: Callable[[], Arrays]) -> "Nested":
        """One that reads its members once, when they are first asked for."""
        return cls(NOT_NUMBERS.shape, NOT_NUMBERS.dtype, NOT_NUMBERS.read, functools.cache(members))


def cell_members(shape: tuple[int, ...], entries: Sequence[StoredArray]) -> Arrays:
    """The members of a cell whose entries are listed columns first."""
    if len(entries) == 1:
        return {_ALL: entries[0], "{1}": entries[0]}
    if len(entries) == max(shape, default=0):
        return {_ALL: _stacked(entries)} | {f"{{{i}}}": each for i, each in enumerate(entries, 1)}
    places = (",".join(str(i + 1) for i in place[::-1]) for place in np.ndindex(shape[::-1]))
    return {f"{{{place}}}": each for place, each in zip(places, entries, strict=True)}


def struct_members(shape: tuple[int, ...], fields: Mapping[str, Sequence[StoredArray]]) -> Arrays:
    """The members of a struct. In an array of structs, each field is a cell."""
    return {
        f".{name}": entries[0]
        if len(entries) == 1
        else Nested.of(functools.partial(cell_members, shape, entries))
        for name, entries in fields.items()
    }


def parse_variables(entries: Sequence[str]) -> dict[str, str]:
    """From entries such as "frequencies_hz=f"."""
    pairs = [entry.rpartition("=")[::2] for entry in entries]
    if not all(map(all, pairs)) or len(dict(pairs)) < len(pairs):
        raise InputError(
            "Give each --variable once, with hwsync's name and then the file's, as in "
            "--variable frequencies_hz=f --variable A_from_B=data.H."
        )
    return dict(pairs)


def pick_variables(
    arrays: Arrays, variables: Mapping[str, str], real_imag: bool, source: str
) -> Arrays:
    """The arrays under the names of an imported .npz.

    Args:
        variables: By such a name, the file's own, as in "data.H" or "H{2}". Two with a comma
            between them are real and imaginary parts.
        real_imag: The last axis of each link holds those two parts.
    """
    picked = {key: _opened(each) if _is_ours(key) else each for key, each in arrays.items()}
    named = {*picked, *variables}
    if "frequencies_hz" not in named or not any("_from_" in key for key in named):
        picked = _from_structs(picked, source)
    for names in variables.values():
        for name in _names(names):
            picked.pop(re.split(r"[.{]", name)[0], None)
            picked.pop(name, None)
    for key, names in variables.items():
        parts = [_find(arrays, name, source) for name in _names(names)]
        picked[key] = parts[0] if len(parts) == 1 else _from_parts(parts, f"{source}: {names}")
    if real_imag:
        links = [key for key in picked if "_from_" in key]
        picked |= {key: _from_last_axis(picked[key], f"{source}: {key}") for key in links}
    return picked


def _is_ours(name: str) -> bool:
    return name in ("frequencies_hz", "time_s") or "_from_" in name


def _names(names: str) -> list[str]:
    return [name.strip() for name in re.split(r",(?![^{]*\})", names)]


def _opened(array: StoredArray) -> StoredArray:
    """What a cell holds, if that makes one array or one struct."""
    while isinstance(array, Nested) and _ALL in array.members():
        array = array.members()[_ALL]
    return array


def _from_structs(arrays: Arrays, source: str) -> Arrays:
    """Structs taken apart. Fields that bear our names keep them, and the others their paths."""
    found: Arrays = {}
    paths: dict[str, str] = {}
    waiting = list(arrays.items())
    for path, array in waiting:
        array = _opened(array)
        members = array.members() if isinstance(array, Nested) else {}
        fields = [(path + key, each) for key, each in members.items() if key.startswith(".")]
        if fields and len(waiting) < _MOST_NAMES:
            waiting += fields
            continue
        last = path if path in arrays else path.rpartition(".")[2]
        key = last if _is_ours(last) else path
        if paths.setdefault(key, path) != path:
            raise InputError(
                f"{source} has both {paths[key]} and {path}. Choose the frequencies and each "
                f"link, as in --variable {key}={path}."
            )
        found[key] = array
    return found


def _find(arrays: Arrays, name: str, source: str) -> StoredArray:
    if name in arrays:
        return _opened(arrays[name])
    members, path, array = arrays, "", NOT_NUMBERS
    for step in re.findall(r"\.?[^.{]+|\{[^}]*\}", name.replace(" ", "")) or [name]:
        if step.startswith(".") and isinstance(inner := _opened(array), Nested):
            members = inner.members()
        if step not in members:
            choices = [path + key for key in members if key] or [path]
            raise InputError(f"{source} has no variable {name}. {suggest(name, choices)}")
        array, path = members[step], path + step
        members = array.members() if isinstance(array, Nested) else {}
    return _opened(array)


def _stacked(entries: Sequence[StoredArray]) -> StoredArray:
    """Arrays of one shape along a new first axis; structs field by field."""
    if structs := [each for each in entries if isinstance(each, Nested)]:

        def members() -> Arrays:
            fields = [each.members() for each in structs]
            shared = [key for key in fields[0] if all(key in each for each in fields)]
            return {key: _stacked([each[key] for each in fields]) for key in shared}

        return Nested.of(members) if len(structs) == len(entries) else NOT_NUMBERS
    if len({each.shape for each in entries}) != 1 or any(e.dtype.hasobject for e in entries):
        return NOT_NUMBERS
    dtype = np.result_type(*{each.dtype for each in entries})

    def read(axis: int, part: slice) -> np.ndarray:
        if axis == 0:
            return np.array([each.read(0, slice(None)) for each in entries[part]], dtype)
        return np.array([each.read(axis - 1, part) for each in entries], dtype)

    return StoredArray((len(entries), *entries[0].shape), dtype, read)


def _from_parts(parts: Sequence[StoredArray], what: str) -> StoredArray:
    real, imag, *more = parts
    if more or real.shape != imag.shape or not {real.dtype.kind, imag.dtype.kind} <= {*"iuf"}:
        raise InputError(f"{what} must be two real arrays of one shape: real part, imaginary part.")
    return StoredArray(
        real.shape,
        np.dtype(complex),
        lambda axis, part: _complex(real.read(axis, part), imag.read(axis, part)),
    )


def _from_last_axis(array: StoredArray, what: str) -> StoredArray:
    if array.dtype.kind not in "iuf" or array.shape[1:][-1:] != (2,):
        raise InputError(
            f"{what} holds {array.dtype.name} of shape {array.shape}, and --real-imag takes real "
            "numbers with a last axis of 2. Leave it out."
        )
    return StoredArray(
        array.shape[:-1],
        np.dtype(complex),
        lambda axis, part: _complex(*np.moveaxis(array.read(axis, part), -1, 0)),
    )


def _complex(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    values = real.astype(complex)
    values.imag = imag
    return values
