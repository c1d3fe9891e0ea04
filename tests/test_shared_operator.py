"""One operator in terms or in row chunks, which the workers hold."""

import os
import threading

import dask.array as da
import numpy as np
import pytest
from clusters import QUIET, Diary, assert_clean, pids
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import lsq_linear, minimize
from scipy.special import expit

from commonpoint import VI, Lazy, MemberError, Problem, sets, solve
from commonpoint.operators import Affine, Sum

SIZE, SHARDS = 6, 5
METHODS = ["auto", "newton", "path", "cuts"]


def shard(number):
    rng = np.random.default_rng(number)
    A = rng.normal(size=(40, SIZE))
    return A, (A @ np.linspace(-2, 2, SIZE) + rng.logistic(size=40) > 0).astype(float)


def gradient(number, hook=None, dtype=float):
    """Of the logistic loss on one shard. It cannot be pickled."""
    (A, y), lock = shard(number), threading.Lock()

    def term(x):
        with lock:
            if hook is not None:
                hook()
            return (A.T @ (expit(A @ x) - y)).astype(dtype)

    return term


def regression(K=None, **options):
    terms = [Lazy(gradient, number, **options) for number in range(SHARDS)]
    return Problem(vis=[VI(Sum(terms), K or sets.Box(-1, 1))])


@pytest.fixture(scope="module")
def fitted():
    A, y = map(np.concatenate, zip(*map(shard, range(SHARDS)), strict=True))

    def loss(x):
        return np.logaddexp(0, A @ x).sum() - y @ A @ x, A.T @ (expit(A @ x) - y)

    options = {"ftol": 0, "gtol": 1e-10}
    return minimize(loss, np.zeros(SIZE), jac=True, bounds=[(-1, 1)] * SIZE, options=options).x


@pytest.fixture(params=["here", "on workers"])
def where(request):
    client = request.getfixturevalue("client") if request.param == "on workers" else None
    return {"client": client, **QUIET}


@pytest.mark.parametrize("method", METHODS)
def test_every_method_fits_a_regression_in_shards(where, method, fitted):
    tol = 1e-4 if method == "cuts" else 1e-8
    options = {"max_iter": 60} if method == "cuts" else {"nearest": method != "path"}
    result = solve(regression(), np.zeros(SIZE), method=method, tol=tol, **options, **where)
    assert result.success or method == "cuts"
    assert_allclose(result.x, fitted, atol=0.03 if method == "cuts" else 1e-6)


def test_the_layout_does_not_change_a_digit(client):
    options = {"method": "hybrid", "tol": 0, "max_iter": 8, **QUIET}
    here, there = (solve(regression(), np.ones(SIZE), client=c, **options) for c in (None, client))
    assert_array_equal(there.x, here.x)
    assert there.evaluations == here.evaluations <= there.rounds


def test_the_terms_run_on_every_worker_and_never_on_the_client(client, tmp_path):
    diary = Diary(tmp_path / "calls")
    result = solve(regression(hook=diary), np.zeros(SIZE), client=client, **QUIET)
    assert set(diary.read()) == pids(client)
    assert len(diary.read()) == SHARDS * result.evaluations
    assert result.rounds < result.evaluations  # a Jacobian's differences go in one round
    assert_clean(client)


def least_squares():
    rng = np.random.default_rng(0)
    B, b = rng.normal(size=(60, 24)), rng.normal(size=60)
    return B.T @ B, -B.T @ b, lsq_linear(B, b, bounds=(0, np.inf), method="bvls").x


@pytest.mark.parametrize("method", ["auto", "path"])
def test_a_dask_matrix_in_any_chunks(where, method):
    M, q, expected = least_squares()
    operator = Affine(da.from_array(M, chunks=(7, 10)), q)
    assert_allclose(operator(expected), M @ expected + q, atol=1e-12)
    problem = Problem(vis=[VI(operator, sets.Box(0))])
    result = solve(problem, np.zeros(24), method=method, nearest=method == "auto", **where)
    assert result.success
    assert_allclose(result.x, expected, atol=1e-6)


def test_the_chunks_are_made_on_the_workers(client, tmp_path):
    diary = Diary(tmp_path / "chunks")
    M = da.eye(12, chunks=12).rechunk((2, 12))
    M = M.map_blocks(lambda chunk: diary() or 2 * chunk, meta=np.empty((0, 0)))
    result = solve(Problem(vis=[VI(Affine(M, -1))]), np.zeros(12), client=client, **QUIET)
    assert_allclose(result.x, 0.5)
    assert set(diary.read()) == pids(client)


def test_terms_of_every_kind_with_weights_a_shape_and_other_members(where):
    """The sum is (2x₀ − 2, x₁ − x₂, x₂ − x₁, 0), though no term is monotone."""
    swap = np.eye(4)[[0, 2, 1, 3]]
    terms = [
        Affine(da.from_array(3 * np.eye(4), chunks=3), [-2, 0, 0, 0]),
        Sum([Lazy(Affine, sparse.csr_array(-swap)), lambda x: -2 * x]),
        lambda x: x * [[2, 0], [0, 0]],
    ]
    weights = np.array([[1.0, 2], [2, 1]])
    other = VI(Sum([np.zeros_like, lambda x: np.maximum(x - 4, 0)]))
    problem = Problem([sets.Box(upper=[[9, 9], [9, 3]])], [VI(Sum(terms)), other], weights=weights)
    result = solve(problem, [[5.0, 1], [3, 7]], **where)
    assert result.success
    assert_allclose(result.x, [[1, 2], [2, 3]], atol=1e-6)


def test_on_a_ball(where):
    problem = Problem(vis=[VI(Sum([lambda x: x - [6, 0], lambda x: x - [0, 8]]), sets.Ball(0, 1))])
    assert_allclose(solve(problem, [0, 0], method="newton", **where).x, [0.6, 0.8], atol=1e-7)


def test_matrices_at_hand_are_added_once(where):
    M, q, expected = least_squares()
    halves = Sum([Affine(sparse.csr_array(np.triu(M)), q), Affine(np.tril(M, -1))])
    result = solve(Problem(vis=[VI(halves, sets.Box(0))]), np.zeros(24), **where)
    assert_allclose(result.x, expected, atol=1e-9)
    assert result.evaluations < 24


def test_a_loader_may_return_an_inequality_with_a_sum(client, fitted):
    problem = Problem(vis=[Lazy(lambda: regression().vis[0])])
    assert_allclose(solve(problem, np.zeros(SIZE), client=client, **QUIET).x, fitted, atol=1e-6)


def test_single_precision_in_a_term_is_noticed(where, fitted):
    result = solve(regression(dtype=np.float32), np.zeros(SIZE), **where)
    assert result.success
    assert "single precision" in result.message
    assert_allclose(result.x, fitted, atol=1e-3)


@pytest.mark.parametrize("method", ["newton", "path"])
def test_a_checkpoint_resumes_on_another_layout(client, tmp_path, fitted, method):
    first, second = (client, None) if method == "path" else (None, client)
    options = {"checkpoint": tmp_path / "run.npz", "method": method, **QUIET}
    assert solve(regression(), np.zeros(SIZE), max_iter=1, client=first, **options).nit == 1
    with pytest.raises(ValueError, match="another problem"):
        solve(
            Problem(vis=[VI(Sum([Lazy(gradient, 0)]), sets.Box(-1, 1))]), np.zeros(SIZE), **options
        )
    result = solve(regression(), np.zeros(SIZE), client=second, **options)
    assert result.success
    assert result.history["nit"][:3].tolist() == [0, 1, 2]
    assert_allclose(result.x, fitted, atol=1e-6)


FAULTS = {
    "raises": (lambda x: 1 / 0, "the term raised ZeroDivisionError"),
    "is not finite": (lambda x: x * np.nan, "nan"),
    "has another shape": (lambda x: np.ones(7), r"shape \(7,\)"),
    "has another size": (Affine(da.eye(3)), r"M has shape \(3, 3\)"),
    "has a bad entry": (
        Affine(da.from_array([[1, 0], [0, np.inf]], chunks=1)),
        r"M\[1, 1\] is inf",
    ),
    "fails to load": (Lazy(os.stat, "no such file"), "FileNotFoundError"),
    "loads a matrix": (Lazy(np.eye, 2), "use operators.Affine"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_term_is_named(where, fault):
    term, complaint = FAULTS[fault]
    with pytest.raises(MemberError, match=rf"^vis\[0\]\.terms\[1\]: .*{complaint}"):
        solve(Problem(vis=[VI(Sum([lambda x: x, term]))]), [1.0, 2.0], **where)


@pytest.mark.parametrize(
    ("terms", "complaint"),
    [([], "terms is empty"), (np.sin, "a list of operators"), ([np.eye(2)], r"terms\[0\].*Affine")],
)
def test_what_is_no_list_of_terms_is_refused(terms, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        Sum(terms)


def test_a_sum_is_a_function():
    total = Sum([Lazy(Affine, [[2.0]], 1), np.square])
    assert total([3.0]).tolist() == [16]
