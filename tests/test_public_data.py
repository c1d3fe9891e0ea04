"""Public test problems, against published or independently computed values."""

import cases
import equilibria
import numpy as np
import pytest
from scipy.optimize import linprog

from commonpoint import project, sets

INFEASIBLE = ["bgprtr", "forest6", "galenet", "itest2", "itest6", "klein1", "woodinfe"]
INFEASIBLE += ["bgetam", "ceria3d", "cplex1", "klein3", "mondou2", "pang", "qual"]
CORRELATION = {
    "high02": 0.527790464,
    "tec03": 0.0374166726,
    "bhwi01": 0.150554221,
    "mmb13": 30.332357,
    "fing97": 0.0490780808,
    "usgs13": 0.0550510587,
}


@pytest.mark.parametrize(("name", "distance"), cases.NETLIB.items())
def test_netlib(data, name, distance):
    A, lower, upper = cases.mps_rows(data / "netlib" / f"{name}.mps.gz")
    result = project(np.ones(A.shape[1]), sets.Linear(A, lower, upper))
    assert result.success
    assert result.distance == pytest.approx(distance, rel=1e-6)


def test_every_netlib_polyhedron_with_a_reference(data):
    distances = equilibria.references(data, "distance")
    assert distances
    for name, distance in distances.items():
        A, lower, upper = cases.mps_rows(data / "netlib" / f"{name}.mps.gz")
        result = project(np.ones(A.shape[1]), sets.Linear(A, lower, upper))
        assert result.success, name
        assert result.distance == pytest.approx(distance, rel=1e-7), name


@pytest.mark.parametrize("name", INFEASIBLE)
def test_the_named_rows_of_an_infeasible_model_conflict_by_themselves(data, name):
    A, lower, upper = cases.mps_rows(data / "netlib-infeasible" / f"{name}.mps")
    result = project(np.ones(A.shape[1]), sets.Linear(A, lower, upper, names=range(len(lower))))
    assert result.status == "infeasible"
    rows = list(map(int, result.conflict))
    G, h = np.vstack([A[rows].toarray(), -A[rows].toarray()]), np.append(upper[rows], -lower[rows])
    G, h = G[h < np.inf], h[h < np.inf]
    cost, widened = np.eye(A.shape[1] + 1)[-1], np.column_stack([G, -np.ones(len(h))])
    assert linprog(cost, widened, h, bounds=(None, None)).fun > 1e-4  # the least violation


@pytest.mark.parametrize(("name", "optimum"), cases.MAROS_MESZAROS.items())
def test_maros_meszaros(data, name, optimum):
    *rows, x0, weights, least = cases.diagonal_qp(data / "maros-meszaros" / f"{name}.mat")
    result = project(x0, sets.Linear(*rows), weights=weights)
    assert result.success
    assert least + result.distance**2 / 2 == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize(("name", "distance"), CORRELATION.items())
def test_correlation_matrices(data, name, distance):
    X = np.loadtxt(data / "correlation" / f"{name}.csv", delimiter=",")
    result = project(X, [sets.PSDCone(), sets.UnitDiagonal()])
    assert result.success
    assert result.distance == pytest.approx(distance, rel=1e-6)
