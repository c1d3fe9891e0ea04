"""Rounds on a Dask cluster: one future a worker thread, over the blocks that live there."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from time import perf_counter
from typing import Any

from distributed import Client

from commonpoint.execution.block import Message, Reply, answer, brief
from commonpoint.execution.executor import Answer, Candidate, Executor, Own, Query
from commonpoint.execution.link import Future, Link, Lost
from commonpoint.execution.placement import Placement, Share, one_at_a_time
from commonpoint.execution.stopwatch import Stopwatch
from commonpoint.problem import Problem
from commonpoint.space import Space

# Bytes. The scheduler keeps its last thousand messages, so long vectors must go around it.
LONG = 32_000
WASTE = 150_000  # bytes of losing points that justify a second trip, for the winner's alone


class OnCluster(Executor):
    """Repeats a round until the workers have lasted through it."""

    stopwatch: Stopwatch
    placement: Placement

    def __init__(
        self, problem: Problem, space: Space, client: Client, patience: float, time_limit: float
    ) -> None:
        self.problem, self.space = problem, space
        self.link = Link(client, patience, time_limit)
        self.stopwatch = Stopwatch()

    def open(self) -> None:
        self.placement = Placement(self.problem, self.space, self.link)
        self.placement.settle()
        self.cards = sorted(card for cards in self.placement.cards for card in cards)

    def close(self) -> None:
        self.link.close()

    def round(self, query: Query[Answer], own: Own | None = None) -> Answer:
        return self._until_done(query, own or {}, winner_only=False)

    def furthest(self, query: Query[Candidate], own: Own | None = None) -> Candidate:
        losers = 8 * self.space.size * (len(self.placement.threads) - 1)
        return self._until_done(query, own or {}, winner_only=losers > WASTE)

    def _until_done(self, query: Query[Any], own: Own, winner_only: bool) -> Any:
        self.rounds += 1
        with self._hurrying_after_an_interrupt():
            while True:
                if self.placement.settle():
                    self.stopwatch.disturb()
                attempt = _Attempt(self.link, self.placement, query, own, winner_only)
                try:
                    merged = attempt.run(self.stopwatch)
                except Lost as lost:
                    self.link.release(attempt.futures)
                    self.placement.lose(lost.workers, attempt.at_work)
                else:
                    self.link.release_later(attempt.futures)
                    return merged

    @contextmanager
    def _hurrying_after_an_interrupt(self) -> Iterator[None]:
        try:
            yield
        except KeyboardInterrupt:
            self.link.hurry()
            raise


class _Attempt:
    """One try at a round. The shares of a wave run together, and the waves in turn."""

    def __init__(
        self, link: Link, placement: Placement, query: Query[Any], own: Own, winner_only: bool
    ) -> None:
        self.link, self.placement = link, placement
        self.query, self.own, self.winner_only = query, own, winner_only
        self.futures: list[Future] = []
        self.at_work: Sequence[Share] = ()
        self.done: list[tuple[Share, Future, Reply]] = []

    def run(self, stopwatch: Stopwatch) -> Any:
        placement, kind, began = self.placement, type(self.query).__name__, perf_counter()
        shares, alone = placement.shares(self.query), 0
        if wary := placement.wary:
            waves = one_at_a_time(shares)
        else:
            alone = stopwatch.run_alone(kind, len(shares))
            waves = [*([share] for share in shares[:alone]), shares[alone:]]
        for wave in filter(None, waves):
            self._ask(wave)
        merged = self._merge()
        if not wary:
            busy = [(share.worker, sum(reply.seconds)) for share, _, reply in self.done]
            stopwatch.record(kind, perf_counter() - began, busy, alone, len(placement.threads))
        placement.record(
            kind,
            [block for share, _, _ in self.done for block in share.blocks],
            [seconds for _, _, reply in self.done for seconds in reply.seconds],
        )
        return merged

    def _ask(self, wave: Sequence[Share]) -> None:
        self.at_work, workers = wave, [share.worker for share in wave]
        messages: list[Any] = [self._message(share) for share in wave]
        if max(message.nbytes for message in messages) > LONG:
            messages = self.link.scatter(list(zip(workers, messages, strict=True)))
            self.futures += messages
        calls = [
            (worker, [message, *(self.placement.futures[block] for block in blocks)])
            for (worker, blocks), message in zip(wave, messages, strict=True)
        ]
        sent = self.link.submit(answer, calls, brief if self.winner_only else None)
        self.futures += [future for pair in sent for future in pair]
        replies = self.link.gather([pair.brief for pair in sent], workers)
        self.done += zip(wave, (pair.whole for pair in sent), replies, strict=True)

    def _message(self, share: Share) -> Message:
        cards, own = self.placement.cards, self.own
        keys = (card.key for block in share.blocks for card in cards[block]) if own else ()
        return Message(self.query, {key: own[key] for key in keys if key in own})

    def _merge(self) -> Any:
        merged = self.query.merge(reply.answer for _, _, reply in self.done)
        if self.winner_only and merged.distance.residual:
            distances = [reply.answer.distance for _, _, reply in self.done]
            share, whole, _ = self.done[distances.index(merged.distance)]
            self.at_work = ()
            [winner] = self.link.gather([whole], [share.worker])
            merged = merged._replace(point=winner.answer.point)
        return merged
