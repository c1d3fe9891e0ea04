"""The default: choose from the problem's structure, and move on when a method stalls."""

from commonpoint.methods.base import Iterates, Method, Saved, Stall, Task
from commonpoint.methods.cuts import CuttingPlanes
from commonpoint.methods.dual import Dual
from commonpoint.methods.path import Path


class Auto(Method):
    name = "auto"

    def _iterates(self, task: Task, saved: Saved) -> Iterates:
        plan = _plan(task)
        names = [method.name for method in plan]
        if (resumed := str(saved.get("using"))) in names:
            plan = plan[names.index(resumed) :]
        else:
            saved = {}
        reasons = []
        for method in plan:
            iterates = method._iterates(task, saved)
            try:
                while True:
                    iterate = next(iterates)
                    yield iterate._replace(saved={**iterate.saved, "using": method.name})
            except StopIteration as end:
                if end.value.final:
                    return end.value
                reasons.append(f"with {method.name}, {end.value.reason}")
            saved = {}
        return Stall("; ".join(reasons))


def _plan(task: Task) -> list[Method]:
    cards, size = task.executor.cards, task.space.size
    if task.cards("vi", "map"):
        helps = size <= 200 and not any(card.asymptotic for card in cards)
        return [Path(), CuttingPlanes()] if helps else [Path()]
    rows = sum(card.rows for card in cards)
    numbers = sum(card.numbers for card in cards)
    curved = [card for card in cards if not card.rows]
    # The client's QP costs about active²·size; the dual needs some hundreds of passes.
    cost = min(size, rows + len(curved)) ** 2 * size
    affordable = cost <= max(2e8, 100 * numbers)
    mostly_idle = rows > 10 * size or len(curved) > size  # few of the members can be active
    if affordable and (not curved or mostly_idle or task.cards("sublevel")):
        return [CuttingPlanes(), Dual(), Path()]
    plan = [Dual(patient=False), CuttingPlanes()] if cost <= 3e10 else [Dual()]
    return [*plan, Path()] if task.nearest else [Path(), *plan]
