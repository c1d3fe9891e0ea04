"""Tikhonov's path once more, with the entries that move very little magnified.

Stretching both the points and the pulls leaves every root where it is. It only makes the search
attend to small entries, which the rounding errors of large ones drown otherwise.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from commonpoint.acceptance import apart
from commonpoint.arrays import Array, norm
from commonpoint.execution.executor import Announce, Answer, Executor, Own, Query
from commonpoint.methods.base import Infeasible, Iterate, Task
from commonpoint.methods.pulls import Total


def uneven(task: Task, x: Array) -> Array | None:
    """The stretch, if some entries need one."""
    moves = np.abs(x - task.x0)
    small = (moves > 100 * task.precision * np.abs(x)) & apart(moves)
    if not small.any():
        return None
    return np.divide(moves.max(), moves + np.median(moves[small]), np.ones(x.size), where=small)


def stretched(task: Task, stretch: Array) -> Task:
    executor = _Stretching(task.executor, stretch)
    other = replace(task, x0=task.x0 * stretch, executor=executor, guess=None)
    other.settle_for(task.precision)
    return other


def restored(iterates: Iterator[Iterate], stretch: Array) -> Iterator[Iterate]:
    """In the problem's own coordinates. A conflict would have shown in those."""
    with suppress(Infeasible):
        for iterate in iterates:
            evidence = iterate.evidence
            if evidence is not None and evidence.entries is not None:
                evidence = evidence._replace(entries=evidence.entries / stretch)
            x = iterate.x / stretch
            yield iterate._replace(x=x, saved={"x": x}, evidence=evidence)


class _Stretching(Executor):
    def __init__(self, inner: Executor, stretch: Array) -> None:
        self.inner, self.stretch, self.cards = inner, stretch, inner.cards

    def open(self, announce: Announce | None = None) -> None:
        pass

    def close(self) -> None:
        pass

    def round(self, query: Any, own: Own | None = None) -> Any:
        x = query.x / self.stretch
        found = self.inner.round(replace(query, x=x), own)
        if not isinstance(found, Total):
            return found
        vector = found.vector * self.stretch
        worst = found.worst._replace(residual=max(found.worst.residual, norm(vector) / 2))
        noise = found.noise * norm(query.x) / (norm(x) or 1.0)
        return found._replace(worst=worst, vector=vector, noise=noise)

    def share(self, query: Query[Answer], key: int, shares: Sequence[Any]) -> list[Answer]:
        raise NotImplementedError
