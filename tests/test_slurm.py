"""The deployment script: on a real SLURM, and for PBS and SGE as far as their job scripts."""

import importlib
import os
import runpy
import shlex
import signal
import subprocess
import sys
from copy import deepcopy
from itertools import pairwise
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
import yaml
from cases import clarabel
from clusters import START, eventually, lens
from dask.utils import parse_timedelta
from numpy.testing import assert_allclose

from commonpoint import Result, solve
from commonpoint.execution.cluster import OnCluster

SCRIPT = Path(__file__).parent.parent / "deploy" / "solve.py"
SHARDS, ROWS = 8, 250


@pytest.fixture(scope="module")
def expected():
    import cvxpy as cp

    A = np.vstack([np.random.default_rng(i).normal(size=(ROWS, 50)) for i in range(SHARDS)])
    x = cp.Variable(50)
    clarabel(cp.sum_squares(x - 1), [A @ x <= np.linalg.norm(A, axis=1)])
    return x.value


@pytest.fixture
def jobqueue():
    """dask-jobqueue, just imported. The signals' handlers are put back afterwards."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    importlib.reload(importlib.import_module("dask_jobqueue.runner"))
    yield
    for number, handler in handlers.items():
        signal.signal(number, handler)


@pytest.fixture
def deploy(jobqueue, tmp_path, monkeypatch):
    """Runs the script in this process, and calls `meddle(client)` after the first round."""

    def run(system, *arguments, settings=(), meddle=None):
        def round_after_meddling(executor, *args):
            if executor.rounds == 1:
                meddle(executor.link.client)
            return real_round(executor, *args)

        site = {
            "jobqueue": {system: dict(settings)},
            "distributed": {"deploy": {"lost-worker-timeout": "1s"}},
        }
        Path("site.yaml").write_text(yaml.safe_dump(site))
        small = [f"--shards={SHARDS}", f"--rows={ROWS}", "--wait=120", "--port=0"]
        monkeypatch.setattr(sys, "argv", ["", system, "--config=site.yaml", *small, *arguments])
        monkeypatch.setattr(OnCluster, "round", round_after_meddling)
        with pytest.raises(SystemExit, match="0"):
            runpy.run_path(str(SCRIPT), run_name="__main__")

    real_round = OnCluster.round
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(SCRIPT.parent)
    # The script changes Dask's settings for good, so it gets copies.
    copies = {key: deepcopy(dask.config.get(key)) for key in ("jobqueue", "distributed")}
    with dask.config.set(copies):
        yield run


def jobs():
    listed = subprocess.check_output(["squeue", "--noheader", "--format=%i", "--states=PD,R"])
    return listed.decode().split()


def test_a_cancelled_job_is_replaced_and_the_answer_is_the_same(slurm, deploy, expected):
    def cancel_a_job(client):
        eventually(lambda: len(client.nthreads()) == 4)
        assert all(address.startswith("tls://127.0.0.1:") for address in client.nthreads())
        workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
        daemons = [p for p in psutil.Process().children() if p.name().startswith("slurm")]
        processes = [psutil.Process(), *daemons, *workers, *(w.parent() for w in workers)]
        sockets = [s for p in processes for s in p.net_connections() if s.status == "LISTEN"]
        assert all(s.laddr.ip.startswith("127.") for s in sockets)
        assert {w.environ()["MALLOC_TRIM_THRESHOLD_"] for w in workers} == {"67108864"}

        holder = next(worker for worker, keys in client.has_what().items() if keys)
        job = client.run(lambda: os.environ["SLURM_JOB_ID"])[holder]
        # The job may hold every block. This hook keeps the solve from asking for them again, so
        # it must show the demand itself.
        demand = client.submit(int)
        subprocess.run(["scancel", job], check=True)
        eventually(lambda: holder not in client.nthreads())
        eventually(lambda: len(set(jobs()) - {job}) == 2)
        demand.release()

    deploy("slurm", "--jobs=2", meddle=cancel_a_job)
    result = Result.load("answer.npz")
    assert result.rounds > 1
    assert_allclose(result.x, expected, atol=1e-6)
    eventually(lambda: not jobs())


def test_a_run_outlasts_the_lifetime_of_its_workers(slurm, deploy, expected):
    def outwait(client):
        first = client.nthreads().keys()
        # The worker does now what it would do when its lifetime is up.
        client.run(lambda dask_worker: dask_worker.loop.add_callback(dask_worker.close_gracefully))
        eventually(lambda: not first & client.nthreads().keys())

    single = {"cores": 1, "processes": 1}
    deploy("slurm", "--jobs=1", "--checkpoint=run.npz", settings=single, meddle=outwait)
    assert Path("run.npz").exists()
    assert_allclose(Result.load("answer.npz").x, expected, atol=1e-6)


def test_ctrl_c_still_returns_the_latest_point_once_jobqueue_is_imported(jobqueue):
    handler = signal.getsignal(signal.SIGINT)
    result = solve(
        lens(), START, method="hybrid", callback=lambda _: signal.raise_signal(signal.SIGINT)
    )
    assert (result.status, result.nit) == ("interrupted", 1)
    assert signal.getsignal(signal.SIGINT) is handler


DIRECTIVES = {
    "slurm": ["#SBATCH -p long", "#SBATCH --cpus-per-task=2", "#SBATCH -t 01:00:00"],
    "pbs": ["#PBS -q long", "#PBS -l select=1:ncpus=2:mem=4096MB", "#PBS -l walltime=01:00:00"],
    "sge": ["#$ -q long", "#$ -pe smp 2", "#$ -l m_mem_free=2G", "#$ -l h_rt=01:00:00"],
}


@pytest.mark.parametrize("system", DIRECTIVES)
@pytest.mark.parametrize("interface", [None, "loopback"])
def test_the_job_script(deploy, capsys, system, interface):
    if interface:
        nets = psutil.net_if_addrs().items()
        interface = next(n for n, found in nets if any(a.address == "127.0.0.1" for a in found))
    deploy(system, "--dry-run", settings={"queue": "long", "interface": interface})
    script = capsys.readouterr().out
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)
    lines = script.strip().splitlines()
    assert set(DIRECTIVES[system]) <= set(lines)
    assert any(line.startswith("export MALLOC_TRIM_THRESHOLD_=") for line in lines)

    words = shlex.split(lines[-1])
    after = dict(pairwise(words))
    assert after["distributed.cli.dask_worker"].startswith("tls://127.0.0.1:")
    assert {"--tls-ca-file", "--tls-cert", "--tls-key"} <= after.keys()
    assert (after["--nworkers"], after["--nthreads"]) == ("2", "1")
    assert after["--dashboard-address"] == "127.0.0.1:0"
    assert after.get("--interface") == interface
    assert after.get("--host") == (None if interface else "127.0.0.1")
    assert sum(parse_timedelta(after[key]) for key in ("--lifetime", "--lifetime-stagger")) < 3600
