"""Rounds on a Dask cluster: one future a worker thread, over the blocks that live there."""

from collections.abc import Sequence
from time import perf_counter
from typing import Any

from distributed import Client, Future

from commonpoint.execution.block import Message, Reply, answer, without_point
from commonpoint.execution.executor import Answer, Candidate, Executor, Own, Query
from commonpoint.execution.link import Link, Lost
from commonpoint.execution.placement import Placement, Thread
from commonpoint.execution.stopwatch import Stopwatch
from commonpoint.problem import Problem
from commonpoint.space import Space

# Bytes. The scheduler keeps its last thousand messages, so long vectors must go around it.
LONG = 32_000


class OnCluster(Executor):
    stopwatch: Stopwatch

    def __init__(
        self, problem: Problem, space: Space, client: Client, patience: float, time_limit: float
    ) -> None:
        self.problem, self.space = problem, space
        self.link = Link(client, patience, time_limit)
        self.stopwatch = Stopwatch()
        self.placement: Placement | None = None
        self.flying: list[Future] = []  # the futures of the round under way

    def open(self) -> None:
        self.placement = Placement(self.problem, self.space, self.link)
        self.placement.settle()
        self.cards = sorted(card for cards in self.placement.cards for card in cards)

    def close(self) -> None:
        if self.placement is not None:
            self.link.forget(list(self.placement.futures.values()))
            self.placement = None

    def round(self, query: Query[Answer], own: Own | None = None) -> Answer:
        return self._until_done(query, own or {}, winner_only=False)

    def furthest(self, query: Query[Candidate], own: Own | None = None) -> Candidate:
        return self._until_done(query, own or {}, winner_only=8 * self.space.size > LONG)

    def _until_done(self, query: Query[Any], own: Own, winner_only: bool) -> Any:
        placement = self.placement
        assert placement is not None
        self.rounds += 1
        while True:
            if placement.settle():
                self.stopwatch.disturb()
            shares: dict[Thread, list[int]] = {}
            for block, cards in enumerate(placement.cards):
                if any(query.concerns(card.kind) for card in cards):
                    shares.setdefault(placement.homes[block], []).append(block)
            try:
                return self._attempt(placement, query, own, shares, winner_only)
            except Lost as lost:
                at_work = [
                    b for (w, _), share in shares.items() if w in lost.workers for b in share
                ]
                placement.lose(lost.workers, at_work)
            finally:
                while self.flying:
                    self.flying.pop().release()

    def _attempt(
        self,
        placement: Placement,
        query: Query[Any],
        own: Own,
        shares: dict[Thread, list[int]],
        winner_only: bool,
    ) -> Any:
        began, kind, threads = perf_counter(), type(query).__name__, list(shares)
        alone = self.stopwatch.run_alone(kind, len(threads))
        tasks: list[Future] = []
        replies: list[Reply] = []
        for wave in [*([thread] for thread in threads[:alone]), threads[alone:]]:
            if wave:
                sent = self._submit(placement, query, own, [(t[0], shares[t]) for t in wave])
                tasks += sent
                replies += self._collect(sent, [worker for worker, _ in wave], winner_only)
        merged = query.merge(reply.answer for reply in replies)
        if winner_only and merged.distance.residual:
            i = [reply.answer.distance for reply in replies].index(merged.distance)
            [winner] = self.link.gather([tasks[i]], [threads[i][0]])
            merged = merged._replace(point=winner.answer.point)
        blocks = [block for thread in threads for block in shares[thread]]
        placement.record(kind, blocks, [s for reply in replies for s in reply.seconds])
        busy = [(t[0], sum(reply.seconds)) for t, reply in zip(threads, replies, strict=True)]
        self.stopwatch.record(kind, perf_counter() - began, busy, alone, len(placement.threads))
        return merged

    def _submit(
        self,
        placement: Placement,
        query: Query[Any],
        own: Own,
        shares: Sequence[tuple[str, list[int]]],
    ) -> list[Future]:
        messages: list[Any] = []
        for _, blocks in shares:
            keys = (card.key for b in blocks for card in placement.cards[b]) if own else ()
            messages.append(Message(query, {key: own[key] for key in keys if key in own}))
        if max(message.nbytes for message in messages) > LONG:
            messages = self.link.scatter(
                [(w, m) for (w, _), m in zip(shares, messages, strict=True)]
            )
            self.flying += messages
        for (worker, blocks), message in zip(shares, messages, strict=True):
            held = [placement.futures[block] for block in blocks]
            self.flying.append(self.link.submit("round", worker, answer, message, *held))
        return self.flying[-len(shares) :]

    def _collect(self, tasks: list[Future], workers: list[str], winner_only: bool) -> list[Reply]:
        if winner_only:
            pairs = zip(workers, tasks, strict=True)
            tasks = [self.link.submit("norm", w, without_point, task) for w, task in pairs]
            self.flying += tasks
        return self.link.gather(tasks, workers)
