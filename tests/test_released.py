"""What the first release showed its users goes on working, word for word."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from test_docs import FENCE, ROOT, program, read, run_blocks

from commonpoint import Result
from commonpoint.cli import main

_, *SECTIONS = re.split(r"^## (\w+)$", read(ROOT / "tests/data/manual-v1.md"), flags=re.MULTILINE)
PAGES = dict(zip(SECTIONS[::2], SECTIONS[1::2], strict=True))


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", PAGES)
def test_the_manuals_code_runs(page, tmp_path):
    assert program(PAGES[page])
    run_blocks(PAGES[page], f"the section {page}", tmp_path, as_script=page == "README")


def test_the_manuals_problem_files_and_commands():
    repair, problem = (block[3] for block in FENCE.finditer(PAGES["command"]) if block[2] == "toml")
    Path("repair.toml").write_text(repair)
    Path("correlations.csv").write_text("1,1,0\n1,1,1\n0,1,1\n")
    assert main(["solve", "repair.toml", "--out", "repaired.csv", "--plot", "convergence.png"]) == 0
    repaired = np.loadtxt("repaired.csv", delimiter=",")
    assert_allclose(repaired[0], [1, 0.7607, 0.1573], atol=1e-4)  # Higham (2002), section 4
    assert Path("convergence.png").stat().st_size

    Path("problem.toml").write_text(problem)  # the inequality fixes x = 1, and then y ≤ −1
    assert main(["solve", "problem.toml", "--out", "x.npy"]) == 0
    assert_allclose(np.load("x.npy"), [1, -1], atol=1e-6)


def python(*arguments):
    words = [str(ROOT / word) if word.startswith("deploy/") else word for word in arguments]
    path = os.pathsep.join(filter(None, [str(ROOT / "deploy"), os.environ.get("PYTHONPATH")]))
    env = os.environ | {"PYTHONPATH": path}
    done = subprocess.run([sys.executable, *words], capture_output=True, text=True, env=env)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_deploy_script_prints_a_job():
    site = "jobqueue: {slurm: {queue: batch, cores: 32, processes: 32, memory: 64GiB}}"
    Path("site.yaml").write_text(site)
    script = python("deploy/solve.py", "slurm", "--config", "site.yaml", "--port", "0", "--dry-run")
    assert {"#SBATCH -p batch", "#SBATCH --cpus-per-task=32"} <= set(script.splitlines())


def test_the_deploy_functions_keep_their_arguments():
    code = """if True:
        from batch_cluster import SYSTEMS, adapt, batch_cluster
        with batch_cluster(system="pbs", site=None, port=0) as cluster:
            adapt(cluster=cluster, jobs=1)
            print(isinstance(cluster, SYSTEMS["pbs"]), *SYSTEMS)
    """
    assert python("-c", code).split() == ["True", "slurm", "pbs", "sge"]


@pytest.mark.usefixtures("slurm")  # which skips where no SLURM can run
def test_the_deploy_script_solves_on_a_private_slurm():
    small = ["--jobs", "1", "--shards", "2", "--rows", "250", "--wait", "120", "--port", "0"]
    solving = [sys.executable, "deploy/solve.py", "slurm", *small, "--checkpoint", "run.npz"]
    python("deploy/local_slurm.py", *solving, "--out", "found.npz")
    result = Result.load("found.npz")
    A = np.vstack([np.random.default_rng(i).normal(size=(250, 50)) for i in range(2)])
    assert result.success
    assert (A @ result.x / np.linalg.norm(A, axis=1)).max() == pytest.approx(1)
