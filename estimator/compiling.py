"""Compiling with numba, whether or not its cache can be used."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., None], signature: Any, **options: Any) -> Callable[..., None]:
    """`function` as machine code that releases the GIL, from numba's cache if it is there."""
    try:
        return numba.njit(signature, nogil=True, cache=True, **options)(function)
    except Exception:
        # No folder is writable, the disk is full or the cache is damaged; numba has no one
        # exception for these. A fault in the code itself is raised again below.
        return numba.njit(signature, nogil=True, **options)(function)
