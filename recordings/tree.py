"""Dataclasses as HDF5 groups: arrays become datasets, numbers and text become attributes."""

import dataclasses
import json
import types
import typing
import urllib.parse
from collections.abc import Collection, Mapping
from typing import Any

import h5py
import numpy as np

from hwsync.recordings import hdf5
from hwsync.recordings.plain import to_plain, type_hints

# The axes and units of the arrays, by the name of their field.
_MEANINGS = {
    "waveform": (("sample",), "full scale"),
    "shifts": (("channel",), "samples"),
    "centres_hz": (("band",), "Hz"),
    "bins_hz": (("bin",), "Hz"),
    "points_hz": (("band", "point"), "Hz"),
    "cables": (("band", "point", "element"), "1"),
    "response": (("band", "point", "port"), "1"),
    "weights": (("frequency", "element"), "1"),
    "frequencies_hz": (("frequency",), "Hz"),
    "target_m": (("xyz",), "m"),
    "chains": (("rx_tx", "order", "element"), "1"),
    "elements_m": (("element", "xyz"), "m"),
    "shifts_m": (("element", "xyz"), "m"),
    "responses": (("term", "order", "element"), "1"),
    "mismatch": (("order", "element"), "1"),
    "coupling": (("order", "element", "element"), "1"),
    "image": (("band", "channel"), "1"),
}


def put_tree(group: h5py.Group, value: Any, skip: Collection[str] = (), field: str = "") -> None:
    """Store the fields of a dataclass, or the items of a dictionary. None is left out."""
    if isinstance(value, Mapping):
        members = [(_escaped(key), field, member) for key, member in value.items()]
    else:
        names = [each.name for each in dataclasses.fields(value) if each.name not in skip]
        members = [(name, name, getattr(value, name)) for name in names]
    for name, meaning, member in members:
        if isinstance(member, Mapping) or dataclasses.is_dataclass(member):
            put_tree(group.create_group(name, track_order=True), member, field=meaning)
        elif isinstance(member, np.ndarray) and member.ndim:
            axes, units = _MEANINGS.get(meaning, (None, None))
            hdf5.put_array(group, name, member, axes=axes, units=units)
        elif isinstance(member, list | tuple):
            hdf5.set_attributes(group, **{name: json.dumps(to_plain(member))})
        else:
            hdf5.set_attributes(group, **{name: member})


def get_tree(group: h5py.Group, kind: Any, **given: Any) -> Any:
    """What `put_tree` stored from a `kind`. A field that is absent takes its default."""
    stored = [*group.attrs, *group]
    if typing.get_origin(kind) is dict:
        inner = typing.get_args(kind)[1]
        return {urllib.parse.unquote(name): _member(group, name, inner) for name in stored}
    hints = type_hints(kind)
    wanted = [name for name in hints if name in stored and name not in given]
    return kind(**{name: _member(group, name, hints[name]) for name in wanted}, **given)


def _member(group: h5py.Group, name: str, kind: Any) -> Any:
    if isinstance(kind, types.UnionType) and types.NoneType in kind.__args__:
        kind = kind.__args__[0]
    if kind is np.ndarray:
        return hdf5.get_array(group, name)
    if typing.get_origin(kind) is dict or dataclasses.is_dataclass(kind):
        return get_tree(hdf5.child(group, name), kind)
    value = hdf5.attribute(group, name)
    if value is None:
        raise ValueError(f"{group.name}/{name} is neither a number nor text")
    if typing.get_origin(kind) is tuple:
        return tuple(json.loads(value))
    return kind(value) if kind in (float, int, bool, str) else value


def _escaped(key: str) -> str:
    return "%2E" if key == "." else key.replace("%", "%25").replace("/", "%2F")
