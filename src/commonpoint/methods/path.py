"""Following the regularised path R(x) + ε(x − x0) = 0 down to the nearest solution."""

from collections.abc import Generator

import numpy as np

from commonpoint.acceptance import (
    INEXACT_GAP,
    NO_EVIDENCE,
    PATH_AGREEMENT,
    PATH_DRIFT,
    PATH_LAST_MOVE,
    PATH_RETRY,
    PULLS_AT_REST,
    PULLS_OPPOSED,
    ROUNDINGS,
    Conflict,
    Evidence,
    neglected,
)
from commonpoint.arrays import Array, norm
from commonpoint.methods.alone import Alone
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
from commonpoint.methods.fejer import fejer
from commonpoint.methods.pulls import Care, LongerSteps, Pulls, Total
from commonpoint.methods.stretching import restored, stretched, uneven
from commonpoint.numerics.roots import RootFinder

FIRST, RATIO = 0.1, 0.2  # ε at first, and from each stage to the next


class Path(Method):
    """R is the sum of the members' pulls, and ⟨R(x), x − v⟩ ≥ 0 for every solution v.

    So a root x(ε) is no further from the start than the answer, and tends to it with ε. The
    roots are extrapolated to ε = 0, and a last solve at ε = 0 removes what residual is left.
    """

    name = "path"

    def __init__(self, hasty: bool = False, nearness: bool = True) -> None:
        self.hasty = hasty  # another method is waiting, so leave out the slow, sure ways
        self.nearness = nearness  # or else it is for that method to show

    def _iterates(self, task: Task, saved: Saved) -> Iterates:
        lone = len(task.executor.cards) == 1 and bool(task.cards("vi"))
        if lone and ("alone" in saved or not saved):
            alone = Alone(task, saved, self.hasty)
            solved = yield from alone.find(final=not task.nearest)
            if solved and task.nearest and self.nearness and (yield from alone.is_nearest()):
                yield alone.answer()
            if self.hasty:
                return Stall("it could not show that its point is the answer", conclusive=False)
            saved = {"x": task.x0 if task.nearest else alone.x, "care": Care.PLAIN}
        walk = _Walk(task, saved)
        if not saved.get("fallback"):
            stall = yield from self._follow(walk)
            if not (self.hasty or walk.verdict()) and (stretch := uneven(task, walk.x)) is not None:
                again = self._follow(_Walk(stretched(task, stretch), {}))
                yield from restored(again, stretch)
            if walk.verdict() or lone or self.hasty or task.nearest:
                return stall
        return (yield from fejer(task, walk.x, walk.steps))

    def _follow(self, walk: "_Walk") -> Iterates:
        reason = "the residual no longer falls"
        while True:
            solved = yield from walk.settle()
            if walk.finishing:
                if not walk.roots or walk.near_limit(walk.x):
                    if walk.verdict() or not walk.roots or walk.keenness < 1 or self.hasty:
                        return walk.verdict() or Stall(reason)
                    walk.keenness = PATH_RETRY
                walk.finishing = False  # the path had only paused: it has further to go
            elif solved:
                walk.roots = [*walk.roots[-2:], walk.x]
                if walk.has_settled():
                    walk.x, walk.finishing = _extrapolate(walk.roots), True
                    continue
            else:
                reason = "the regularised problem could not be solved"
                walk.abandon()
                continue
            if not walk.descend():
                reason = "the path had not settled when it met rounding error"
                walk.abandon()


class _Walk:
    """The state of one descent."""

    total: Total  # the pulls at x

    def __init__(self, task: Task, saved: Saved) -> None:
        self.task = task
        self.x: Array = saved.get("x", task.x0)
        self.epsilon = float(saved.get("epsilon", FIRST))
        self.finishing = bool(saved.get("finishing", not task.nearest))  # solving at ε = 0
        self.roots: list[Array] = list(saved.get("roots", ()))  # the last three, in order
        hasty = not task.nearest and task.cards("vi")
        self.care = Care(int(saved.get("care", Care.QUICK if hasty else Care.PLAIN)))
        self.keenness = 1.0  # times the error allowed
        self.steps = unpack_steps(task, saved)
        self.off_path: Array = saved.get("off_path", 0 * task.x0)  # bounds the last root's error

    def settle(self) -> Generator[Iterate, None, bool]:
        """Solve the present stage from `x`. True if that was done as well as it needs to be."""
        while True:
            solved = yield from self._search()
            if self.care is Care.QUICK:  # the run did not end there, so try in earnest
                self.care = Care.PLAIN
            elif not solved and self.care is Care.PLAIN and self.task.cards("sublevel", "vi"):
                self.care = Care.CAREFUL
            else:
                return solved

    def has_settled(self) -> bool:
        """Whether two extrapolations agree, and the path itself has all but stopped."""
        task, roots = self.task, self.roots
        if len(roots) < 3:
            return False
        allowed, move = self.keenness * task.allowance(self.x), norm(roots[2] - roots[1])
        apart = norm(_extrapolate(roots) - _extrapolate(roots[:2])) / PATH_AGREEMENT
        # A smaller ε would magnify the noise by more than it gains.
        allowed = max(allowed, task.precision * norm(self.x) / (RATIO * self.epsilon))
        slowing = move <= norm(roots[1] - roots[0]) / 2 + 100 * task.rounding(self.x)
        ended = move <= PATH_LAST_MOVE * allowed and (slowing or move <= allowed / 100)
        return apart <= allowed and ended

    def near_limit(self, x: Array) -> bool:
        return norm(x - _extrapolate(self.roots)) <= PATH_DRIFT * self.task.allowance(x)

    def descend(self) -> bool:
        """Lower ε, and predict the next root. False if rounding would hide it."""
        task, self.x = self.task, self.roots[-1]
        self.epsilon *= RATIO
        move = norm(self.x - [task.x0, *self.roots][-2])
        if len(self.roots) > 1:
            self.x = self.x + RATIO * (self.x - self.roots[-2])
        if self.steps:
            length = task.length(self.x)  # probes reach a thousandth of it, or the latest move
            query = LongerSteps(self.x, min(length, 1e-3 * length + 1e3 * move))
            self.steps = self.steps | task.executor.round(query, self.steps)
        visible = 100 * task.allowance(self.x) * self.epsilon
        return self.epsilon > 1e-16 and self.total.noise <= visible

    def abandon(self) -> None:
        """Give up on nearness. A solve at ε = 0 still gives a solution, or shows a conflict."""
        self.finishing, self.roots = True, []

    def verdict(self) -> Stall | None:
        """If the pulls cancel although they are not small, the members conflict."""
        task, x, total = self.task, self.x, self.total
        leftover = norm(total.vector) + total.noise
        if not total.depth or leftover > PULLS_AT_REST * total.effort:
            return None
        gap, distance = total.worst.residual, norm(x - task.x0)
        share = gap / total.depth  # brings the sum of the pulls' half-spaces to unit length
        conflict = Conflict(gap, share * leftover, distance, task.scale(x), task.rounding(x), True)
        opposed = leftover <= PULLS_OPPOSED * total.effort and not task.widening(conflict)
        if opposed and (radius := task.radius(conflict)):
            query = Pulls(x, task.length(x), self.care, naming=True)
            raise Infeasible(task.executor.round(query, self.steps).violated, radius)
        if total.depth <= 2 * leftover * distance:
            return None
        return disagreement(gap)._replace(final=gap <= max(INEXACT_GAP, task.tol) * task.scale(x))

    def _search(self) -> Generator[Iterate, None, bool]:
        task, size = self.task, self.task.space.size
        epsilon = 0.0 if self.finishing else self.epsilon
        state = {
            name: getattr(self, name)
            for name in ("epsilon", "finishing", "roots", "care", "off_path")
        }
        finder, patience = RootFinder(size), Patience(100 + 15 * min(size, 200))
        if self.care is Care.QUICK:
            finder, patience = RootFinder(size, memory=32), Patience(30)
        x, quiet, steps = self.x, 0, pack_steps(task, self.steps)
        while True:
            length = task.length(x)
            total = task.executor.round(Pulls(x, length, self.care), self.steps)
            evidence, saved = self._evidence(x, total, finder), {**state, "x": x, "steps": steps}
            yield Iterate(x, total.worst, False, Path.name, saved, evidence=evidence)

            g = total.vector + epsilon * (x - task.x0) if epsilon else total.vector
            error = norm(g)
            if finder.accepts(x, g):
                self.x, self.total, reach = x, total, length / 2
                if epsilon:
                    self.off_path = np.abs(g) / epsilon
                if total.steps != self.steps:  # R itself has changed
                    self.steps, steps = total.steps, pack_steps(task, total.steps)
                    finder.anderson.forget()
                if error <= total.noise or (epsilon and error <= epsilon * self._precision()):
                    return True
                if self.finishing and self.roots and not self.near_limit(x):
                    return True
                if error <= PULLS_OPPOSED / 10 * total.effort:  # the pulls cancel
                    return True
                if self.care is Care.PLAIN and total.force > 20 * total.worst.residual:
                    return False  # an operator presses against its set: try careful pulls
            quiet += error <= 30 * total.noise
            if quiet > 10 or patience.exhausted(error):
                return quiet > 10
            x = finder.propose(reach)
            if task.guess is not None and self.x is task.x0 and not epsilon:
                x, finder = task.guess, RootFinder(size, len(finder.anderson.moves))

    def _precision(self) -> float:
        """How near to the root to get: about as near as extrapolation can make use of."""
        if len(self.roots) < 2:
            return 1e-2 * norm(self.x - self.task.x0)
        fine = 0.2 * self.keenness * self.task.allowance(self.x)
        return max(fine, 1e-4 * norm(self.roots[-1] - self.roots[-2]))

    def _evidence(self, x: Array, total: Total, finder: RootFinder) -> Evidence:
        task, roots = self.task, self.roots
        error = total.worst.residual * finder.conditioning
        if not task.nearest or norm(x - task.x0) + error <= task.rounding(x):
            return Evidence(error)
        if not self.finishing or len(roots) < 3:
            return NO_EVIDENCE
        limit = _extrapolate(roots)  # its error falls like ε²; twice that is reckoned with
        entries = np.abs(x - limit) + np.abs(limit - _extrapolate(roots[:2])) * 2 * RATIO**2
        entries += task.precision * np.abs(x) / self.epsilon
        # The stages are solved as well as the largest entries need, which may leave small ones out.
        moves = np.abs(x - task.x0)
        neglect = neglected(moves, self.off_path)
        moved = moves > ROUNDINGS * task.precision * np.abs(x)
        return Evidence(norm(entries * moved) + error, (entries + neglect) * moved, final=True)


def _extrapolate(roots: list[Array]) -> Array:
    """x(0), if x is linear in ε through the last two roots."""
    return (roots[-1] - RATIO * roots[-2]) / (1 - RATIO)
