"""The feasible set of a linear model in MPS format."""

import math
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy import sparse

from commonpoint.arrays import Array, Matrix
from commonpoint.formats.limit import Limit
from commonpoint.formats.messages import at, log
from commonpoint.formats.mps_check import check_mps
from commonpoint.formats.question import Arrays, Question
from commonpoint.formats.sparse import from_compressed_rows
from commonpoint.formats.tables.table import Table
from commonpoint.problem import Problem
from commonpoint.sets import Linear

_SEMI = (2, 3)  # HiGHS's kinds for a variable that is either zero or within its bounds


def read_mps(path: Path, text: str, start: object, limit: Limit) -> Question:
    """The start is the origin unless one is given."""
    with at(path):
        check_mps(text)
        model, warnings = _run_highs(text)
        problem, columns = _problem(model)
    ignored = "the objective and integrality are" if model["kinds"].any() else "the objective is"
    origin = " to the origin" if start is None else ""
    for note in [*warnings, f"{ignored} ignored; this finds the nearest feasible point{origin}."]:
        log.warning("%s: %s", path, note)

    with at("start"):
        point = Arrays(Path(), limit).start(
            0 if start is None else start, (len(columns),), "vector"
        )
        x = point.values
        if x.shape != (len(columns),):
            raise ValueError(f"it has shape {x.shape}, but the model has {len(columns)} columns.")
    if set(point.rows) == set(columns):
        by_name = dict(zip(point.rows, x, strict=True))
        x = np.array([by_name[name] for name in columns])
    return Question(problem, Table(x, tuple(columns)))


def _run_highs(text: str) -> tuple[dict[str, Any], list[str]]:
    """The model's arrays, and the reader's warnings."""
    patience = 30 + len(text) / 1e6  # it reads tens of megabytes a second
    with TemporaryDirectory() as folder:
        Path(folder, "model.mps").write_text(text + "\n", encoding="utf-8")
        # -P keeps this package's own modules from shadowing the standard library's.
        command = [sys.executable, "-P", str(Path(__file__).with_name("highs.py")), folder]
        try:
            run = subprocess.run(command, capture_output=True, timeout=patience, check=False)
        except subprocess.TimeoutExpired:
            raise ValueError(f"HiGHS did not finish reading it in {patience:.0f} s.") from None
        said = [" ".join(line.split()) for line in run.stdout.decode(errors="replace").split("\n")]
        said = ["".join(filter(str.isprintable, line)) for line in said]
        errors = [line.removeprefix("ERROR: ") for line in said if line.startswith("ERROR")]
        warnings = [line.removeprefix("WARNING: ") for line in said if line.startswith("WARNING")]
        if run.returncode:
            last = run.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            cause = next(iter(errors + warnings), last or "its reader failed")
            raise ValueError(f"HiGHS cannot read it as MPS: {cause.replace(folder, '')}.")
        for warning in warnings:  # programs differ on whether a repeat replaces, adds or is lost
            if "has duplicate" in warning or "same name" in warning:
                raise ValueError(f"{warning.removesuffix(': ignored')}; give it once.")
        with np.load(Path(folder, "model.npz")) as arrays:
            return dict(arrays), [f"HiGHS warns: {warning}" for warning in warnings]


def _problem(model: dict[str, Any]) -> tuple[Problem, list[str]]:
    lower, upper = model["lower"], model["upper"]
    m, n = len(model["row_lower"]), len(lower)
    names = model["names"].tobytes().decode().split("\n")
    if not n:
        raise ValueError("the model has no columns.")
    if len(names) != m + n:
        raise ValueError("a name is used twice, or a column's entries are not together.")
    rows, columns = names[:m], names[m:]
    if model["kinds"].size:  # relaxed to the convex hull, as integrality is
        semi = np.isin(model["kinds"], _SEMI)
        lower = np.where(semi, np.minimum(lower, 0), lower)
        upper = np.where(semi, np.maximum(upper, 0), upper)

    A = from_compressed_rows(model["values"], model["rows"], model["starts"], (n, m)).T.tocsr()
    identity = sparse.eye_array(n, format="csr")
    families = [
        _linear(A, model["row_lower"], model["row_upper"], rows),
        _linear(identity, lower, upper, [f"bound on {name}" for name in columns]),
    ]
    return Problem([family for family in families if family is not None]), columns


def _linear(A: Matrix, lower: Array, upper: Array, names: list[str]) -> Linear | None:
    """The rows that constrain anything, if there are any."""
    # Bounds that cross make the model infeasible, not malformed: as two rows, they conflict.
    crossed = lower > upper
    kept = np.flatnonzero(~crossed & (np.isfinite(lower) | np.isfinite(upper)))
    split = np.flatnonzero(crossed)
    if not kept.size + split.size:
        return None
    absent = np.full(split.size, math.inf)
    return Linear(
        A[np.r_[kept, split, split]],
        np.r_[lower[kept], lower[split], -absent],
        np.r_[upper[kept], absent, upper[split]],
        [names[i] for i in kept]
        + [f"{side} {names[i]}" for side in ("lower", "upper") for i in split],
    )
