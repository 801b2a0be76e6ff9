"""The workers of a Dask cluster, with its failures put into words."""

import contextlib
import functools
import importlib.metadata
import logging
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from typing import Any

from hwsync._version import __version__
from hwsync.model.errors import HwsyncError, InputError

CONNECT_TIMEOUT_S = 10.0

_log = logging.getLogger(__name__)


@contextlib.contextmanager
def cluster_workers(address: str) -> Iterator[tuple[Callable[..., Future], Callable[[], int]]]:
    """Functions that submit a task at `address`, and count the workers as they come and go."""
    client = _connect(address)
    from distributed import KilledWorker
    from distributed.client import ClosedClientError
    from distributed.comm import CommClosedError

    def count_workers() -> int:
        if client.status != "running":
            raise CancelledError
        return max(1, len(client.nthreads()))

    try:
        if not client.nthreads():
            _log.info("Waiting for a worker to join %s", address)
            client.wait_for_workers(1)
        _check_versions(client, address)
        yield functools.partial(client.submit, pure=False), count_workers
    except KilledWorker as error:
        raise HwsyncError(
            f"The same task killed several workers of {address}. Give them more memory."
        ) from error
    except (CancelledError, ClosedClientError, CommClosedError) as error:
        raise HwsyncError(
            f"Lost the Dask scheduler at {address}. Start it again and repeat the command."
        ) from error
    finally:
        client.close()


def _connect(address: str) -> Any:
    try:
        from distributed import Client
        from distributed.comm import get_address_host_port
    except ImportError as error:
        raise HwsyncError(
            "--scheduler needs Dask. Install it with: pip install 'dask[distributed]'"
        ) from error
    # Dask fills in a missing host or starts a cluster of its own; hwsync goes only where told.
    try:
        host, port = get_address_host_port(address, strict=False)
    except (ValueError, NotImplementedError):
        host, port = "", 0
    if not (host.strip() and 0 < port < 65536):
        raise InputError(f"--scheduler {address!r} is not an address. Write tcp://HOST:PORT.")
    try:
        return Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, TypeError) as error:
        raise HwsyncError(
            f"No Dask scheduler answers at {address} ({error}). "
            "Check the address, or start one with `dask scheduler`."
        ) from error


def _check_versions(client: Any, address: str) -> None:
    versions = client.run(importlib.metadata.version, "hwsync", on_error="return")
    for worker, version in versions.items():
        if isinstance(version, OSError):
            continue  # that worker has just died, and the scheduler will do without it
        if version != __version__:
            found = f"hwsync {version}" if isinstance(version, str) else "no hwsync"
            raise HwsyncError(
                f"Worker {worker} of {address} has {found}. "
                f"Install hwsync {__version__} on the scheduler and on every worker."
            )
