"""Keeping every block on a live worker, and the workers evenly loaded."""

from collections.abc import Collection, Sequence
from itertools import groupby
from time import perf_counter

import numpy as np
from distributed import Future

from commonpoint.arrays import Array, Indices, is_dask
from commonpoint.errors import EmptyMember, MemberError, NoWorkers
from commonpoint.execution.balance import balance, span
from commonpoint.execution.block import Parcel, build, describe
from commonpoint.execution.link import Link, Lost
from commonpoint.members.part import Card
from commonpoint.members.pieces import Piece, cut_up
from commonpoint.problem import Problem
from commonpoint.space import Space

Thread = tuple[str, int]  # a worker's address, and one of its threads
MOST_LOSSES = 6  # of one block, with no round finished in between
BLOCK_NUMBERS = 8_000_000  # 64 MB


class Placement:
    """The blocks, and where each one lives. A block never changes, so moving is rebuilding."""

    def __init__(self, problem: Problem, space: Space, link: Link) -> None:
        self.space, self.link = space, link
        # Several blocks a thread leave room for balancing, and for workers that join.
        wanted = max(12, 4 * sum(link.await_workers().values()))
        self.blocks = _group(cut_up(problem, space, wanted, BLOCK_NUMBERS), 2 * wanted)
        count = len(self.blocks)
        self.cards: list[list[Card]] = [[] for _ in range(count)]
        self.homes: dict[int, Thread] = {}
        self.futures: dict[int, Future] = {}
        self.threads: list[Thread] = []
        self.costs: dict[str, Array] = {}  # seconds by block, for each kind of round
        self.counts: dict[str, int] = {}
        self.losses = np.zeros(count, dtype=int)
        self.moving_time = 0.0  # to place one block
        self.reviewed, self.rounds = perf_counter(), 0

    def settle(self) -> bool:
        """Place, replace or move blocks as the cluster now demands. True if any were."""
        changed = False
        while True:
            workers = self.link.await_workers()
            threads = [(worker, i) for worker, count in workers.items() for i in range(count)]
            self._drop({worker for worker, _ in self.homes.values()} - workers.keys())
            urgent = threads != self.threads or len(self.homes) < len(self.blocks)
            if not urgent and (self.rounds < 3 or perf_counter() - self.reviewed < 0.25):
                return changed
            self.threads = threads
            moves = self._moves(urgent)
            self.reviewed, self.rounds = perf_counter(), 0
            if not moves:
                return changed
            changed = True
            try:
                self._place(moves)
            except Lost as lost:
                self.lose(lost.workers, [b for b, (w, _) in moves.items() if w in lost.workers])

    def lose(self, workers: Collection[str], suspects: Sequence[int]) -> None:
        """Give up the blocks on `workers`, which went while at work on the `suspects`."""
        self._drop(workers)
        self.losses[list(suspects)] += 1
        if (cursed := np.flatnonzero(self.losses >= MOST_LOSSES)).size:
            names = list(dict.fromkeys(piece.name for b in cursed for piece in self.blocks[b]))
            raise MemberError(
                f"{', '.join(names[:8])}{' and others' * (len(names) > 8)}: {MOST_LOSSES} workers "
                "in a row were lost on these. One may crash its process, exhaust its memory, or "
                "depend on Dask data that no longer exists."
            )

    def record(self, kind: str, blocks: Sequence[int], seconds: Sequence[float]) -> None:
        """Note what a finished round cost."""
        costs = self.costs.setdefault(kind, np.zeros(len(self.blocks)))
        self.counts[kind] = seen = self.counts.get(kind, 0) + 1
        weight = 1.0 if seen <= 2 else max(1 / (seen - 1), 0.1)  # the first round is a cold one
        costs[blocks] += weight * (np.array(seconds) - costs[blocks])
        self.losses[blocks] = 0
        self.rounds += 1

    def _drop(self, workers: Collection[str]) -> None:
        for block in [block for block, (worker, _) in self.homes.items() if worker in workers]:
            del self.homes[block]
            self.futures.pop(block).release()

    def _moves(self, urgent: bool) -> dict[int, Thread]:
        places = {thread: i for i, thread in enumerate(self.threads)}
        old: Indices = np.array(
            [places.get(self.homes.get(b, ("", 0)), -1) for b in range(len(self.blocks))], np.intp
        )
        costs, count = self._estimates(), len(self.threads)
        new = balance(costs, old, count)
        moved = np.flatnonzero(new != old)
        if not urgent:  # it must be a clear gain, and repay the moving within fifty rounds
            before = span(costs, old, count)
            gain = before - span(costs, new, count)
            if gain < max(0.12 * before, 0.004, self.moving_time * len(moved) / 50):
                return {}
        return {int(block): self.threads[new[block]] for block in moved}

    def _estimates(self) -> Array:
        if self.costs:
            most = max(self.counts.values())
            return np.array([self.costs[k] * n / most for k, n in self.counts.items()]) + 1e-6
        costs = np.zeros((3, len(self.blocks)))  # before any round: sets, vis and maps, by size
        for b, pieces in enumerate(self.blocks):
            row = ("sets", "vis", "maps").index(pieces[0].group)
            costs[row, b] = sum(piece.numbers or self.space.size for piece in pieces)
        return costs

    def _place(self, moves: dict[int, Thread]) -> None:
        began, link = perf_counter(), self.link
        built: dict[int, Future] = {}
        checks: list[Future] = []
        try:
            for block, (worker, _) in moves.items():
                pieces = self.blocks[block]
                [parcel] = link.scatter([(worker, Parcel(pieces, self.space))])
                lazy = [array for piece in pieces for array in piece.arrays if is_dask(array)]
                arrays = link.compute(lazy, worker)
                built[block] = link.submit("block", worker, build, parcel, *arrays)
                checks.append(link.submit("describe", worker, describe, built[block]))
                for future in (parcel, *arrays):
                    future.release()
            workers = {worker for worker, _ in moves.values()}
            for block, check in zip(moves, checks, strict=True):
                self.cards[block] = self._cards(block, check, workers)
                if block in self.futures:
                    self.futures[block].release()
                self.homes[block], self.futures[block] = moves[block], built.pop(block)
        finally:
            for future in (*checks, *built.values()):
                future.release()
        self.moving_time = (perf_counter() - began) / len(moves)

    def _cards(self, block: int, check: Future, workers: Collection[str]) -> list[Card]:
        try:
            return self.link.gather([check], workers)[0]
        except (Lost, NoWorkers, MemberError, EmptyMember):
            raise
        except Exception as error:
            name = self.blocks[block][0].name
            raise MemberError(f"{name}: its data could not be computed: {error!r}") from error


def _group(pieces: Sequence[Piece], most: int) -> list[list[Piece]]:
    """Blocks: a large or Dask-backed piece by itself, the rest dealt out within their group."""
    blocks = []
    for (_, alone), same in groupby(sorted(pieces, key=_company), _company):
        listed = list(same)
        count = len(listed) if alone else min(len(listed), most)
        blocks += [listed[i::count] for i in range(count)]
    return blocks


def _company(piece: Piece) -> tuple[str, bool]:
    return piece.group, piece.deferred or piece.numbers > BLOCK_NUMBERS / 4
