"""Rounds on a Dask cluster: one future a worker thread, over the blocks that live there."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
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
    latency = 0.02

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
        attempt = partial(_Attempt, self.link, self.placement, query, own or {}, False)
        return self._until_done(query, attempt)

    def furthest(self, query: Query[Candidate], own: Own | None = None) -> Candidate:
        losers = 8 * self.space.size * (len(self.placement.threads) - 1)
        attempt = partial(_Attempt, self.link, self.placement, query, own or {}, losers > WASTE)
        return self._until_done(query, attempt)

    def share(self, query: Query[Answer], key: int, shares: Sequence[Any]) -> list[Answer]:
        def attempt() -> _Attempt:
            return _Shared(self.link, self.placement, query, key, shares)

        return self._until_done(query, attempt)

    @property
    def threads(self) -> int:  # type: ignore[override]
        return len(self.placement.threads)

    def _until_done(self, query: Query[Any], begin: Callable[[], "_Attempt"]) -> Any:
        self.rounds += 1
        query.trust = self.trust
        with self._hurrying_after_an_interrupt():
            while True:
                if self.placement.settle():
                    self.stopwatch.disturb()
                attempt = begin()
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
            alone = stopwatch.run_alone(kind, len(shares)) if self.query.steady else 0
            waves = [*([share] for share in shares[:alone]), shares[alone:]]
        for wave in filter(None, waves):
            self._ask(wave)
        merged = self._merge()
        if not wary:
            self._clock(stopwatch, perf_counter() - began, alone)
        placement.record(
            kind,
            [block for share, _, _ in self.done for block in share.blocks],
            [seconds for _, _, reply in self.done for seconds in reply.seconds],
        )
        return merged

    def _clock(self, stopwatch: Stopwatch, wall: float, alone: int) -> None:
        busy = [(share.worker, sum(reply.seconds)) for share, _, reply in self.done]
        kind = type(self.query).__name__ if self.query.steady else ""
        stopwatch.record(kind, wall, busy, alone, len(self.placement.threads))

    def _ask(self, wave: Sequence[Share]) -> None:
        blocks = [[self.placement.futures[block] for block in share.blocks] for share in wave]
        self._send(wave, [self._message(share) for share in wave], blocks)

    def _send(self, wave: Sequence[Share], messages: list[Any], blocks: list[list[Future]]) -> None:
        self.at_work, workers = wave, [share.worker for share in wave]
        if max(message.nbytes for message in messages) > LONG:
            messages = self.link.scatter(list(zip(workers, messages, strict=True)))
            self.futures += messages
        calls = [
            (worker, [message, *held])
            for worker, message, held in zip(workers, messages, blocks, strict=True)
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


class _Shared(_Attempt):
    """One try at a round in which the threads all work on copies of one part."""

    def __init__(
        self, link: Link, placement: Placement, query: Query[Any], key: int, shares: Sequence[Any]
    ) -> None:
        super().__init__(link, placement, query, {}, winner_only=False)
        self.key, self.shares = key, shares

    def run(self, stopwatch: Stopwatch) -> Any:
        block, copies = self.placement.copies(self.key)
        began, threads = perf_counter(), list(copies)
        for first in range(0, len(self.shares), len(threads)):
            pairs = list(zip(threads, self.shares[first:], strict=False))
            self._send(
                [Share(worker, [block]) for (worker, _), _ in pairs],
                [Message(self.query, {self.key: share}) for _, share in pairs],
                [[copies[thread]] for thread, _ in pairs],
            )
        self._clock(stopwatch, perf_counter() - began, alone=0)
        return [reply.answer for _, _, reply in self.done]
