"""The workers of a Dask cluster, with its failures put into words."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any

from hwsync._version import __version__
from hwsync.model.errors import HwsyncError, InputError

CONNECT_TIMEOUT_S = 10.0
_LOOK_AGAIN_S = 1.0

_log = logging.getLogger(__name__)


@contextlib.contextmanager
def cluster_workers(address: str) -> Iterator[tuple[Callable[..., Any], Callable[[], int]]]:
    """Functions that submit a task at `address`, and count the workers as they come and go."""
    client = _connect(address)
    from distributed import KilledWorker
    from distributed.client import ClosedClientError
    from distributed.comm import CommClosedError

    with _without_dask_log(), contextlib.closing(client):
        cluster = _Cluster(client, address)
        try:
            cluster.count_workers()
            yield cluster.submit, cluster.count_workers
        except KilledWorker as error:
            raise HwsyncError(
                f"The same task killed several workers of {address}. Give them more memory."
            ) from error
        except (CancelledError, ClosedClientError, CommClosedError) as error:
            raise HwsyncError(
                f"Lost the Dask scheduler at {address}. Start it again and repeat the command."
            ) from error


class _Cluster:
    """A client whose every result comes from this version of hwsync."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._waiting = False

    def count_workers(self) -> int:
        """At least 1, so that work is queued for a worker to come. Says so when there is none."""
        if self._client.status != "running":
            raise CancelledError
        try:
            count = len(self._client.nthreads())
        except (OSError, RuntimeError, AttributeError) as error:  # Dask's ways to lack a scheduler
            raise CancelledError from error
        if not count and not self._waiting:
            _log.warning("%s has no worker. Waiting for one to join.", self._address)
        self._waiting = not count
        return max(1, count)

    def submit(self, function: Callable[[Any], Any], item: Any) -> "_Task":
        import cloudpickle

        # Local, so that it travels by value to a worker with any hwsync, or none.
        def checked(wanted: str, task: bytes) -> tuple[str, str | None, Any]:
            import importlib.metadata
            import pickle

            from distributed import get_worker

            try:
                running = importlib.import_module("hwsync._version").__version__
            except ImportError:
                return get_worker().address, None, None
            installed = running
            with contextlib.suppress(ImportError):  # it may run from a checkout
                installed = importlib.metadata.version("hwsync")
            if other := {running, installed} - {wanted}:
                return get_worker().address, min(other), None
            function, item = pickle.loads(task)
            return get_worker().address, wanted, function(item)

        task = cloudpickle.dumps((function, item))
        return _Task(self, self._client.submit(checked, __version__, task, pure=False))

    def result_of(self, future: Any) -> Any:
        while not future.done():
            try:
                future.exception(timeout=_LOOK_AGAIN_S)
            except TimeoutError:
                self.count_workers()
        worker, version, result = future.result()
        if version != __version__:
            found = f"hwsync {version}" if version else "no hwsync"
            raise HwsyncError(
                f"Worker {worker} of {self._address} has {found}. "
                f"Install hwsync {__version__} on every worker, and restart it."
            )
        return result


class _Task:
    """Stands for a Future."""

    def __init__(self, cluster: _Cluster, future: Any) -> None:
        self._cluster, self._future = cluster, future

    def result(self) -> Any:
        return self._cluster.result_of(self._future)


@contextlib.contextmanager
def _without_dask_log() -> Iterator[None]:
    """Dask's client logs a traceback for each failure that is also raised."""
    with contextlib.ExitStack() as levels:
        for part in ("client", "batched", "comm", "core"):
            logger = logging.getLogger(f"distributed.{part}")
            levels.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        yield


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
