"""The paper's step with a memory: project the start onto every cut worth keeping."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from commonpoint.arrays import Array, norm
from commonpoint.errors import MemberError
from commonpoint.execution.executor import Query
from commonpoint.members.part import SATISFIED, Cuts, Part, Spheres, Worst, largest, worse
from commonpoint.methods.base import (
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
from commonpoint.methods.pool import SHARE, Pool
from commonpoint.methods.tables import join, outside, take, violations
from commonpoint.names import Names


class CuttingPlanes(Method):
    """Each point is the projection of the start onto a set that holds every solution."""

    name = "cuts"

    def _iterates(self, task: Task, saved: Saved) -> Iterates:
        for card in task.cards("map"):
            if card.asymptotic:
                name = Names(task.problem).of((card.member, -1))
                raise MemberError(f"{name}: an asymptotic map gives no cuts; use 'path'.")
        pool, steps = Pool(task, saved), unpack_steps(task, saved)
        exact = not task.cards("vi")
        rounds = 50 + 2 * min(task.space.size, 100)
        patience, come, stuck = Patience(rounds), 0.0, False
        while True:
            x = pool.x
            state = {**pool.saved(), "steps": pack_steps(task, steps)}
            found = task.executor.round(_Deepest(x, task.length(x), pool.least, pool.intake), steps)
            steps, residual = found.steps, found.worst.residual
            if task.executor.rounds % 16 == 0:  # an operator may be far flatter here than it was
                steps = {}
            if (distance := norm(x - task.x0)) > 1.05 * come:
                patience, come = Patience(rounds), distance
            stuck = stuck or patience.exhausted(residual)
            optimal = _is_optimal(task, pool, residual, stuck)
            yield Iterate(x, found.worst, optimal, self.name, state, exact)

            if stuck:
                if pool.slack > 100 * task.rounding(x):
                    return disagreement(residual)
                return Stall("new cuts no longer reduce the residual")
            cuts = found.cuts
            if cuts is not None and cuts.tilt.any():
                # A normal's error counts over the distance to the answer, which on a curved
                # boundary is about the root of the residual.
                reach = np.sqrt(residual * task.length(x))
                cuts = cuts._replace(upper=cuts.upper + cuts.tilt * reach)
                cuts = take(cuts, (cuts.tilt == 0) | (violations(cuts, x) > 0))
            pool.tighten(cuts, found.spheres)
            stuck = norm(pool.x - x) <= task.rounding(x)


def _is_optimal(task: Task, pool: Pool, residual: float, stuck: bool) -> bool:
    """Whether the error is small. Its square is about the multipliers times the residual."""
    scale, distance = task.scale(pool.x), norm(pool.x - task.x0)
    pressures, excess = np.abs(pool.multipliers), residual - pool.slack
    if pressures @ pool.cuts.tilt > 30 * task.accuracy * scale:  # x may rest on faulty normals
        return False
    if excess <= 8 * task.rounding(pool.x) or (stuck and distance <= task.accuracy * scale):
        return True
    conditioning = max(1.0, pressures.dot(pool.cuts.exact) / distance) if distance else 1.0
    at_limit = stuck or task.cards("vi", "map")  # whose cuts turn to noise near the answer
    return excess * conditioning <= (1e3 if at_limit else 1) * task.accuracy**2 * scale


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

    def ask(self, part: Part, own: float | None) -> _Found:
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
