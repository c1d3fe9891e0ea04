"""Many small solves: forecasts in one batch, a safety filter, and the steps of an American put."""

import multiprocessing
import os
import tracemalloc
from functools import partial
from pathlib import Path
from statistics import median

import daqp
import numpy as np

from benchmarks.cluster import plain_client
from benchmarks.output import duration, heading, row, times
from benchmarks.race import interleaved, ratio, timed
from commonpoint import VI, Problem, operators, project, sets, solve, solve_many
from commonpoint.base.arrays import Array
from tests import batches, real_size

A = batches.hierarchy()
FORECASTS = batches.reconciliation(A)
STEPS = list(batches.filter_steps(1000))
CORRELATIONS, MATRICES = Problem([sets.PSDCone(), sets.UnitDiagonal()]), 2000


def _filter(warm: bool) -> Array:
    result = None
    for wanted, rows, limits in STEPS:
        result = project(wanted, sets.Linear(rows, upper=limits), guess=result if warm else None)
    return result.x


def _filter_by_daqp() -> Array:
    for wanted, rows, limits in STEPS:
        x = daqp.solve(np.eye(4), -wanted, rows, limits)[0]
    return x


def _put(warm: bool) -> Array:
    (M, payoff, edge), result = real_size.put_step(), None
    value, floor = payoff, sets.Box(payoff)
    for _ in range(200):
        step = Problem(vis=[VI(operators.Affine(M, edge - value), floor)])
        value = (result := solve(step, value, guess=result if warm else None)).x
    return value


def _put_by_active_set() -> Array:
    M, payoff, edge = real_size.put_step()
    value = payoff
    for _ in range(200):
        value = real_size.active_set(M, edge - value, payoff, value)
    return value


def _beside_peers() -> None:
    starts = batches.forecasts(10_000)
    cases = {
        "10,000 forecasts of 111 series": (
            lambda: solve_many(FORECASTS, starts).x,
            "DAQP in a loop",
            partial(batches.by_daqp, starts, A, 0, 0, floor=0),
        ),
        "1,000 steps of a safety filter": (partial(_filter, True), "DAQP", _filter_by_daqp),
        "The same with no `guess`": (partial(_filter, False), "DAQP", _filter_by_daqp),
        "200 steps of a put": (partial(_put, True), "An active set", _put_by_active_set),
        "The same, with no `guess`": (partial(_put, False), "An active set", _put_by_active_set),
    }
    heading("Problem", "commonpoint", "Peer", "Its time", "Ours over its", "They differ by")
    for name, (ours, peer, theirs) in cases.items():
        gap = np.abs(ours() - theirs()).max()
        works = {"ours": partial(timed, ours), "theirs": partial(timed, theirs)}
        own, other = interleaved(works, 5).values()
        shown = duration(median(own)), peer, duration(median(other)), times(ratio(own, other))
        row(name, *shown, f"{gap:.0e}")


def _growth() -> None:
    heading("Forecasts", "Time", "Peak memory, beside the starts")
    for count in (10_000, 100_000):
        work = partial(solve_many, FORECASTS, batches.forecasts(count))
        seconds = median(timed(work) for _ in range(3))
        tracemalloc.start()
        assert work().success.all()
        row(f"{count:,}", duration(seconds), f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
        tracemalloc.stop()


def _repair(starts: Array) -> None:
    for start in starts:
        solve(CORRELATIONS, start)


def _on_two_workers() -> None:
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, (MATRICES, 30, 30))
    starts, shown = noise + noise.transpose(0, 2, 1), []
    os.environ.pop("MALLOC_TRIM_THRESHOLD_", None)  # Dask may have set it, and it would slow them
    with multiprocessing.get_context("spawn").Pool(2) as pool, plain_client() as client:

        def on_cluster(starts: Array) -> None:
            results = solve_many(CORRELATIONS, starts, client=client)
            assert results.success.all()
            shown.append(results.speedup)

        works = {
            "one": lambda starts: solve_many(CORRELATIONS, starts),
            "bare": lambda starts: pool.map(_repair, np.array_split(starts, 2)),
            "ours": on_cluster,
        }
        for work in works.values():
            work(starts[:100])
        timers = {name: partial(timed, partial(work, starts)) for name, work in works.items()}
        one, bare, ours = interleaved(timers, 3).values()
    heading(
        "Batch", "One process", "Two workers", "Of two bare processes' pace", "Speedup", "Shown"
    )
    row(
        f"{MATRICES:,} correlation matrices of side 30",
        *(duration(median(seconds)) for seconds in (one, ours)),
        f"{ratio(bare, ours):.0%}",
        *map(times, (ratio(one, ours), median(shown[1:]))),
    )


def run(plots: Path) -> None:
    _beside_peers()
    _growth()
    _on_two_workers()
