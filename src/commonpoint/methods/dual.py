"""Dykstra's method, seen as ascent on the dual and accelerated."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from commonpoint.acceptance import Evidence
from commonpoint.arrays import EPS, Array, Slabs, norm
from commonpoint.errors import MemberError
from commonpoint.execution.executor import Query
from commonpoint.members.part import SATISFIED, Cuts, SetPart, Worst, worse
from commonpoint.members.rows import Rows
from commonpoint.methods.base import Iterate, Iterates, Method, Patience, Prices, Saved, Stall, Task
from commonpoint.methods.tables import join, unseen
from commonpoint.numerics.anderson import Anderson
from commonpoint.numerics.polyhedron import from_slabs


class Dual(Method):
    """x is the start less the sets' multipliers, projected onto one cheap set if there is one.

    A round takes one proximal gradient step on all the multipliers at once. The vector that is
    accelerated holds the multipliers followed by their sum, so no round is spent on summing.
    """

    name = "dual"

    def __init__(self, patient: bool = True, budget: float = math.inf) -> None:
        self.patient = patient  # go on while the residual falls like a power of the count
        self.budget = budget  # rounds; it gives up as soon as its pace says that they will not do

    def _iterates(self, task: Task, saved: Saved) -> Iterates:
        for card in task.cards("vi", "map"):
            raise MemberError(f"{task.name(card)}: the method 'dual' takes sets only; use 'path'.")
        layout = _Layout(task)
        count = layout.count
        y = saved["y"] if "y" in saved else layout.start(task)
        step = float(saved.get("step", 1.0))
        safe = 1 / max(1, sum(card.rows or 1 for card in task.executor.cards))  # never too long
        accelerator = _Accelerator(y, count)
        patience = Patience(200, 4 if self.patient else 1)
        pace = _Pace(self.budget)
        while True:
            x = layout.point(y[count:])
            found = task.executor.round(_Ascend(x, step, layout.skipped), layout.split(y))
            following = layout.join(found)
            change = following - y
            gaps, shift = norm(change[:count]) / step, norm(change[count:])
            # `following` solves exactly a problem whose sets and start have moved this little.
            # Large multipliers mean that a small move of the sets moves the answer far.
            distance = norm(x - task.x0)
            conditioning = max(1.0, norm(following[:count]) / distance) if distance else 1.0
            figure = max(gaps, shift)
            error = figure * conditioning * pace.slowness(figure)
            entries = np.abs(change[count:]) * (error / figure if figure else 0.0)
            # The method's own residual includes the start's move, which no member can see.
            worst = found.worst._replace(residual=figure) if task.nearest else found.worst
            saved, prices = {"y": y, "step": step}, partial(layout.prices, following)
            yield Iterate(
                x, worst, False, self.name, saved, False, Evidence(error, entries), prices
            )

            if pace.too_slow(task.tol * task.scale(x)):
                return Stall("it was slower than factoring", conclusive=False)
            if not self.patient and self.budget == math.inf and pace.runs_away(conditioning):
                reason = "the multipliers grow without end, as they do where sets only touch"
                return Stall(reason, seconds=math.inf)
            if patience.exhausted(figure):
                if figure <= 16 * task.rounding(x) * conditioning:
                    return Stall("what remains is rounding error")
                return Stall("the multipliers no longer settle; the sets may conflict or touch")
            # The dual's curvature along this step is at most (shift / ‖change in y‖)².
            fitting = (gaps * step / shift) ** 2 if shift > 1e3 * EPS * norm(y) else math.inf
            if step > max(1.001 * fitting, safe):
                step = max(min(fitting, 0.8 * step), safe)
                y = accelerator.restart(y)
            else:
                y = accelerator.advance(y, following)


class _Pace:
    """How fast a figure falls."""

    def __init__(self, budget: float) -> None:
        self.budget = budget  # rounds
        self.least: list[float] = []
        self.growth: list[float] = []  # of the multipliers, at each doubling of the rounds
        self.decade = 0  # the last round in which it was ten times what it is

    def slowness(self, figure: float) -> float:
        """Note the figure. What is left of a geometric series is so many times its latest term."""
        least = self.least
        least.append(min(figure, least[-1]) if least else figure)
        while self.decade + 1 < len(least) and least[self.decade + 1] >= 10 * least[-1]:
            self.decade += 1
        return max(1.0, min((len(least) - 1 - self.decade) / math.log(10), 1e3))

    def runs_away(self, conditioning: float) -> bool:
        """Whether large multipliers have grown by half in each of the last three doublings."""
        count = len(self.least)
        if count & (count - 1):
            return False
        self.growth.append(conditioning)
        latest = np.array(self.growth[-4:])
        return count >= 1024 and latest[-1] >= 30 and bool((latest[1:] >= 1.5 * latest[:-1]).all())

    def too_slow(self, goal: float) -> bool:
        """Whether the later half of the rounds so far says that the budget will not do."""
        count, now = len(self.least), self.least[-1]
        if count < max(12, self.budget / 100) or not now > goal > 0:
            return count > self.budget
        rate = math.log(self.least[count // 2] / now) / (count / 2)
        return math.log(now / goal) > rate * (self.budget - count)


class _Accelerator:
    """Anderson's method for as long as it pays; after that, momentum with restart."""

    def __init__(self, y: Array, count: int) -> None:
        self.count = count
        memory = min(6, max(2, 20_000_000 // y.size))
        self.anderson: Anderson | None = Anderson(y.size, memory)
        self.patience = Patience(25)
        self.restart(y)

    def restart(self, y: Array) -> Array:
        self.previous, self.age = y, 0
        self.secant: tuple[Array, Array] | None = None
        self.best = math.inf, y
        if self.anderson is not None:
            self.anderson.forget()
        return y

    def advance(self, y: Array, following: Array) -> Array:
        """The next multipliers, given that a plain step from `y` leads to `following`."""
        g = y - following
        if self.anderson is None:
            drift, self.previous = following - self.previous, following
            uphill = g[: self.count] @ drift[: self.count] > 0
            self.age = 0 if uphill else self.age + 1
            return following + self.age / (self.age + 3) * drift
        size = norm(g[: self.count])
        if size < self.best[0]:
            self.best = size, following
        if self.patience.exhausted(size) or size > 2 * self.best[0]:
            self.anderson = None
            return self.restart(self.best[1])
        if self.secant is not None:
            self.anderson.learn(y - self.secant[0], g - self.secant[1])
        self.secant = y, g
        step = self.anderson.step(g, 1.0)[0]
        return y + step if norm(step) < 1e3 * norm(g) else following


class _Found(NamedTuple):
    worst: Worst
    multipliers: dict[int, Array]
    force: Array | float


@dataclass
class _Ascend(Query[_Found]):
    x: Array
    step: float
    skipped: int  # the member that the client projects onto

    def ask(self, part: SetPart, own: Array) -> _Found:
        if part.ref[0] == self.skipped:
            return _Found(SATISFIED, {}, 0.0)
        new = part.ascend(self.x, own, self.step)
        return _Found(new.worst, {part.key: new.y}, new.force)

    def merge(self, answers: Iterable[_Found]) -> _Found:
        worst, multipliers, force = _Found(SATISFIED, {}, 0.0)
        for answer in answers:
            worst, force = worse(worst, answer.worst), force + answer.force
            multipliers.update(answer.multipliers)
        return _Found(worst, multipliers, force)


class _Bounds(Query[Cuts | None]):
    kinds = frozenset({"rows"})

    def ask(self, part: Rows, own: None) -> Cuts | None:
        return part.bounds()

    def merge(self, answers: Iterable[Cuts | None]) -> Cuts | None:
        return join(list(answers))


class _Layout:
    """Where each part's multiplier lies in the long vector."""

    def __init__(self, task: Task) -> None:
        self.x0, space = task.x0, task.space
        cheap = [i for i, member in enumerate(task.problem.sets) if getattr(member, "_cheap", 0)]
        self.skipped = cheap[0] if cheap else -1
        self.project = None
        if cheap:
            base = task.problem.sets[self.skipped]
            self.project = space.carry(base._projector(space.shape, space.weights))
        self.bounds = None
        if not cheap and any(c.numbers < c.rows * space.size for c in task.cards("rows")):
            self.bounds = task.executor.round(_Bounds())
        if self.bounds is not None:  # x always meets them, so their own multipliers stay 0
            self.box, self.origins = from_slabs([Slabs(*self.bounds[:3])], space.size)
            self.project = self.box.clip
        self.slices: dict[int, slice] = {}
        self.count, self.cards = 0, task.executor.cards
        for card in task.executor.cards:
            if card.member != self.skipped:
                self.slices[card.key] = slice(self.count, self.count + card.duals)
                self.count += card.duals

    def start(self, task: Task) -> Array:
        """The multipliers that another method has left, or none."""
        y = np.zeros(self.count + self.x0.size)
        if task.prices is None:
            return y
        prices = task.prices
        if self.bounds is not None:
            prices = Prices(prices.refs, prices.amounts * unseen(prices.refs, self.bounds.refs))
        for card in self.cards:
            if card.priced and card.key in self.slices:
                rows, amounts = prices.of(card)
                y[self.slices[card.key]][rows - card.first] = amounts
        # A step so short changes nothing, but brings back the multipliers' sum.
        return self.join(task.executor.round(_Ascend(self.x0, 1e-9, self.skipped), self.split(y)))

    def prices(self, y: Array) -> Prices:
        force, refs, amounts = y[self.count :], [np.empty((0, 2), np.intp)], [np.empty(0)]
        for card in self.cards:
            if card.priced:
                where = self.slices.get(card.key)
                own = self.x0 - force - self.point(force) if where is None else y[where]
                rows = np.flatnonzero(own)
                refs.append(np.column_stack([np.full(len(rows), card.member), card.first + rows]))
                amounts.append(own[rows])
        if self.bounds is not None:
            own = self.origins.to_rows(self.x0 - force - self.point(force))
            refs.append(self.bounds.refs[own != 0])
            amounts.append(own[own != 0])
        return Prices(np.concatenate(refs), np.concatenate(amounts))

    def point(self, force: Array) -> Array:
        return self.x0 - force if self.project is None else self.project(self.x0 - force)

    def split(self, y: Array) -> dict[int, Array]:
        return {key: y[where] for key, where in self.slices.items()}

    def join(self, found: _Found) -> Array:
        force = np.broadcast_to(found.force, self.x0.shape)
        return np.concatenate([*(found.multipliers[key] for key in self.slices), force])
