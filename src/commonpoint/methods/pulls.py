"""The questions that the path method asks of the members."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from commonpoint.arrays import Array, norm
from commonpoint.execution.executor import Query
from commonpoint.members.inequality import Inequality
from commonpoint.members.part import SATISFIED, Part, Ref, Worst, worse
from commonpoint.members.single import Level


class Total(NamedTuple):
    """The members' pulls, summed. Every solution v has ⟨vector, x − v⟩ ≥ depth."""

    worst: Worst
    vector: Array
    depth: float
    noise: float
    effort: float  # the sum of the pulls' lengths
    steps: dict[int, float]
    violated: list[Ref]


@dataclass
class Pulls(Query[Total]):
    x: Array
    length: float
    exactly: bool  # project onto sublevel sets
    naming: bool = False  # list every violated member

    def ask(self, part: Part, own: float | None) -> Total:
        pull = part.exact_pull if self.exactly and isinstance(part, Level) else part.pull
        worst, vector, depth, noise, step = pull(self.x, self.length, own or 0.0)
        effort = max(norm(vector), math.sqrt(depth))
        violated = part.violated(self.x, worst) if self.naming and effort > 100 * noise else []
        return Total(
            worst, vector, depth, noise, effort, {part.key: step} if step else {}, violated
        )

    def merge(self, answers: Iterable[Total]) -> Total:
        nothing = Total(SATISFIED, np.zeros_like(self.x), 0.0, 0.0, 0.0, {}, [])
        worst, vector, depth, noise, effort, steps, violated = nothing
        for answer in answers:
            worst, noise = worse(worst, answer.worst), math.hypot(noise, answer.noise)
            vector += answer.vector
            depth += answer.depth
            effort += answer.effort
            steps.update(answer.steps)
            violated += answer.violated
        return Total(worst, vector, depth, noise, effort, steps, violated)


@dataclass
class LongerSteps(Query[dict[int, float]]):
    """New steps for the inequalities whose operators are much flatter than their steps assume."""

    x: Array
    length: float
    kinds = frozenset({"vi"})

    def ask(self, part: Inequality, own: float | None) -> dict[int, float]:
        step = part.find_step(part.at_projection(self.x), self.length) if own else 0.0
        return {part.key: step} if step > 4 * (own or 0.0) else {}

    def merge(self, answers: Iterable[dict[int, float]]) -> dict[int, float]:
        return {key: step for answer in answers for key, step in answer.items()}
