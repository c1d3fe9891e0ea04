"""The cuts and balls that the client holds, and the start's projection onto them."""

import numpy as np

from commonpoint.arrays import EPS, Array, norm
from commonpoint.members.part import NOBODY, Cuts, Spheres, largest
from commonpoint.methods.base import Infeasible, Saved, Task
from commonpoint.methods.polyhedron import Empty, Nearest, project
from commonpoint.methods.tables import (
    columns_of,
    outside,
    restore,
    stack,
    take,
    tangents_at,
    unseen,
    violations,
)

MOST_NUMBERS = 30_000_000  # in the normals held: 240 MB
SHARE = 200  # one row in so many of a long family is taken in each round


class Pool:
    """`x` is always the projection of the start onto `cuts`, each widened by `slack`."""

    def __init__(self, task: Task, saved: Saved) -> None:
        self.task = task
        size = task.space.size
        self.capacity = max(8, MOST_NUMBERS // size)
        # New rows a round. The dearer a pass over the data, the more is worth taking from it.
        self.least = min(max(3 * size, 24), self.capacity // 2)
        numbers = sum(card.numbers for card in task.cards("rows"))
        self.intake = max(self.least, min(numbers // SHARE, MOST_NUMBERS // 15) // size)
        self.spare = min(max(size, 24), 200)  # idle rows kept in case they matter again
        none, refs = np.empty(0), np.empty((0, 2), dtype=np.intp)
        self.cuts = restore(Cuts(np.empty((0, size)), none, none, none, none, refs), saved)
        self.spheres = restore(Spheres(np.empty((0, size)), none, refs), saved)
        self.multipliers: Array = saved.get("multipliers", none)
        self.sphere_multipliers: Array = saved.get("sphere_multipliers", none)
        self.x: Array = saved.get("x", task.x0)
        self.slack = float(saved.get("slack", 0.0))

    def saved(self) -> Saved:
        return {
            **columns_of(self.cuts),
            **columns_of(self.spheres),
            "x": self.x,
            "slack": self.slack,
            "multipliers": self.multipliers,
            "sphere_multipliers": self.sphere_multipliers,
        }

    def tighten(self, cuts: Cuts | None, spheres: Spheres | None) -> None:
        """Take in new constraints and move `x`. Raises Infeasible if they leave no room."""
        self._forget()
        if cuts is not None:
            held = self.cuts.refs[self.cuts.exact > 0]
            self._add(take(cuts, unseen(cuts.refs, held) | (cuts.exact == 0)))
        if spheres is not None:
            self._add_spheres(take(spheres, unseen(spheres.refs, self.spheres.refs)))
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
        self.cuts = stack([self.cuts, cuts])
        self.multipliers = np.concatenate([self.multipliers, guess])

    def _forget(self) -> None:
        """Drop the idle cuts furthest from x. That leaves the projection where it is."""
        active = self.multipliers != 0
        room = self.capacity - self.intake
        if (count := int(active.sum())) > room:  # the paper's Q_n stands in for them all
            size = norm(self.task.x0 - self.x)
            normal = (self.task.x0 - self.x) / size
            self.cuts = Cuts.one(normal, normal.dot(self.x) - self.slack, 0.0, NOBODY)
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
        spheres = stack([take(self.spheres, keep), new])
        mu = np.concatenate([held[keep], np.zeros(len(new.refs))])
        flat = self.cuts.exact > 0
        flat |= unseen(self.cuts.refs, spheres.refs)  # old tangents would hide the curvature
        others, guess = take(self.cuts, flat), np.concatenate([self.multipliers[flat], mu])
        first = tangents = tangents_at(spheres, x)[0]
        settled, previous = False, np.inf
        for _ in range(40):
            tangents, distances = tangents_at(spheres, x)
            stiffness = 1 + mu.sum()
            found = self._project(x + (x0 - x) / stiffness, stack([others, tangents]), guess)
            if isinstance(found, Empty):
                break
            move, x, guess = norm(found.x - x), found.x, stiffness * found.multipliers
            mu = guess[len(others.refs) :] / np.maximum(distances, spheres.radii)
            if settled := move <= 1e-9 * self.task.length(x) and (move == 0 or move < previous):
                break
            previous = move
        self.spheres, self.sphere_multipliers = spheres, mu
        if settled:
            self.cuts, self.multipliers = stack([others, tangents_at(spheres, x)[0]]), guess
        else:
            self._add(stack([first, tangents]))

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
        named = (cuts.refs[involved, 0] >= 0).all()  # Q_n does not recall whom it stands for
        if named and not inexact and radius >= 10 * (size + task.start_size):
            raise Infeasible(cuts.refs[involved], radius)
        self.slack = 2 * gap  # a wider conflict may yet show
