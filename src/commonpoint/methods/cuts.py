"""The paper's step with a memory: project the start onto every cut worth keeping."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from commonpoint.acceptance import NO_EVIDENCE, NORMAL_PESSIMISM, ROOT_PESSIMISM, Evidence, apart
from commonpoint.arrays import Array, norm
from commonpoint.errors import MemberError
from commonpoint.execution.executor import Query
from commonpoint.members.part import SATISFIED, Cuts, Part, Spheres, Worst, largest, worse
from commonpoint.methods.base import (
    Iterate,
    Iterates,
    Method,
    Patience,
    Prices,
    Saved,
    Stall,
    Task,
    disagreement,
    pack_steps,
    unpack_steps,
)
from commonpoint.methods.pool import SHARE, Given, Pool
from commonpoint.methods.tables import join, outside, take, violations
from commonpoint.numerics.projection import Dear, Unsolved


class CuttingPlanes(Method):
    """Each point is the projection of the start onto a set that holds every solution."""

    name = "cuts"

    def __init__(
        self,
        label: str = name,
        given: Sequence[Given] = (),
        affordable: float = math.inf,
        careful: bool = False,
    ) -> None:
        self.careful = careful  # solve entry by entry from the first
        self.label = label  # the method that its points are credited to
        self.given = given  # the solution sets of members that then need not be asked
        self.affordable = affordable  # the seconds that one projection may be expected to take

    def _iterates(self, task: Task, saved: Saved) -> Iterates:
        for card in task.cards("map"):
            if card.asymptotic:
                raise MemberError(
                    f"{task.name(card)}: an asymptotic map gives no cuts; use 'path'."
                )
        pool, steps = Pool(task, saved, self.given, self.affordable), unpack_steps(task, saved)
        if self.careful:
            pool.take_care()
        skipped = frozenset(each.member for each in self.given)
        operators = [card for card in task.cards("vi", "map") if card.member not in skipped]
        exact = not task.cards("vi")
        rounds = 50 + 2 * min(task.space.size, 100)
        patience, come, stuck = Patience(rounds), 0.0, False
        near, found = None if saved else task.guess, _Found(SATISFIED, None, None, {})

        def ask(x: Array) -> _Found:
            most = 0 if pool.complete else pool.intake
            return task.executor.round(
                _Deepest(x, task.length(x), pool.least, most, skipped), steps
            )

        for update in count():
            x, retry = pool.x, False
            state = {**pool.saved(), "steps": pack_steps(task, steps)}
            if len(skipped) < len(task.executor.cards):
                found = ask(x)
            steps, residual = found.steps, found.worst.residual
            if task.executor.rounds % 16 == 0:  # an operator may be far flatter here than it was
                steps = {}
            if (distance := norm(x - task.x0)) > 1.05 * come:
                patience, come = Patience(rounds), distance
            stuck = stuck or patience.exhausted(residual)
            if update or not self.given:
                evidence = _evidence(task, pool, found, bool(operators))
                prices = partial(Prices, pool.cuts.refs, pool.multipliers)
                yield Iterate(x, found.worst, False, self.label, state, exact, evidence, prices)
                if pool.all_exact and not evidence.exact and evidence.error <= task.allowance(x):
                    stuck = stuck and not (retry := pool.take_care())

            if stuck:
                if pool.slack > 100 * task.rounding(x):
                    return disagreement(max(residual, pool.slack))
                return Stall("new cuts no longer reduce the residual")
            if near is not None and not pool.whole:
                found = ask(near)
            cuts = found.cuts
            if cuts is not None and cuts.tilt.any():
                # A normal's error counts over the distance to the answer, which on a curved
                # boundary is about the root of the residual.
                reach = np.sqrt(residual * task.length(x))
                cuts = cuts._replace(upper=cuts.upper + cuts.tilt * reach)
                cuts = take(cuts, (cuts.tilt == 0) | (violations(cuts, x) > 0))
            rough = pool.rough
            try:
                pool.tighten(cuts, found.spheres, near)
            except Dear as refusal:
                return Stall(
                    "the projection onto its cuts is too dear",
                    False,
                    refusal.seconds,
                    conclusive=False,
                )
            except Unsolved:  # some rows may leave only a remote sliver, where all leave nothing
                if pool.take_whole():
                    continue
                return Stall("the projection onto its cuts could not be found")
            first = retry or rough or near is not None or (self.given and not update)
            stuck, near = not first and norm(pool.x - x) <= task.rounding(x), None
        raise AssertionError


def _evidence(task: Task, pool: Pool, found: "_Found", operators: bool) -> Evidence:
    """To first order, the error is the residual magnified by the multipliers. Along a curved
    boundary that only tangents describe, it is the root of that.
    """
    x, distance = pool.x, norm(pool.x - task.x0)
    if (pool.rough and distance) or task.is_remote(found.worst.residual, distance):
        return NO_EVIDENCE
    sizes, scale = np.abs(pool.multipliers), task.scale(x)
    excess = max(found.worst.residual - pool.slack, 0.0)
    total = float(sizes.dot(pool.cuts.exact) + np.abs(pool.fixed_multipliers).sum())
    conditioning = max(1.0, total / distance) if distance else 1.0
    error = pool.forced * conditioning + float(sizes @ pool.cuts.tilt) / NORMAL_PESSIMISM
    if not task.nearest and not pool.all_exact:
        return Evidence(excess * conditioning)
    settled = excess <= 8 * task.rounding(x) or (pool.complete and pool.error is not None)
    if settled and pool.all_exact:
        exact = pool.holds(found.cuts)
        noise = np.full(x.size, task.rounding(x) / 4 * conditioning / math.sqrt(x.size))
        noise = noise if pool.error is None else pool.error
        return Evidence(error + excess * conditioning * (not exact), None, noise, exact, True, True)
    if sizes.dot(1 - pool.cuts.exact):  # a tangent is drawn a rounding error outside its set
        excess = max(excess, task.precision * norm(x))
    error += max(
        excess, math.sqrt(excess * conditioning * scale) / (ROOT_PESSIMISM if operators else 1)
    )
    # One tangent for a set that falls into parts can misplace a small part altogether.
    moves = np.abs(x - task.x0)
    doubtful = (moves > 0) & apart(moves) & (not task.cards("sublevel"))
    entries = doubtful * max(error, math.sqrt(task.rounding(x) * scale)) / math.sqrt(x.size)
    return Evidence(error, entries, final=operators or settled, shallow=True)


class _Found(NamedTuple):
    worst: Worst
    cuts: Cuts | None
    spheres: Spheres | None
    steps: dict[int, float]


@dataclass
class _Deepest(Query[_Found]):
    """The `count` cuts and the `count` balls that x violates most, or comes nearest to."""

    x: Array
    length: float
    least: int  # that any family offers
    count: int
    skipped: frozenset[int]  # members

    def ask(self, part: Part, own: float | None) -> _Found:
        if part.ref[0] in self.skipped:
            return _Found(SATISFIED, None, None, {})
        if not self.count:
            return _Found(part.worst(self.x, self.length), None, None, {})
        count = min(max(self.least, part.card().numbers // (SHARE * self.x.size)), self.count)
        worst, cuts, spheres, step = part.offer(self.x, self.length, own or 0.0, count)
        return _Found(worst, cuts, spheres, {part.key: step} if step else {})

    def merge(self, answers: Iterable[_Found]) -> _Found:
        worst = SATISFIED
        all_cuts, all_spheres, steps = [], [], {}
        for answer in answers:
            worst = worse(worst, answer.worst)
            all_cuts.append(answer.cuts)
            all_spheres.append(answer.spheres)
            steps.update(answer.steps)
        cuts, spheres = join(all_cuts), join(all_spheres)
        if cuts is not None and len(cuts.refs) > self.count:
            cuts = take(cuts, largest(violations(cuts, self.x), self.count))
        if spheres is not None and len(spheres.refs) > self.count:
            spheres = take(spheres, largest(outside(spheres, self.x), self.count))
        return _Found(worst, cuts, spheres, steps)
