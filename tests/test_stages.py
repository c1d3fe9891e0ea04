"""For each stage of the default method, a problem that needs it.

The problem is solved by the whole plan, and then by the plan without that stage. The right answers
are planted, or come from independent solvers.
"""

import disguises
import mixtures
import numpy as np
import pytest
import sweep
from numpy.testing import assert_allclose
from scipy import optimize, sparse

from commonpoint import project, sets
from commonpoint.methods.auto import loop, plans
from commonpoint.methods.newton import curved_sets

CHECKS = {
    "disguised": lambda seed, **options: disguises.check(seed, **options)[1:],
    "planted": lambda seed, **options: sweep.check_planted(seed, **options)[1:],
    "mixture": mixtures.check,
}


def leave_out(monkeypatch, stage):
    """`stage` is a method's name, and its label if it has one."""

    def shortened(task, stalls):
        for each in plans.plan(task, stalls):
            if f"{each.method.name} {each.label}".strip() != stage:
                yield each

    monkeypatch.setattr(loop, "plan", shortened)


def assert_needed(monkeypatch, stage, generator, seed):
    """Without the stage, three times as many updates do not decide the problem."""
    result, verdict = CHECKS[generator](seed)
    assert (verdict, result.method) == ("right", stage.split()[0])
    leave_out(monkeypatch, stage)
    assert CHECKS[generator](seed, max_iter=3 * result.nit)[1] == "undecided"


@pytest.mark.parametrize(
    ("stage", "generator", "seed"),
    [
        # Inequalities and maps
        ("newton", "disguised", 4764),
        ("path", "disguised", 1875),
        ("newton with cuts", "mixture", 470),
        # Polyhedra
        ("cuts cheap", "disguised", 3175),
        ("dual", "planted", 157),
        # Curved sets
        ("cuts first", "mixture", 82),
        ("dual first", "planted", 121),
        ("admm", "mixture", 187),
        ("dual trial", "disguised", 3725),
        ("cuts", "planted", 543),
        ("path", "planted", 141),
    ],
)
def test_a_stage_is_needed(monkeypatch, stage, generator, seed):
    monkeypatch.setattr(curved_sets, "MOST_NUMBERS", 0)  # as if there were too many for cones
    assert_needed(monkeypatch, stage, generator, seed)


@pytest.mark.parametrize(
    ("stage", "generator", "seed"),
    [
        ("path trial", "disguised", 2989),
        ("cuts", "disguised", 2079),
        ("cuts", "planted", 543),  # the last stage for curved sets
    ],
)
def test_a_stage_is_needed_where_factoring_is_dear(monkeypatch, stage, generator, seed):
    """With these limits, a small problem gets the plan of a large one."""
    for name, value in {"QUICK": 0, "CHEAP_CUTS": 0, "DENSE": np.inf}.items():
        monkeypatch.setattr(plans, name, value)
    monkeypatch.setattr(curved_sets, "MOST_NUMBERS", 0)
    assert_needed(monkeypatch, stage, generator, seed)


def test_cones_decide_curved_sets_that_gradient_steps_are_slow_on(monkeypatch):
    assert_needed(monkeypatch, "newton cones", "planted", 130)


def test_gradient_steps_spare_a_dense_preimage_its_cones():
    rng = np.random.default_rng(0)
    A, normal = rng.normal(size=(400, 200)), rng.normal(size=400) / 20
    answer = np.clip(rng.normal(size=200), -1, 1)
    start = answer + 3 * A.T @ normal + np.trunc(answer) * rng.uniform(size=200)
    near = sets.Preimage(A, sets.Ball(A @ answer - 10 * normal, 10 * np.linalg.norm(normal)))
    result = project(start, [sets.Box(-1, 1), near])
    assert (result.status, result.method) == ("converged", "dual")
    assert np.allclose(result.x, answer, atol=1e-5)


def test_newton_on_the_dual_spares_a_long_chain_of_rows_its_factors(monkeypatch):
    monkeypatch.setattr(plans, "QUICK", 0)
    monkeypatch.setattr(plans, "DENSE", np.inf)
    start = np.linspace(1, 0, 200)
    rising = sets.Linear(sparse.diags_array([1.0, -1], offsets=[0, 1], shape=(199, 200)), upper=0)
    result = project(start, rising)
    assert (result.status, result.method) == ("converged", "dual")
    assert_allclose(result.x, start.mean(), atol=1e-6)
    leave_out(monkeypatch, "dual newton")
    assert project(start, rising).method == "cuts"  # which factors in every step


def test_gradient_steps_spare_an_easy_problem_the_submatrices_of_newton(monkeypatch):
    monkeypatch.setattr(plans, "QUICK", 0)
    monkeypatch.setattr("commonpoint.methods.dual.rows.FETCHED", 0)  # so that products are rounds
    start = np.random.default_rng(0).normal(size=5000)
    steps = sparse.diags_array([1.0, -1], offsets=[0, 1], shape=(4999, 5000))
    result = project(start, sets.Linear(steps, -1, 1), tol=1e-4)
    leave_out(monkeypatch, "dual trial")
    other = project(start, sets.Linear(steps, -1, 1), tol=1e-4)
    assert (result.status, other.status) == ("converged", "converged")
    assert result.rounds < other.rounds


@pytest.mark.parametrize(("stage", "seed"), [("path trial", 55), ("dual newton", 764)])
def test_a_trial_spares_a_large_problem_its_factors(monkeypatch, stage, seed):
    result, verdict = CHECKS["planted"](seed)
    assert (verdict, result.method) == ("right", stage.split()[0])
    leave_out(monkeypatch, stage)
    other = CHECKS["planted"](seed, time_limit=2)[0]
    assert other.method in ("newton", "cuts") or not other.success


def test_a_trial_of_the_path_finds_some_point_of_curved_sets_sooner(monkeypatch):
    result, verdict = CHECKS["planted"](974)
    assert (verdict, result.method) == ("right", "path")
    leave_out(monkeypatch, "path trial")
    assert CHECKS["planted"](974)[0].nit > 3 * result.nit


@pytest.mark.parametrize(("trial", "slow"), [(plans.DESCENT_UPDATES, plans.SLOW), (2, 0)])
def test_descent_meets_many_wishes_without_factoring(monkeypatch, trial, slow):
    """It goes on after its trial, if that is short and factoring counts as slow."""
    monkeypatch.setattr(plans, "DESCENT_UPDATES", trial)
    monkeypatch.setattr(plans, "SLOW", slow)
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(900, 400)), rng.normal(size=900)
    members = [sets.Soft(sets.Linear(A, b, b)), sets.Box(0, np.inf)]
    result = project(np.zeros(400), members, nearest=False)
    assert (result.status, result.method) == ("converged", "descent")
    assert_allclose(result.x, optimize.nnls(A, b)[0], atol=1e-5)


@pytest.mark.parametrize("seed", [26, 924, 1105, 2079, 3016, 3617])
def test_disguises_that_need_a_retry_within_a_stage(seed):
    assert disguises.check(seed)[2] == "right"


@pytest.mark.parametrize("seed", [276, 630])
def test_disguises_whose_cuts_hide_a_small_part(seed):
    assert disguises.check(seed, "cuts", max_iter=3000)[2] in ("right", "undecided")
