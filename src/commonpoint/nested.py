"""Projection onto a set that has no formula for it, by a solve inside the solve."""

import numpy as np

from commonpoint.arrays import Array, Shape
from commonpoint.errors import EmptyMember
from commonpoint.execution.executor import InProcess
from commonpoint.methods.auto import Auto
from commonpoint.methods.base import Infeasible, Task
from commonpoint.methods.measure import Residual
from commonpoint.problem import Problem
from commonpoint.sets.base import ConvexSet
from commonpoint.space import Space

AIM, ACCEPTABLE = 1e-14, 1e-9  # relative residuals


class InnerProjection:
    """The projector of an intersection. Its members are prepared once."""

    def __init__(self, members: list[ConvexSet], shape: Shape, weights: Array | None) -> None:
        self.problem = Problem(members)
        self.space = Space(shape, weights)
        self.executor = InProcess(self.problem, self.space)
        self.executor.open()

    def violation(self, x: Array) -> float:
        return self.executor.round(Residual(self.space.inward(x), 1.0)).residual

    def __call__(self, x: Array) -> Array:
        start = self.space.inward(x)
        task = Task(self.problem, self.space, self.executor, start, AIM, nearest=True)
        best, least = start, np.inf
        try:
            for nit, iterate in enumerate(Auto()._iterates(task, {})):
                residual = iterate.worst.residual
                if residual < least:
                    best, least = iterate.x, residual
                done = iterate.optimal and residual <= 16 * task.rounding(iterate.x)
                if done or nit > 10_000:
                    best, least = iterate.x, residual
                    break
        except Infeasible:
            raise EmptyMember("its sets have no common point") from None
        if least > ACCEPTABLE * (task.length(best) + task.start_size):
            raise ValueError(f"the projection onto its set stalled at a residual of {least:.1e}.")
        return x if best is start else self.space.outward(best)
