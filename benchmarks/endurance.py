"""Whether memory levels off over thousands of rounds."""

from pathlib import Path

import psutil
from distributed import Client

from benchmarks.large import START, in_own_process, problem
from benchmarks.output import heading, row
from commonpoint import State, solve

ROUNDS, EVERY = 5000, 1000


def _megabytes() -> float:
    return psutil.Process().memory_info().rss / 1e6


def _watch(client: Client) -> None:
    samples = []

    def sample(state: State) -> None:
        if state.nit == 10 or state.nit % EVERY == 0:
            workers = sum(client.run(_megabytes).values())
            samples.append((_megabytes(), client.run_on_scheduler(_megabytes), workers))
            row(f"{state.nit:,}", *(f"{size:,.0f} MB" for size in samples[-1]))

    heading("Round", "Client", "Scheduler", "Both workers")
    options = {"method": "hybrid", "tol": 0, "max_iter": ROUNDS}
    solve(problem(), START, client=client, callback=sample, **options)
    growth = max(after / before for before, after in zip(samples[-3], samples[-1], strict=True)) - 1
    print(f"\nGrowth in the last 2,000 rounds: {growth:.1%}.")


def run(plots: Path) -> None:
    in_own_process(_watch)
