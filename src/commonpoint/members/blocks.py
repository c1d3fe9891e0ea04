"""The matrix of a `Preimage`: its products, and scales that bring its blocks to one size."""

import math
from collections.abc import Callable

import numpy as np

from commonpoint.base.arrays import (
    Array,
    Indices,
    Matrix,
    Shape,
    finite,
    is_operator,
    norm,
    row_squares,
)
from commonpoint.base.tolerances import CLEAR, PROMISE_MARGIN
from commonpoint.conic.differences import Function
from commonpoint.linalg.noise import noise
from commonpoint.sets import Box, Product
from commonpoint.sets.base import ConvexSet

PROBES = 12  # products with a LinearOperator, which give each row's length within a half or so
EVEN = 4  # blocks whose sizes differ by no more than this factor are left as they are


def block_scales(squares: Callable[[], Array], convex: ConvexSet, image: Shape) -> Array | None:
    """A factor for each row, given their squared lengths; None if the blocks are even already.

    The rows of a block share their factor, since only then does scaling commute with the
    projection: a box has a block for each entry, a product for each factor, any other set one.
    """
    starts = _block_starts(convex, image)
    if len(starts) == 1:
        return None
    counts = np.diff(starts, append=math.prod(image))
    sizes = np.sqrt(np.add.reduceat(squares(), starts) / counts)
    present = sizes[sizes > 0]
    if not present.size or present.max() <= EVEN * present.min():
        return None
    return np.repeat(present.max() / np.where(sizes > 0, sizes, present.max()), counts)


def _block_starts(convex: ConvexSet, shape: Shape) -> Indices:
    if type(convex) is Box:
        return np.arange(math.prod(shape))
    if isinstance(convex, Product):
        stretches = convex._stretches(shape)
        return np.concatenate([at.start + _block_starts(f, own) for f, own, at in stretches])
    return np.zeros(1, dtype=np.intp)


def squared_lengths(A: Matrix, column_scales: Array) -> Array:
    """Of each row of A·diag(column_scales); of a LinearOperator, an estimate."""
    if not is_operator(A):
        return row_squares(A, column_scales**2)
    probes = [column_scales * noise(A.shape[1], draw) for draw in range(PROBES)]
    images = [A.matvec(probe.copy()) for probe in probes]
    squares = sum(image**2 for image in images)
    # A row of zeros, computed by a transform, is rounding error. That shows as a want of linearity.
    rounding = sum(
        (A.matvec(probes[i] + probes[i + 1]) - images[i] - images[i + 1]) ** 2 for i in (0, 2)
    )
    return np.where(squares > CLEAR**4 * rounding, squares * 3 / PROBES, 0.0)  # a variance is 1/3


def products(A: Matrix) -> tuple[Function, Function]:
    """With A, and with its transpose."""
    if not is_operator(A):
        return A.dot, A.T.dot
    x, y = noise(A.shape[1]), noise(A.shape[0], 1)
    try:
        image, back = A.matvec(x), A.rmatvec(y)
    except (NotImplementedError, AttributeError):
        raise ValueError("A is a LinearOperator with no rmatvec; give it one.") from None
    # With a wrong transpose, a run could settle on a point that is not the nearest.
    if abs(image @ y - x @ back) > 10 * PROMISE_MARGIN * norm(image) * norm(y) / y.size**0.5:
        raise ValueError("A's rmatvec is not the transpose of its matvec.")
    return (
        lambda x: finite(A.matvec(x.copy()), "A's value"),
        lambda y: finite(A.rmatvec(y.copy()), "the value of A's transpose"),
    )
