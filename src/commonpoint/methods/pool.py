"""The cuts and balls that the client holds, and the start's projection onto them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from commonpoint.acceptance import (
    CLEAR,
    DATA_ROUNDINGS,
    OWN_TERMS,
    ROUNDING,
    ROUNDINGS,
    Conflict,
    Standard,
)
from commonpoint.arrays import EPS, Array, Slabs, dense, is_sparse, norm, stack_rows
from commonpoint.members.equilibrium import Solved
from commonpoint.members.part import NOBODY, Cuts, Spheres, largest
from commonpoint.methods.base import Infeasible, Saved, Task
from commonpoint.methods.tables import (
    columns_of,
    lookup,
    outside,
    restore,
    stack,
    take,
    tangents_at,
    unseen,
    violations,
)
from commonpoint.numerics.dense_projection import Nearest, approach
from commonpoint.numerics.farkas import Empty
from commonpoint.numerics.projection import FEW_PIVOTS, Options, Unsolved, project
from commonpoint.sets.base import joined
from commonpoint.space import Space

MOST_NUMBERS = 30_000_000  # in the normals held: 240 MB
SHARE = 200  # one row in so many of a long family is taken in each round
ROUGH_ROUNDS = 12  # the most


class Given(NamedTuple):
    """An inequality's solutions, as unit rows in the methods' coordinates and further columns."""

    member: int
    slabs: list[Slabs]
    x: Array  # one of them
    error: Array  # in that one
    tilt: float
    exact: bool  # they are not from a model of a function

    @classmethod
    def of(cls, member: int, solved: Solved, space: Space) -> "Given":
        assert solved.solutions is not None
        slabs = []
        for A, lower, upper in solved.solutions.slabs:
            if space.root is not None:
                A = A * np.append(1 / space.root, np.ones(A.shape[1] - space.size))
            lengths = np.sqrt((A * A).sum(axis=1))
            lengths[lengths == 0] = 1.0
            A = sparse.csr_array(A / lengths[:, None]) if is_sparse(A) else A / lengths[:, None]
            slabs.append(Slabs(A, lower / lengths, upper / lengths))
        x, error = space.inward(solved.x), space.inward(solved.error)
        return cls(member, slabs, x, error, solved.solutions.tilt, solved.exact)

    def tilt_error(self, x: Array, start: Array) -> float:
        """What the error in the rows' directions may do to the projection `x` of the start."""
        return self.tilt * (norm(x - self.x) + norm(x - start))


class Pool:
    """`x` is the projection of the start onto `cuts` and `given`, each widened by `slack`."""

    def __init__(
        self, task: Task, saved: Saved, given: Sequence[Given] = (), affordable: float = math.inf
    ) -> None:
        self.task, self.given, self.affordable = task, given, affordable
        size, members = task.space.size, {each.member for each in given}
        cards = [card for card in task.executor.cards if card.member not in members]
        self.flat = all(card.rows and card.kind != "balls" for card in cards)
        self.all_exact = all(card.rows for card in cards)  # rows and balls, which are kept as such
        self.careful = False  # a solver that judges by norms will not do
        width = max((c.numbers / c.rows if self.flat else size for c in cards), default=1)
        width = size if width > size / 8 else 2 * math.ceil(width) + 6
        self.capacity = max(8, MOST_NUMBERS // width)
        # New rows a round. The dearer a pass over the data, the more is worth taking from it.
        self.least = min(max(3 * size, 24), self.capacity // 2)
        numbers = sum(card.numbers for card in task.cards("rows"))
        self.intake = max(self.least, min(numbers // SHARE, MOST_NUMBERS // 15) // size)
        rows = sum(card.rows for card in cards)
        self.rows, self.whole = rows, False
        self.fits = sum(card.numbers for card in cards) <= MOST_NUMBERS
        if rows <= max(6 * size, 48):
            self.take_whole()
        # Idle rows that are kept in case they matter again.
        self.spare = min(max(size, 24), 200) if width == size else size
        none, refs = np.empty(0), np.empty((0, 2), dtype=np.intp)
        self.cuts = restore(Cuts(np.empty((0, size)), none, none, none, none, refs), saved)
        self.spheres = restore(Spheres(np.empty((0, size)), none, refs), saved)
        self.multipliers: Array = saved.get("multipliers", none)
        self.sphere_multipliers: Array = saved.get("sphere_multipliers", none)
        self.x: Array = saved.get("x", task.x0)
        self.slack = float(saved.get("slack", 0.0))
        self.complete = bool(saved.get("complete", False))  # it holds every row of the problem
        # Where many dense rows bind, the first rounds only find out which, and need no accuracy.
        crowded = self.flat and not given and width == size > FEW_PIVOTS
        self.rough = int(
            saved.get("rough", ROUGH_ROUNDS * (crowded and not saved and not self.whole))
        )
        self.error: Array | None = saved.get("error")
        self.fixed = joined(((each.slabs, slice(None)) for each in given), size) or []
        self.fixed_multipliers = np.zeros(sum(len(block.lower) for block in self.fixed))
        self.forced = 0.0  # the slack that no conflict has accounted for

    def take_whole(self) -> bool:
        """From now on take every row in one round, if there is room. True if that is a change."""
        if self.whole or not self.flat or not self.fits:
            return False
        self.whole, self.least, self.intake = True, max(self.rows, 1), max(self.rows, 1)
        return True

    def take_care(self) -> bool:
        """From now on solve entry by entry. True if that is a change."""
        before, self.careful = self.careful, True
        return not before

    def holds(self, offered: Cuts | None) -> bool:
        """Whether x meets the optimality conditions, each to the rounding of its own terms."""
        x, x0, cuts, y = self.x, self.task.x0, self.cuts, self.multipliers
        if self.slack > DATA_ROUNDINGS * self.task.rounding(x):
            return False
        sizes = ROUNDING * ROUNDINGS * (np.abs(x) + np.abs(x0)) + OWN_TERMS * np.abs(x - x0)
        if offered is not None:
            new = take(offered, (violations(offered, x) > 0) & unseen(offered.refs, cuts.refs))
            margin = sizes if self.error is None else sizes + CLEAR * self.error
            if (violations(new, x) > abs(new.normals) @ margin + self.slack).any():
                return False
        if self.error is not None or not len(y):
            return True
        misses, magnitudes = violations(cuts, x) - self.slack, abs(cuts.normals)
        misses = np.where(y != 0, np.abs(misses), misses)
        unbalanced = np.abs(x - x0 + y @ cuts.normals) - OWN_TERMS * (np.abs(y) @ magnitudes)
        return bool(
            (misses <= magnitudes @ sizes).all() and (self.fixed or (unbalanced <= sizes).all())
        )

    def saved(self) -> Saved:
        return {
            **columns_of(self.cuts),
            **columns_of(self.spheres),
            "x": self.x,
            "slack": self.slack,
            "rough": self.rough,
            "complete": self.complete,
            **({} if self.error is None else {"error": self.error}),
            "multipliers": self.multipliers,
            "sphere_multipliers": self.sphere_multipliers,
        }

    def tighten(self, cuts: Cuts | None, spheres: Spheres | None, near: Array | None) -> None:
        """Take in new constraints and move `x`. Raises Infeasible if they leave no room.

        `near` is a guess at the answer.
        """
        if self.rough and cuts is not None and self._approach(cuts):
            return
        if not self.whole:
            self._forget()
        if cuts is not None:
            held = self.cuts.refs[self.cuts.exact > 0]
            cuts = take(cuts, unseen(cuts.refs, held) | (cuts.exact == 0))
            self._add(cuts, None if near is None else self._binding(cuts, near))
        if spheres is not None:
            self._add_spheres(take(spheres, unseen(spheres.refs, self.spheres.refs)))
        found = self._settle()
        self.complete = self.whole
        count = len(self.multipliers)
        self.x, self.error = found.x, found.error
        self.multipliers, self.fixed_multipliers = (
            found.multipliers[:count],
            found.multipliers[count:],
        )
        away = self.task.x0 - self.x
        if (reach := 100 * max(norm(self.x), 1.0)) < self.task.start_size / 100:
            # A distant start leaves its rounding in x. A nearer point on its ray does not.
            nearer = self.x + reach / norm(away) * away
            again = self._project(nearer, self.cuts, self.multipliers)
            self.x = again.x if isinstance(again, Nearest) else self.x

    def _approach(self, new: Cuts) -> bool:
        """Move `x` roughly. False once no new row is violated more than those held."""
        x0, held = self.task.x0, violations(self.cuts, self.x)
        new = take(new, unseen(new.refs, self.cuts.refs))
        keep = largest(np.where(self.multipliers != 0, np.inf, held), 2 * x0.size)
        self.cuts, self.multipliers = take(self.cuts, keep), self.multipliers[keep]
        if self.rough == 1 or violations(new, self.x).max(initial=0) <= held.max(initial=0):
            self.rough, self.spare, self.multipliers = 0, 2 * x0.size, 0 * self.multipliers
            self.least = self.intake = x0.size // 2
            return False
        self._add(new)
        self.multipliers = approach(x0, dense(self.cuts.normals), *self.cuts[1:3], self.multipliers)
        self.x, self.rough = x0 - self.multipliers @ self.cuts.normals, self.rough - 1
        return True

    def _settle(self) -> Nearest:
        while True:
            try:
                found = self._project(self.task.x0, self.cuts, self.multipliers)
            except Unsolved:  # rows that conflict by rounding error defeat it, and any proof
                rounding = self.task.rounding(self.given[0].x if self.given else self.x)
                if self.forced > 100 * rounding or not rounding:
                    raise
                self.forced = 300 * self.forced or rounding
                self.slack += self.forced
                continue
            if isinstance(found, Nearest):
                return found
            self._make_room(found)

    def _project(self, target: Array, cuts: Cuts, guess: Array) -> Nearest | Empty:
        rounding = 4 * EPS * (min(norm(self.x), 10 * norm(target)) + norm(target))
        blocks = [Slabs(*cuts[:3]), *self.fixed]
        if self.slack:
            blocks = [
                Slabs(A, lower - self.slack, upper + self.slack) for A, lower, upper in blocks
            ]
        guess = np.append(guess, self.fixed_multipliers) if self.fixed else guess
        prices = None if self.fixed else self.task.prices
        suspects = None if prices is None else lookup(cuts.refs, *prices)
        options = Options(self.affordable, suspects, self.careful)
        return project(target, blocks, guess, rounding, options)

    def _binding(self, cuts: Cuts, near: Array) -> Array:
        """A guess at the multipliers: another method's, or else just the signs."""
        if self.task.prices is not None:
            return lookup(cuts.refs, *self.task.prices)
        values, margin = cuts.normals @ near, 1e-7 * self.task.length(near)
        return margin * ((values >= cuts.upper - margin) * 1.0 - (values <= cuts.lower + margin))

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
            move, x = norm(found.x - x), found.x
            guess = stiffness * found.multipliers[: len(guess)]
            mu = guess[len(others.refs) :] / np.maximum(distances, spheres.radii)
            if settled := move <= 1e-9 * self.task.length(x) and (move == 0 or move < previous):
                break
            previous = move
        self.spheres, self.sphere_multipliers = spheres, mu
        if settled:
            self.cuts, self.multipliers = stack([others, tangents_at(spheres, x)[0]]), guess
        else:
            self._add(stack([first, tangents]))

    def _all_rows(self) -> Cuts:
        """The cuts and the given rows as one table, in the order of a proof's weights."""
        if not self.fixed:
            return self.cuts
        counts = [sum(len(block.lower) for block in each.slabs) for each in self.given]
        matrices, lower, upper = zip(self.cuts[:3], *self.fixed, strict=True)
        return Cuts(
            stack_rows(matrices, max(A.shape[1] for A in matrices)),
            np.concatenate(lower),
            np.concatenate(upper),
            np.append(self.cuts.tilt, np.repeat([each.tilt for each in self.given], counts)),
            np.append(self.cuts.exact, np.zeros(sum(counts))),
            np.vstack([self.cuts.refs, np.repeat([(g.member, -1) for g in self.given], counts, 0)]),
        )

    def _make_room(self, proof: Empty) -> None:
        """Widen cuts that conflict, unless the conflict is certain and beyond the tolerance."""
        task, cuts, weights = self.task, self._all_rows(), np.abs(proof.weights)
        gap, involved = self.slack + proof.gap, weights > 0
        touched = (weights @ abs(cuts.normals))[: task.x0.size] > 0
        x = max([self.x, *(each.x for each in self.given)], key=norm) * touched
        start = task.x0 * touched
        # Just before cuts conflict, x flies far out. Its size then says nothing of theirs.
        sides = np.where(proof.weights > 0, cuts.upper, cuts.lower)[involved]
        size = min(norm(x), norm(start) + float(np.abs(sides).max()))
        values = cuts.normals[:, : start.size] @ start
        away = np.maximum(values - cuts.upper, cuts.lower - values)[involved].max()
        scale = min(max(size, 1.0), Standard(start, task.tol).scale(x, max(norm(x - start), away)))
        scale = scale or gap
        culprits = [each for each in self.given if each.member in cuts.refs[involved, 0]]
        conflict = Conflict(
            gap,
            leftover=norm(proof.weights @ cuts.normals) + weights.dot(cuts.tilt),
            size=size + norm(start),
            scale=scale,
            blur=sum(norm(each.error) + each.tilt * norm(each.x - task.x0) for each in culprits),
            inexact=bool(cuts.tilt[involved].any()) or not all(each.exact for each in culprits),
        )
        slack = task.widening(conflict)
        named = (cuts.refs[involved, 0] >= 0).all()  # Q_n does not recall whom it stands for
        if not slack and named and (radius := task.radius(conflict)):
            raise Infeasible(cuts.refs[involved], radius)
        self.slack = slack or 2 * gap  # a wider conflict may yet show
