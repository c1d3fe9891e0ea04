"""Where the page is served, on real schedulers."""

import gc
import re
import signal
import subprocess
import sys
import weakref
from contextlib import contextmanager
from urllib.parse import urlsplit
from urllib.request import ProxyHandler, build_opener

import dask
import psutil
import pytest
from distributed import Client, LocalCluster, Worker
from watching import eventually, result, tick

from commonpoint import dashboard, project, sets
from commonpoint.monitor.listeners import Listeners
from commonpoint.monitor.live import mount, site
from commonpoint.monitor.live.standalone import shared_server

SCHEDULER = """
import asyncio, sys
from distributed import Scheduler

async def main():
    async with Scheduler(host="127.0.0.1", dashboard=True, dashboard_address="127.0.0.1:0") as s:
        print(s.address, flush=True)
        await s.finished()

if sys.argv[1] == "bare":
    sys.modules["commonpoint"] = None
asyncio.run(main())
"""


def cluster(**scheduler):
    return LocalCluster(
        n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0", scheduler_kwargs=scheduler
    )


@contextmanager
def remote(kind):
    """A scheduler in a process of its own, and a client of it."""
    command = [sys.executable, "-c", SCHEDULER, kind]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            with Client(process.stdout.readline().strip(), set_as_default=False) as client:
                yield process, client
        finally:
            process.kill()


def connect(local):
    return Client(local, set_as_default=False)


def watch(client, title="title"):
    return Listeners(title, client=client, dashboard=True, progress=False, max_iter=None)


def fetch(link):
    with build_opener(ProxyHandler({})).open(link, timeout=30) as response:
        return response.read().decode()


def statuses(board):
    return {run.title: run.status for run in list(board.runs.values())}


@pytest.mark.parametrize("prefix", ["", "/team/dask"])
def test_the_page_joins_dasks_own_once(prefix, capsys):
    with cluster(http_prefix=prefix or "/") as local, connect(local) as one, connect(local) as two:
        for client in one, one, two:
            watch(client).close(result())
        link = f"http://127.0.0.1:{local.scheduler.http_server.port}{prefix}/commonpoint"
        assert capsys.readouterr().err.count(f"Dashboard: {link}\n") == 2
        assert dashboard(one).link == link
        assert f'<iframe src="{link}"' in dashboard(one)._repr_html_()
        assert fetch(link).count('<a href="commonpoint">') == 1


@pytest.mark.parametrize("reported", ["127.0.0.1", "0.0.0.0"])
@pytest.mark.parametrize(
    ("template", "link"),
    [
        ("/user/me/proxy/{port}/status", "/user/me/proxy/{port}/commonpoint"),
        ("/user/me/proxy/{port}/", "/user/me/proxy/{port}/commonpoint"),
        ("/user/me/proxy/{port}", "/user/me/proxy/{port}/commonpoint"),
        ("http://localhost:{port}", "http://localhost:{port}/commonpoint"),
        ("/proxy/{port}/status?token=a", "/proxy/{port}/commonpoint?token=a"),
    ],
)
def test_the_link_follows_dasks_template_for_proxies(reported, template, link):
    setting = {"distributed.dashboard.link": template}
    with dask.config.set(setting), cluster() as local, connect(local) as client:
        local.scheduler.http_server.address = reported  # it still listens on loopback only
        assert dashboard(client).link == link.format(port=local.scheduler.http_server.port)


def test_a_scheduler_that_is_slow_at_first_still_gets_the_page(monkeypatch, capsys):
    monkeypatch.setattr(site, "_REPLY_TIMEOUT", 0.1)
    with remote("full") as (process, client):
        process.send_signal(signal.SIGSTOP)
        try:
            watchers = watch(client, "patient")
            assert "Dashboard" not in capsys.readouterr().err
        finally:
            process.send_signal(signal.SIGCONT)
        watchers.close(result())
        link = client.dashboard_link.replace("status", "commonpoint")
        assert dashboard(client).link == link

        def shown(dask_scheduler):
            runs = dask_scheduler.plugins["commonpoint-dashboard"].board.runs
            return [(run.title, run.status) for run in runs.values()]

        eventually(lambda: client.run_on_scheduler(shown) == [("patient", "converged")])
        assert capsys.readouterr().err == f"Dashboard: {link}\n"


def test_a_client_that_leaves_is_let_go_and_its_run_is_marked():
    with cluster() as local:
        with Client(local.scheduler_address, set_as_default=False) as client:
            watch(client, "whole").close(result())
            unfinished = watch(client, "cut off")
            board = local.scheduler.plugins["commonpoint-dashboard"].board
            eventually(lambda: statuses(board) == {"whole": "converged", "cut off": "running"})
        eventually(lambda: statuses(board) == {"whole": "converged", "cut off": "disconnected"})
        unfinished.close(None)
        gone = weakref.ref(client)
        del client
        eventually(lambda: gc.collect() >= 0 and gone() is None)


def test_without_dasks_dashboard_one_loopback_server_stands_in():
    with cluster(dashboard=False) as local, connect(local) as one, connect(local) as two:
        link = dashboard(one).link
        assert link == dashboard(two).link == shared_server().link
        watch(one, "stand-in").close(result())
    eventually(lambda: statuses(shared_server().board).get("stand-in") == "converged")
    assert "<title>commonpoint</title>" in fetch(link)
    sockets = psutil.Process().net_connections()
    assert {s.laddr.ip for s in sockets if s.laddr.port == urlsplit(link).port} == {"127.0.0.1"}


def test_a_scheduler_without_this_package_gets_the_stand_in():
    with remote("bare") as (_, client):
        assert dashboard(client).link == shared_server().link


def test_a_scheduler_without_this_package_is_named_as_the_cause():
    with remote("bare") as (_, client):
        worker = client.sync(start_worker, client.scheduler.address)
        try:
            with pytest.raises(RuntimeError, match=r"^The scheduler cannot import this version"):
                project([3.0], sets.Box(0, 1), client=client, dashboard=False)
        finally:
            client.sync(worker.close)


async def start_worker(address):
    return await Worker(address, host="127.0.0.1", dashboard_address="127.0.0.1:0", nthreads=1)


def test_a_scheduler_with_another_version_declines_the_page():
    with cluster() as local, connect(local) as client:
        assert client.run_on_scheduler(mount._mount_here, mount.PROTOCOL + 1) is None


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGSTOP")
def test_a_frozen_scheduler_does_not_hold_up_the_run():
    with remote("full") as (process, client):
        watchers = watch(client)
        assert dashboard(client).link.endswith("/commonpoint")
        process.send_signal(signal.SIGSTOP)
        try:
            for nit in range(100):
                watchers.update(tick(nit))
            watchers.close(result())
            watch(client).close(None)
        finally:
            process.send_signal(signal.SIGCONT)


def test_a_scheduler_that_refuses_the_news_costs_one_warning():
    with cluster() as local, connect(local) as client:
        dashboard(client)
        local.scheduler.handlers["commonpoint_post"] = lambda news: 1 / 0
        watchers = watch(client)
        with pytest.warns(RuntimeWarning, match="dashboard failed") as caught:
            eventually(lambda: watchers.update(tick(1)) or not watchers)
        assert len(caught) == 1


def test_the_stand_in_lets_the_process_exit_quietly():
    script = "from commonpoint.monitor.live.standalone import *; print(shared_server().link)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=60
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert re.fullmatch(r"http://127\.0\.0\.1:\d+/\n", done.stdout)


def test_only_a_running_client_has_a_dashboard():
    with cluster(dashboard=False) as local:
        with pytest.raises(TypeError, match="not LocalCluster"):
            dashboard(local)
        with connect(local) as client:
            pass
        with pytest.raises(ValueError, match="must be running"):
            dashboard(client)
