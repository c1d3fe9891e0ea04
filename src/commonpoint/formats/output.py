"""Writing an answer in the format that a file's suffix names."""

import csv
import io
import json
import math
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from commonpoint.arrays import Array
from commonpoint.formats.tables.table import Table
from commonpoint.result import Result
from commonpoint.storage.atomic import atomic_write, check_writable

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": " "}
_SUFFIXES = (*_SEPARATORS, ".npy", ".npz", ".mat", ".json")


def check_output(path: Path, ndim: int = 1) -> None:
    """Raise a ValueError if a point with `ndim` dimensions could not be written to `path`."""
    check_writable(path)
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"cannot write {path}: its name must end in {', '.join(_SUFFIXES)}.")
    if path.suffix.lower() in _SEPARATORS and ndim > 2:
        raise ValueError(f"cannot write {path}: the point has {ndim} dimensions; use .npy.")


def write_output(path: Path, result: Result, start: Table) -> None:
    """Write the whole result (.npz, .json) or its point, with the labels that `start` had."""
    suffix = path.suffix.lower()
    if suffix == ".npz":
        result.save(path)
        return
    with atomic_write(path) as file:
        if suffix == ".npy":
            np.save(file, result.x)
        elif suffix == ".mat":
            from scipy.io import savemat

            savemat(file, {"x": result.x}, oned_as="column")
        elif suffix == ".json":
            file.write(f"{as_json(result, start)}\n".encode())
        else:
            text = _as_table(result.x, start, _SEPARATORS[suffix])
            # Without the mark, Excel takes UTF-8 for the local code page.
            file.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def as_json(result: Result, start: Table, with_x: bool = True) -> str:
    """One strict JSON object. JSON has no infinity or NaN, so either becomes null."""
    names = [field.name for field in fields(result) if field.name not in ("x", "history")]
    facts = {name: getattr(result, name) for name in [*names, "success", "speedup"]}
    if with_x:
        facts["x"] = result.x
        if result.x.ndim == 1 and start.rows:
            facts["names"] = start.rows
    return json.dumps({name: _plain(value) for name, value in facts.items()}, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _as_table(x: Array, start: Table, separator: str) -> str:
    rows: list[list[Any]] = x.reshape(len(x) if x.ndim else 1, -1).tolist()
    header = [_as_text(label) for label in start.columns]
    if start.rows:
        rows = [[_as_text(label), *row] for label, row in zip(start.rows, rows, strict=True)]
        header = ["name", *(header or (f"x{j}" for j in range(1, len(rows[0]))))]
        header = ["name", "value"] if x.ndim == 1 else header
    text = io.StringIO()
    writer = csv.writer(
        text, delimiter=separator, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n"
    )
    writer.writerows([header, *rows] if header else rows)
    return text.getvalue()


def _as_text(label: str) -> str:
    """`label` in a form that a spreadsheet will not run as a formula."""
    label = "".join(c if c.isprintable() else " " for c in label).strip()
    return f"'{label}" if label.startswith(("=", "+", "-", "@", "＝", "＋", "－", "＠")) else label
