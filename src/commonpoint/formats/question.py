"""What a file asks: a problem and the point to start from."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from commonpoint.arrays import Shape, finite, is_sparse
from commonpoint.formats.limit import Limit
from commonpoint.formats.load import load_array
from commonpoint.formats.messages import quote
from commonpoint.formats.tables.numerals import parse_number
from commonpoint.formats.tables.rows import Expect
from commonpoint.formats.tables.table import Table
from commonpoint.problem import Problem


@dataclass(frozen=True)
class Question:
    """A problem, and a start whose labels belong to the answer's entries too."""

    problem: Problem
    start: Table


@dataclass(frozen=True)
class Arrays:
    """Turns a value that stands for an array, inline or as a file's name, into the array."""

    folder: Path
    limit: Limit

    def any(self, value: object, expect: Expect) -> Table:
        """The array as it is stored, dense or sparse."""
        if isinstance(value, str) and parse_number(value) is None:
            if not value.strip():
                raise ValueError("it is empty; give a number, a list or a file's name.")
            return load_array(value, self.folder, expect, self.limit)
        numbers = value if isinstance(value, np.ndarray) else _inline(value)
        try:
            array = np.array(numbers, dtype=np.float64)
        except ValueError:
            raise ValueError("its rows must all have the same length.") from None
        if not array.size:
            raise ValueError("the list is empty.")
        return Table(array)

    def dense(self, value: object, expect: Expect) -> Table:
        """A dense array. Unless a matrix is expected, a file's one row or column is a vector."""
        table = self.any(value, expect)
        array = table.values
        if is_sparse(array):
            self.limit.check_dense(array.shape)
            array = array.toarray()
        if isinstance(value, str) and expect != "matrix" and array.ndim == 2 and 1 in array.shape:
            return Table(array.ravel(), table.rows if array.shape[1] == 1 else table.columns)
        return Table(array, table.rows, table.columns)

    def start(self, value: object, shape: Shape | None, expect: Expect) -> Table:
        """The start, where one number fills a point of the given shape."""
        table = self.dense(value, expect)
        x = finite(table.values, "x0")
        if shape is None and x.ndim == 0:
            raise ValueError(
                "one number cannot be the start, since nothing fixes the size of the point. "
                "Give an array, or add a line such as 'shape = [3]' at the top of the file."
            )
        if shape is None or (x.size > 1 and x.size != math.prod(shape)):
            return table  # a misfit is for the solver to report, naming the member
        if x.size < math.prod(shape):
            self.limit.check_dense(shape)
            return Table(np.full(shape, x.item()))
        return Table(x.reshape(shape)) if x.ndim < len(shape) else table


def _inline(value: object) -> object:
    """Nested lists of floats. NumPy alone would take `true` for 1."""
    if isinstance(value, list | tuple):
        return [_inline(item) for item in value]
    if isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool):
        return float(str(value)) if isinstance(value, int) else value  # 10**400 is inf
    if isinstance(value, str) and (number := parse_number(value)) is not None:
        return number
    raise ValueError(f"{quote(value)} is not a number.")
