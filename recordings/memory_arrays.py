"""Arrays that a program hands over in a mapping, seen as those of a file are."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hwsync.model.errors import InputError
from hwsync.recordings.stored_array import StoredArray

SOURCE = "the channels"  # what messages call such a mapping


def memory_arrays(mapping: Mapping[Any, Any]) -> dict[str, StoredArray]:
    """The values by name. Lazy ones, of h5py or xarray, are read a part at a time."""
    # An xarray Dataset holds these two as coordinates, which it does not list among its keys.
    keys = dict.fromkeys([*mapping, *(k for k in ("frequencies_hz", "time_s") if k in mapping)])
    for key in keys:
        if not isinstance(key, str):
            raise InputError(f'{SOURCE} have the key {key!r}. Name each link as "RX_from_TX".')
    return {key: _array(key, mapping) for key in keys}


def _array(key: str, mapping: Mapping[str, Any]) -> StoredArray:
    try:
        values = mapping[key]
        if not (isinstance(getattr(values, "dtype", None), np.dtype) and np.shape(values)):
            values = np.atleast_1d(values)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{SOURCE}: {key} is not an array of numbers ({error}). Give it as a NumPy array."
        ) from error

    def read(axis: int, part: slice) -> np.ndarray:
        block = values[(slice(None),) * axis + (part,)] if axis else values[part]
        if np.ma.is_masked(block):
            return block.astype(np.result_type(block.dtype, np.float32)).filled(np.nan)
        return np.asarray(block)

    return StoredArray(tuple(values.shape), values.dtype, read)
