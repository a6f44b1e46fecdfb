"""A real scheduler and two worker processes, all on 127.0.0.1."""

import json
import os
import signal
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask
import psutil
import pytest
import torch
from distributed import Client, LocalCluster

import torchnodev as nv
from tests.loopback import LOOPBACK
from tests.problems import BELOW, HILLS_BOX, hills
from torchnodev.cli.config.problem import load_problem
from torchnodev.cli.main import main


def counts(result):
    return result.verdict, len(result.cells), result.stats.reach_calls, result.stats.iterations


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def downloads(client):
    """How many payloads each worker has fetched."""
    return client.run(
        lambda: (
            __import__("torchnodev.search.parallel.cluster")
            .search.parallel.cluster._fetch.cache_info()
            .misses
        )
    )


def with_a_worker_killed(client, run):
    """Freeze a worker at the third sign of progress, and kill it once it holds a task."""
    client.wait_for_workers(2, timeout=60)
    address, pid = min(client.run(os.getpid).items())
    signs, kills = [], []

    def kill():
        try:
            for _ in range(3000):
                if client.processing()[address]:
                    return True
                time.sleep(0.01)
        finally:
            os.kill(pid, signal.SIGKILL)

    def progress(_):
        signs.append(None)
        if len(signs) == 3:
            os.kill(pid, signal.SIGSTOP)
            kills.append(thread.submit(kill))

    with ThreadPoolExecutor(1) as thread:
        outcome = run(executor=client.get_executor(), progress=progress)
    assert kills[0].result()
    return outcome


def test_the_cluster_listens_on_loopback_alone(client):
    processes = map(psutil.Process, [os.getpid(), *client.run(os.getpid).values()])
    sockets = [one for process in processes for one in process.net_connections()]
    assert {one.laddr.ip for one in sockets if one.status == "LISTEN"} == {"127.0.0.1"}


def test_each_worker_gets_the_graph_once_and_the_scheduler_keeps_nothing(client):
    before = downloads(client)
    result = nv.verify(hills, HILLS_BOX, BELOW, executor=client.get_executor())
    assert result and counts(result) == counts(nv.verify(hills, HILLS_BOX, BELOW))
    assert [number - before[worker] for worker, number in downloads(client).items()] == [1, 1]
    assert not client.list_datasets()


def test_the_command_line_uses_the_cluster(client, capfd):
    before = sum(downloads(client).values())
    assert main(["verify", "spiral_tight", "--scheduler", client.scheduler.address, "--json"]) == 0
    assert json.loads(capfd.readouterr().out)["verdict"] == "SAFE"
    assert sum(downloads(client).values()) > before


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGSTOP")
def test_a_killed_worker_changes_no_count_of_cells(client):
    run = partial(nv.verify, *load_problem("spiral_wide")[:3])
    result = with_a_worker_killed(client, run)
    assert result and counts(result) == counts(run())


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGSTOP")
def test_a_killed_worker_changes_no_verdict_of_a_sample(client):
    model, images = torch.nn.Linear(8, 3, bias=False), torch.rand(30, 8)
    with torch.no_grad():
        model.weight -= model.weight.mean(1, keepdim=True)
    data = images, model(images).argmax(1)
    report = with_a_worker_killed(client, lambda **how: nv.evaluate(model, data, 0.06, **how))
    local = nv.evaluate(model, data, 0.06)
    assert local.certified and local.falsified
    assert (report.verdicts, report.warnings) == (local.verdicts, local.warnings)


def test_local_processes_take_over_from_a_lost_scheduler():
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):

        def progress(state):
            if state.reach_calls > 4:
                cluster.sync(cluster.scheduler.close)

        result = nv.verify(
            hills, HILLS_BOX, BELOW, executor=client.get_executor(), progress=progress, timeout=60
        )
    assert result and counts(result) == counts(nv.verify(hills, HILLS_BOX, BELOW))
    assert "local processes took over" in result.warnings[0]


def test_a_closed_client_ends_in_unknown(client):
    with Client(client.scheduler.address, set_as_default=False) as other:
        executor = other.get_executor()
    result = nv.verify(hills, HILLS_BOX, BELOW, executor=executor)
    assert result.verdict == "UNKNOWN" and "cluster cannot be reached" in result.reason


@pytest.mark.parametrize("command", ["verify spiral_nonlinear", "evaluate fnode_s"])
def test_a_scheduler_that_cannot_be_used_is_bad_input(command, capfd, monkeypatch):
    def complaint(address):
        assert main([*command.split(), "--scheduler", address]) == 2
        return capfd.readouterr().err

    with socket.socket() as released:
        released.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{released.getsockname()[1]}"
    with dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        assert f"No Dask scheduler answers at {address}" in complaint(address)
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "torchnodev[cluster]" in complaint(address)
    for bad in ("", "127.0.0.1", "127.0.0.1:99999"):
        assert "a host and a port" in complaint(bad)
