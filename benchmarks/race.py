"""Timing solvers side by side, to one measured error."""

import math
import multiprocessing
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from statistics import geometric_mean, median
from time import perf_counter
from typing import Any

Solver = Callable[[float], Any]  # from a tolerance to a point; all that it does is timed

TOLERANCES = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10, 1e-12)
TIME_LIMIT = 30.0  # seconds for one solve


def interleaved(works: Mapping[str, Callable[[], float]], repeats: int) -> dict[str, list[float]]:
    """The seconds that each work reports, taking turns."""
    seconds: dict[str, list[float]] = {name: [] for name in works}
    for _ in range(repeats):
        for name, work in works.items():
            seconds[name].append(work())
    return seconds


def timed(work: Callable[[], object]) -> float:
    began = perf_counter()
    work()
    return perf_counter() - began


def ratio(slow: list[float], fast: list[float]) -> float:
    """The median of the ratios of neighbouring runs, which shared the machine's mood."""
    return median(a / b for a, b in zip(slow, fast, strict=False))


@dataclass
class Entry:
    """A solver in a process of its own, which can be ended when its time is up."""

    solver: Solver
    measure: Callable[[Any], float]
    tol: float = math.nan
    error: float = math.inf
    seconds: list[float] = field(default_factory=list)
    timed_out: bool = False

    def __post_init__(self) -> None:
        context = multiprocessing.get_context("fork")
        self.pipe, other = context.Pipe()
        self.process = context.Process(target=self._serve, args=(other,), daemon=True)
        self.process.start()
        other.close()

    def _serve(self, pipe: Connection) -> None:
        while True:
            tol, began = pipe.recv(), perf_counter()
            x = self.solver(tol)
            seconds = perf_counter() - began
            pipe.send((seconds, self.measure(x)))

    def attempt(self, tol: float, limit: float | None) -> tuple[float, float] | None:
        self.pipe.send(tol)
        return self.pipe.recv() if self.pipe.poll(limit) else None

    def calibrate(self, target: float, limit: float) -> None:
        """Find the loosest tolerance that meets the target; failing that, the most accurate."""
        for tol in TOLERANCES:
            if (outcome := self.attempt(tol, limit)) is None:
                self.timed_out, self.seconds = True, [limit]
                return
            if outcome[1] < self.error:
                self.tol, self.seconds, self.error = tol, [outcome[0]], outcome[1]
            if self.error <= target:
                return

    def time_to(self, target: float) -> float:
        """The median time, or infinity if the target was missed."""
        return median(self.seconds) if self.error <= target and not self.timed_out else math.inf

    def close(self) -> None:
        self.process.kill()
        self.process.join()


def race(
    solvers: Mapping[str, Solver],
    error: Callable[[Any], float],
    target: float,
    repeats: int,
    limit: float = TIME_LIMIT,
) -> dict[str, Entry]:
    """Each solver's times at its own loosest sufficient tolerance. The first solver is ours."""
    entries: dict[str, Entry] = {}
    try:
        for name, solver in solvers.items():
            entries[name] = Entry(solver, error)
            entries[name].calibrate(target, limit)
            if entries[name].timed_out:
                entries[name].close()
        ours, *peers = entries.values()
        fastest = min((peer.seconds[0] for peer in peers), default=0.0)
        # A peer that is far behind another is timed once.
        close = [ours, *(peer for peer in peers if peer.seconds[0] < max(3 * fastest, 2.0))]
        close = [entry for entry in close if not entry.timed_out]
        for entry in close:
            entry.seconds = []
        for _ in range(repeats):
            for entry in close:
                outcome = entry.attempt(entry.tol, limit=None)
                assert outcome is not None
                entry.seconds.append(outcome[0])
    finally:
        for entry in entries.values():
            entry.close()
    return entries


def lead(entries: Mapping[str, Entry], peer: str) -> float:
    """How many times faster we are than `peer`."""
    ours, theirs = next(iter(entries.values())).seconds, entries[peer].seconds
    return ratio(theirs, ours) if len(theirs) > 1 else theirs[0] / median(ours)


def shifted_ratio(ours: Sequence[float], theirs: Sequence[float], shift: float = 0.01) -> float:
    """The geometric mean of the ratios, with `shift` seconds added so that no trifle decides it."""
    return geometric_mean((a + shift) / (b + shift) for a, b in zip(ours, theirs, strict=True))
