"""Easy problems with known answers, disguised by units, origins, sizes, precision and condition."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import linalg, optimize, sparse

from commonpoint import VI, FixedPoint, Problem, operators, sets, solve

EPS, SINGLE = np.finfo(float).eps, float(np.finfo(np.float32).eps)
KINDS = ["rows", "ball", "ellipsoid", "affine", "function", "curved", "linear map", "projection"]
KINDS += ["on a ball"]
DISGUISES = ["units", "origin", "joined", "single", "condition"]
METHODS = ["auto", "cuts", "dual", "newton", "path", "hybrid", "admm"]


@dataclass
class Plain:
    """A problem of size 1 in z. Its answer is planted: the start lies along its normal cone."""

    kind: str
    answer: np.ndarray
    start: np.ndarray
    condition: float
    lower: np.ndarray
    upper: np.ndarray
    A: np.ndarray = None  # rows Az ≤ b
    b: np.ndarray = None
    center: np.ndarray = None  # of a ball, or an ellipsoid with the matrix Q
    radius: float = 0.0
    Q: np.ndarray = None
    M: np.ndarray = None  # the operator M(z − answer) + value; or the map z − M(z − answer)
    value: np.ndarray = None
    null: np.ndarray = field(default=None)  # directions in which there are more solutions

    def operator(self, z):
        offset = z - self.answer
        cubic = offset**3 / 3 / self.condition if self.kind == "curved" else 0
        return self.M @ offset + self.value + cubic

    def project(self, z):
        offset = z - self.center
        return self.center + offset * self.radius / max(self.radius, np.linalg.norm(offset))

    def miss(self, z, nearest):
        """The distance to the answer, or to any solution."""
        if nearest or (self.M is not None and not self.null.size):
            return np.abs(z - self.answer).max()
        if self.M is not None:
            offset = z - self.answer
            outside = np.maximum(self.lower - z, z - self.upper).max()
            return max(np.abs(offset - self.null @ (self.null.T @ offset)).max(), outside)
        gaps = [np.maximum(self.lower - z, z - self.upper).max()]
        if self.A is not None:
            gaps.append((self.A @ z - self.b).max())
        if self.Q is not None:
            gaps.append(np.sqrt((z - self.center) @ self.Q @ (z - self.center)) - 1)
        elif self.center is not None:
            gaps.append(np.linalg.norm(z - self.center) - self.radius)
        return max(*gaps, 0)


def plain(rng, kind, condition):
    size = int(rng.integers(2, 9))
    answer, rotation = rng.normal(size=size), linalg.qr(rng.normal(size=(size, size)))[0]
    pinned = rng.random(size) < 0.3
    pinned[:2] = False
    free = np.flatnonzero(~pinned)
    lower = np.where(pinned, answer, answer - rng.uniform(2, 4, size))
    made = partial(Plain, kind, answer, condition=condition, lower=lower, upper=answer + 4)
    push = -rng.uniform(0.2, 1, size) * pinned
    if kind == "rows":
        A = rng.normal(size=(2 * size, size))
        A /= np.linalg.norm(A, axis=1)[:, None]
        binding = np.arange(len(A)) < rng.integers(1, len(free) + 1)
        prices = rng.uniform(0.2, 1, len(A)) * binding
        if condition > 1:  # two rows meet in a thin wedge, whose multipliers are large
            A[1], binding[1] = -A[0] + A[1] / condition**0.5, True
            prices[:2] += condition**0.5
        b = A @ answer + rng.uniform(0.2, 1, len(A)) * ~binding
        return made(start=answer + push + prices @ A, A=A, b=b)
    if kind in ("ball", "ellipsoid", "projection"):
        offset, Q = rng.normal(size=size), None
        normal = offset
        if kind == "ellipsoid":
            Q = (rotation * np.geomspace(1, 1 / max(condition, 4), size)) @ rotation.T
            Q = (Q + Q.T) / 2 / (offset @ Q @ offset)
            normal = Q @ offset
        start = answer + push + normal / np.linalg.norm(normal) * rng.uniform(0.3, 2)
        return made(start=start, center=answer - offset, radius=np.linalg.norm(offset), Q=Q)

    # The null space lies among the free entries, so the solutions fill a flat piece of it.
    null = np.zeros((size, int(kind != "curved" and rng.random() < 0.4)))
    null[free] = rng.normal(size=(len(free), null.shape[1]))
    null = null / np.linalg.norm(null, axis=0)
    basis = linalg.qr(np.hstack([null, rotation]))[0][:, null.shape[1] : size]
    root = basis * np.geomspace(1, 1 / max(condition, 4), basis.shape[1]) ** 0.5
    turn = rng.normal(size=(basis.shape[1],) * 2) * rng.choice([0, 0.5])
    M = root @ (np.eye(len(turn)) + turn - turn.T) @ root.T
    start = answer + basis @ rng.normal(size=basis.shape[1]) * 0.7
    if kind == "linear map":  # z − Mz is nonexpansive once M is firmly so
        M = M / (1 + np.linalg.norm(turn - turn.T, 2) ** 2)
    if kind in ("linear map", "on a ball"):
        made = partial(made, lower=np.full(size, -np.inf), upper=np.full(size, np.inf))
        push = 0 * push
    return made(start=start, M=M, value=-push, null=null)


class Disguised:
    """One or two plain problems side by side, in x = origin + unit·z."""

    def __init__(self, seed, sets_only=False, by_matrix=False):
        """With `by_matrix`, the operator on a ball is an `Affine`, and not a function."""
        rng = np.random.default_rng(seed)
        self.kind = kind = str(rng.choice(KINDS[:3] if sets_only else KINDS))
        self.ways = ways = set(map(str, rng.choice(DISGUISES, rng.integers(1, 3), replace=False)))
        self.nearest = bool(rng.random() < 0.6)
        condition = 10 ** rng.uniform(2, 10) if "condition" in ways else 1.0
        self.parts = [plain(rng, kind, condition) for _ in range(1 + ("joined" in ways))]
        sizes = [len(part.answer) for part in self.parts]
        self.edges = np.cumsum(sizes)[:-1]
        units = 10 ** rng.uniform(-6, 6, sum(sizes)) if "units" in ways else np.ones(sum(sizes))
        joined = 10 ** (rng.uniform(1, 6, 2) * rng.permutation([-1, 1])) if sizes[1:] else [1.0]
        self.size = np.repeat(joined, sizes)
        self.unit = units * self.size
        far = 10 ** rng.uniform(3, 9) if "origin" in ways else 0.0
        self.origin = far * self.unit * rng.normal(size=len(units))
        # The weights undo the units, so that the same point is nearest. One solution needs none.
        unique = kind in KINDS[3:6] and not any(part.null.size for part in self.parts)
        weighted = "units" in ways and not (kind in KINDS[3:6] and (unique or not self.nearest))
        self.w = units**-2 if weighted else np.ones(len(units))
        self.by_matrix = kind == "affine" or (by_matrix and kind == "on a ball")
        self.single = "single" in ways and not self.by_matrix
        self.cast = bool(rng.random() < 0.5)  # the function returns float64 all the same
        self.x0 = self.outward(self.gathered("start"))
        self.problem = Problem(**self.members(), weights=self.w if weighted else None)
        sensitivity = max(self.sensitivity(part) for part in self.parts)
        self.rounding = 100 * (SINGLE if self.single else EPS) * (1 + far) * sensitivity
        self.floor = self.rounding / 100 * np.linalg.norm(np.sqrt(self.w) * self.unit)

    def sensitivity(self, part):
        """How many times an error in the data the answer may move."""
        if part.A is not None:
            binding = np.isclose(part.A @ part.answer, part.b)
            rows = np.vstack([part.A[binding], np.eye(len(part.answer))[part.lower == part.answer]])
            prices = optimize.lsq_linear(rows.T, part.start - part.answer).x
            return max(np.abs(prices).max(), 1) / linalg.svdvals(rows).min()
        return 4 * part.condition if part.M is not None else 1.0

    def gathered(self, name):
        return np.concatenate([getattr(part, name) for part in self.parts])

    def outward(self, z):
        return self.origin + self.unit * z

    def inward(self, x):
        return np.split((x - self.origin) / self.unit, self.edges)

    def rounded(self, function):
        if not self.single:
            return function
        dtype = float if self.cast else np.float32
        return lambda x: function(x.astype(np.float32).astype(float)).astype("f").astype(dtype)

    def by_part(self, action, x):
        return np.concatenate(
            [action(*pair) for pair in zip(self.parts, self.inward(x), strict=True)]
        )

    def members(self):
        kind, unit, parts = self.kind, self.unit, self.parts
        box = sets.Box(self.outward(self.gathered("lower")), self.outward(self.gathered("upper")))
        if kind == "rows":
            A = linalg.block_diag(*(part.A for part in parts)) / unit
            listed = [sets.Linear(A, upper=self.gathered("b") + A @ self.origin), box]
        elif kind in ("ball", "ellipsoid"):
            factors = []
            for part, at in zip(parts, np.split(np.arange(len(unit)), self.edges), strict=True):
                center, own = self.origin[at] + unit[at] * part.center, unit[at]
                factors.append(
                    sets.Ball(center, part.radius * self.size[at[0]])
                    if kind == "ball"
                    else sets.Ellipsoid(part.Q / np.outer(own, own), center)
                )
            listed = [factors[0] if len(factors) == 1 else sets.Product(factors), box]
        elif kind == "projection":
            project = self.rounded(lambda x: self.outward(self.by_part(Plain.project, x)))
            return {"sets": [box], "maps": [FixedPoint(project)]}
        elif kind == "linear map":
            change = partial(self.by_part, Plain.operator)
            return {"maps": [FixedPoint(self.rounded(lambda x: x - unit * change(x)))]}
        else:
            factor = self.size**2 / unit / self.w
            operator = self.rounded(lambda x: factor * self.by_part(Plain.operator, x))
            if self.by_matrix:
                M = factor[:, None] * linalg.block_diag(*(part.M for part in parts)) / unit
                at = self.outward(self.gathered("answer"))
                operator = operators.Affine(M, factor * self.gathered("value") - M @ at)
            if kind == "on a ball":  # which the answer is well inside
                box = sets.Ball(self.origin, 20 * np.linalg.norm(np.sqrt(self.w) * unit))
            return {"vis": [VI(operator, box)]}
        if self.single and kind != "rows":
            listed[0] = sets.Custom(self.rounded(partial(listed[0].project, weights=self.w)))
        self.single = self.single and kind != "rows"
        return {"sets": listed}

    def miss(self, x):
        """In the plain problems' own units."""
        pairs = zip(self.parts, self.inward(x), strict=True)
        return max(part.miss(z, self.nearest) for part, z in pairs)

    def error(self, x):
        """The distance to the answer in the problem's norm; NaN if any of many will do."""
        unique = all(part.null is not None and not part.null.size for part in self.parts)
        offset = np.sqrt(self.w) * (x - self.outward(self.gathered("answer")))
        return np.linalg.norm(offset) if self.nearest or unique else np.nan

    def is_underestimated(self, result):
        """Whether the true error exceeds ten times the estimate, and rounding."""
        if not self.nearest:  # the distance to the solutions is at least their violation
            pairs = zip(self.parts, self.inward(result.x), strict=True)
            least = np.split(np.sqrt(self.w) * self.unit, self.edges)
            error = max(p.miss(z, False) * s.min() for (p, z), s in zip(pairs, least, strict=True))
        else:
            error = self.error(result.x)
        return not error <= 10 * result.error + 100 * self.floor


def in_sparse_form(seed, extra, as_rows):
    """The affine problem of this seed, with a sparse matrix and `extra` unrelated unknowns.

    Without those it gets idle rows instead. With `as_rows`, its solutions are stated as equations.
    Returns the case, the problem and the start.
    """
    case = Disguised(seed)
    [vi], count, zeros = case.problem.vis, case.x0.size, np.zeros(extra)
    unit, slope = np.median(case.unit), vi.operator.M.diagonal().mean()
    M = sparse.csr_array(linalg.block_diag(vi.operator.M, slope * np.eye(extra)))
    lower = np.append(vi.set.lower, zeros - 5 * unit)
    upper = np.append(vi.set.upper, zeros + 5 * unit)
    K = [sets.Box(lower, upper)]
    if not extra:
        one = np.arange(130) % count
        other = np.where(np.isin(one + 1, [count, *case.edges]), one - 1, one + 1)
        A = sparse.csr_array(np.eye(count)[one] + np.eye(count)[other])
        K.append(sets.Linear(A, upper=A @ (upper + case.unit)))
    weights = None if case.problem.weights is None else np.append(case.w, zeros + np.median(case.w))
    level = M @ np.append(case.outward(case.gathered("answer")), zeros)
    if as_rows:
        problem = Problem([sets.Linear(M, level, level), *K], weights=weights)
    else:
        operator = operators.Affine(M, np.append(vi.operator.q, zeros))
        problem = Problem(vis=[VI(operator, K)], weights=weights)
    return case, problem, np.append(case.x0, zeros + unit)


def check(seed, method="auto", by_matrix=False, **options):
    """The problem, the result, and "right", "undecided" or a description of a false claim."""
    case = Disguised(seed, method in ("dual", "admm"), by_matrix)
    result = solve(case.problem, case.x0, method=method, nearest=case.nearest, **options)
    if result.status == "infeasible":
        return case, result, "FALSELY INFEASIBLE"
    if not result.success:
        return case, result, "undecided"
    miss = case.miss(result.x)
    return case, result, "right" if miss <= 1e-4 + case.rounding else f"WRONG BY {miss:.1e}"
