"""The cuts and balls that the client holds, and the start's projection onto them."""

from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np

from commonpoint.arrays import EPS, Array, Indices, norm
from commonpoint.members.part import Cuts, Spheres, largest
from commonpoint.methods.base import Infeasible, Saved, Task
from commonpoint.methods.polyhedron import Empty, Nearest, project

Table = TypeVar("Table", Cuts, Spheres)

MOST_NUMBERS = 30_000_000  # in the normals held: 240 MB
SHARE = 200  # one row in so many of a long family is taken in each round


class Pool:
    """`x` is always the projection of the start onto `cuts`, each widened by `slack`."""

    def __init__(self, task: Task, saved: Saved) -> None:
        self.task = task
        size = task.space.size
        self.capacity = max(8, MOST_NUMBERS // size)
        # New rows a round. The dearer a pass over the data, the more is worth taking from it.
        self.least = min(max(min(3 * size, 900), size, 24), self.capacity // 2)
        numbers = sum(card.numbers for card in task.cards("rows"))
        self.intake = max(self.least, min(numbers // SHARE, MOST_NUMBERS // 15) // size)
        self.spare = max(size, 24)  # idle rows kept in case they matter again
        none, refs = np.empty(0), np.empty((0, 2), dtype=np.intp)
        self.cuts = _restore(Cuts(np.empty((0, size)), none, none, none, none, refs), saved)
        self.spheres = _restore(Spheres(np.empty((0, size)), none, refs), saved)
        self.multipliers: Array = saved.get("multipliers", none)
        self.sphere_multipliers: Array = saved.get("sphere_multipliers", none)
        self.x: Array = saved.get("x", task.x0)
        self.slack = float(saved.get("slack", 0.0))

    def saved(self) -> Saved:
        state: dict[str, Any] = {
            f"{type(table).__name__}.{field}": column
            for table in (self.cuts, self.spheres)
            for field, column in zip(table._fields, table, strict=True)
        }
        state.update(x=self.x, slack=self.slack, multipliers=self.multipliers)
        return state | {"sphere_multipliers": self.sphere_multipliers}

    def tighten(self, cuts: Cuts | None, spheres: Spheres | None) -> None:
        """Take in new constraints and move `x`. Raises Infeasible if they leave no room."""
        self._forget()
        if cuts is not None:
            held = self.cuts.refs[self.cuts.exact > 0]
            self._add(take(cuts, _unseen(cuts.refs, held) | (cuts.exact == 0)))
        if spheres is not None:
            self._add_spheres(take(spheres, _unseen(spheres.refs, self.spheres.refs)))
        while isinstance(found := self._project(self.task.x0, self.cuts, self.multipliers), Empty):
            self._make_room(found)
        self.x, self.multipliers = found
        away = self.task.x0 - self.x
        if (reach := 100 * max(norm(self.x), 1.0)) < self.task.start_size / 100:
            # A distant start leaves its rounding in x. A nearer point on its ray does not.
            nearer = self.x + reach / norm(away) * away
            again = self._project(nearer, self.cuts, self.multipliers)
            self.x = again.x if isinstance(again, Nearest) else self.x

    def _project(self, target: Array, cuts: Cuts, guess: Array) -> Nearest | Empty:
        rounding = 4 * EPS * (min(norm(self.x), 10 * norm(target)) + norm(target))
        lower, upper = cuts.lower - self.slack, cuts.upper + self.slack
        return project(target, cuts.normals, lower, upper, guess, rounding)

    def _add(self, cuts: Cuts, guess: Array | None = None) -> None:
        guess = np.zeros(len(cuts.refs)) if guess is None else guess
        self.cuts = _stack([self.cuts, cuts])
        self.multipliers = np.concatenate([self.multipliers, guess])

    def _forget(self) -> None:
        """Drop the idle cuts furthest from x. That leaves the projection where it is."""
        active = self.multipliers != 0
        room = self.capacity - self.intake
        if (count := int(active.sum())) > room:  # the paper's Q_n stands in for them all
            size = norm(self.task.x0 - self.x)
            normal = (self.task.x0 - self.x) / size
            one = take(self.cuts, active.argmax(keepdims=True))
            bounds = {
                "lower": np.array([-np.inf]),
                "upper": np.array([normal @ self.x - self.slack]),
            }
            self.cuts = one._replace(normals=normal[None], exact=np.zeros(1), **bounds)
            self.multipliers = np.array([size])
        elif len(active) > (most := min(count + self.spare, room)):
            keep = largest(np.where(active, np.inf, violations(self.cuts, self.x)), most)
            self.cuts, self.multipliers = take(self.cuts, keep), self.multipliers[keep]

    def _add_spheres(self, new: Spheres) -> None:
        """Find the projection onto the balls themselves, and cut along their tangents there.

        With multipliers μ the Lagrangian's Hessian is (1 + Σμ)·I, so a step of Newton's method
        is again a projection, of a point between x and the start. The tangents are valid cuts
        wherever this ends.
        """
        x, x0, held = self.x, self.task.x0, self.sphere_multipliers
        most = min(int(np.count_nonzero(held)) + self.spare, self.capacity)
        keep = largest(np.where(held > 0, np.inf, outside(self.spheres, x)), most)
        spheres = _stack([take(self.spheres, keep), new])
        mu = np.concatenate([held[keep], np.zeros(len(new.refs))])
        flat = self.cuts.exact > 0
        flat |= _unseen(self.cuts.refs, spheres.refs)  # old tangents would hide the curvature
        others, guess = take(self.cuts, flat), np.concatenate([self.multipliers[flat], mu])
        first = tangents = _tangents(spheres, x)[0]
        settled, previous = False, np.inf
        for _ in range(40):
            tangents, distances = _tangents(spheres, x)
            stiffness = 1 + mu.sum()
            found = self._project(x + (x0 - x) / stiffness, _stack([others, tangents]), guess)
            if isinstance(found, Empty):
                break
            move, x, guess = norm(found.x - x), found.x, stiffness * found.multipliers
            mu = guess[len(others.refs) :] / np.maximum(distances, spheres.radii)
            if settled := move <= 1e-9 * self.task.length(x) and (move == 0 or move < previous):
                break
            previous = move
        self.spheres, self.sphere_multipliers = spheres, mu
        if settled:
            self.cuts, self.multipliers = _stack([others, _tangents(spheres, x)[0]]), guess
        else:
            self._add(_stack([first, tangents]))

    def _make_room(self, proof: Empty) -> None:
        """Widen cuts that conflict, unless the conflict is certain and beyond the tolerance."""
        task, cuts, weights = self.task, self.cuts, np.abs(proof.weights)
        gap, involved = self.slack + proof.gap, weights > 1e-12
        # Just before cuts conflict, x flies far out. Its size then says nothing of theirs.
        sides = np.where(proof.weights > 0, cuts.upper, cuts.lower)[involved]
        size = min(norm(self.x), task.start_size + float(np.abs(sides).max()))
        scale = min(task.scale(self.x), max(size, 1.0)) or gap
        rounding = 4 * EPS * (size + task.start_size + gap)
        allowed = max(task.tol * scale, 1e3 * rounding)
        if gap < 0.99 * allowed:
            self.slack = min(2 * gap + rounding, (gap + allowed) / 2)
            return
        # A solution v would have gap ≤ |⟨Σ weights·normals, v⟩|, up to the normals' own error.
        leak = norm(proof.weights @ cuts.normals) + weights.dot(cuts.tilt) + 4 * EPS
        radius = gap / leak - task.start_size - size
        inexact = cuts.tilt[involved].any() and gap < 1e-6 * scale
        if not inexact and radius >= 10 * (size + task.start_size):
            raise Infeasible(cuts.refs[involved], radius)
        self.slack = 2 * gap  # a wider conflict may yet show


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
    return _stack(present) if present else None


def _like(table: Table, columns: list[Any]) -> Table:
    return type(table)(*columns)


def _stack(tables: list[Table]) -> Table:
    if len(full := [table for table in tables if len(table.refs)] or tables[:1]) == 1:
        return full[0]
    return _like(full[0], [np.concatenate(column) for column in zip(*full, strict=True)])


def _restore(empty: Table, saved: Saved) -> Table:
    prefix = type(empty).__name__
    columns = zip(empty._fields, empty, strict=True)
    return _like(empty, [saved.get(f"{prefix}.{field}", column) for field, column in columns])


def _unseen(refs: Indices, seen: Indices) -> Any:
    known = set(((seen[:, 0] << 38) + seen[:, 1]).tolist())
    codes = ((refs[:, 0] << 38) + refs[:, 1]).tolist()
    return np.array([code not in known for code in codes], dtype=bool)


def _tangents(spheres: Spheres, x: Array) -> tuple[Cuts, Array]:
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
