"""Calling a user's function so that it can neither corrupt a run nor fail unexplained."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from commonpoint.arrays import Array, Matrix, Shape, finite, is_sparse, real


class NotFinite(ValueError):
    """The function overflowed, or was called outside its domain."""


class Guarded:
    """`function` on flat vectors. It gets a copy, and its answer is copied and checked."""

    def __init__(
        self, function: Callable[..., Any], what: str, shape: Shape, returns: Shape | None = None
    ) -> None:
        self.function = function
        self.what = what
        self.shape = shape
        self.returns = shape if returns is None else returns
        self.calls = 0

    def __call__(self, x: Array, *first: Any) -> Array:
        value = self._call(x, *first)
        answer = real(value, f"the value of {self.what}")
        if answer.shape != self.returns and not answer.size == np.prod(self.returns) == 1:
            raise ValueError(f"{self.what} returned shape {answer.shape}, not {self.returns}.")
        try:
            return finite(answer, f"{self.what}'s value").flatten()
        except ValueError as error:
            raise NotFinite(str(error)) from None

    def _call(self, x: Array, *first: Any) -> Any:
        self.calls += 1
        try:
            return self.function(*first, x.reshape(self.shape).copy())
        except (Exception, SystemExit) as error:
            kind = NotFinite if isinstance(error, OverflowError) else ValueError
            raise kind(f"{self.what} raised {type(error).__name__}: {error}") from error


class GuardedMatrix(Guarded):
    """A function that returns a square matrix, dense or sparse, with a row for each entry."""

    def __call__(self, x: Array, *first: Any) -> Matrix:
        value, square = self._call(x), (x.size, x.size)
        if is_sparse(value):
            matrix = sparse.csr_array(value, copy=True)
            matrix.data = finite(matrix.data, f"{self.what}'s data")
            matrix.sum_duplicates()
        else:
            matrix = np.atleast_2d(finite(value, f"{self.what}'s value")).copy()
        if matrix.shape != square:
            raise ValueError(f"{self.what} returned shape {matrix.shape}, not {square}.")
        return matrix
