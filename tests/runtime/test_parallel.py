"""Task execution on threads and on Dask, and cluster connection errors."""

import os
import signal
import socket
import sys
import time

import psutil
import pytest
from distributed import LocalCluster

from rpca_cli.errors import InputError, UsageError
from rpca_cli.runtime import parallel
from rpca_cli.runtime.parallel import compute_task_budget, connect_cluster, run_tasks
from rpca_cli.runtime.resources import Budget

BUDGET = Budget(2**30, 2)


@pytest.fixture(params=["threads", "dask"])
def optional_client(request, client):
    return client if request.param == "dask" else None


def start_empty_cluster():
    scheduler_options = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=scheduler_options)


def test_run_tasks_preserves_order_and_bounds_pending_tasks(optional_client):
    consumed_items = []
    items = (consumed_items.append(n) or n for n in range(12))
    results = run_tasks(lambda n: time.sleep(0.02 * (n % 2 == 0)) or n * n, items, client=optional_client, workers=2)
    for index, pair in enumerate(results):
        assert pair == (index, index * index)
        assert len(consumed_items) <= index + 3
    assert len(consumed_items) == 12


def test_run_tasks_propagates_task_error(optional_client):
    def raise_input_error(name):
        raise InputError(f"{name}: bad")

    with pytest.raises(InputError, match="a: bad"):
        list(run_tasks(raise_input_error, "abc", client=optional_client, workers=2))


def test_local_cluster_binds_loopback_and_divides_budget(client):
    processes = [psutil.Process(pid) for pid in (os.getpid(), *client.run(os.getpid).values())]
    listeners = [
        connection for process in processes for connection in process.net_connections() if connection.status == "LISTEN"
    ]
    assert {connection.laddr.ip for connection in listeners} == {"127.0.0.1"}
    assert compute_task_budget(client, BUDGET) == Budget(2**29, 1)


def test_run_tasks_retries_task_of_killed_worker(client, tmp_path):
    def compute_square(n):
        if n == 3 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return n * n

    assert dict(run_tasks(compute_square, range(8), client=client, workers=2)) == {n: n * n for n in range(8)}
    assert (tmp_path / "killed").exists()


def test_connect_cluster_reports_missing_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(UsageError, match=r"rpca-cli\[cluster\]"), connect_cluster("local", BUDGET):
        pass


def test_connect_cluster_reports_unreachable_scheduler(monkeypatch):
    monkeypatch.setattr(parallel, "CONNECT_TIMEOUT_SECONDS", 0.3)
    with socket.socket() as unused_socket:
        unused_socket.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused_socket.getsockname()[1]}"
        with pytest.raises(InputError, match=f"{address}: no Dask scheduler"), connect_cluster(address, BUDGET):
            pass


def test_connect_cluster_rejects_malformed_address():
    with pytest.raises(UsageError, match="HOST:PORT"), connect_cluster("tcp://127.0.0.1:port", BUDGET):
        pass


def test_connect_cluster_reports_scheduler_without_workers(monkeypatch):
    monkeypatch.setattr(parallel, "WORKER_TIMEOUT_SECONDS", 0.2)
    with (
        start_empty_cluster() as cluster,
        pytest.raises(InputError, match="no workers"),
        connect_cluster(cluster.scheduler_address, BUDGET),
    ):
        pass
