"""The second-order and the positive semidefinite cone."""

import numpy as np

from commonpoint.arrays import EPS, Array, Shape, norm
from commonpoint.sets.base import ConvexSet, Projector, side


class SecondOrderCone(ConvexSet):
    """{x : ‖x[1:]‖ ≤ x[0]}. The norm is plain, whatever the weights."""

    _cheap = True

    def _projector(self, shape: Shape, w: Array | None) -> Projector:
        ratio = None if w is None else w[1:] / w[0]

        def project(x: Array) -> Array:
            t, y = x[0], x[1:]
            length = norm(y)
            if length <= t:
                return x
            if ratio is not None:
                return _weighted(t, y, ratio)
            if length <= -t:
                return np.zeros_like(x)
            return (length + t) / 2 * np.append(1.0, y / length)

        return project


def _weighted(t: float, y: Array, ratio: Array) -> Array:
    """The projection is (h, h·u), with u = ratio·y / (ratio·h + h − t) a unit vector."""
    from scipy.optimize import brentq

    pull = ratio * y
    if norm(pull) <= -t:
        return np.zeros(1 + y.size)

    def excess(h: float) -> float:
        with np.errstate(divide="ignore"):
            return 1 / np.linalg.norm(pull[pull != 0] / (ratio[pull != 0] * h + (h - t))) - 1

    low, high = max(t, 0.0), norm(y)
    if excess(low) >= 0 or excess(high) <= 0:  # the root is at an end, to rounding
        h = low if excess(low) >= 0 else high
    else:
        h = brentq(excess, low, high, xtol=EPS**2 * high, rtol=4 * EPS, maxiter=500)
    return h * np.append(1.0, pull / (ratio * h + (h - t)))


class PSDCone(ConvexSet):
    """Symmetric positive semidefinite matrices. Weights must have the form w[i, j] = d[i]·d[j]."""

    def _projector(self, shape: Shape, w: Array | None) -> Projector:
        n = side(shape)
        root: Array | float = 1.0
        if w is not None:
            d = np.sqrt(w[:: n + 1])
            if not np.allclose(np.outer(d, d).ravel(), w, rtol=1e-12, atol=0):
                raise ValueError("PSDCone can honour only weights of the form w[i, j] = d[i]·d[j].")
            root = np.sqrt(np.outer(d, d))

        def project(x: Array) -> Array:
            X = x.reshape(n, n)
            values, vectors = np.linalg.eigh((X + X.T) * (root / 2))
            half = vectors[:, values > 0] * np.sqrt(values[values > 0])
            return (half @ half.T / root).ravel()

        return project
