"""Loops of links, around which the apertures' phase offsets cancel."""

from collections import deque
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Loops:
    """A spanning forest of the links, and the loop that each other link closes.

    A whole cycle on a link of the forest is a whole cycle of a phase offset, which means nothing.
    So each loop has one integer, and it belongs to the closing link. The two directions of a pair
    form a loop too: its integer counts half wavelengths of range, and the half cycle that goes
    with it reaches the phase offset through the forest.

    Attributes:
        signs: How each loop sums the links' phases, shape (loop, link).
        closing: The link that closes each loop, shape (loop,).
        root: The node from which each node's phase is measured, shape (node,).
    """

    signs: np.ndarray
    closing: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, ends: np.ndarray, known: np.ndarray) -> "Loops":
        """The loops of links that each measure the phase of their tx less that of their rx.

        Args:
            ends: Receiving and transmitting node of each link, shape (link, 2).
            known: Whether each node's phase is known, shape (node,). A path between two known
                nodes counts as a loop. Where a group has none, its first node is the root.
        """
        links_of: list[list[int]] = [[] for _ in known]
        for link, pair in enumerate(ends):
            for node in pair:
                links_of[node].append(link)
        root = np.where(known, np.arange(len(known)), -1)
        from_root, closes = np.zeros((len(known), len(ends))), np.ones(len(ends), dtype=bool)
        waiting = deque(np.flatnonzero(known))
        while waiting or (root < 0).any():
            if not waiting:
                waiting.append(first := np.argmin(root))
                root[first] = first
            node = waiting.popleft()
            for link in links_of[node]:
                if root[peer := ends[link].sum() - node] < 0:
                    root[peer], closes[link], from_root[peer] = root[node], False, from_root[node]
                    from_root[peer, link] = 1 if peer == ends[link, 1] else -1
                    waiting.append(peer)
        closing = np.flatnonzero(closes)
        signs = from_root[ends[closing, 0]] - from_root[ends[closing, 1]]
        signs[np.arange(len(closing)), closing] = 1
        return cls(signs, closing, root)
