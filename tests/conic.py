"""Inequalities on rows and cones with many solutions, whose nearest one is planted.

At the answer z each factor is slack, lies on its boundary with or without a multiplier, or is at an
apex. The start is z plus a normal of the solution set there, and the operator has a low rank.
"""

import numpy as np
from numpy.linalg import norm
from scipy import linalg, sparse

from commonpoint import VI, Problem, operators, sets, solve

KINDS = ["cone", "cone", "cone", "ball", "ellipsoid", "psd", "box", "l21"]


def factor(rng, kind):
    """A set, its point z, an inner point, a multiplier at z, and a normal of the solutions at z."""
    size, state = rng.integers(2, 6), rng.choice(["slack", "bound", "bound", "touching", "apex"])
    z, push = rng.normal(size=(2, size))
    if kind == "cone":
        slope = 10 ** rng.uniform(-1, 0.5)
        z[0], axis = norm(z[1:]) / slope, np.eye(size)[0]
        member, normal = sets.SecondOrderCone(slope), np.append(-slope, z[1:] / norm(z[1:]))
        inner = z[0] * axis
        if state == "apex":
            return member, 0 * z, inner, normal - axis, push
        across = push - (push @ z) / (z @ z) * z
    elif kind == "psd":
        side, size = size, size**2
        V, rank = np.linalg.qr(rng.normal(size=(side, side)))[0], rng.integers(1, side)
        member, inner = sets.PSDCone(), np.eye(side).ravel()
        z = ((V[:, :rank] * rng.uniform(0.3, 2, rank)) @ V[:, :rank].T).ravel()
        normal = -(V[:, rank:] @ V[:, rank:].T).ravel()
        across = (V[:, rank:] @ rng.normal(size=(side - rank, side))).ravel()
    elif kind == "box":
        member, inner, normal, across = sets.Box(z, z + 2), z + 1, -rng.uniform(0.3, 1, size), push
    elif kind == "l21":
        z, size = rng.normal(size=4), 4
        lengths = norm(z.reshape(2, 2), axis=1)
        member, inner, normal = sets.L21Ball(lengths.sum(), 2), 0 * z, z / lengths.repeat(2)
        across = normal
    else:
        B = np.eye(size) + (kind == "ellipsoid") * rng.normal(size=(size, size)) / 4
        inner = rng.normal(size=size)
        Q = B.T @ B / norm(B @ (z - inner)) ** 2
        member = sets.Ball(inner, norm(z - inner)) if kind == "ball" else sets.Ellipsoid(Q, inner)
        normal, across = Q @ (z - inner), push
    if state == "slack":
        return member, (z + inner) / 2, inner, 0 * z, 0 * z
    return (
        (member, z, inner, 0 * z, normal)
        if state == "touching"
        else (member, z, inner, normal, across)
    )


class Conic:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        count = int(np.exp(rng.uniform(0, 2.5)))
        parts = [factor(rng, kind) for kind in rng.choice(KINDS, count)]
        members, *vectors = zip(*parts, strict=True)
        z, inner, multiplier, push = map(np.concatenate, vectors)
        shapes = [
            (round(len(p) ** 0.5),) * 2 if isinstance(m, sets.PSDCone) else len(p)
            for m, p in zip(members, vectors[0], strict=True)
        ]
        K, n = sets.Product(list(zip(members, shapes, strict=True))), len(z)
        self.kind = str(rng.choice(["symmetric", "symmetric", "skew", "function", "separable"]))
        self.ways = {way for way in ("scale", "preimage", "rows", "sparse") if rng.random() < 0.3}
        B = rng.normal(size=(rng.integers(1, max(2, n // 2)), n))
        push = push + rng.normal(size=len(B)) @ B
        S = np.eye(len(B))
        if self.kind == "skew":
            S += (skew := rng.normal(size=S.shape)) - skew.T
        rows = []
        if "rows" in self.ways:  # an equation through both points
            a = rng.normal(size=n)
            a -= (a @ (z - inner)) / max(norm(z - inner) ** 2, 1e-300) * (z - inner)
            rows, push, multiplier = [(a, a @ z)], push + a, multiplier + a
        # The user's x gives the point u = T(x) of all the above.
        scale, force = 10 ** rng.uniform(-5, 5, 2) if "scale" in self.ways else (1.0, 1.0)
        T, shift = np.eye(n) / scale, 0 * z
        if self.ways & {"preimage", "scale"}:
            T += ("preimage" in self.ways) * rng.normal(size=(n, n)) / (3 * n**0.5 * scale)
            K = sets.Preimage(T, K, shift := rng.normal(size=n))
        self.answer = np.linalg.solve(T, z - shift)
        K = [K, *(sets.Hyperplane(a @ T, b - a @ shift) for a, b in rows)]
        C, q, answer = B @ T, -force * multiplier @ T, self.answer
        M = force * C.T @ S @ C
        operator = operators.Affine(
            sparse.csr_array(M) if "sparse" in self.ways else M, q - M @ answer
        )
        if self.kind == "function":
            operator = lambda x: q + force * np.sinh(C @ (x - answer) / 3) @ C  # noqa: E731
        elif self.kind == "separable":
            A, at = np.vstack([C, q / force]), np.append(C @ answer, 0)
            last = np.arange(len(A)) == len(C)
            operator = operators.Separable(
                lambda v: force * np.where(last, 1, np.arcsinh(v - at)), A=A
            )
        self.push = push @ T * scale**2 * 10 ** rng.uniform(-1, 0.5)
        self.x0, self.nearest = answer + self.push, True
        self.problem = Problem(vis=[VI(operator, K)])
        self.floor = 1e-13 * norm(answer)

    def error(self, x):
        return norm(x - self.answer)


class Joined:
    """One or two small affine problems side by side, in x = origin + unit·z.

    Each has a size of its own. A ball may hold them both, and touch neither.
    """

    def __init__(self, seed):
        rng, parts = np.random.default_rng(seed), []
        while len(parts) < 1 + seed % 2:
            part = Conic(int(rng.integers(1e9)))
            affine = part.kind in ("symmetric", "skew")
            parts += [part] * (affine and "scale" not in part.ways and part.x0.size < 35)
        ways = {way for way in ("origin", "units", "ball", "any") if rng.random() < 0.35}
        counts = [part.x0.size for part in parts]
        size = np.repeat(10 ** rng.uniform(-4, 4, len(parts)), counts)
        units = 10 ** rng.uniform(-4, 4, len(size)) if "units" in ways else np.ones(len(size))
        far = 10 ** rng.uniform(2, 6) if "origin" in ways else 0.0
        self.unit = unit = units * size
        self.origin = origin = far * unit * rng.normal(size=len(size))
        vis, edges = [part.problem.vis[0] for part in parts], np.cumsum([0, *counts])
        K = [
            sets.Preimage(np.diag(1 / unit)[at], vi._stated, -(origin / unit)[at])
            for vi, at in zip(vis, map(slice, edges, edges[1:]), strict=False)
        ]
        K += [sets.Ball(origin, 50 * norm(size))] * ("ball" in ways)
        self.M = linalg.block_diag(*(sparse.csr_array(vi.operator.M).toarray() for vi in vis))
        factor, q = size**2 / unit * units**2, np.concatenate([vi.operator.q for vi in vis])
        M = factor[:, None] * self.M / unit
        vi = VI(operators.Affine(M, factor * q - M @ origin), K)
        self.problem = Problem(vis=[vi], weights=units**-2 if "units" in ways else None)
        self.x0 = origin + unit * np.concatenate([part.x0 for part in parts])
        self.answer, self.nearest = np.concatenate([p.answer for p in parts]), "any" not in ways

    def miss(self, x):
        """In the parts' own units. All solutions have the same value of the operator."""
        offset = (x - self.origin) / self.unit - self.answer
        return abs(offset if self.nearest else self.M @ offset / abs(self.M).max()).max()


def check(seed, method="auto", **options):
    case = Conic(seed)
    result = solve(case.problem, case.x0, method=method, **options)
    if not result.success:
        return case, result, "FALSELY INFEASIBLE" if result.status == "infeasible" else "undecided"
    miss = case.error(result.x) / max(norm(case.answer), norm(case.push))
    return case, result, "right" if miss <= 1e-5 else f"WRONG BY {miss:.1e}"
