"""Operations on `Cuts` and `Spheres`, which are tables with a row for each constraint."""

from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np

from commonpoint.arrays import EPS, Array, Indices
from commonpoint.members.part import Cuts, Spheres
from commonpoint.methods.base import Saved

Table = TypeVar("Table", Cuts, Spheres)


def violations(cuts: Cuts, x: Array) -> Array:
    values = cuts.normals @ x
    return np.maximum(values - cuts.upper, cuts.lower - values)


def outside(spheres: Spheres, x: Array) -> Array:
    offsets = x - spheres.centers
    return np.sqrt(np.einsum("ij,ij->i", offsets, offsets)) - spheres.radii


def take(table: Table, rows: Any) -> Table:
    return _like(table, [column[rows] for column in table])


def join(tables: Iterable[Table | None]) -> Table | None:
    present = [table for table in tables if table is not None]
    return stack(present) if present else None


def _like(table: Table, columns: list[Any]) -> Table:
    return type(table)(*columns)


def stack(tables: list[Table]) -> Table:
    if len(full := [table for table in tables if len(table.refs)] or tables[:1]) == 1:
        return full[0]
    return _like(full[0], [np.concatenate(column) for column in zip(*full, strict=True)])


def columns_of(table: Table) -> dict[str, Any]:
    """The table under the names that a checkpoint stores."""
    prefix = type(table).__name__
    return {f"{prefix}.{field}": column for field, column in table._asdict().items()}


def restore(empty: Table, saved: Saved) -> Table:
    return _like(empty, [saved.get(name, column) for name, column in columns_of(empty).items()])


def unseen(refs: Indices, seen: Indices) -> Any:
    known = set(((seen[:, 0] << 38) + seen[:, 1]).tolist())
    codes = ((refs[:, 0] << 38) + refs[:, 1]).tolist()
    return np.array([code not in known for code in codes], dtype=bool)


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
