"""Cartesian products."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from commonpoint.arrays import Array, Matrix, Shape, Slabs, stack_rows
from commonpoint.sets.base import ConvexSet, Projector, joined


class Product(ConvexSet):
    """Each factor constrains its own stretch of the flattened point, in order.

    A factor is a set, or a pair (set, size or shape). Factors of unknown size share what the
    others leave, equally.
    """

    def __init__(self, *factors: Any) -> None:
        if len(factors) == 1 and isinstance(factors[0], list):
            factors = tuple(factors[0])
        if not factors:
            raise ValueError("Product needs at least one factor.")
        self.factors: list[ConvexSet] = []
        self.shapes: list[Shape | None] = []
        for i, factor in enumerate(factors):
            match factor:
                case ConvexSet():
                    self.factors.append(factor)
                    self.shapes.append(factor._shape())
                case (ConvexSet() as convex, size) if _is_shape(size):
                    self.factors.append(convex)
                    self.shapes.append(tuple(np.atleast_1d(size).tolist()))
                case _:
                    raise TypeError(f"factor {i} must be a set, or a set and a positive size.")

    def _shape(self) -> Shape | None:
        if None in self.shapes:
            return None
        return (sum(math.prod(shape) for shape in self.shapes if shape),)

    def _projector(self, shape: Shape, w: Array | None) -> Projector:
        pieces = [
            (where, factor._projector(own, None if w is None else w[where]))
            for factor, own, where in self._stretches(shape)
        ]
        return lambda x: np.concatenate([project(x[where]) for where, project in pieces])

    def _rows(self, shape: Shape) -> tuple[Matrix, Array, Array] | None:
        size = math.prod(shape)
        if any(factor._rows(own) is None for factor, own, _ in self._stretches(shape)):
            return None
        matrices, lower, upper = zip(*self._slabs(shape) or (), strict=True)
        return stack_rows(matrices, size), np.concatenate(lower), np.concatenate(upper)

    def _slabs(self, shape: Shape) -> list[Slabs] | None:
        pieces = ((factor._slabs(own), where) for factor, own, where in self._stretches(shape))
        return joined(pieces, math.prod(shape))

    def _stretches(self, shape: Shape) -> Iterator[tuple[ConvexSet, Shape, slice]]:
        start = 0
        for factor, own in zip(self.factors, self._fit(shape), strict=True):
            yield factor, own, slice(start, start := start + math.prod(own))

    def _fit(self, shape: Shape) -> list[Shape]:
        known = sum(math.prod(own) for own in self.shapes if own)
        left, unknown = math.prod(shape) - known, self.shapes.count(None)
        share = left // max(unknown, 1)
        if share * unknown != left or (unknown and share < 1):
            raise ValueError(
                f"the factors do not fit a point of shape {shape}; give each as (set, size)."
            )
        rest = shape[1:] if shape[1:] and math.prod(shape[1:]) == share else (share,)
        return [own or rest for own in self.shapes]


def _is_shape(size: Any) -> bool:
    sizes = np.atleast_1d(size)
    return sizes.dtype.kind in "iu" and sizes.ndim == 1 and bool((sizes > 0).all())
