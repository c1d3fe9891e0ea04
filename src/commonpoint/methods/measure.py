"""The residual as defined, taken afresh from the members."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

from commonpoint.arrays import Array
from commonpoint.execution.executor import Query
from commonpoint.members.inequality import Inequality
from commonpoint.members.part import SATISFIED, Part, Worst, worse


@dataclass
class Residual(Query[Worst]):
    x: Array
    length: float
    rough: bool = False  # an inequality may guess, where measuring takes solves of its own

    def ask(self, part: Part, own: None) -> Worst:
        if self.rough and isinstance(part, Inequality):
            return part.rough_worst(self.x, self.length)
        return part.worst(self.x, self.length)

    def merge(self, answers: Iterable[Worst]) -> Worst:
        return reduce(worse, answers, SATISFIED)


class Evaluations(Query[int]):
    """The most calls made to any one of the user's functions."""

    def ask(self, part: Part, own: None) -> int:
        return max((function.calls for function in part.functions), default=0)

    def merge(self, answers: Iterable[int]) -> int:
        return max(answers, default=0)
