"""Time and memory as the dense rows grow in number and in length."""

import tracemalloc
from pathlib import Path
from statistics import median
from typing import NamedTuple

from benchmarks.output import duration, figure, heading, row, times
from benchmarks.problems import dense_rows
from benchmarks.race import interleaved, ratio, timed
from commonpoint import Result, project, sets

SIZES = [(200_000, 100), (2_000_000, 100), (20_000_000, 100), (200_000, 1000)]


class Cost(NamedTuple):
    data: int  # bytes
    seconds: float
    extra: int  # bytes at the peak, beyond the data


def _measure(rows: int, size: int) -> Cost:
    A, b, x0 = dense_rows(rows, size)

    def solve() -> Result:
        return project(x0, [sets.Linear(A, upper=b)])

    tracemalloc.start()
    result = solve()
    extra = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success, result.message
    seconds = interleaved({"solve": lambda: timed(solve), "pass": lambda: timed(lambda: A @ x0)}, 3)
    data, time = A.nbytes + b.nbytes, median(seconds["solve"])
    passes = ratio(seconds["solve"], seconds["pass"])
    figures = f"{data / 1e9:.2f} GB", result.rounds, duration(time), f"{passes:.1f}"
    row(f"{rows:,} × {size:,}", *figures, times(1 + extra / data))
    return Cost(data, time, extra)


def run(plots: Path) -> None:
    import psutil

    heading("Rows × dimension", "Data", "Rounds", "Time", "In passes of `A @ x`", "Peak / data")
    fitting = [(m, d) for m, d in SIZES if 9.5 * m * d < psutil.virtual_memory().available]
    costs = {size: _measure(*size) for size in fitting}
    for rows, size in set(SIZES) - set(fitting):
        print(f"\n{rows:,} × {size:,} does not fit in this machine's memory.")
    series = [cost for (_, size), cost in costs.items() if size == 100]
    first, last = series[0], series[-1]
    grown = last.data / first.data
    time, memory = last.seconds / first.seconds, last.extra / first.extra
    print(
        f"\nFor {times(grown)} the rows: {times(time)} the time, and "
        f"{times(memory)} the memory beyond the data."
    )
    with figure(plots / "growth.png", 2) as panels:
        data = [cost.data / 1e9 for cost in series]
        curves = {
            "seconds": [cost.seconds for cost in series],
            "GB beyond the data": [cost.extra / 1e9 for cost in series],
        }
        for axes, (label, values) in zip(panels, curves.items(), strict=True):
            axes.loglog(data, values, "o-", color="#2a78d6", label="measured")
            linear = [values[0] * size / data[0] for size in data]
            axes.loglog(data, linear, "--", color="grey", label="in step with the data")
            axes.set(xlabel="GB of rows in R^100", ylabel=label)
        panels[0].legend(frameon=False)
