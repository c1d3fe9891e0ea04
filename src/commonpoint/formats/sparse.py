"""Sparse matrices from parts that a file supplies, and that cannot be trusted."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from commonpoint.arrays import Array, Matrix, Shape


def from_compressed_rows(
    values: Array, columns: NDArray[np.generic], starts: NDArray[np.generic], shape: Shape
) -> Matrix:
    """A CSR matrix. SciPy's compiled loops would follow a bad index out of their arrays."""
    index, bounds = columns.astype(np.int64), starts.astype(np.int64)
    if not (
        len(shape) == 2
        and values.ndim == index.ndim == 1
        and bounds.shape == (shape[0] + 1,)
        and bounds[0] == 0
        and np.all(bounds[:-1] <= bounds[1:])
        and bounds[-1] <= min(len(values), len(index))
        and np.all((index[: bounds[-1]] >= 0) & (index[: bounds[-1]] < shape[1]))
    ):
        raise ValueError("the sparse matrix's indices do not fit its shape; the file is damaged.")
    return sparse.csr_array((values[: bounds[-1]], index[: bounds[-1]], bounds), shape=shape)
