"""Newton's method for an inequality whose operator is a function, on a polyhedron.

An interior-point method with fresh Jacobians finds what binds, and never leaves the inside of
the set. Josephy's (1979) Newton steps then solve the linearised problem exactly, until it agrees
with the function to rounding.
"""

import math
from collections.abc import Generator
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from commonpoint.base.arrays import Array, Mask, norm
from commonpoint.base.calls import NotFinite
from commonpoint.base.tolerances import CLEAR, ROUGHEST_JACOBIAN, ROUNDING
from commonpoint.conic.active_set import PROXIMAL, Solution, polish
from commonpoint.conic.affine import AffineVI, Estimate
from commonpoint.conic.complementarity import (
    ITERATE_FACES,
    LAST_GAP,
    Progress,
    Unsolvable,
    estimate_at,
    solve_affine,
)
from commonpoint.conic.differences import Batch, Jacobian, Operator, Returned
from commonpoint.conic.interior import (
    FIRST_GUESS,
    NEARLY_ZERO,
    CentralPath,
    NewtonSystem,
    Point,
    Sides,
)
from commonpoint.conic.polyhedron import Polyhedron
from commonpoint.conic.solution_set import Partition
from commonpoint.conic.units import Units, equilibrate

# The bend (see `_LineSearch`) up to which a step is taken, up to which undamped Newton steps are
# tried from its end, and from which the Jacobian is renewed.
MOST_BEND, NEWTON_BEND, STALE_BEND = 0.9, 0.5, 0.03
CUT, MOST_CUTS = 3, 40  # a refused step is divided by 3, until it is far below rounding error
MOST_NEWTON_STEPS = 60
# Newton's steps renew the Jacobian if the residual falls to no less than the first share, and
# give up if with a new Jacobian it falls to no less than the second.
SLOW, STALLED = 0.1, 0.7
# The share of the residual that a model may leave unexplained is so many times its Jacobian's
# error, but no more than the second number.
DOUBT, MOST_DOUBT = 1e3, 0.1
# Over a move of precision to this power, curvature changes f by less than its rounding does.
JITTER_POWER = 0.6
CROSSTALK = 1e-3  # the share of the largest rounding error that a function may leave in any entry

Working: TypeAlias = Generator[Progress | Batch, Any, Returned]


class LocalModel(NamedTuple):
    """The operator's linearisation at one point."""

    problem: AffineVI
    jacobian: Jacobian
    fitted: Units  # those of the first model

    def error(self, held: Mask) -> float:
        """The error of the scaled Jacobian, among the entries that are not `held`."""
        n = self.problem.K.n
        return self.jacobian.error(self.problem.units, ~held[:n])


class Root(NamedTuple):
    """A solution of the model that the operator itself agrees with."""

    model: LocalModel
    solution: Solution
    value: Array


class Escape(NamedTuple):
    """No solution lies within `radius` of `x`."""

    x: Array
    radius: float


def linearised(
    f: Operator, t: Array, value: Array, jacobian: Jacobian, like: LocalModel | None
) -> LocalModel:
    """The model with this value and Jacobian at t. It takes its sizes from the model `like`."""
    problem = AffineVI(jacobian.M, value - jacobian.M @ t, f.chart.K, t)
    typical = f.typical(jacobian.M, value)
    if like is None:
        problem.units = AffineVI(typical, value - typical @ t, problem.K, t).units
        return LocalModel(problem, jacobian, problem.units)
    # Near the answer, the values no longer show the problem's size. And Ruiz's passes must begin
    # afresh: where the rows are fewer than the unknowns, each one tilts the scales further.
    units = like.fitted
    problem.saddle.follow(like.problem.saddle)
    problem.units = units._replace(scale=equilibrate(abs(typical), problem.K, units.scale))
    return LocalModel(problem, jacobian, units)


def solve_nonlinear(
    f: Operator, guess: Array | None, resume: Point | None, earlier: Root | None = None
) -> Working[Root | Escape | None]:
    """`guess` is in K. `earlier` is a solution that was found before."""
    t, known = f.chart.centre, earlier and earlier.model
    if known is None and resume is None and (jacobian := (yield from f.if_affine())):
        if end := (yield from _from_model(f, linearised(f, t, f(t), jacobian, None), guess)):
            return end
    elif guess is not None and resume is None:
        value = f(guess)
        known = known or linearised(f, guess, value, (yield from f.jacobian(guess)), None)
        model = known._replace(problem=known.problem.through(guess, value))
        estimates = [estimate_at(model.problem, guess)]
        if earlier:
            # Hold only what binds at every solution. All that binds at the guess may be degenerate.
            _, multipliers, binding, *_ = earlier.solution
            held = Partition(f.chart.K, earlier.solution).held
            estimates.insert(0, Estimate(guess, held * multipliers, held * binding))
        for estimate in estimates:
            if root := (yield from _newton(f, model, estimate)):
                return root
    if resume and not (Sides(f.chart.K).slacks(f.chart.K.values(resume.x)) > 0).all():
        resume = None  # it was saved in another chart, or has come too near to the boundary
    t = t if resume is None else resume.x
    model = linearised(f, t, f(t), (yield from f.jacobian(t)), None)
    return (yield from _interior(f, model, resume)) or (yield from _from_model(f, model, None))


def _from_model(
    f: Operator, model: LocalModel, guess: Array | None
) -> Working[Root | Escape | None]:
    """Solve the linear model. Carry its solution, or its proof that there is none, over to f."""
    hint = None if guess is None else estimate_at(model.problem, guess)
    found = yield from _unresumable(solve_affine(model.problem, hint))
    if isinstance(found, Unsolvable):
        return _escape(f, model.problem, found)
    if isinstance(found, Solution):
        return (yield from _newton(f, model, Estimate(*found[:3])))
    return None


def _unresumable(steps: Generator[Progress, None, Returned]) -> Working[Returned]:
    """Drop the iterates from the reports: they may lie outside K, where f cannot resume."""
    while True:
        try:
            yield next(steps)._replace(point=None)
        except StopIteration as end:
            return end.value


def _interior(f: Operator, model: LocalModel, point: Point | None) -> Working[Root | None]:
    """Follow the central path from the model's anchor, with a new Jacobian wherever f bends."""
    whole, problem = model.problem.K, model.problem.relaxed()
    path = CentralPath(problem, model.problem.units)
    search = _LineSearch(f, model, None if problem.K is whole else whole.without(problem.K))
    if point is None or not path.sides.fits(point):
        point = path.feasible_start(problem.anchor)
    t, n = point.x, len(point.x)
    for step in path.steps(point, search, FIRST_GUESS * max(path.gap(point), 1.0)):
        if search.failed and search.fresh:
            return None
        yield Progress(step.point.x, step.residual, step.point)
        move, t = step.point.x - t, step.point.x
        if search.blocked:  # a side that was left out matters after all
            model = linearised(f, t, search.value, (yield from f.jacobian(t)), None)
            return (yield from _interior(f, model, None))
        # The gap should not fall below the model's error, ⟨f − model, move⟩, for each side.
        error = np.abs((search.value - path.problem(t)) * move / path.units.size[:n] ** 2).sum()
        path.least_gap = min(step.gap, error / max(len(path.slack_units), 1))
        path.problem = model.problem.through(t, search.value)
        model = model._replace(problem=path.problem)
        guess = step.guess if search.bend < NEWTON_BEND else None
        if guess and (root := (yield from _newton(f, model, guess))):
            return root
        if 0 < step.gap <= LAST_GAP:
            break
        search.fresh = search.bend > STALE_BEND
        if search.fresh:
            model = linearised(f, t, search.value, (yield from f.jacobian(t)), model)
            path.adopt(model.problem, model.problem.units)
    return None


class _LineSearch:
    """Deuflhard's natural monotonicity test, which no scaling of the operator changes.

    A step's *bend* is the length of the Newton correction that the model's error calls for at
    its end, as a share of the step's own length.
    """

    def __init__(self, f: Operator, model: LocalModel, remote: Polyhedron | None) -> None:
        self.remote, self.blocked = remote, False  # the sides that the path does not know of
        self.f, self.value = f, model.problem(model.problem.anchor)  # at the latest point
        self.fresh = True  # the Jacobian was taken at that point
        self.bend, self.failed = 0.0, False

    def __call__(self, system: NewtonSystem, direction: Point, length: float) -> float:
        """The length to take: 0 if none passes, or if the first fails with a stale Jacobian."""
        f, t, M, K = self.f, system.point.x, system.path.problem.M, system.path.K
        unit = system.path.units.primal[: K.n]
        room = math.inf if self.remote is None else self.remote.reach(t, direction.x) / 2
        length = min(length, room)
        for _ in range(MOST_CUTS if self.fresh else 1):
            following = t + length * direction.x
            with suppress(NotFinite), np.errstate(over="ignore", invalid="ignore"):
                value = f(following)
                miss = value - self.value - M @ (following - t)
                miss *= np.abs(miss) > f.noise(following, value, M)
                correction = norm(system.solve(np.append(miss, np.zeros(K.m)))[: K.n] / unit)
                self.bend = correction / max(length * norm(direction.x / unit), NEARLY_ZERO)
                if self.bend <= MOST_BEND:
                    self.value, self.failed, self.blocked = value, False, length == room
                    return length
            length /= CUT
        self.bend, self.failed = 1.0, True
        return 0.0


def _newton(f: Operator, model: LocalModel, estimate: Estimate) -> Working[Root | None]:
    """Josephy's undamped steps, until f agrees with the model at the model's solution."""
    K, n = f.chart.K, f.chart.K.n
    before, fresh, face = math.inf, False, None
    for _ in range(MOST_NEWTON_STEPS):
        problem, t = model.problem, estimate.x
        units, held = problem.units, K.equal | (estimate.binding != 0)
        error, value = model.error(held), problem(t)
        if error > ROUGHEST_JACOBIAN and fresh:
            return None
        # The model cannot explain a part of the residual that is as small as its own error.
        left = np.abs((value + K.adjoint(estimate.multipliers * held)) / units.dual[:n])[~held[:n]]
        doubt = min(DOUBT * error, MOST_DOUBT) * left.max(initial=0.0) * units.dual[:n]
        doubt = doubt + f.noise(t, value, problem.M)
        found = polish(
            problem, estimate, units, ITERATE_FACES, max(PROXIMAL, CLEAR * error), doubt, face
        )
        if found is None or found.excess > 1:
            return None
        try:
            with np.errstate(over="ignore"):
                value = f(found.x)
        except NotFinite:
            return None
        estimate, face = Estimate(*found[:3]), found.face
        model = model._replace(problem=problem.through(found.x, value))
        miss = _miss(model.problem, found)
        # The residual also holds the rows' forces, which may be far larger than their sum.
        forces = np.abs(found.multipliers[n:]) @ K.magnitudes
        rounding = f.noise(found.x, value, problem.M) + ROUNDING * forces
        rounding += units.dual[:n] * (
            (rounding / units.dual[:n]).max() * CROSSTALK + f.precision**2
        )
        size = norm(miss / units.dual[:n])
        correction = np.abs(face.solve(np.append(miss, np.zeros(K.m)), resolved=True)[:n])
        fresh = fresh or model.jacobian.constant
        # A function that cancels inside is noisier than its terms show. Then steps cease to gain.
        tiny = f.precision**JITTER_POWER * f.travelled(t) + 8 * f.precision * np.abs(t)
        stuck = fresh and size > before / 2 and (correction <= tiny).all()
        if error > ROUGHEST_JACOBIAN:
            before = 0.0  # so that a new Jacobian is taken
        elif (np.abs(miss) <= rounding).all() or (
            stuck and size <= CLEAR * _jitter(f, model, found)
        ):
            found = found._replace(
                error=np.maximum(found.error, correction),
                slack_noise=found.slack_noise + K.terms(correction),
                multiplier_noise=found.multiplier_noise + size * units.dual,
            )
            return Root(model, found, value)
        yield Progress(found.x, norm(correction))
        if fresh and size > STALLED * before:
            return None
        if fresh := size > SLOW * before and not model.jacobian.constant:
            model = linearised(f, found.x, value, (yield from f.jacobian(found.x)), model)
            face = None
        before = size
    return None


def _jitter(f: Operator, model: LocalModel, found: Solution) -> float:
    """How far f departs from its model over moves too short for curvature to show.

    A residual well above that is not noise, but comes from a direction too flat for the Jacobian.
    """
    problem, t = model.problem, found.x
    inward = f.precision**JITTER_POWER * (f.chart.centre - t)
    jitter = (f(t + share * inward) - problem(t + share * inward) for share in (0.3, 0.7, 1.0))
    unit = np.where(found.face.unknown[: len(t)], problem.units.dual[: len(t)], np.inf)
    return max(norm(each / unit) for each in jitter)


def _miss(problem: AffineVI, found: Solution) -> Array:
    """The stationarity residual, less the entries that a binding bound's multiplier can absorb."""
    K, n = problem.K, problem.K.n
    rest = problem(found.x) + found.multipliers[n:] @ K.A
    return np.where(K.equal[:n] | (rest * found.binding[:n] < 0), 0.0, rest)


def _escape(f: Operator, problem: AffineVI, outcome: Unsolvable) -> Escape | None:
    """Turn a proof about the model into one about the function, with one distant value.

    The proof gives a direction d that stays in K, with ⟨A(t), d⟩ + ⟨Mᵀd, v − t⟩ ≤ −gap on K.
    A solution v has ⟨A(y), y − v⟩ ≥ 0 at y = t + Rd, which then bounds ‖v − t‖ from below.
    """
    t, gap = problem.anchor, outcome.proof.gap
    direction = outcome.direction(len(t))
    if not direction.any() or problem.K.reach(t, direction) < 0:
        return None
    # So far out, rounding in f is still well below the gap.
    reach = 0.01 * f.precision**-0.5 / np.abs(direction / f.lengths(t)).max()
    reach = min(reach, problem.K.reach(t, direction))
    with suppress(NotFinite):
        far, near = f(t + reach * direction), problem(t)
        margin = gap - (far - near) @ direction - 8 * f.precision * np.abs(far) @ np.abs(direction)
        if margin > gap / 2:
            certificate_residual = norm(
                far + reach * (direction @ problem.M)
            ) + 8 * f.precision * norm(far)
            return Escape(t, float(reach * margin / max(certificate_residual, NEARLY_ZERO)))
    return None
