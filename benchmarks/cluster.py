"""What a cluster gains and costs, and what that predicts for larger ones."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np
from distributed import Client

from benchmarks.output import duration, figure, heading, row, times, verdict
from benchmarks.race import interleaved, ratio, timed
from commonpoint import FixedPoint, Problem, Result, State, local_client, solve
from commonpoint.arrays import Array
from commonpoint.examples import paper

NODES = 12_001  # over half a second a round
PREDICTED = (8, 32, 128, 1000)


def _heavy() -> Problem:
    """Example 2's two dearest maps, twice each, so that the work can be shared evenly."""
    problem = paper.integral_equations(NODES, stored=False)
    return Problem(maps=2 * [problem.maps[0], problem.maps[2]], weights=problem.weights)


def _half_a_round(x: Array) -> list[Array]:
    return [member.map(x) for member in _heavy().maps[:2]]


def _hybrid(problem: Problem, x0: Any, updates: int, **options: Any) -> Result:
    return solve(problem, x0, method="hybrid", tol=0, max_iter=updates, **options)


def _pace(result: Result) -> float:
    """The median seconds of an iteration, by the clock."""
    return float(np.median(np.diff(result.history["time"])))


def _heavy_rounds(client: Client) -> None:
    """Inside one solve, each of its rounds takes turns with a bare one and a serial one."""
    problem, x0 = _heavy(), np.ones(NODES)
    seconds: dict[str, list[float]] = {"dask": [], "bare": [], "serial": []}
    resumed = perf_counter()

    def between_rounds(state: State) -> None:
        nonlocal resumed
        seconds["dask"].append(perf_counter() - resumed)
        seconds["bare"].append(timed(lambda: list(pool.map(_half_a_round, [x0, x0]))))
        seconds["serial"].append(timed(lambda: [_half_a_round(x0) for _ in range(2)]))
        resumed = perf_counter()

    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        _hybrid(problem, x0, 41, client=client, callback=between_rounds)
    ours, bare = (ratio(seconds["serial"], seconds[name]) for name in ("dask", "bare"))
    share = ratio(seconds["bare"], seconds["dask"])
    work = duration(median(seconds["serial"]))
    text = f"{times(ours)}, against {times(bare)} on bare processes: {share:.0%}"
    row(f"Speedup on two workers, {work} of work a round", text, f"90% {verdict(share >= 0.9)}")


def _displayed_speedup(client: Client) -> None:
    problem, x0 = _heavy(), np.ones(NODES)
    shown, clocked = [], []
    for _ in range(5):
        serial, parallel = _hybrid(problem, x0, 3), _hybrid(problem, x0, 9, client=client)
        assert parallel.speedup is not None
        shown.append(parallel.speedup)
        clocked.append(_pace(serial) / _pace(parallel))
    off = ratio(shown, clocked) - 1
    text = f"{times(median(shown))}, {off:+.0%} off"
    row("The speedup displayed, against that timed", text, f"15% {verdict(abs(off) <= 0.15)}")


def _trivial_rounds(client: Client) -> None:
    workers, shown = list(client.nthreads()), []

    def bare_round() -> None:
        client.gather([client.submit(abs, -1, workers=[w], pure=False) for w in workers])

    def ours() -> float:
        result = _hybrid(paper.unit_balls(), [1, 2, 7], 25, client=client)
        shown.append(result.speedup)
        return _pace(result)

    works = {"ours": ours, "bare": lambda: median(timed(bare_round) for _ in range(25))}
    seconds = interleaved(works, 41)
    cost = ratio(seconds["ours"], seconds["bare"])
    text = f"{duration(median(seconds['ours']))}, {times(cost)} two bare futures"
    row("A round with trivial work", text, f"1.2× {verdict(cost <= 1.2)}")
    speedup = median(shown)
    row("The speedup displayed for it", times(speedup), f"well below 1, {verdict(speedup < 0.5)}")


def _monitoring(client: Client) -> None:
    def whole_run(watched: bool) -> float:
        options = {"client": client, "dashboard": watched}
        return timed(lambda: _hybrid(paper.unit_balls(), [1, 2, 7], 60, **options))

    seconds = interleaved({"on": lambda: whole_run(True), "off": lambda: whole_run(False)}, 51)
    added = ratio(seconds["on"], seconds["off"]) - 1
    row("The dashboard's cost, on trivial rounds", f"{added:+.1%}", f"5% {verdict(added < 0.05)}")


def _overhead(client: Client, futures: int) -> float:
    """The seconds of an empty round of so many futures."""
    workers = list(client.nthreads())

    def empty_round() -> None:
        pins = (workers[i % len(workers)] for i in range(futures))
        client.gather([client.submit(abs, -1, workers=[w], pure=False) for w in pins])

    return median(timed(empty_round) for _ in range(9))


def _prediction(client: Client, plots: Path) -> None:
    counts = np.array([2, 4, 8, 16, 32, 64, 128, 256])
    measured = np.array([_overhead(client, int(count)) for count in counts])
    each, fixed = np.polyfit(counts, measured, 1, w=1 / measured)
    maps = Problem(maps=[FixedPoint(np.negative)] * 2)
    ours = _pace(_hybrid(maps, [1.0], 100, client=client))
    each *= max(1.0, ours / measured[0])
    print(
        f"\nA prediction, not a measurement. With p workers a round of W seconds' work takes "
        f"W/p + {duration(fixed)} + p × {duration(each)}, fitted to rounds of 2 to 256 futures."
    )
    works = (0.1, 1, 10, 100, 1000)

    def speedup(work: float, p: Any) -> Any:
        return work / (work / p + fixed + each * p)

    heading("Workers", *(f"W = {w:g} s" for w in works), "W to break even", "W for 80% efficiency")
    for p in PREDICTED:
        cost = fixed + each * p
        needs = duration(cost * p / (p - 1)), duration(4 * p * cost)
        row(f"{p:,}", *(times(speedup(work, p)) for work in works), *needs)
    with figure(plots / "prediction.png") as [axes]:
        p = np.geomspace(1, 1000)
        for work in reversed(works):
            axes.loglog(p, speedup(work, p), label=f"{work:g} s")
        axes.loglog(p, p, "--", color="grey", label="ideal")
        axes.set(xlabel="workers", ylabel="speedup", title="Predicted, not measured")
        axes.legend(title="work a round", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))


def run(plots: Path) -> None:
    with local_client(2) as client:
        heading("Measure", "Figure", "Target")
        _heavy_rounds(client)
        _displayed_speedup(client)
        _trivial_rounds(client)
        _monitoring(client)
        _prediction(client, plots)
