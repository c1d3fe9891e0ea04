"""The size limit, checked against what a file declares before any memory is taken for it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

DEFAULT_MAX_SIZE = 2 * 10**9


@dataclass(frozen=True)
class Limit:
    """The most bytes that one file, once unpacked, or one array may take."""

    size: float = DEFAULT_MAX_SIZE

    def check(self, size: int, what: str) -> None:
        if size > self.size:
            raise ValueError(f"{what} would take {_in_units(size)}, {self.complaint}")

    @property
    def complaint(self) -> str:
        return (
            f"over the limit of {_in_units(self.size)}. "
            "If that is intended, raise --max-size (max_size in Python)."
        )

    def check_dense(self, shape: Sequence[int]) -> None:
        self.check(8 * _entries(shape), f"an array of shape {tuple(shape)}")

    def check_sparse(self, shape: Sequence[int], entries: int) -> None:
        # An empty matrix is not free: using it takes a vector along each of its sides.
        sides = sum(_entries([side]) for side in shape)
        what = f"a sparse matrix of shape {tuple(shape)} with {entries} entries"
        self.check(16 * _entries([entries]) + 8 * sides, what)


def _entries(shape: Sequence[int]) -> int:
    if min(shape, default=0) < 0:
        raise ValueError(f"it declares a negative size, {min(shape)}; the file is damaged.")
    return math.prod(shape)


def _in_units(size: float) -> str:
    if size >= 10**18:  # a declared size can be too large even for a float
        return "more than 1000 PB"
    power = int(math.log10(max(size, 1))) // 3
    return f"{size / 1000**power:.4g} {['bytes', 'kB', 'MB', 'GB', 'TB', 'PB'][power]}"
