"""Algorithms 1 and 2 of Dang Van Hieu's paper, as published."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from commonpoint.acceptance import OPPOSED_STEP
from commonpoint.arrays import EPS, Array, norm, number, positive
from commonpoint.errors import MemberError
from commonpoint.execution.executor import Candidate, Query
from commonpoint.members.fixed import Map
from commonpoint.members.inequality import STEEPEST, Inequality
from commonpoint.members.part import SATISFIED, Ref, SetPart, Worst, worse
from commonpoint.methods.base import (
    Infeasible,
    Iterate,
    Iterates,
    Method,
    Patience,
    Saved,
    Stall,
    Task,
    pack_steps,
    unpack_steps,
)

Sequence = float | Callable[[int], float]


class Hybrid(Method):
    """The paper's parallel hybrid method: exact in the limit, and slow.

    It is Algorithm 1 if a map is asymptotic, Algorithm 2 otherwise, and Corollary 1 with no maps.

    Args:
        alpha: α_n in [0, 1): a number, or a function of n = 1, 2, …
        beta: β_n in [κ, 1), likewise. By default the largest κ.
        step: λ in (0, 1/L). By default 0.9/L, or found by backtracking where L is unknown.
        omega: A bound on the norm of every solution. Algorithm 1 needs it.
    """

    name = "hybrid"

    def __init__(
        self,
        alpha: Sequence = 0.0,
        beta: Sequence | None = None,
        step: float | None = None,
        omega: float | None = None,
    ) -> None:
        self.alpha = alpha if callable(alpha) else _term(alpha, "alpha", 1)
        self.beta = beta if beta is None or callable(beta) else _term(beta, "beta", 1)
        self.step = None if step is None else positive(step, "step")
        self.omega = None if omega is None else number(omega, "omega", 0)

    def _default_max_iter(self, task: Task) -> int:
        quadratic = any(card.repeated for card in task.executor.cards)
        return 3_000 if quadratic else super()._default_max_iter(task)

    def _iterates(self, task: Task, saved: Saved) -> Iterates:
        x0, furthest = task.x0, task.executor.furthest
        maps, vis = task.cards("map"), task.cards("vi")
        inequalities = len(maps) < len(task.executor.cards)
        omega, beta_at = self._omega(task), self._beta(task)
        step = self._common_step(task) if vis else 0.0
        x, steps = saved.get("x", x0), unpack_steps(task, saved)
        winners: set[Ref] = {tuple(ref) for ref in saved.get("winners", ())}
        listed, patience = list(winners), Patience(10_000, 15)
        n = int(saved.get("n", 1))
        while True:
            state = {
                "x": x,
                "n": n,
                "winners": listed,
                "steps": pack_steps(task, steps) if vis else (),
            }
            worst, u, slack = SATISFIED, x, 0.0
            if inequalities:  # Steps 1-3
                worst, z, shortened = furthest(_Subgradient(x, step, self.step is not None), steps)
                u = x if z is None else z
                steps.update(shortened)
            culprits = [worst.ref]
            if maps:  # Steps 4-5
                alpha, beta = _term(self.alpha, "alpha", n), beta_at(n)
                moved, relaxed, ks = furthest(_Relaxed(x, u, alpha, beta, n))
                u = x if relaxed is None else relaxed
                slack = (max(ks.values(), default=1) - 1) * (norm(x) + omega) ** 2  # ε_n
                worst = worse(worst, Worst(moved.residual / (1 - alpha) / (1 - beta), moved.ref))
                culprits.append(moved.ref)
            yield Iterate(x, worst, True, self.name, state, audited=True)

            if not winners.issuperset(culprits):
                winners.update(culprits)
                listed = list(winners)
            if task.tol and not slack and patience.exhausted(worst.residual):
                return Stall("the residual no longer falls; the default method is far faster")
            if (following := _project_start(x0, x, u, slack, task.precision)) is None:  # Step 6
                radius = norm(x - u) ** 2 / (16 * task.rounding(x))
                raise Infeasible((ref for ref in winners if ref[0] >= 0), radius)
            x, n = following, n + 1

    def _omega(self, task: Task) -> float:
        for card in task.cards("map"):
            if card.asymptotic and self.omega is None:
                raise MemberError(
                    f"{task.name(card)}: the map is asymptotic, so "
                    "Algorithm 1 needs Hybrid(omega=...), a bound on the norm of every solution."
                )
        return self.omega or 0.0

    def _beta(self, task: Task) -> Callable[[int], float]:
        """β_n, under condition (b)."""
        strictest = max(task.cards("map"), key=lambda card: card.kappa, default=None)
        kappa = strictest.kappa if strictest else 0.0

        def beta(n: int) -> float:
            value = kappa if self.beta is None else _term(self.beta, "beta", n)
            if strictest and value < kappa:
                raise MemberError(
                    f"{task.name(strictest)}: beta is {value} at "
                    f"n = {n}, but it must be at least this map's kappa, {kappa}."
                )
            return value

        return beta

    def _common_step(self, task: Task) -> float:
        """λ, under condition (c). 0 leaves each inequality to find its own."""
        lipschitz = task.executor.round(_Lipschitz(self.step))
        return self.step or (STEEPEST / lipschitz if lipschitz else 0.0)


def _term(sequence: Sequence, name: str, n: int) -> float:
    label = f"{name}({n})" if callable(sequence) else name
    value = number(sequence(n) if callable(sequence) else sequence, label, 0)
    if value >= 1:
        raise ValueError(f"{label} is {value}; it must be below 1.")
    return value


def _project_start(x0: Array, x: Array, u: Array, slack: float, precision: float) -> Array | None:
    """The projection of x0 onto C ∩ Q, or None if they do not meet.

    C = {v : ‖u − v‖² ≤ ‖x − v‖² + slack} and Q = {v : ⟨v − x, x0 − x⟩ ≤ 0}.
    """
    c, q = x - u, x0 - x  # their outward normals
    cc, cq, qq = float(c.dot(c)), float(c.dot(q)), float(q.dot(q))
    excess = (cc - slack) / 2  # by which x, the projection onto Q, misses C
    if excess <= 0:
        return x
    if cq * (cq + excess) >= qq * cc and cq >= 0:  # the projection onto C lies in Q
        return x0 - (cq + excess) / cc * c
    across = c - cq / qq * q  # both boundaries: slide along Q's until C's is reached
    squared = float(across.dot(across))
    noise = 4 * precision * (norm(x) + math.sqrt(cc))
    if squared > noise**2:
        return x - excess / squared * across
    return x if cc <= (OPPOSED_STEP * noise) ** 2 or cq >= 0 else None


class _Furthest(Query[Candidate]):
    def merge(self, answers: Iterable[Candidate]) -> Candidate:
        best, point = SATISFIED, None
        notes: dict[int, Any] = {}
        for answer in answers:
            if worse(best, answer.distance) is not best:
                best, point = answer.distance, answer.point
            notes.update(answer.notes)
        return Candidate(best, point, notes)


@dataclass
class _Subgradient(_Furthest):
    """Steps 1 and 2. A set is an inequality with A = 0, for which z is the projection."""

    x: Array
    step: float
    fixed: bool  # the user chose the step
    kinds = frozenset({"rows", "balls", "set", "sublevel", "vi"})

    def ask(self, part: SetPart | Inequality, own: float | None) -> Candidate:
        x = self.x
        if part.kind != "vi":
            return Candidate(*part.furthest(x), {})
        assert isinstance(part, Inequality)
        at_x = part.gauge.at(x)
        step = (None if self.fixed else own) or self.step
        step = step or part.gauge.find_step(part.gauge.at_projection(x), norm(x) or 1.0) or 1.0
        while True:
            shifted = x - step * at_x.value
            at_y = part.gauge.at_projection(shifted)
            slope = part.gauge.slope(at_x, at_y)
            if self.fixed or part.lipschitz is not None:
                _check_step(step, slope, "L is at least")
                break
            if step * slope <= STEEPEST:  # all that the paper's Lemma on z needs of λ < 1/L
                break
            step /= 2
        z = x - step * at_y.value
        normal = shifted - at_y.point  # of the half-space T, which is everything if it is zero
        if (excess := normal @ (z - at_y.point)) > 0 and norm(normal) > 4 * EPS * norm(shifted):
            z -= excess / (normal @ normal) * normal
        return Candidate(Worst(norm(z - x), part.ref), z, {part.key: step})


@dataclass
class _Relaxed(_Furthest):
    """Step 4. It also reports each k_n."""

    x: Array
    z: Array
    alpha: float
    beta: float
    n: int
    kinds = frozenset({"map"})

    def ask(self, part: Map, own: None) -> Candidate:
        asymptotic = part.given.k is not None
        image = part.power(self.n, self.z) if asymptotic else part.apply(self.z)
        u = self.alpha * self.x + (1 - self.alpha) * (self.beta * self.z + (1 - self.beta) * image)
        notes = {part.key: part.k(self.n)} if asymptotic else {}
        return Candidate(Worst(norm(u - self.x), part.ref), u, notes)


@dataclass
class _Lipschitz(Query[float]):
    """The largest known constant."""

    step: float | None
    kinds = frozenset({"vi"})

    def ask(self, part: Inequality, own: None) -> float:
        _check_step(self.step or 0.0, part.lipschitz or 0.0, "L is")
        return part.lipschitz or 0.0

    def merge(self, answers: Iterable[float]) -> float:
        return max(answers, default=0.0)


def _check_step(step: float, lipschitz: float, known: str) -> None:
    if step * lipschitz >= 1 - 1e-12:
        raise ValueError(f"the step {step:g} must be below 1/L, and {known} {lipschitz:.6g}.")
