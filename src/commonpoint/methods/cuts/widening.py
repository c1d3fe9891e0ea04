"""Widening rows that conflict by less than the tolerance."""

import numpy as np

from commonpoint.base.arrays import Array, Mask, Matrix, Slabs, row_squares
from commonpoint.base.tolerances import ALIKE
from commonpoint.conic.constraints import Cuts, violations
from commonpoint.conic.units import independent_parts


class Widening:
    """A slack for each entry. A unit row is widened by the mean slack of its entries.

    One slack for all would let the rounding of a large part swallow a small independent one.
    """

    def __init__(self, slacks: Array) -> None:
        self.slacks, self.most = slacks, float(slacks.max())

    def of(self, normals: Matrix) -> Array | float:
        """For each row. Auxiliary columns count with the largest slack."""
        if self.most == self.slacks.min():
            return self.most
        extra = normals.shape[1] - len(self.slacks)
        return row_squares(normals, np.pad(self.slacks, (0, extra), constant_values=self.most))

    def widened(self, block: Slabs) -> Slabs:
        slack = self.of(block.A)
        return Slabs(block.A, block.lower - slack, block.upper + slack)

    def raised(self, slack: float, rows: Cuts, x0: Array, involved: Mask) -> "Widening":
        """With this slack, except in parts far smaller than those of the rows `involved`."""
        of_entries, of_rows = _part_sizes(rows, x0)
        spared = of_entries < of_rows[involved].min() / ALIKE
        return Widening(np.maximum(self.slacks, slack * ~spared))

    def forced(self, amount: float, rows: Cuts, x0: Array) -> "Widening":
        """With `amount` more. A part that is far smaller than the largest gets as much less."""
        sizes = _part_sizes(rows, x0)[0]
        shares = np.divide(sizes, top := sizes.max(), np.ones(x0.size), where=sizes < top / ALIKE)
        return Widening(self.slacks + amount * shares)


def _part_sizes(rows: Cuts, x0: Array) -> tuple[Array, Array]:
    """For each entry and each row, the largest entry or violation of the start in its part."""
    start = np.pad(x0, (0, rows.normals.shape[1] - x0.size))
    count, parts = independent_parts(0 * start, abs(rows.normals))
    sizes = np.zeros(count)
    np.maximum.at(sizes, parts, np.append(np.abs(start), violations(rows, start)))
    return sizes[parts[: x0.size]], sizes[parts[start.size :]]
