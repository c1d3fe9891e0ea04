"""Solving an affine inequality on rows and cones: Clarabel finds what binds, and `polish` ends."""

from typing import NamedTuple

import numpy as np

from commonpoint.base.arrays import Array
from commonpoint.conic.curved.polish import State, polish
from commonpoint.conic.curved.problem import ConicVI, Region
from commonpoint.conic.curved.programme import TRIES, by_clarabel

WARM_PATIENCE = 1  # steps from a guess that may fail to gain, before Clarabel takes over


class Found(NamedTuple):
    """A solution, in the user's units."""

    x: Array
    y: Array  # for each row of the region's G
    state: State

    @property
    def error(self) -> Array:
        return self.state.problem.unit * self.state.errors[0]


def solve_conic(
    problem: ConicVI, x: Array | None = None, y: Array | None = None, patience: int = WARM_PATIENCE
) -> Found | None:
    """A solution that meets every optimality condition to rounding. x and y are a guess at it."""
    state = None
    if x is not None:
        multipliers = 0 * problem.offset if y is None else y / problem.dual_unit
        state = polish(problem, x / problem.unit, multipliers, patience)
    for attempt in range(len(TRIES)):
        if state is None and (pair := by_clarabel(problem, attempt)) is not None:
            state = polish(problem, *pair)
    # An anchor that all but solves the problem gives units in which Clarabel sees nothing.
    state = state or polish(problem, problem.anchor, 0 * problem.offset, WARM_PATIENCE)
    if state is None:
        return None
    return Found(problem.region.K.clip(problem.unit * state.x), problem.dual_unit * state.y, state)


def nearest_in(region: Region, target: Array, weights: Array | float = 1.0) -> Found | None:
    """The projection. Entries of the region beyond the target's are free."""
    extra = region.K.n - len(target)
    anchor, M = np.pad(target, (0, extra)), np.pad(weights * np.ones(len(target)), (0, extra))
    return solve_conic(ConicVI(M, -M * anchor, region, anchor))
