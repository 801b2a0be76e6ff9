"""Sharing the estimator's first compilation with a second core."""

import contextlib
import subprocess
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def compiling_alongside() -> Iterator[None]:
    """Fill the cache from another process meanwhile. Nothing depends on how far that gets."""
    command = [sys.executable, "-m", "hwsync.estimator.precompile"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as helper:
        try:
            yield
        finally:
            helper.kill()
