"""Operators with structure that the solver can use. Any callable is an operator too."""

import math
from typing import Any

import numpy as np

from commonpoint.arrays import Array, Matrix, Shape, finite, is_sparse, real

__all__ = ["Affine"]


class Affine:
    """x ↦ Mx + q, for M dense, sparse or a SciPy `LinearOperator`. Acts on the flattened point."""

    def __init__(self, M: Matrix, q: Any = 0.0) -> None:
        if is_sparse(M):
            self.M = M.tocsr()
            finite(self.M.data, "M.data")
        else:
            self.M = M if hasattr(M, "matvec") else np.atleast_2d(finite(M, "M"))
        size = self.M.shape[0]
        if self.M.shape != (size, size):
            raise ValueError(f"M has shape {self.M.shape}; it must be square.")
        self.q = finite(q, "q").ravel()
        if self.q.size not in (1, size):
            raise ValueError(f"q has {self.q.size} entries but M has {size} rows.")

    def __call__(self, x: Any) -> Array:
        x = real(x, "x")
        self._check(x.shape)
        return (self.M @ x.ravel() + self.q).reshape(x.shape)

    def _check(self, shape: Shape) -> None:
        if math.prod(shape) != self.M.shape[1]:
            raise ValueError(f"M has shape {self.M.shape} but the point has {shape}.")

    def _lipschitz(self, root: Array | None) -> float | None:
        """The spectral norm of M in the weighted norm; None if M has no transpose."""
        from scipy.sparse.linalg import LinearOperator, aslinearoperator, svds

        size = self.M.shape[0]
        s = np.ones(size) if root is None else root
        M = aslinearoperator(self.M)
        if size <= 200:
            return float(np.linalg.norm(s[:, None] * (M @ np.diag(1 / s)), 2))
        scaled = LinearOperator(
            M.shape,
            matvec=lambda v: s * M.matvec(v.ravel() / s),
            rmatvec=lambda v: M.rmatvec(v.ravel() * s) / s,
            dtype=np.float64,
        )
        start = np.random.default_rng(0).normal(size=size)
        if not scaled.matvec(start).any():
            return 0.0
        try:
            return float(svds(scaled, 1, v0=start, return_singular_vectors=False)[0])
        except NotImplementedError:
            return None
