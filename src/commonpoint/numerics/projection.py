"""Projection onto rows, by whichever solver suits their number and their sparsity."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from commonpoint.arrays import Array, Slabs, dense, is_sparse
from commonpoint.numerics import dense_projection
from commonpoint.numerics.active_set import Solution
from commonpoint.numerics.affine import Estimate, Projection
from commonpoint.numerics.complementarity import finish, solve_affine
from commonpoint.numerics.farkas import Empty
from commonpoint.numerics.polyhedron import from_slabs
from commonpoint.numerics.quadratic import STEPS

FEW_NUMBERS = 15_000  # in a matrix that is quicker held dense, however sparse it is
FEW_PIVOTS = 400  # the most rows that may bind, for DAQP to add them one at a time


class Nearest(NamedTuple):
    """x = target − normalsᵀ·multipliers. A multiplier is negative on a lower bound."""

    x: Array
    multipliers: Array
    error: Array | None = None  # in each entry, if the conditions were checked entry by entry


class Unsolved(ArithmeticError):
    """There is neither a projection nor a proof that there is none."""


class Dear(Exception):
    """Factoring would take more seconds than were allowed."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds


def project(
    target: Array, blocks: Sequence[Slabs], guess: Array, rounding: float, affordable: float
) -> Nearest | Empty:
    """The point nearest to `target` that satisfies unit rows, which may have further columns.

    `guess` has a multiplier for each row. The weights of a proof have a total of 1.
    """
    size, rows = target.size, len(guess)
    width = max(block.A.shape[1] for block in blocks)
    small = rows * size <= FEW_NUMBERS
    if width == size and (
        small or (min(rows, size) <= FEW_PIVOTS and not any(is_sparse(b.A) for b in blocks))
    ):
        joined = zip(*((dense(A), lower, upper) for A, lower, upper in blocks), strict=True)
        arrays = (np.concatenate(parts) if len(parts) > 1 else parts[0] for parts in joined)
        found = dense_projection.project(target, *arrays, guess, rounding)
        return found if isinstance(found, Empty) else Nearest(*found)
    return by_factors(target, blocks, guess, affordable)


def by_factors(
    target: Array, blocks: Sequence[Slabs], guess: Array, affordable: float
) -> Nearest | Empty:
    width = max(block.A.shape[1] for block in blocks)
    K, origins = from_slabs(blocks, width)
    problem, estimate = Projection(target, K), None
    if affordable < math.inf and (seconds := STEPS * problem.saddle.cost) > affordable:
        raise Dear(seconds)
    if guess.any() or not problem.violated:
        multipliers = origins.from_rows(guess)
        x = problem.anchor - K.force(multipliers)
        estimate = Estimate(x, multipliers, np.sign(multipliers))
    found = finish(solve_affine(problem, estimate))
    if isinstance(found, Empty):
        weights = origins.to_rows(found.weights)
        total = float(np.abs(weights).sum())
        return Empty(weights / total, found.gap / total)
    if not isinstance(found, Solution) or found.excess > 1:
        raise Unsolved
    size = target.size
    return Nearest(found.x[:size], origins.to_rows(found.multipliers), found.error[:size])
