"""Whether a point is an answer."""

THOROUGH = 200  # unknowns


def deep_residual(tol: float, size: int) -> float:
    return tol**1.75 if size <= THOROUGH else tol
