"""Sets that bound each entry by itself. Weights do not change their projections."""

from typing import Any

import numpy as np
from scipy import sparse

from commonpoint.arrays import Array, Matrix, Shape, bounds, spread
from commonpoint.sets.base import ConvexSet, Projector, side


class Box(ConvexSet):
    """{x : lower ≤ x ≤ upper}. A bound may be infinite or None."""

    _cheap = True

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        self.lower, self.upper = bounds(lower, upper)

    def _shape(self) -> Shape | None:
        return np.broadcast_shapes(self.lower.shape, self.upper.shape) or None

    def _projector(self, shape: Shape, w: Array | None) -> Projector:
        lower, upper = spread(self.lower, shape, "lower"), spread(self.upper, shape, "upper")
        return lambda x: np.minimum(np.maximum(x, lower), upper)

    def _rows(self, shape: Shape) -> tuple[Matrix, Array, Array]:
        lower, upper = spread(self.lower, shape, "lower"), spread(self.upper, shape, "upper")
        return sparse.eye_array(lower.size, format="csr"), lower, upper


class UnitDiagonal(ConvexSet):
    """Square matrices with ones on the diagonal."""

    _cheap = True

    def _projector(self, shape: Shape, w: Array | None) -> Projector:
        diagonal = slice(None, None, side(shape) + 1)

        def project(x: Array) -> Array:
            x = x.copy()
            x[diagonal] = 1.0
            return x

        return project

    def _rows(self, shape: Shape) -> tuple[Matrix, Array, Array]:
        n = side(shape)
        ones, i = np.ones(n), np.arange(n)
        return sparse.csr_array((ones, (i, i * (n + 1))), shape=(n, n * n)), ones, ones
