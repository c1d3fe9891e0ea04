"""What members are called in messages."""

from collections.abc import Iterable

from commonpoint.problem import Lazy, Problem
from commonpoint.sets import Balls, Box, Linear


class Names:
    """Turns (member, row) into words such as "sets[2] (Linear) row 17"."""

    def __init__(self, problem: Problem) -> None:
        self.members = (*problem.sets, *problem.vis, *problem.maps)
        self.sets, self.vis = len(problem.sets), len(problem.vis)

    def of(self, ref: tuple[int, int]) -> str:
        index, row = ref
        if index < 0:
            return ""
        if index >= self.sets + self.vis:
            return f"maps[{index - self.sets - self.vis}]"
        if index >= self.sets:
            return f"vis[{index - self.sets}]"
        member = self.members[index]
        name = f"sets[{index}] ({type(member).__name__})"
        if row < 0:
            return name
        if isinstance(member, Linear) and member.names is not None:
            return member.names[row]
        word = {Balls: "ball", Box: "entry", Linear: "row", Lazy: "row"}.get(type(member))
        return f"{name} {word} {row}" if word else name

    def all(self, refs: Iterable[tuple[int, int]]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.of(ref) for ref in sorted(refs)))
