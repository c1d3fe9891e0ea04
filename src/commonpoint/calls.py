"""Calling a user's function so that it can neither corrupt a run nor fail unexplained."""

from collections.abc import Callable
from typing import Any

import numpy as np

from commonpoint.arrays import Array, Shape, finite, real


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
        self.calls += 1
        try:
            value = self.function(*first, x.reshape(self.shape).copy())
        except (Exception, SystemExit) as error:
            raise ValueError(f"{self.what} raised {type(error).__name__}: {error}") from error
        answer = real(value, f"the value of {self.what}")
        if answer.shape != self.returns and not answer.size == np.prod(self.returns) == 1:
            raise ValueError(f"{self.what} returned shape {answer.shape}, not {self.returns}.")
        return finite(answer, f"{self.what}'s value").flatten()
