"""Ten million rows that the client never sees, with scheduler and client in separate processes."""

import multiprocessing
from collections.abc import Callable
from pathlib import Path

import dask.array as da
import numpy as np
from distributed import Client

from benchmarks.output import duration, heading, row, verdict
from commonpoint import Problem, local_client, sets, solve

ROWS, SIZE, CHUNK = 10_000_000, 50, 250_000
START = 5 * np.random.default_rng(0).normal(size=SIZE)


def problem() -> Problem:
    rng = da.random.default_rng(0)
    A = rng.standard_normal((ROWS, SIZE), chunks=(CHUNK, SIZE))
    b = np.sqrt(SIZE) * rng.uniform(0.1, 1, ROWS, chunks=CHUNK)
    return Problem(sets=[sets.Linear(A, upper=b)])


def _as_client(job: Callable[[Client], None], address: str) -> None:
    with Client(address) as client:
        job(client)


def in_own_process(job: Callable[[Client], None]) -> None:
    """Run `job` as a fresh client of two workers, so that its memory is its own."""
    with local_client(2) as host:
        arguments = job, host.scheduler.address
        process = multiprocessing.get_context("spawn").Process(target=_as_client, args=arguments)
        process.start()
        process.join()
    assert process.exitcode == 0, "the client failed"


def peak_megabytes() -> float:
    """This process's own high-water mark. `ru_maxrss` would inherit its parent's."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1e3


def _solve(client: Client) -> None:
    rows = problem()
    result = solve(rows, START, client=client)
    peak, [family] = peak_megabytes(), rows.sets
    excess = (family.A @ result.x - family.upper).max().compute()
    assert result.success, result.message
    assert excess < 1e-8
    placing = result.history["time"][0]
    heading("Rows in R^50", "Rounds", "Making and placing", "Solving", "Client's peak", "Target")
    spent = duration(placing), duration(result.time - placing)
    row(f"{ROWS:,}", result.rounds, *spent, f"{peak:.0f} MB", f"500 MB {verdict(peak < 500)}")


def run(plots: Path) -> None:
    in_own_process(_solve)
