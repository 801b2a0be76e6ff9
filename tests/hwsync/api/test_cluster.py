"""A real Dask scheduler and real worker processes, on loopback."""

import contextlib
import socket
import subprocess
import sys
import time

import pytest
from distributed import Client, LocalCluster

from hwsync.api import cluster
from hwsync.api.estimate import estimate
from hwsync.api.parallel import ordered_map
from hwsync.model.errors import HwsyncError, InputError
from hwsync.recordings.result_json import estimate_to_json
from tests.support.scenes import write_snapshots

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@contextlib.contextmanager
def scheduler_with(workers):
    """Yields the cluster and its worker processes. Nothing restarts one that dies."""
    with contextlib.ExitStack() as resources:
        local = resources.enter_context(
            LocalCluster(
                n_workers=0, protocol="tcp", scheduler_kwargs={"dashboard": False}, **LOOPBACK
            )
        )
        command = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address]
        command += ["--no-nanny", "--no-dashboard", "--nthreads=1"]
        command += [f"--{key.replace('_', '-')}={value}" for key, value in LOOPBACK.items()]
        processes = []
        for name in range(workers):
            processes.append(
                resources.enter_context(subprocess.Popen([*command, f"--name={name}"]))
            )
            resources.callback(processes[-1].kill)
        with Client(local, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=120)
        yield local, processes


def test_two_workers_one_killed_midway_give_the_serial_result(tmp_path, monkeypatch):
    snapshots = write_snapshots(tmp_path / "snapshots.h5", count=16)
    with scheduler_with(workers=2) as (local, processes):
        address, killed = local.scheduler_address, []

        def kill_a_busy_worker(done, total):
            for worker in list(local.scheduler.workers.values()):
                if 3 <= done < total - 3 and not killed and (worker.processing or worker.has_what):
                    killed.append(processes[int(worker.name)])
                    killed[0].kill()

        spread = estimate(snapshots, seed=4, scheduler=address, progress=kill_a_busy_worker)
        assert [process.wait() for process in killed] == [-9]
        assert len(local.scheduler.workers) == 1

        with monkeypatch.context() as patch:
            patch.setattr(cluster, "__version__", "99")
            with pytest.raises(HwsyncError, match="Install hwsync 99"):
                estimate(snapshots, scheduler=address)

        monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_S", 1)
        results = ordered_map(time.sleep, [0.05] * 200, scheduler=address)
        next(results)
        local.close()
        with pytest.raises(HwsyncError, match="Lost the Dask scheduler"):
            list(results)

    serial = estimate(snapshots, seed=4)
    assert list(map(estimate_to_json, spread)) == list(map(estimate_to_json, serial))


def test_a_scheduler_that_does_not_answer_is_one_message(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_S", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(HwsyncError, match="No Dask scheduler answers") as caught:
            list(ordered_map(abs, [1], scheduler=f"tcp://127.0.0.1:{ours.getsockname()[1]}"))
    assert caught.value.exit_status == 1


@pytest.mark.parametrize("address", ["", "tcp://", "tcp://:8786", "no-port", "ftp://a:1", "a:b"])
def test_a_partial_address_is_refused_before_any_connection(address, monkeypatch):
    monkeypatch.setattr("distributed.Client", lambda *a, **k: pytest.fail("it tried to connect"))
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        list(ordered_map(abs, [1], scheduler=address))
