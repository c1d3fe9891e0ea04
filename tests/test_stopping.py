"""The time limit and Ctrl-C end compiled work, and leave nothing computing."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import cases
import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from watching import eventually

from commonpoint import project, sets
from commonpoint.base import deadline, processes
from commonpoint.conic import dense_projection
from commonpoint.conic.affine import AffineVI
from commonpoint.conic.farkas import prove_empty
from commonpoint.conic.monotonicity import is_monotone
from commonpoint.conic.polyhedron import Polyhedron
from commonpoint.conic.units import Units
from commonpoint.execution.interrupts import interruptible
from commonpoint.linalg.factors import LDL, Singular, pivoted_qr
from commonpoint.linalg.saddle import saddle


def processor_seconds():
    """Of this process and of its solver's children, living or dead."""
    own = psutil.Process().cpu_times()
    total = sum(own[:4])
    for child in list(processes._children):
        with suppress(psutil.NoSuchProcess):
            total += sum(psutil.Process(child.process.pid).cpu_times()[:2])
    return total


@contextmanager
def cut_short():
    """The work inside would take far more than 6 s of a processor, however busy the machine is."""
    threads, before = set(threading.enumerate()), processor_seconds()
    yield
    after = processor_seconds()
    assert after - before < 6
    time.sleep(0.3)
    assert set(threading.enumerate()) <= threads
    assert processor_seconds() - after < 0.15


@contextmanager
def ctrl_c_after(seconds):
    timer = threading.Timer(seconds, os.kill, [os.getpid(), signal.SIGINT])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def tangled(size=14_000):
    """Rows whose factors fill in: one factorisation takes about a minute."""
    A, _, x0 = cases.sparse_rows(size, size, 8)
    return sparse.csr_array(A), x0


def test_the_time_limit_ends_a_factorisation():
    A, x0 = tangled()
    with cut_short():
        result = project(x0, sets.Linear(A, 1, 2), method="cuts", time_limit=1)
    assert result.status == "time_limit"


def test_ctrl_c_ends_a_factorisation():
    A, x0 = tangled()
    with cut_short(), ctrl_c_after(1.5):
        result = project(x0, sets.Linear(A, 1, 2), method="cuts")
    assert result.status == "interrupted"


def test_the_time_limit_ends_the_check_of_monotonicity():
    A, x0 = tangled()
    K = Polyhedron(sparse.csr_array((0, len(x0))), 0 * x0, 0 * x0 + np.inf)
    problem = AffineVI(sparse.csr_array(A.T @ A), x0, K, x0)
    problem.saddle.cost, problem.units = 100.0, Units(0 * x0 + 1, 0 * x0 + 1, len(x0))
    with cut_short(), pytest.raises(deadline.OutOfTime), deadline.within(1):
        is_monotone(problem, K)


def test_piqp_is_not_left_with_a_small_matrix_that_fills_in():
    A, _, x0 = cases.sparse_rows(1500, 1500, 8)
    with cut_short():
        project(x0, sets.Linear(A, 0, 0.001), method="cuts", time_limit=0.5)


def pivots_that_fill_in():
    """The margins of a table. Without pivoting the factors stay sparse."""
    A = cases.table_margins(400)[0]
    matrix = saddle(np.zeros(A.shape[1]), sparse.csr_array(A), symmetric=True)
    assert not matrix.is_slow
    return lambda: matrix.factor(np.full(matrix.size, 1e-12), error=0.0)


def dense_qr():
    B = np.random.default_rng(0).random((5000, 5000))
    return lambda: pivoted_qr(B)


def dense_active_set():
    rng = np.random.default_rng(0)
    A, ones = rng.normal(size=(6000, 1500)) / 39, np.ones(6000)
    x0 = 100 * rng.normal(size=1500)
    return lambda: dense_projection.project(x0, A, -ones, ones, 0 * ones, 1e-12)


def simplex_method():
    A, _, x0 = cases.sparse_rows(12_000, 6000, 8)
    free, values = np.full(6000, np.inf), np.cos(np.arange(12_000))
    K = Polyhedron(sparse.csr_array(A), np.append(-free, values), np.append(free, values + 0.1))
    return lambda: prove_empty(K, x0)


@pytest.mark.parametrize("case", [pivots_that_fill_in, dense_qr, dense_active_set, simplex_method])
def test_the_time_limit_ends_each_kind_of_compiled_call(case):
    work = case()
    with cut_short(), pytest.raises(deadline.OutOfTime), deadline.within(1):
        work()


def test_ctrl_c_ends_the_simplex_method():
    work = simplex_method()
    with cut_short(), pytest.raises(KeyboardInterrupt), interruptible(), ctrl_c_after(0.7):
        work()


def solved_in_a_child(seed):
    rng = np.random.default_rng(seed)
    A = sparse.random_array((100, 200), density=0.02, rng=rng, format="csr")
    matrix, right = saddle(np.ones(200), A, symmetric=True), rng.normal(size=300)
    matrix._pivoting = matrix._is_slow_pivoted = True
    for shift in (1.0, 2.0):
        whole = sparse.block_array(
            [[(1 + shift) * sparse.eye_array(200), A.T], [A, -shift * sparse.eye_array(100)]]
        )
        assert_allclose(whole @ matrix.factor(np.full(300, shift))(right), right, atol=1e-12)
    return matrix._remote


def test_two_threads_factor_in_children_of_their_own():
    with ThreadPoolExecutor(2) as threads:
        first, second = threads.map(solved_in_a_child, [0, 1])
    assert first.child.process.pid != second.child.process.pid


def test_a_worker_can_start_a_child(client):
    worker = client.submit(os.getpid, pure=False)
    parent = client.submit(processes.stoppable, np.inf, os.getppid, workers=who_has(client, worker))
    assert parent.result() == worker.result()


def who_has(client, future):
    future.result()
    return client.who_has([future])[future.key]


def test_an_error_in_a_child_is_raised_here_and_the_child_is_used_again():
    child = processes.stoppable(np.inf, os.getpid)
    with pytest.raises(np.linalg.LinAlgError):
        processes.stoppable(np.inf, np.linalg.inv, np.zeros((2, 2)))
    assert processes.stoppable(np.inf, os.getpid) == child != os.getpid()
    with pytest.raises(ChildProcessError, match="ended with code 3"):
        processes.stoppable(np.inf, os._exit, 3)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the child needs the GIL to end")
def test_a_child_that_holds_the_gil_dies_with_its_parent():
    script = (
        "import os; from commonpoint.base.processes import stoppable\n"
        "print(stoppable(9, os.getpid), flush=True); stoppable(9, sum, range(10**10))"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        child = psutil.Process(int(parent.stdout.readline()))
        idle = child.cpu_times().user
        eventually(lambda: child.cpu_times().user > idle + 0.1)
        parent.kill()
    with suppress(psutil.NoSuchProcess):
        eventually(lambda: child.status() == psutil.STATUS_ZOMBIE, 10)


def test_a_zero_pivot_is_noticed_when_the_factors_are_updated():
    ldl = LDL()
    ldl.factor(sparse.csc_matrix([[2.0, 1], [0, -1]]))
    with pytest.raises(Singular):
        ldl.factor(sparse.csc_matrix([[1.0, 1], [0, 1]]))
    assert_allclose(ldl.factor(sparse.csc_matrix([[1.0, 1], [0, 2]]))(np.array([2.0, 3])), 1)
