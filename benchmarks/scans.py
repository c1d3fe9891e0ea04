"""Scans and a dose plan on two plain workers, beside two bare processes with the same products."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from distributed import Client

from benchmarks import large_cases as cases
from benchmarks.cluster import pace, plain_client
from benchmarks.large import in_own_process, peak_megabytes
from benchmarks.output import duration, heading, row, times
from benchmarks.race import interleaved, ratio, timed
from commonpoint import State, project, solve
from commonpoint.base.arrays import Array, Matrix
from commonpoint.examples import tomography

UPDATES, TOL = 40, 1e-4
HALFWAY = 200  # updates of the largest scan
CASES = {
    "A 256² scan, as a `Linear`": lambda: cases.tomography(tomography.phantom(256), "band"),
    "A 256² scan, as a `Preimage`": lambda: cases.tomography(tomography.phantom(256), "ball"),
    "A dose plan, 100,000 × 2,000": cases.dose_plan,
}


def _serve(pipe: Connection) -> None:
    A = pipe.recv()
    while True:
        pipe.send_bytes(A.T @ (A @ np.frombuffer(pipe.recv_bytes())))


@contextmanager
def _bare(A: Matrix) -> Iterator[Callable[[], Array]]:
    """A round of Aᵀ(Ax), on two processes that each hold half of the rows."""
    context, x, half = multiprocessing.get_context("spawn"), np.ones(A.shape[1]), A.shape[0] // 2
    os.environ.pop("MALLOC_TRIM_THRESHOLD_", None)  # Dask has set it, and it would slow them
    ends = [context.Pipe() for _ in range(2)]
    processes = [context.Process(target=_serve, args=(far,), daemon=True) for _, far in ends]
    for process, (pipe, _), rows in zip(processes, ends, (A[:half], A[half:]), strict=True):
        process.start()
        pipe.send(rows)

    def one_round() -> Array:
        for pipe, _ in ends:
            pipe.send_bytes(x)
        return sum(np.frombuffer(pipe.recv_bytes()) for pipe, _ in ends)

    try:
        yield one_round
    finally:
        for process in processes:
            process.kill()


def rounds(name: str, client: Client, repeats: int = 3) -> None:
    case, shown = CASES[name](), []
    run = partial(project, case.x0, case.members, method="dual", tol=0, max_iter=UPDATES)

    def on_cluster() -> float:
        result = run(client=client)
        shown.append(result.speedup)
        return pace(result)

    with _bare(case.blocks[0][0]) as one_round:
        works = {
            "bare": lambda: median(timed(one_round) for _ in range(UPDATES)),
            "ours": on_cluster,
            "serial": lambda: pace(run()),
        }
        seconds = interleaved(works, repeats)
    paced = [a / b for a, b in zip(seconds["serial"], seconds["ours"], strict=True)]
    figures = f"{ratio(seconds['bare'], seconds['ours']):.0%}", times(median(paced))
    row(
        name,
        *(duration(median(seconds[key])) for key in ("serial", "bare", "ours")),
        *figures,
        f"{times(median(shown))}, {ratio(shown, paced) - 1:+.0%} off",
    )


def _whole(name: str, client: Client) -> None:
    case = CASES[name]()
    here, there = (
        project(case.x0, case.members, tol=TOL, time_limit=60, client=c) for c in (None, client)
    )
    spent = (duration(r.time) + f" (`{r.status}`)" * (not r.success) for r in (here, there))
    row(name, f"{there.rounds:,}", *spent, duration(there.history["time"][0]))


def _four_gigabytes(client: Client) -> None:
    picture, views, killed = tomography.phantom(512), 640, list[Any]()

    def kill_a_worker(state: State) -> None:
        if state.nit == HALFWAY:
            killed.append(min(client.run(os.getpid).values()))
            os.kill(killed[0], signal.SIGKILL)

    problem = tomography.scan(picture, views, blocks=40)
    result = solve(problem, 0 * picture, tol=TOL, client=client, callback=kill_a_worker)
    assert result.success, result.message
    assert killed
    off = np.linalg.norm(result.x - picture) / np.linalg.norm(picture)
    heading(
        "A 512² scan in `Lazy` blocks",
        "Updates",
        "A worker is killed at",
        "Time",
        "Client's peak",
        "From the true picture",
    )
    size = f"{12 * 2 * picture.size * views / 1e9:.1f} GB"
    row(
        size, result.nit, HALFWAY, duration(result.time), f"{peak_megabytes():.0f} MB", f"{off:.1%}"
    )


def run(plots: Path) -> None:
    with plain_client() as client:
        paces = "One process", "Bare processes", "Two workers"
        heading("A round of `dual`", *paces, "Our pace over the bare one", "Speedup", "Shown")
        for name in CASES:
            rounds(name, client)
        heading(
            "A whole solve, `tol=1e-4`", "Rounds", "One process", "Two workers", "Of it, placing"
        )
        for name in CASES:
            _whole(name, client)
    in_own_process(_four_gigabytes)
