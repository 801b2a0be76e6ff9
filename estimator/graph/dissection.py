"""The order in which a sparse matrix's unknowns are eliminated: nested dissection (George, 1973).

A network that links neighbours falls into two halves once a line of apertures is taken out, and so
does each half. With those separators last, the Cholesky factor fills in only dense fronts.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

_LARGEST_LEAF = 128  # unknowns; smaller fronts cost more in calls than they save


class Front(NamedTuple):
    """Unknowns that are eliminated together, by their places in the order.

    Attributes:
        members: Those, and then the later ones that they couple to.
        children: The fronts that pass their Schur complements to this one.
        in_parent: Which of the parent's members its later ones are.
    """

    own: slice
    members: np.ndarray
    children: list[int]
    in_parent: np.ndarray


class Dissection:
    """Of a symmetric pattern with a full diagonal.

    Attributes:
        order: The unknown at each place, and `places`, the place of each unknown.
        fronts: Children before their parent.
    """

    def __init__(self, pattern: sparse.csr_array) -> None:
        self._pattern, degrees = pattern, np.diff(pattern.indptr)
        self._tree: list[tuple[np.ndarray, list[int]]] = []
        # Unknowns that many links share would put every other within two steps.
        hubs = degrees > max(8 * np.median(degrees), len(degrees) / 4)
        self._joined(np.flatnonzero(hubs), self._split(np.flatnonzero(~hubs)))
        self.order = np.concatenate([own for own, _ in self._tree])
        self.places, start = self.order.argsort(), 0
        self.fronts: list[Front] = []
        for own, children in self._tree:
            inherited = [self.fronts[child].members for child in children]
            members = np.unique(np.concatenate([self.places[pattern[own].indices], *inherited]))
            members = members[members >= start]
            for child in children:
                front = self.fronts[child]
                places = members.searchsorted(front.members[front.members >= front.own.stop])
                self.fronts[child] = front._replace(in_parent=places)
            start, first = start + len(own), start
            self.fronts.append(Front(slice(first, start), members, children, members[:0]))

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where entries lie once each front's own rows are joined flat; places, rows <= columns."""
        count, fronts = len(self.order), self.fronts
        starts, sizes, widths = np.array(
            [(each.own.start, each.own.stop - each.own.start, len(each.members)) for each in fronts]
        ).T
        keys = np.concatenate([n * count + each.members for n, each in enumerate(fronts)])
        owners = starts.searchsorted(rows, side="right") - 1
        within = keys.searchsorted(owners * count + columns) - (widths.cumsum() - widths)[owners]
        offsets = (sizes * widths).cumsum() - sizes * widths
        return offsets[owners] + (rows - starts[owners]) * widths[owners] + within

    def _joined(self, separator: np.ndarray, children: list[int]) -> list[int]:
        """The topmost fronts, once these unknowns follow the `children`."""
        if not len(separator):
            return children
        self._tree.append((separator, children))
        return [len(self._tree) - 1]

    def _split(self, unknowns: np.ndarray) -> list[int]:
        """Order some unknowns. Returns their topmost fronts."""
        if len(unknowns) <= _LARGEST_LEAF:
            return self._joined(unknowns, [])
        graph = self._pattern[unknowns][:, unknowns]
        count, pieces = csgraph.connected_components(graph, connection="strong")
        if count > 1:
            first = pieces < count // 2
            return self._split(unknowns[first]) + self._split(unknowns[~first])
        levels = np.zeros(1)
        for _ in range(2):  # the second search starts at the rim
            levels = csgraph.dijkstra(graph, indices=levels.argmax(), unweighted=True)
        if levels.max() < 2:
            return self._joined(unknowns, [])
        beyond = levels > min(np.median(levels), levels.max() - 1)
        separator = ~beyond & (graph @ beyond > 0)
        halves = self._split(unknowns[~beyond & ~separator]) + self._split(unknowns[beyond])
        return self._joined(unknowns[separator], halves)


def dissection_of(pattern: sparse.csr_array) -> Dissection:
    """Shared between equal patterns, as those of one graph's stages are."""
    pattern.sort_indices()
    return _shared(*(each.astype(np.int32).tobytes() for each in (pattern.indices, pattern.indptr)))


@lru_cache(maxsize=3)
def _shared(indices: bytes, starts: bytes) -> Dissection:
    columns, rows = (np.frombuffer(each, np.int32).copy() for each in (indices, starts))
    return Dissection(sparse.csr_array((np.ones(len(columns)), columns, rows)))
