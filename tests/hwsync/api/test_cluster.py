"""A real Dask scheduler and real worker processes, on loopback."""

import contextlib
import json
import socket
import subprocess
import sys
import threading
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
def dask_process(program, *arguments, **options):
    command = [sys.executable, "-m", f"distributed.cli.{program}", *arguments, "--no-dashboard"]
    command += [f"--{key.replace('_', '-')}={value}" for key, value in LOOPBACK.items()]
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def worker_of(address, name, **options):
    arguments = [address, "--no-nanny", "--nthreads=1", f"--name={name}"]
    return dask_process("dask_worker", *arguments, **options)


@contextlib.contextmanager
def scheduler_with(workers):
    """Yields the cluster and its worker processes. Nothing restarts one that dies."""
    with contextlib.ExitStack() as resources:
        local = resources.enter_context(
            LocalCluster(
                n_workers=0, protocol="tcp", scheduler_kwargs={"dashboard": False}, **LOOPBACK
            )
        )
        processes = [
            resources.enter_context(worker_of(local.scheduler_address, name))
            for name in range(workers)
        ]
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

        monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_S", 3)
        results = ordered_map(time.sleep, [0.05] * 200, scheduler=address)
        next(results)
        local.close()
        with pytest.raises(HwsyncError, match="Lost the Dask scheduler"):
            list(results)

    serial = estimate(snapshots, seed=4)
    assert list(map(estimate_to_json, spread)) == list(map(estimate_to_json, serial))


def test_losing_the_last_worker_is_said_and_a_late_one_of_another_version_is_refused(
    tmp_path, caplog
):
    (tmp_path / "hwsync").mkdir()
    (tmp_path / "hwsync/__init__.py").touch()
    (tmp_path / "hwsync/_version.py").write_text('__version__ = "0.0.1"')
    with scheduler_with(workers=1) as (local, (first,)), contextlib.ExitStack() as resources:

        def join_when_asked():
            deadline = time.monotonic() + 20
            while "has no worker" not in caplog.text and time.monotonic() < deadline:
                time.sleep(0.05)
            resources.enter_context(worker_of(local.scheduler_address, "late", cwd=tmp_path))

        results = ordered_map(time.sleep, [0.05] * 200, scheduler=local.scheduler_address)
        next(results)
        first.kill()
        (joining := threading.Thread(target=join_when_asked)).start()
        resources.callback(joining.join)
        with pytest.raises(HwsyncError, match=r"has hwsync 0\.0\.1\. Install hwsync"):
            list(results)
    assert caplog.text.count("has no worker. Waiting for one") == 1


WORK = """
import sys, time
from hwsync.api import cluster
from hwsync.api.parallel import ordered_map
cluster.CONNECT_TIMEOUT_S = 4
try:
    for _ in ordered_map(time.sleep, [0.05] * 2000, scheduler=sys.argv[1]):
        print(flush=True)
except cluster.HwsyncError as error:
    sys.exit(str(error))
"""


def test_a_scheduler_that_is_killed_is_one_message(tmp_path):
    listing = tmp_path / "scheduler.json"
    with dask_process("dask_scheduler", "--port=0", f"--scheduler-file={listing}") as scheduler:
        while not (listing.exists() and listing.read_text().endswith("}")):
            assert scheduler.poll() is None
            time.sleep(0.05)
        address = json.loads(listing.read_text())["address"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with (
            worker_of(address, 0),
            subprocess.Popen([sys.executable, "-c", WORK, address], **pipes) as client,
        ):
            client.stdout.readline()
            scheduler.kill()
            errors = client.communicate(timeout=120)[1]
    said = [line for line in errors.splitlines() if "has no worker" not in line]
    assert said == [f"Lost the Dask scheduler at {address}. Start it again and repeat the command."]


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
