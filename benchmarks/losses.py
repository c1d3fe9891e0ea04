"""Where another tool is the better one."""

import os
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import numpy as np
from scipy import sparse
from suppy import feasibility

from benchmarks import problems, solvers
from benchmarks.output import duration, heading, row, times
from benchmarks.peers import describe
from benchmarks.race import Solver, lead, race
from commonpoint import project, sets
from commonpoint.arrays import Array, Matrix
from tests import cases

DATA = Path(os.environ.get("COMMONPOINT_DATA", Path(__file__).parents[2] / "shared" / "data"))


def run(plots: Path) -> None:
    if DATA.is_dir():
        heading("Problem", "commonpoint", "The fastest peer to 1e-6", "Lead")
        for name, rows, x0, weights, distance in _public():
            _small(name, *rows, x0, weights, distance)
    else:
        print("\nThe public problems are absent; set COMMONPOINT_DATA to their folder.")
    heading("Any point within 1e-6 of every row", "commonpoint", "SupPy", "Lead")
    _feasible("200,000 dense rows in R^100", *problems.dense_rows())
    _feasible("40,000 sparse rows in R^10000", *cases.sparse_rows())


def _public() -> Iterator[tuple[str, tuple[Matrix, Array, Array], Array, Array, float]]:
    for name, distance in cases.NETLIB.items():
        A, lower, upper = cases.mps_rows(DATA / "netlib" / f"{name}.mps.gz")
        ones = np.ones(A.shape[1])
        yield name, (A, lower, upper), ones, ones, distance
    for name, optimum in cases.MAROS_MESZAROS.items():
        *rows, x0, weights, least = cases.diagonal_qp(DATA / "maros-meszaros" / f"{name}.mat")
        yield name, tuple(rows), x0, weights, np.sqrt(2 * (optimum - least))


def _violation(A: Matrix, lower: Array | float, upper: Array, x: Array) -> float:
    squares = A.power(2).sum(axis=1) if sparse.issparse(A) else np.einsum("ij,ij->i", A, A)
    excess = np.maximum(A @ x - upper, lower - A @ x) / np.sqrt(np.where(squares, squares, 1))
    return float(np.nan_to_num(excess.max(), nan=np.inf))


def _small(
    name: str, A: Matrix, lower: Array, upper: Array, x0: Array, w: Array, distance: float
) -> None:
    weights = None if (w == 1).all() else w

    def error(x: Array) -> float:
        off = abs(np.sqrt(w @ (x - x0) ** 2) / distance - 1)
        return max(_violation(A, lower, upper, x) / max(1, np.linalg.norm(x)), off)

    def ours(tol: float) -> Array:
        return project(x0, [sets.Linear(A, lower, upper)], weights=weights, tol=tol).x

    peers = solvers.for_rows(A, lower, upper, x0, w)
    if name == "YAO":  # the first-order solvers would each use up their time, seven times over
        peers = {name: peers[name] for name in ("PIQP", "Clarabel")}
    entries = race({"commonpoint": ours, **peers}, error, 1e-6, 1 if name == "YAO" else 9)
    best = min(peers, key=lambda n: (entries[n].error > 1e-6, median(entries[n].seconds)))
    mine = describe("", entries["commonpoint"], 1e-6).strip()
    row(name, mine, describe(best, entries[best], 1e-6), times(lead(entries, best)))


def _feasible(title: str, A: Matrix, b: Array, x0: Array) -> None:
    def suppy(algorithm: type, relaxation: float) -> Solver:
        options = {"max_iter": 10**5, "del_prox_tol": 0, "proximity_measures": ["max_norm"]}
        return lambda tol: algorithm(A, b, relaxation).solve(x0.copy(), prox_tol=tol, **options)

    everyone = {
        "commonpoint": lambda tol: project(x0, [sets.Linear(A, upper=b)], tol=tol, nearest=False).x,
        "sequential": suppy(feasibility.SequentialAMSHalfspace, 1.5),
        "extrapolated": suppy(feasibility.ExtrapolatedLandweberHalfspace, 1.9),
    }
    entries = race(everyone, lambda x: _violation(A, -np.inf, b, x), 1e-6, 3)
    names = sorted(list(everyone)[1:], key=lambda name: median(entries[name].seconds))
    theirs = "; ".join(describe(name, entries[name], 1e-6) for name in names)
    mine = duration(median(entries["commonpoint"].seconds))
    row(title, mine, theirs, times(lead(entries, names[0])))
