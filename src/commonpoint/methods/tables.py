"""Operations on `Cuts` and `Spheres`, which are tables with a row for each constraint."""

from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from commonpoint.arrays import EPS, Array, Indices, is_sparse, stack_rows
from commonpoint.members.part import Cuts, Spheres
from commonpoint.methods.base import Saved

Table = TypeVar("Table", Cuts, Spheres)
COMPRESSED = ("data", "indices", "indptr")


def violations(cuts: Cuts, x: Array) -> Array:
    values = cuts.normals @ x
    return np.maximum(values - cuts.upper, cuts.lower - values)


def outside(spheres: Spheres, x: Array) -> Array:
    offsets = x - spheres.centers
    return np.sqrt(np.einsum("ij,ij->i", offsets, offsets)) - spheres.radii


def take(table: Table, rows: Any) -> Table:
    if rows.dtype == bool and rows.all():
        return table
    return _like(table, [column[rows] for column in table])


def join(tables: Iterable[Table | None]) -> Table | None:
    present = [table for table in tables if table is not None]
    return stack(present) if present else None


def _like(table: Table, columns: list[Any]) -> Table:
    return type(table)(*columns)


def stack(tables: list[Table]) -> Table:
    if len(full := [table for table in tables if len(table.refs)] or tables[:1]) == 1:
        return full[0]
    first, *columns = zip(*full, strict=True)
    plain = all(type(matrix) is np.ndarray for matrix in first)
    matrix = np.concatenate(first) if plain else stack_rows(first, first[0].shape[1])
    return _like(full[0], [matrix, *map(np.concatenate, columns)])


def columns_of(table: Table) -> dict[str, Any]:
    """The table under the names that a checkpoint stores."""
    prefix = type(table).__name__
    columns = {f"{prefix}.{field}": column for field, column in table._asdict().items()}
    if is_sparse(table[0]):
        name = next(iter(columns))
        columns |= {f"{name}.{part}": getattr(table[0], part) for part in COMPRESSED}
        del columns[name]
    return columns


def restore(empty: Table, saved: Saved) -> Table:
    names = columns_of(empty)
    columns = [saved.get(name, column) for name, column in names.items()]
    if (name := next(iter(names))) + ".data" in saved:
        parts = tuple(saved[f"{name}.{part}"] for part in COMPRESSED)
        columns[0] = sparse.csr_array(parts, shape=(len(columns[1]), empty[0].shape[1]))
    return _like(empty, columns)


def unseen(refs: Indices, seen: Indices) -> Any:
    return lookup(refs, seen, np.ones(len(seen))) == 0


def lookup(refs: Indices, listed: Indices, values: Array) -> Array:
    """The value listed for each of `refs`, or 0."""
    if not len(listed) or not len(refs):
        return np.zeros(len(refs))
    codes, known = ((each[:, 0] << 38) + each[:, 1] for each in (refs, listed))
    order = np.argsort(known)
    places = order[np.minimum(np.searchsorted(known, codes, sorter=order), len(known) - 1)]
    return np.where(known[places] == codes, values[places], 0.0)


def tangents_at(spheres: Spheres, x: Array) -> tuple[Cuts, Array]:
    """Each ball's tangent plane at its point nearest to x, and the distance to its centre."""
    normals = x - spheres.centers
    distances = np.sqrt(np.einsum("ij,ij->i", normals, normals))
    if not distances.all():  # x is a centre: any tangent will do
        normals[distances == 0, 0] = 1.0
        distances[distances == 0] = 1.0
    normals /= distances[:, None]
    upper = np.einsum("ij,ij->i", normals, spheres.centers) + spheres.radii * (1 + 2 * EPS)
    zeros = np.zeros(len(upper))
    return Cuts(normals, zeros - np.inf, upper, zeros, zeros, spheres.refs), distances
