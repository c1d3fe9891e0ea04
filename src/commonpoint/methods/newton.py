"""Solve each inequality where it lives, then project onto all their solution sets at once."""

import math
from collections.abc import Generator, Iterable, Mapping, Sequence
from itertools import count
from typing import Any

import numpy as np

from commonpoint.acceptance import CLEAR, NO_EVIDENCE, Evidence
from commonpoint.arrays import Array, norm
from commonpoint.execution.executor import ByPart, Query
from commonpoint.members.equilibrium import STEPS, Ended, Order, Report, Solved
from commonpoint.members.fixed import Map
from commonpoint.members.inequality import Inequality
from commonpoint.members.part import Card, Worst
from commonpoint.members.single import Projected
from commonpoint.methods.base import Infeasible, Iterate, Iterates, Method, Saved, Stall, Task
from commonpoint.methods.cuts import CuttingPlanes
from commonpoint.methods.measure import Residual
from commonpoint.methods.pool import Given
from commonpoint.numerics.complementarity import Progress
from commonpoint.numerics.differences import Batch
from commonpoint.numerics.interior import Point

MOST_PASSES = 8  # each linearises the functions anew, where the last projection fell


class Newton(Method):
    """The solutions of a monotone inequality that is affine, on a polyhedron, are a polyhedron.

    Those of a smooth one lie in its linearisation's. Other members give cuts, as in `cuts`.
    """

    name = "newton"

    def __init__(self, strict: bool = False, projections: bool = False) -> None:
        self.strict = strict  # stall, rather than make do with cuts from an inequality or a map
        self.projections = projections  # take the users' projections for maps

    def _iterates(self, task: Task, saved: Saved) -> Iterates:
        costs = step_costs(task)
        cards = [
            card for card in task.cards("vi", "map") if costs.get(card.key, math.inf) < math.inf
        ]
        if self.projections:
            cards += [card for card in task.cards("set") if card.structure]
        if not cards:
            return (yield from CuttingPlanes(self.name)._iterates(task, saved))
        yield (first := _first(task, saved))
        guess = first.x if "noise" in saved else task.guess
        if guess is None and first.worst.residual <= task.tol * task.length(first.x):
            guess = first.x
        space, alone = task.space, len(task.executor.cards) == 1
        whole, last = task.nearest or not alone, math.inf
        solver = _Solver(task, saved)
        for _ in range(MOST_PASSES):
            ends = yield from solver.solve(cards, guess, whole)
            solved = {card: end for card, end in ends.items() if isinstance(end, Solved)}
            known = {card: end for card, end in solved.items() if end.solutions or not whole}
            if len(known) < len(cards) and self.strict:
                yield from (
                    _found(task, space.inward(end.x), NO_EVIDENCE) for end in solved.values()
                )
                reasons = [end.reason for end in ends.values() if isinstance(end, Ended)]
                return Stall([*reasons, "an operator is not smooth at its solutions"][0])
            for end in known.values():
                if end.solutions is None or end.solutions.single:
                    # For other members this is a point like any other, and must be examined.
                    evidence = Evidence(0.0, None, space.inward(end.error), alone)
                    yield _found(task, space.inward(end.x), evidence)
                    if alone:
                        return Stall("what remains is rounding error")
                    break
            outcome = yield from self._project(task, solver, known)
            if isinstance(outcome, Stall):
                return outcome
            guess, error = outcome
            if error > last / 2:
                break
            last = error
        return Stall("the projections onto the linearised solution sets do not settle")

    def _project(
        self, task: Task, solver: "_Solver", known: Mapping[Card, Solved]
    ) -> Generator[Iterate, None, Stall | tuple[Array, float]]:
        """Ends with the projection and its error if some set was only a linearisation."""
        space, modelled = task.space, [card for card, end in known.items() if not end.exact]
        given = [Given.of(card.member, end, space) for card, end in known.items()]
        steps = CuttingPlanes(self.name, given)._iterates(task, {})
        while True:
            try:
                iterate = next(steps)
            except StopIteration as stop:
                return stop.value
            x = iterate.x
            evidence = iterate.evidence or NO_EVIDENCE
            near = iterate.worst.residual <= task.threshold(x)
            if not (near and task.is_small(x, evidence, final=True)):
                yield iterate._replace(
                    saved={"x": x}, exact=False, evidence=NO_EVIDENCE, tentative=True
                )
                continue
            noise, tilted = 0 * x if evidence.noise is None else evidence.noise, 0.0
            for each, end in zip(given, known.values(), strict=True):
                noise = noise + each.error
                # A row's tilt is an error of ours if it comes from differences, not from rounding.
                if end.solutions and end.solutions.approximate:
                    tilted += each.tilt_error(x, task.x0)
                else:
                    noise += each.tilt_error(x, task.x0) / math.sqrt(x.size)
            moved, others = 0 * x, 0.0 if evidence.entries is None else evidence.entries
            for again in (yield from solver.solve(modelled, x, whole=False)).values():
                if not isinstance(again, Solved):
                    return Stall(again.reason)
                moved += np.abs(space.inward(again.x) - x)
                noise += space.inward(again.error)
            entries = np.maximum(moved - CLEAR * noise, 0)
            exact, error = (
                evidence.exact and not entries.any(),
                evidence.error + norm(entries) + tilted,
            )
            noise = np.maximum(noise, moved - entries)
            yield _found(
                task,
                x,
                Evidence(
                    error, entries + others, noise, exact, evidence.final or exact, evidence.shallow
                ),
            )
            if modelled:
                return x, norm(moved)


def _first(task: Task, saved: Saved) -> Iterate:
    x = saved.get("x", task.x0)
    if "noise" in saved:  # it was offered as the answer
        found = Evidence(float(saved["error"]), None, saved["noise"], bool(saved["exact"]), True)
        return _found(task, x, found)
    worst = task.executor.round(Residual(x, task.length(x), rough=True))
    return Iterate(x, worst, False, Newton.name, {**saved, "x": x}, evidence=NO_EVIDENCE)


def _found(task: Task, x: Array, evidence: Evidence) -> Iterate:
    worst = task.executor.round(Residual(x, task.length(x)))
    saved: dict[str, Any] = {"x": x}
    if evidence.noise is not None:
        saved |= {"error": evidence.error, "noise": evidence.noise, "exact": evidence.exact}
    return Iterate(x, worst, False, Newton.name, saved, True, evidence)


class _Solver:
    """Has the members solved side by side, some steps in each round."""

    def __init__(self, task: Task, saved: Saved) -> None:
        self.task, self.tickets = task, count(task.executor.rounds << 20)
        self.points = {
            card.member: Point(*(saved[f"{card.member}.{field}"] for field in Point._fields))
            for card in task.executor.cards
            if f"{card.member}.x" in saved
        }

    def solve(
        self, cards: Sequence[Card], guess: Array | None, whole: bool
    ) -> Generator[Iterate, None, dict[Card, Solved | Ended]]:
        task, space, executor = self.task, self.task.space, self.task.executor
        start, guess = space.outward(task.x0), None if guess is None else space.outward(guess)
        pending = {c: Order(-1, -1, start, guess, whole, False) for c in cards}
        ends: dict[Card, Solved | Ended] = {}
        while pending:
            pending = {
                card: order._replace(
                    ticket=next(self.tickets),
                    last=order.ticket,
                    sharing=len(pending) < executor.threads,
                    point=self.points.get(card.member),
                )
                for card, order in pending.items()
            }
            reports = executor.round(_Advance(), {c.key: order for c, order in pending.items()})
            moving = []
            for card in list(pending):
                report, order = reports[card.key], pending.pop(card)
                if isinstance(report, Batch):
                    pending[card] = order._replace(values=self._evaluate(card, report))
                elif isinstance(report, Progress):
                    pending[card] = order._replace(values=None)
                    self.points |= {card.member: report.point} if report.point else {}
                    moving.append((Worst(report.residual, (card.member, -1)), report.x))
                else:
                    self.points.pop(card.member, None)
                    ends[card] = self._checked(card, report)
            if moving:
                worst, x = max(moving, key=lambda pair: pair[0])
                x = space.inward(x)
                yield Iterate(
                    x,
                    worst,
                    False,
                    Newton.name,
                    self._saved(x),
                    evidence=NO_EVIDENCE,
                    tentative=True,
                )
        return {card: ends[card] for card in cards}

    def _evaluate(self, card: Card, batch: Batch) -> Array:
        threads = self.task.executor.threads
        shares = [batch.share(i, threads) for i in range(threads)]
        return np.concatenate(self.task.executor.share(_Evaluate(), card.key, shares))

    def _checked(self, card: Card, end: Solved | Ended) -> Solved | Ended:
        task = self.task
        if isinstance(end, Ended):
            radius = end.radius * (1.0 if task.space.root is None else task.space.root.min())
            if task.is_far(radius, task.start_size + task.length(task.x0)):
                raise Infeasible([(card.member, -1)], radius)
        return end

    def _saved(self, x: Array) -> Saved:
        return {"x": x} | {
            f"{member}.{field}": value
            for member, point in self.points.items()
            for field, value in point._asdict().items()
        }


class _Advance(ByPart[Report]):
    kinds = frozenset({"vi", "map", "set"})
    steady = False

    def ask(self, part: Inequality | Map | Projected, own: Order | None) -> dict[int, Report]:
        if own is None:
            return {}
        return {part.key: part.equilibrium.advance(own, self.trust)}


class _StepCosts(ByPart[float]):
    kinds = frozenset({"vi", "map"})
    steady = False

    def ask(self, part: Inequality | Map, own: None) -> dict[int, float]:
        return {} if part.card().asymptotic else {part.key: part.equilibrium.step_cost}


def step_costs(task: Task) -> dict[int, float]:
    """The seconds for one step, by the key of each part that the method applies to."""
    if task.step_costs is None:
        task.step_costs = task.executor.round(_StepCosts()) if task.cards("vi", "map") else {}
    return task.step_costs


def newton_seconds(task: Task) -> float:
    """What solving every inequality and map is expected to take."""
    return STEPS * sum(step_costs(task).values())


class _Evaluate(Query[Array]):
    kinds = _Advance.kinds
    steady = False

    def ask(self, part: Inequality | Map | Projected, own: Batch | None) -> Array:
        if own is None:
            return np.empty((0, part.space.size))
        return own.evaluate(part.equilibrium.statement.operator)

    def merge(self, answers: Iterable[Array]) -> Array:
        return np.concatenate(list(answers))
