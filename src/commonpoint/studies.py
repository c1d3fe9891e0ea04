"""Experiments on one problem: method against method, and one process against many."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from commonpoint.arrays import Array, finite, spread
from commonpoint.labels import axes_of
from commonpoint.monitor.style import counted, duration
from commonpoint.monitor.table import Table
from commonpoint.problem import Problem
from commonpoint.result import Result, Status
from commonpoint.solver import solve

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Study:
    """Shows itself as a table, in a terminal and in a notebook."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(_Study):
    """What `compare` returns.

    Attributes:
        results: The result of each method that ran, by label.
        errors: The distance from each result to the reference; empty if there is none.
        refused: Why each of the other methods did not run.
    """

    results: dict[str, Result]
    errors: dict[str, float]
    refused: dict[str, str]
    _yardstick: str | None  # the run that stands in for a reference
    _basis: str

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw each method's residual against iterations and time; save it if given a path."""
        from commonpoint.monitor.plots import plot_comparison

        return plot_comparison(self.results, path)

    def _table(self) -> Table:
        rows: list[tuple[str, ...]] = [
            (
                label,
                f"{result.rounds:,}",
                f"{result.evaluations:,}",
                duration(result.time),
                f"{result.residual:.1e}",
                self._error(label),
                str(result.status),
            )
            for label, result in self.results.items()
        ]
        rows += [(label, *["-"] * 5, "refused") for label in self.refused]
        header = "method", "rounds", "evaluations", "time", "residual", "error", "status"
        reasons = [f"{label}: {reason}" for label, reason in self.refused.items()]
        return Table(header, rows, [self._basis, *reasons])

    def _error(self, label: str) -> str:
        if label == self._yardstick:
            return "reference"
        return f"{self.errors[label]:.1e}" if self.errors else "-"


def compare(
    problem: Problem,
    x0: Any,
    methods: Iterable[Any] | Mapping[str, Any] = ("auto", "cuts", "dual", "path", "hybrid"),
    reference: Any = None,
    **options: Any,
) -> Comparison:
    """Solve one problem by several methods, and tabulate their work and their errors.

    Args:
        problem: As for `solve`.
        x0: As for `solve`.
        methods: Names or method objects, or a dictionary of them by label. One that does not
            apply to the problem gets a row that says why.
        reference: The true solution. Without it, errors are distances from the answer of the
            converged run with the least residual, and the table says so.
        **options: Passed to every `solve`. Give `time_limit` or `max_iter` to bound slow methods.
    """
    _forbid(options, "compare", method="list it in `methods`", checkpoint=_SHARED_CHECKPOINT)
    shape = finite(x0, "x0").shape
    if isinstance(problem, Problem):  # or else `solve` will say so
        problem, frame = problem._aligned(shape, axes_of(x0))
    if reference is not None:
        reference = frame.point(finite(reference, "reference"), reference, "reference")
        reference = spread(reference, shape, "reference").reshape(shape)
    results: dict[str, Result] = {}
    refusals: dict[str, ValueError] = {}
    for label, method in _labelled(methods).items():
        try:
            results[label] = _timed(problem, x0, options | {"method": method})
        except ValueError as refusal:
            refusals[label] = refusal
            continue
        if results[label].status is Status.INTERRUPTED:
            break
    if not results:  # most likely the problem or an option is at fault, not the methods
        raise next(iter(refusals.values()))

    yardstick, basis = None, "Errors are distances from the given reference."
    if reference is None:
        yardstick, basis = _stand_in(results, nearest=options.get("nearest", True))
        reference = None if yardstick is None else results[yardstick].x
    errors = {
        label: _length(result.x - reference, problem)
        for label, result in results.items()
        if reference is not None
    }
    refused = {label: str(refusal) for label, refusal in refusals.items()}
    return Comparison(results, errors, refused, yardstick, basis)


def _labelled(methods: Iterable[Any] | Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(methods, Mapping):
        labelled = {str(label): method for label, method in methods.items()}
    else:
        labelled = {}
        several = isinstance(methods, Iterable) and not isinstance(methods, str)
        for method in methods if several else [methods]:
            name = method if isinstance(method, str) else type(method).__name__.lower()
            label, copy = name, 1
            while label in labelled:
                copy += 1
                label = f"{name} ({copy})"
            labelled[label] = method
    if not labelled:
        raise ValueError("methods is empty; name at least one.")
    return labelled


def _stand_in(results: Mapping[str, Result], *, nearest: bool) -> tuple[str | None, str]:
    """The run to measure the others against, if any deserves it, and a note that says so."""
    if not nearest:
        return None, "No errors are given: with nearest=False, right answers may differ."
    converged = [label for label, result in results.items() if result.success]
    if not converged:
        return None, "No errors are given: no run converged, and there is no reference."
    best = min(converged, key=lambda label: results[label].residual)
    return best, f"Errors are distances from the answer of {best}, not from a known solution."


def _length(v: Array, problem: Problem) -> float:
    weights = 1.0 if problem.weights is None else spread(problem.weights, v.shape, "weights")
    return math.sqrt(np.sum(weights * v.ravel() ** 2))


@dataclass(frozen=True, eq=False, repr=False)
class Scaling(_Study):
    """What `speedup` returns.

    Attributes:
        serial: The solve in one process. Its `time` is T_s.
        results: The solve on each number of workers. Its `time` is T_p.
    """

    serial: Result
    results: dict[int, Result]

    @property
    def speedups(self) -> dict[int, float]:
        """T_s / T_p by the number of workers. A run cut short by the clock or by you has none."""
        return {
            workers: self.serial.time / result.time
            for workers, result in self.results.items()
            if not {self.serial.status, result.status} & {Status.TIME_LIMIT, Status.INTERRUPTED}
        }

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw speedup and efficiency against the ideal; save the figure if given a path."""
        from commonpoint.monitor.plots import plot_speedups

        return plot_speedups(self.speedups, path)

    def _table(self) -> Table:
        rows = [self._row(0, self.serial), *(self._row(*run) for run in self.results.items())]
        notes = [
            "Speedup is T_s / T_p of whole solves, placement included, with one BLAS thread each.",
            "'In run' is what the solve measured of its own rounds, as the dashboard shows it.",
        ]
        if len(self.speedups) < len(self.results):
            notes.append("A run that was cut short did less work, so it gives no speedup.")
        elif any(result.rounds != self.serial.rounds for result in self.results.values()):
            notes.append("The runs took different numbers of rounds, which the speedup includes.")
        for workers, result in self.results.items():
            if result.speedup_note:
                notes.append(f"{counted(workers, 'worker')}: {result.speedup_note}")
        header = "workers", "rounds", "time", "speedup", "efficiency", "in run", "status"
        return Table(header, rows, notes)

    def _row(self, workers: int, result: Result) -> tuple[str, ...]:
        ratio = self.speedups.get(workers)
        return (
            str(workers or "none"),
            f"{result.rounds:,}",
            duration(result.time),
            "-" if ratio is None else f"{ratio:.3g}",
            "-" if ratio is None else f"{ratio / workers:.0%}",
            "-" if result.speedup is None else f"{result.speedup:.3g}",
            str(result.status),
        )


def speedup(
    problem: Problem, x0: Any, workers: int | Iterable[int] = (1, 2), **options: Any
) -> Scaling:
    """Time a solve in this process (T_s), then on local clusters of each size (T_p).

    Each worker is a process with one thread, and every run gets one BLAS thread. Starting a
    cluster is not timed; placing the data on it is. `options` go to every `solve`:
    `tol=0, max_iter=n` gives all runs the same number of iterations.
    """
    from commonpoint.execution.local_cluster import local_client

    _forbid(options, "speedup", client="it starts its own", checkpoint=_SHARED_CHECKPOINT)
    sizes = _sizes(workers)
    latest = serial = _timed(problem, x0, options, threads=1)
    results = {}
    for size in sizes:
        if latest.status is Status.INTERRUPTED:
            break
        with local_client(size) as client:
            on_cluster = {"dashboard": False, **options, "client": client}
            latest = results[size] = _timed(problem, x0, on_cluster, threads=1)
    return Scaling(serial, results)


def _sizes(workers: int | Iterable[int]) -> list[int]:
    sizes = list(workers) if isinstance(workers, Iterable) else [workers]
    if not sizes or not all(isinstance(size, Integral) and size >= 1 for size in sizes):
        raise ValueError(f"workers is {workers!r}; give whole numbers of at least 1.")
    return sorted({int(size) for size in sizes})


def _timed(
    problem: Problem, x0: Any, options: dict[str, Any], threads: int | None = None
) -> Result:
    """Solve after a rehearsal of one iteration, so that no run is charged for imports."""
    quiet: dict[str, Any] = {"max_iter": 1, "callback": None, "progress": False, "dashboard": False}
    rehearsal = solve(problem, x0, **options | quiet)
    if rehearsal.status is Status.INTERRUPTED:
        return rehearsal
    # Only now: the limit reaches only those libraries that have been loaded.
    with threadpool_limits(threads):
        return solve(problem, x0, **options)


_SHARED_CHECKPOINT = "each run would resume the one before"


def _forbid(options: Mapping[str, Any], study: str, **reasons: str) -> None:
    for name, reason in reasons.items():
        if options.get(name) is not None:
            raise TypeError(f"{study} takes no `{name}`: {reason}.")
