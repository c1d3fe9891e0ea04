"""Following the regularised path R(x) + ε(x − x0) = 0 down to the nearest solution."""

import math
from collections.abc import Generator, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from commonpoint.arrays import Array, norm
from commonpoint.execution.executor import Query
from commonpoint.members.inequality import Inequality
from commonpoint.members.part import SATISFIED, Part, Ref, Worst, worse
from commonpoint.members.single import Level
from commonpoint.methods.base import (
    Infeasible,
    Iterate,
    Iterates,
    Method,
    Patience,
    Saved,
    Stall,
    Task,
    disagreement,
    pack_steps,
    unpack_steps,
)
from commonpoint.methods.roots import RootFinder

FIRST, RATIO = 0.1, 0.2  # ε at first, and from each stage to the next


class Path(Method):
    """R is the sum of the members' pulls, and ⟨R(x), x − v⟩ ≥ 0 for every solution v.

    So a root x(ε) is no further from the start than the answer, and tends to it with ε. The
    roots are extrapolated to ε = 0, and a last solve at ε = 0 removes what residual is left.
    """

    name = "path"

    def _iterates(self, task: Task, saved: Saved) -> Iterates:
        walk, reason = _Walk(task, saved), "the residual no longer falls"
        while walk.epsilon:
            if not (yield from walk.settle()):
                reason = "the regularised problem could not be solved"
                walk.abandon()
            elif not walk.next_stage():
                reason = "the path had not settled when it met rounding error"
                walk.abandon()
        yield from walk.settle()
        return walk.verdict() or Stall(reason)


class _Walk:
    """The state of one descent. `roots` are x(ε) at the last stages, the latest last."""

    def __init__(self, task: Task, saved: Saved) -> None:
        self.task = task
        self.x: Array = saved.get("x", task.x0)
        self.epsilon = float(saved.get("epsilon", FIRST if task.nearest else 0.0))
        self.roots: list[Array] = list(saved.get("roots", ()))
        self.steps = unpack_steps(task, saved)
        self.exactly = bool(saved.get("exactly", False))
        self.finder = RootFinder(task.space.size)

    def settle(self) -> Generator[Iterate, None, bool]:
        """Solve for the present ε from `x`. True if that was done as well as it needs to be."""
        solved = yield from self._search()
        if not solved and not self.exactly and self.task.cards("sublevel"):
            self.exactly = True  # a subgradient jumps at a kink of f; a projection does not
            solved = yield from self._search()
        return solved

    def _search(self) -> Generator[Iterate, None, bool]:
        task, finder, epsilon = self.task, self.finder, self.epsilon
        state = {"epsilon": epsilon, "roots": self.roots, "exactly": self.exactly}
        patience = Patience(100 + 15 * min(task.space.size, 200))
        finder.begin()
        x, quiet = self.x, 0
        while True:
            saved = {**state, "x": x, "steps": pack_steps(task, self.steps)}
            total = task.executor.round(_Pulls(x, task.length(x), self.exactly), self.steps)
            optimal = self._is_optimal(x, total)
            yield Iterate(x, total.worst, optimal, Path.name, saved)

            g = total.vector + epsilon * (x - task.x0)
            size = norm(g)
            if finder.accepts(x, g):
                self.x, self.total = x, total
                if total.steps != self.steps:  # R itself has changed
                    self.steps = total.steps
                    finder.anderson.forget()
                if size <= epsilon * self._precision(x) or size <= total.noise:
                    return True
                if size <= 1e-11 * total.effort:  # the pulls cancel
                    return False
            quiet += size <= 30 * total.noise
            if quiet > 10:
                return True
            if patience.exhausted(size):
                return False
            x = finder.propose(task.length(self.x) / 2)

    def abandon(self) -> None:
        """Give up on nearness. A solve at ε = 0 still gives a solution, or shows a conflict."""
        self.epsilon, self.roots = 0.0, []

    def next_stage(self) -> bool:
        """Record the root, lower ε, and predict the next root. False if ε can go no lower."""
        task, x = self.task, self.x
        self.roots = roots = [*self.roots[-2:], x]
        scale, distance = task.scale(x), norm(x - task.x0)
        allowed = task.accuracy * scale
        if len(roots) > 1:
            limit, move = _extrapolate(roots), norm(x - roots[-2])
            if len(roots) > 2:
                steady = norm(limit - _extrapolate(roots[:-1])) <= 5 * allowed
                if steady and move <= min(1e3 * allowed, 0.1 * distance + task.rounding(x)):
                    self.x, self.roots, self.epsilon = limit, [limit], 0.0
                    return True
            self.x = limit + RATIO * (x - limit)
        if self.total.noise > 100 * allowed * self.epsilon * RATIO or self.epsilon < 1e-15:
            return False
        self.epsilon *= RATIO
        self._review_steps()
        return True

    def verdict(self) -> Stall | None:
        """If the pulls cancel although they are not small, the members conflict."""
        task, total = self.task, self.total
        leak = norm(total.vector) + total.noise
        if not total.depth or leak > 1e-6 * total.effort:
            return None
        gap, scale, distance = total.worst.residual, task.scale(self.x), norm(self.x - task.x0)
        radius = total.depth / leak - distance
        if leak <= 1e-10 * total.effort and gap > 1e-6 * scale:
            raise Infeasible(total.culprits(), radius)
        return disagreement(gap)._replace(final=gap <= 1e-6 * scale) if radius > distance else None

    def _precision(self, x: Array) -> float:
        """How near to the root to get: about as near as extrapolation can make use of."""
        distance = norm(x - self.task.x0)
        if len(self.roots) < 2:
            return 1e-2 * distance
        move = norm(self.roots[-1] - self.roots[-2])
        fine = 0.2 * min(self.task.accuracy * self.task.scale(x), 0.01 * distance)
        return max(fine, 1e-4 * move)

    def _is_optimal(self, x: Array, total: "_Total") -> bool:
        if not self.epsilon and self.roots:  # the last solve must not leave the limit behind
            return norm(x - self.roots[0]) <= 10 * self.task.accuracy * self.task.scale(x)
        at_start = norm(x - self.task.x0) <= 100 * self.task.rounding(x)
        return at_start and total.worst.residual <= 100 * self.task.rounding(x)

    def _review_steps(self) -> None:
        """Lengthen any step that was chosen where its operator was much steeper."""
        if self.steps:
            query = _LongerSteps(self.x, self.task.length(self.x))
            self.steps = self.steps | self.task.executor.round(query, self.steps)


def _extrapolate(roots: list[Array]) -> Array:
    return (roots[-1] - RATIO * roots[-2]) / (1 - RATIO)


class _Total(NamedTuple):
    """The members' pulls, summed."""

    worst: Worst
    vector: Array
    depth: float
    noise: float
    effort: float  # the sum of the pulls' lengths
    steps: dict[int, float]
    violated: list[Worst]  # the worst of each part

    def culprits(self) -> list[Ref]:
        return [ref for size, ref in self.violated if size > 1e-6 * self.worst.residual]


@dataclass
class _Pulls(Query[_Total]):
    x: Array
    length: float
    exactly: bool  # project onto sublevel sets

    def ask(self, part: Part, own: float | None) -> _Total:
        pull = part.exact_pull if self.exactly and isinstance(part, Level) else part.pull
        worst, vector, depth, noise, step = pull(self.x, self.length, own or 0.0)
        steps = {part.key: step} if step else {}
        effort = max(norm(vector), math.sqrt(depth))
        return _Total(worst, vector, depth, noise, effort, steps, [worst] if depth else [])

    def merge(self, answers: Iterable[_Total]) -> _Total:
        nothing = _Total(SATISFIED, np.zeros_like(self.x), 0.0, 0.0, 0.0, {}, [])
        worst, vector, depth, noise, effort, steps, violated = nothing
        for answer in answers:
            worst, noise = worse(worst, answer.worst), math.hypot(noise, answer.noise)
            vector += answer.vector
            depth += answer.depth
            effort += answer.effort
            steps.update(answer.steps)
            violated += answer.violated
        return _Total(worst, vector, depth, noise, effort, steps, violated)


@dataclass
class _LongerSteps(Query[dict[int, float]]):
    x: Array
    length: float
    kinds = frozenset({"vi"})

    def ask(self, part: Inequality, own: float | None) -> dict[int, float]:
        step = part.find_step(part.at_projection(self.x), self.length) if own else 0.0
        return {part.key: step} if step > 4 * (own or 0.0) else {}

    def merge(self, answers: Iterable[dict[int, float]]) -> dict[int, float]:
        return {key: step for answer in answers for key, step in answer.items()}
