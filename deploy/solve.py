"""Solve a problem on SLURM, PBS or SGE. Copy this folder, and put your own in `make_problem`.

Run it on a login node, or in a small job that outlasts the workers' jobs.
"""

import argparse
import signal
import socket
import sys
from pathlib import Path

import numpy as np
from batch_cluster import SYSTEMS, adapt, batch_cluster
from distributed import Client

from commonpoint import Lazy, Problem, sets, solve

SIZE = 50


def load_shard(number: int, rows: int) -> sets.Linear:
    """This runs on a worker. It stands for reading one file of a large data set."""
    A = np.random.default_rng(number).normal(size=(rows, SIZE))
    return sets.Linear(A, upper=np.linalg.norm(A, axis=1))


def make_problem(shards: int, rows: int) -> tuple[Problem, np.ndarray]:
    """Half-spaces that touch the unit ball, and a start outside them."""
    return Problem([Lazy(load_shard, number, rows) for number in range(shards)]), np.ones(SIZE)


def read_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("system", choices=SYSTEMS)
    add("--config", type=Path, help="a file of settings that override jobqueue.yaml")
    add("--jobs", type=int, default=2, help="how many jobs to keep (default: 2)")
    add("--wait", type=float, default=3600, help="seconds to go without workers (default: 3600)")
    add("--port", type=int, default=8787, help="the dashboard's port (default: 8787)")
    add("--checkpoint", type=Path, help="a file to save the run in, and to resume from")
    add("--out", type=Path, default="answer.npz", help="the result (default: answer.npz)")
    add("--shards", type=int, default=16, help="parts of the sample problem (default: 16)")
    add("--rows", type=int, default=50_000, help="half-spaces in each (default: 50000)")
    add("--dry-run", action="store_true", help="print a job's script, and submit nothing")
    return parser.parse_args()


def main() -> int:
    options = read_options()
    # A time limit on this process then ends the run as Ctrl-C does, with its latest point.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with batch_cluster(options.system, options.config, options.port) as cluster:
        if options.dry_run:
            print(cluster.job_script())
            return 0
        port = cluster.scheduler_info["services"]["dashboard"]
        tunnel = f"ssh -N -L {port}:127.0.0.1:{port} {socket.gethostname()}"
        print(f"To reach the dashboard from your own machine: {tunnel}", file=sys.stderr)
        adapt(cluster, options.jobs)
        with Client(cluster) as client:
            result = solve(
                *make_problem(options.shards, options.rows),
                client=client,
                checkpoint=options.checkpoint,
                worker_timeout=options.wait,
            )
            print(result)
            if result.nit or result.success:  # or else x is only the start
                result.save(options.out)
    return 0 if result.success else 1


if __name__ == "__main__":
    sys.exit(main())
