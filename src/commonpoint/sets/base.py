"""What every set offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from commonpoint.arrays import (
    Array,
    Matrix,
    Shape,
    Slabs,
    finite,
    is_sparse,
    norm,
    require,
    shifted,
    spread,
)

Projector = Callable[[Array], Array]


class ConvexSet(ABC):
    """A closed convex set. A new one needs only `_projector`."""

    _cheap = False  # projecting costs one pass over the point, so the client may do it

    def project(self, x: Any, weights: Any = None) -> Array:
        """The point of the set nearest to `x`, in the norm that `weights` gives."""
        x = finite(x, "x")
        if weights is not None:
            weights = spread(finite(weights, "weights"), x.shape, "weights")
            require(weights > 0, weights, "weights", "a weight must be positive")
        return self._projector(x.shape, weights)(x.flatten()).reshape(x.shape)

    def contains(self, x: Any, tol: float = 1e-9) -> bool:
        """Whether `x` is within `tol`·max(1, ‖x‖) of the set."""
        x = finite(x, "x")
        return bool(self._distance(x) <= tol * max(1.0, norm(x.ravel())))

    def _distance(self, x: Array) -> float:
        return norm((x - self.project(x)).ravel())

    @abstractmethod
    def _projector(self, shape: Shape, w: Array | None) -> Projector:
        """The projection of flat points of this shape, under flat weights.

        Checks and precomputes what it can. The projector leaves its argument alone, and may
        return it.
        """

    def _rows(self, shape: Shape) -> tuple[Matrix, Array, Array] | None:
        """(A, lower, upper), if the set is a polyhedron with few sides."""
        return None

    def _slabs(self, shape: Shape) -> list[Slabs] | None:
        """The set as rows, if it is a polyhedron.

        They may be wider than the point. The set is then the points that satisfy them for some
        values of the further columns.
        """
        rows = self._rows(shape)
        if rows is None:
            return None
        A, lower, upper = rows
        return [Slabs(A.tocsr() if is_sparse(A) else A, lower, upper)]

    def _shape(self) -> Shape | None:
        """The shape of a point, if the set's data fix it."""
        return None

    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"


def joined(pieces: Iterable[tuple[list[Slabs] | None, slice]], size: int) -> list[Slabs] | None:
    """All the sets' rows, each on its stretch of a point, and with further columns of its own."""
    blocks, width = [], size
    for slabs, where in pieces:
        if slabs is None:
            return None
        own = np.arange(size)[where]
        extra = max((block.A.shape[1] - len(own) for block in slabs), default=0)
        columns, width = np.append(own, width + np.arange(extra)), width + extra
        in_place = np.array_equal(columns, np.arange(len(columns)))
        blocks += [b if in_place else b._replace(A=shifted(b.A, columns, width)) for b in slabs]
    return blocks


def ones_if_none(w: Array | None, shape: Shape) -> Array:
    return np.ones(shape).ravel() if w is None else w


def side(shape: Shape) -> int:
    """n, for a point that is an n×n matrix."""
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"the point must be a square matrix, but has shape {shape}.")
    return shape[0]
