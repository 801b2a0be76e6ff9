"""A group or dataset held in memory, before it is written or after it was salvaged."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(eq=False)
class Node:
    """Takes the place of h5py's Group and Dataset in the `put` and `get` functions.

    Attributes:
        array: A dataset's values; None for a group.
        options: What h5py is to create it with.
        rows_in: The dataset, shared by all snapshots, of which `array` is to be the next row.
    """

    name: str = ""
    attrs: dict[str, Any] = field(default_factory=dict)
    members: dict[str, "Node"] = field(default_factory=dict)
    array: np.ndarray | None = None
    options: dict[str, Any] = field(default_factory=dict)
    rows_in: Any = None

    def __iter__(self) -> Iterator[str]:
        return iter(self.members)

    def create_group(self, name: str, **options: Any) -> "Node":
        self.members[name] = Node(f"{self.name}/{name}", options=options)
        return self.members[name]

    def create_dataset(self, name: str, data: np.ndarray, **options: Any) -> "Node":
        self.members[name] = Node(f"{self.name}/{name}", array=data, options=options)
        return self.members[name]
