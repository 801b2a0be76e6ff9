"""An xarray Dataset over rows that are read on demand, by xarray's interface for backends."""

import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing


def lazy_dataset(
    count: int,
    variables: Mapping[str, tuple[tuple[str, ...], np.ndarray]],
    row: Callable[[int], Mapping[str, Any]],
) -> xarray.Dataset:
    """Variables whose first axis is the snapshot.

    Args:
        variables: By name, the other axes, and what stands for a row that is not there.
        row: By a snapshot's number, its part of each variable.
    """
    lock = threading.Lock()  # dask reads chunks from several threads

    def locked(index: int) -> Mapping[str, Any]:
        with lock:
            return row(index)

    lazy = {
        name: xarray.Variable(
            ("snapshot", *axes), indexing.LazilyIndexedArray(_Rows(count, name, absent, locked))
        )
        for name, (axes, absent) in variables.items()
    }
    return xarray.Dataset(lazy, coords={"snapshot": range(count)})


class _Rows(BackendArray):
    def __init__(
        self, count: int, name: str, absent: np.ndarray, row: Callable[[int], Mapping[str, Any]]
    ) -> None:
        self.shape, self.dtype = (count, *absent.shape), absent.dtype
        self._name, self._absent, self._row = name, absent, row

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        indices = np.arange(self.shape[0])[key[0]]

        def part(values: Any) -> np.ndarray:
            # Axis by axis from the last, or NumPy would move an axis that a list picks from.
            values = np.asarray(values)
            for axis in reversed(range(1, len(key))):
                values = values[(*[slice(None)] * (axis - 1), key[axis], ...)]
            return values

        block = np.empty((*indices.shape, *part(self._absent).shape), self.dtype)
        for place, index in np.ndenumerate(indices):
            block[place] = part(self._row(int(index)).get(self._name, self._absent))
        return block
