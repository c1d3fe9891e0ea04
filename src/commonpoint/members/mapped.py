"""A set that is easy to project onto only after a linear map: {x : Ax ∈ Q}."""

import math
from functools import partial
from typing import Any

import numpy as np

from commonpoint.base.arrays import Array, Matrix, norm, spread
from commonpoint.base.errors import EmptyMember
from commonpoint.base.tolerances import TINY
from commonpoint.conic.constraints import Cuts
from commonpoint.conic.differences import Function
from commonpoint.linalg.gram import gram_seconds
from commonpoint.linalg.noise import noise
from commonpoint.members.answers import NOBODY, SATISFIED, DualStep, Offer, Pull, Worst
from commonpoint.members.blocks import block_scales, products, squared_lengths
from commonpoint.members.card import Card, Kind, Trust
from commonpoint.members.lipschitz import magnitude
from commonpoint.members.part import SetPart
from commonpoint.members.single import Projected
from commonpoint.members.split import SplitMatrix, gram_of
from commonpoint.model.space import Space
from commonpoint.sets import Preimage
from commonpoint.sets.base import ConvexSet

POWER_STEPS, POWER_MARGIN = 12, 1.05  # of the power method for ‖A‖, which errs low


class Mapped(SetPart):
    """Each question costs one projection onto Q, and one product with A and with its transpose.

    With r = Ax − P(Ax), every point v of the set has ⟨Aᵀr, x − v⟩ ≥ ‖r‖². The pull is the step of
    Byrne's (2002) CQ method, and the residual the distance to that half-space.
    """

    kind: Kind = "set"
    forward: Function  # A, from the methods' coordinates
    backward: Function  # its transpose

    def __init__(
        self, given: ConvexSet, A: Matrix, image: Projected, space: Space, offset: Any = 0.0
    ) -> None:
        """A takes the user's coordinates to those of `image`. A vector stands for a diagonal."""
        self.given, self.image, self.space = given, image, space
        self.functions, self.numbers = image.functions, getattr(A, "size", 0)
        image.ref, image.sides = NOBODY, None  # its rows are not the point's
        self.A, self.rows = A, None
        if getattr(A, "ndim", 2) == 1:
            diagonal = space.outward(A)
            self.forward = self.backward = lambda v: diagonal * v
            self.size = float(diagonal.max())
            return
        split = isinstance(A, SplitMatrix)
        times, transposed = (A.times, A.transposed) if split else products(A)
        squares = A.squared_lengths if split else partial(squared_lengths, A)
        self.rows = rows = block_scales(
            lambda: squares(space.outward(np.ones(space.size))), image.given, image.space.shape
        )
        if rows is None:
            self.forward = lambda x: times(space.outward(x))
            self.backward = lambda y: space.outward(transposed(y))
        else:
            self.forward = lambda x: rows * times(space.outward(x))
            self.backward = lambda y: space.outward(transposed(rows * y))
        if rows is not None or np.any(offset):
            image.project = _moved(image.project, 1.0 if rows is None else rows, offset)
        self.size = self._norm()

    def card(self) -> Card:
        card = super().card()._replace(duals=self.image.space.size, numbers=self.numbers)
        # Weights leave A near a multiple of I, so its norm serves as well as its Gram matrix.
        if isinstance(self.A, SplitMatrix):
            seconds = self.A.gram_seconds
        else:
            seconds = math.inf if getattr(self.A, "ndim", 2) == 1 else gram_seconds(self.A)
        return card._replace(exacting=self.given._exacting, gram_seconds=seconds)

    def adopt(self, trust: Trust) -> None:
        super().adopt(trust)
        self.image.adopt(trust)

    def dtype_precision(self) -> float:
        return self.image.dtype_precision()

    def furthest(self, x: Array) -> tuple[Worst, Array]:
        worst, vector, *_ = self.pull(x, 0.0, 0.0)
        return worst, x - worst.residual / (norm(vector) or 1.0) * vector

    def pull(self, x: Array, length: float, step: float) -> Pull:
        y = self.forward(x)
        gap = (y - self.image.project(y)) / self.size
        if not (least := norm(gap)):
            return Pull(SATISFIED, np.zeros_like(x), 0.0, 0.0)
        vector, rounding = self.backward(gap) / self.size, self.rounding(x)
        if not vector.any() and least > rounding:
            raise EmptyMember("no image of a point lies in its set")
        # Rounding error may lie in any direction, so it must not be magnified as a true gap is.
        certain = max(least - rounding, 0.0)
        distance = max(least, least * certain / (norm(vector) + TINY))
        return Pull(Worst(distance, self.ref), vector, least**2, rounding)

    def offer(self, x: Array, length: float, step: float, count: int) -> Offer:
        worst = self.worst(x, length)
        cuts = self.image.offer(self.forward(x), self.size * length, step, count).cuts
        if cuts is None or not (size := norm(normal := self.backward(cuts.normals[0]))):
            return Offer(worst)
        upper = (cuts.upper[0] + self.size * self.rounding(x)) / size
        return Offer(
            worst, Cuts.one(normal / size, upper, cuts.normal_error[0] * self.size / size, self.ref)
        )

    def ascend(self, x: Array, y: Array, step: float) -> DualStep:
        """The multiplier is that of the constraint on Ax/‖A‖."""
        gap = self.forward(x)
        shifted = y * (self.size / step)
        shifted += gap
        nearest = self.image.project(shifted)
        residual = norm(gap - nearest) / self.size
        y = shifted - nearest
        y *= step / self.size
        return DualStep(Worst(residual, self.ref), y, self.backward(y) / self.size)

    def gram(self) -> Matrix:
        rows, root = 1.0 if self.rows is None else self.rows, self.space.root
        return gram_of(self.A, rows / self.size, None if root is None else 1 / root)

    def gram_times(self, v: Array) -> Array:
        return self.backward(self.forward(v)) / self.size**2

    def _norm(self) -> float:
        x, size = noise(self.space.size), 0.0
        for _ in range(POWER_STEPS):
            y = self.forward(x / np.abs(x).max())
            if not y.any():
                return 1.0
            y /= np.abs(y).max()
            x = self.backward(y / norm(y))
            size = magnitude(x)
        return POWER_MARGIN * size


class SplitBall(Mapped):
    """‖Ax + offset − center‖ ≤ radius, with A in row blocks.

    The new multiplier is a multiple of Ax plus a known vector, so the workers can return its
    product with Aᵀ before that multiple is known. A step then takes one round, and not two.
    """

    def __init__(self, given: Preimage, A: SplitMatrix, image: Projected, space: Space) -> None:
        super().__init__(given, A, image, space, given.offset)
        self.radius = image.given.radius
        self.shift = given.offset - spread(image.given.center, image.space.shape, "center")

    def ascend(self, x: Array, y: Array, step: float) -> DualStep:
        old = y * (self.size / step)
        outward, back = self.A.there_and_back(self.space.outward(x), old + self.shift)
        share = max(1 - self.radius / (norm(outward) + TINY), 0.0)
        new = share * outward
        worst = Worst(norm(new - old) / self.size, self.ref)
        new *= step / self.size
        return DualStep(worst, new, self.space.outward(back) * (share * step / self.size**2))


def _moved(project: Function, scales: Array | float, offset: Array | float) -> Function:
    """The projection onto scales·(Q − offset), given that onto Q."""

    def moved(y: Array) -> Array:
        point = y / scales + offset
        return y + scales * (project(point) - point)  # which leaves a point of the set as it is

    return moved
