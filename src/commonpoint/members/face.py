"""Some rows and columns of a matrix of unit rows, for many products with them."""

import numpy as np
from scipy import sparse

from commonpoint.base.arrays import Array, Mask, Matrix, is_sparse, row_squares

# Times the share of the columns that are kept, this is added to each row's squared length. A row
# that has lost all its entries then still takes a step of finite length.
LEAST_SQUARE = 0.1


def packed(mask: Mask) -> bytes:
    """A mask in a form that is short to send, and quick to compare."""
    return np.packbits(mask).tobytes()


def _unpacked(bits: bytes, count: int) -> Mask:
    return np.unpackbits(np.frombuffer(bits, np.uint8), count=count).view(bool)


class Face:
    """G = diag(scale)·A·diag(1/root), in the chosen rows and columns."""

    def __init__(
        self, A: Matrix, scale: Array, root: Array | None, rows: bytes, columns: bytes
    ) -> None:
        self.key = rows, columns
        down, across = _unpacked(rows, A.shape[0]), _unpacked(columns, A.shape[1])
        A = A if down.all() else A[down]
        self.A = A = A if across.all() else A[:, across]
        self.transpose, self.scale = A.T, scale[down]
        self.root = None if root is None else root[across]
        squares = row_squares(A, None if self.root is None else self.root**-2)
        self.diagonal = self.scale**2 * squares + LEAST_SQUARE * (A.shape[1] + 1) / len(across)

    def matrix(self) -> Matrix:
        """G itself, as a copy."""
        A = self.A
        if not is_sparse(A):
            return A * self.scale[:, None] / (1.0 if self.root is None else self.root)
        data = A.data * np.repeat(self.scale, np.diff(A.indptr))
        data = data if self.root is None else data / self.root[A.indices]
        return sparse.csr_array((data, A.indices, A.indptr), shape=A.shape)

    def times(self, v: Array) -> Array:
        return self.scale * (self.A @ (v if self.root is None else v / self.root))

    def transposed(self, amounts: Array) -> Array:
        total = self.transpose @ (self.scale * amounts)
        return total if self.root is None else total / self.root
