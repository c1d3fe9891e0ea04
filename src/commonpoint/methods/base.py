"""What a method is given, and what it gives back."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from commonpoint.arrays import EPS, Array, Indices, norm
from commonpoint.execution.executor import Executor
from commonpoint.members.part import Card, Ref, Worst
from commonpoint.names import Names
from commonpoint.problem import Problem
from commonpoint.space import Space

Saved = Mapping[str, Any]  # numbers and arrays that are never changed afterwards


class Prices(NamedTuple):
    """Multipliers of the unit normals of rows, or of the entries of a box."""

    refs: Indices
    amounts: Array


class Iterate(NamedTuple):
    """A point, and what the method knows of it."""

    x: Array
    worst: Worst  # the method's own figure for the residual
    optimal: bool  # x is the nearest point, provided that its residual is small
    method: str
    saved: Saved  # given these, the method starts again by yielding this point
    exact: bool = False  # `worst` is the residual as defined, and needs no second look
    error: Array | float | None = None  # how far x may be from the answer: by entry, or in all
    prices: Callable[[], Prices] | None = None


class Stall(NamedTuple):
    """Why a method gave up."""

    reason: str
    final: bool = False  # the cause lies in the problem, so no other method will do better
    seconds: float = 0.0  # what going on would have cost, if that is why


Iterates = Generator[Iterate, None, Stall]


class Infeasible(Exception):
    """These members have no common point within `radius` of the start."""

    def __init__(self, refs: Iterable[Ref], radius: float) -> None:
        self.refs = [(int(member), int(row)) for member, row in refs]
        self.radius = float(radius)


@dataclass
class Task:
    """A problem being solved from `x0`, in flat Euclidean coordinates."""

    problem: Problem
    space: Space
    executor: Executor
    x0: Array
    tol: float
    nearest: bool
    horizon: float = math.inf  # the largest ‖x‖ that may loosen the tolerance
    guess: Array | None = None  # where to begin the search
    prices: Prices | None = None  # and with which multipliers
    step_costs: dict[int, float] | None = None  # those of Newton's method, once they are known

    def __post_init__(self) -> None:
        self.start_size = norm(self.x0)
        # On a curved boundary the error is the root of the residual, so it cannot match tol.
        self.accuracy = max(self.tol**0.75, 1e-7)

    def scale(self, x: Array, distance: float | None = None) -> float:
        """What the tolerance is relative to."""
        distance = norm(x - self.x0) if distance is None else distance
        return min(max(norm(x), min(1.0, distance)), self.horizon)

    def length(self, x: Array) -> float:
        """A positive length that is typical of the problem near `x`."""
        return self.scale(x) or 1.0

    def rounding(self, x: Array) -> float:
        """The error that comes with computing `x` from the start."""
        return 4 * EPS * (norm(x) + self.start_size)

    def cards(self, *kinds: str) -> Sequence[Card]:
        return [card for card in self.executor.cards if card.kind in kinds]

    def name(self, card: Card) -> str:
        return Names(self.problem).of((card.member, -1))


class Method(ABC):
    """Yields the start and then one point an update, until it can do no better."""

    name: ClassVar[str]

    @abstractmethod
    def _iterates(self, task: Task, saved: Saved) -> Iterates: ...

    def _default_max_iter(self, task: Task) -> int:
        return 100_000

    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"


class Patience:
    """Runs out when a figure has not halved for `rounds` rounds.

    It also waits `stretch` times as long as the last halving took to come, so that a figure that
    falls like a power of the count is let run.
    """

    def __init__(self, rounds: int, stretch: float = 1.0) -> None:
        self.rounds, self.stretch = rounds, stretch
        self.mark = math.inf
        self.seen = self.marked = 0

    def exhausted(self, figure: float) -> bool:
        self.seen += 1
        if figure < self.mark / 2:
            self.mark, self.marked = figure, self.seen
        return self.seen - self.marked > max(self.rounds, self.stretch * self.marked)


def pack_steps(task: Task, steps: Mapping[int, float]) -> Array:
    """The inequalities' steps in the problem's order, which no choice of cluster changes."""
    return np.array([steps.get(card.key, 0.0) for card in task.cards("vi")])


def unpack_steps(task: Task, saved: Saved) -> dict[int, float]:
    keys = [card.key for card in task.cards("vi")]
    return dict(zip(keys, map(float, saved.get("steps", ())), strict=False))


def disagreement(gap: float) -> Stall:
    reason = f"the members agree only to about {gap:.1e}, so the tolerance must allow that much"
    return Stall(reason, final=True)
