"""The published method: its steps, its invariants and its conditions."""

from itertools import pairwise

import numpy as np
import pytest
from mixtures import Mixture
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse.linalg import aslinearoperator

from commonpoint import VI, FixedPoint, Hybrid, MemberError, Problem, operators, sets, solve

M, Q = np.array([[1.0, 2, 0], [-2, 1, 0], [0, 0, 0]]), np.array([-0.5, 1, 0])  # zero at (½, 0, t)


def iterates(problem, x0, method, updates):
    points = [np.array(x0, float)]
    solve(
        problem, x0, method=method, tol=0, max_iter=updates, callback=lambda s: points.append(s.x)
    )
    return points


def onto_half_spaces(x0, G, h):
    """By nonnegative least squares, which shares nothing with the closed form."""
    G, h = np.array(G), np.array(h) - np.array(G) @ x0
    E, goal = -np.vstack([G.T, h]), np.eye(len(x0) + 1)[-1]
    rest = E @ nnls(E, goal)[0] - goal
    return x0 - rest[:-1] / rest[-1]


@pytest.mark.parametrize("asymptotic", [False, True], ids=["algorithm 2", "algorithm 1"])
def test_each_update_is_the_papers_six_steps(asymptotic):
    rng = np.random.default_rng(0)
    box, ball, step, omega = sets.Box(-1, 1), sets.Ball([0.5, 0, 0], 1), 0.3, 1.0
    pairs = [(lambda x: M @ x + Q, box), (lambda x: 0 * x, ball)]
    maps = [lambda x: x * [1, -1, 1], lambda x: x * [1, 0.5, 0.9]]
    k = (lambda n: 1 + 0.1 / n**3) if asymptotic else None
    problem = Problem([ball], [VI(operators.Affine(M, Q), box)], [FixedPoint(S, k=k) for S in maps])
    method = Hybrid(lambda n: 1 / (n + 1), 0.25, step, omega)
    x0 = 3 * rng.normal(size=3)
    points = iterates(problem, x0, method, 25)
    assert len(points) == 26
    for n, (x, following) in enumerate(pairwise(points), 1):
        zs = []
        for A, K in pairs:
            y = K.project(x - step * A(x))
            normal = x - step * A(x) - y
            zs.append(sets.Halfspace(normal, normal @ y).project(x - step * A(y)))
        z = max(zs, key=lambda z: np.linalg.norm(z - x))
        us = []
        for S in maps:
            image = z
            for _ in range(n if asymptotic else 1):
                image = S(image)
            us.append(x / (n + 1) + n / (n + 1) * (0.25 * z + 0.75 * image))
        u = max(us, key=lambda u: np.linalg.norm(u - x))
        slack = (k(n) - 1) * (np.linalg.norm(x) + omega) ** 2 if asymptotic else 0
        G, h = [2 * (x - u), x0 - x], [x @ x - u @ u + slack, (x0 - x) @ x]
        assert_allclose(following, onto_half_spaces(x0, G, h), atol=1e-9)


@pytest.mark.parametrize("seed", range(40))
def test_solutions_stay_inside_and_the_distance_never_falls(seed):
    mixture = Mixture(seed, feasible=True)
    points = iterates(mixture.problem, mixture.x0, "hybrid", 40)
    distances = [mixture.length(x - mixture.x0) for x in points]
    assert np.diff(distances).min() >= -1e-12 * distances[-1]
    # x_{n+1} is the start's projection onto C_n ∩ Q_n, so it sees all that set at an obtuse angle.
    for solution in (mixture.hidden, mixture.answer()):
        for x in points:
            assert mixture.w @ ((mixture.x0 - x) * (solution - x)) <= 1e-7 * (
                1 + distances[-1] ** 2
            )


@pytest.mark.parametrize("operator", [operators.Affine(M, Q), lambda x: 50 * (M @ x + Q)])
def test_operators_sets_and_maps_together(operator):
    problem = Problem(
        sets=[sets.Halfspace([0, 0, 1], 0.8)],
        vis=[VI(operator, sets.Box(-1, 1))],
        maps=[FixedPoint(lambda x: x * [1, -1, 1])],
    )
    result = solve(problem, [3, -2, 5], method="hybrid", tol=3e-3)
    assert result.success
    assert_allclose(result.x, [0.5, 0, 0.8], atol=1e-2)


@pytest.mark.parametrize(("method", "tol"), [("hybrid", 1e-4), ("auto", 1e-8), ("cuts", 1e-8)])
def test_a_strict_pseudocontraction_that_expands(method, tol):
    problem = Problem([sets.Box(upper=1)], maps=[FixedPoint(lambda x: x * [-3, 1], kappa=0.5)])
    result = solve(problem, [2, 3], method=method, tol=tol)
    assert result.success
    assert_allclose(result.x, [0, 1], atol=100 * tol)


SHEAR = np.array([[0.5, 3, 0], [0, 0.5, 0], [0, 0, 1]])  # norm 3.08; its powers shrink


def shear(power):
    def k(n):
        return max(1.0, np.linalg.norm(np.linalg.matrix_power(SHEAR, n), 2) ** 2)

    short_cut = (lambda n, x: np.linalg.matrix_power(SHEAR, n) @ x) if power else None
    return Problem([sets.Box(-1, 1)], maps=[FixedPoint(lambda x: SHEAR @ x, k=k, power=short_cut)])


@pytest.mark.parametrize("power", [False, True])
@pytest.mark.parametrize(("method", "tol"), [(Hybrid(omega=1), 1e-3), ("auto", 1e-8)])
def test_a_map_that_is_only_asymptotically_nonexpansive(method, tol, power):
    result = solve(shear(power), [1, 2, 3], method=method, tol=tol)
    assert result.success
    assert_allclose(result.x, [0, 0, 1], atol=30 * tol)


def test_a_large_epsilon_holds_x_still_without_ending_the_run():
    points = iterates(shear(True), [1, 2, 3], Hybrid(omega=1), 12)
    assert_allclose(points[2], points[0], rtol=0)
    assert np.linalg.norm(points[-1] - points[0]) > 1


def test_a_periodic_asymptotic_map_has_only_its_own_fixed_points():
    quarter_turn = FixedPoint(lambda x: np.array([-x[1], x[0], x[2]]), k=lambda n: 1 + 0.5**n)
    result = solve(Problem(maps=[quarter_turn]), [1, 2, 3])
    assert result.success
    assert_allclose(result.x, [0, 0, 3], atol=1e-6)


def test_a_tiny_step_is_not_taken_for_convergence():
    problem = Problem(vis=[VI(operators.Affine(M, Q))])
    assert not solve(problem, [3, 3, 3], method=Hybrid(step=1e-12), max_iter=50).success


def test_ties_go_to_the_lowest_index():
    right, top = sets.Box(upper=[0, np.inf]), sets.Halfspace([0, 1], 0)
    assert_allclose(iterates(Problem([right, top]), [2, 2], "hybrid", 1)[1], [1, 2])
    assert_allclose(iterates(Problem([top, right]), [2, 2], "hybrid", 1)[1], [2, 1])


def test_opposed_half_spaces_are_infeasible():
    result = solve(Problem([sets.Halfspace(1, 0), sets.Halfspace(-1, -1)]), [5], method="hybrid")
    assert result.status == "infeasible"
    assert result.conflict == ("sets[0] (Halfspace)", "sets[1] (Halfspace)")


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("size", [3, 300])
def test_the_lipschitz_constant_of_an_affine_operator_is_computed(form, size):
    problem = Problem(vis=[VI(operators.Affine(form(np.diag(np.linspace(1, 4, size))), 0))])
    assert solve(problem, np.ones(size), method=Hybrid(step=0.249), max_iter=1).nit == 1
    with pytest.raises(MemberError, match=r"vis\[0\]: the step 0.25 must be below 1/L, and L is 4"):
        solve(problem, np.ones(size), method=Hybrid(step=0.25))


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        (shear(False), {}, r"maps\[0\].*omega"),
        (Problem(maps=[FixedPoint(np.negative, 0.5)]), {"beta": 0.4}, r"maps\[0\]: beta is 0.4"),
        (Problem(maps=[FixedPoint(np.negative)]), {"alpha": lambda n: n / 3}, r"alpha\(3\) is 1"),
        (Problem(maps=[FixedPoint(np.negative)]), {"beta": 1}, "beta is 1.0; it must be below 1"),
        (Problem(maps=[FixedPoint(np.negative)]), {"alpha": -0.1}, "cannot be negative"),
        (Problem(vis=[VI(lambda x: 5 * x)]), {"step": 0.3}, r"vis\[0\].*L is at least 5"),
        (Problem(vis=[VI(np.sinh, lipschitz=2)]), {"step": 0.5}, r"vis\[0\].*L is 2"),
        (Problem(), {"step": 0}, "step is 0.0; it must be positive"),
        (Problem(maps=[FixedPoint(np.abs, k=lambda n: 0.5)]), {"omega": 1}, r"k\(1\) is 0.5"),
    ],
)
def test_the_papers_conditions_are_checked(problem, options, words):
    with pytest.raises(ValueError, match=words):
        solve(problem, [1, -2, 3], method=Hybrid(**options))
