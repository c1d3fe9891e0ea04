"""The client's line to the cluster. No wait here outlasts the workers that it depends on."""

import asyncio
import secrets
from collections.abc import Callable, Collection, Coroutine, Iterable, Sequence
from concurrent import futures as threads
from contextlib import suppress
from functools import partial
from itertools import count
from time import perf_counter, sleep
from typing import Any, NamedTuple, TypeAlias

import distributed
from dask.base import annotate
from dask.utils import apply
from distributed import Client, KilledWorker

from commonpoint.errors import NoWorkers
from commonpoint.execution.block import Failure
from commonpoint.execution.roster import PAUSE, POLL, Roster

Future: TypeAlias = "distributed.Future[Any]"  # quoted, as older releases cannot subscript it
Function = Callable[..., Any]
Call = tuple[str, list[Any]]  # a worker, and the arguments for a task on it

GRACE = 5.0  # seconds that an interrupted run gets to measure its last point
LOSSES = (threads.CancelledError, asyncio.CancelledError, KilledWorker)


class Lost(Exception):
    """Work or data vanished from these workers."""

    def __init__(self, workers: Collection[str]) -> None:
        self.workers = set(workers)


class Sent(NamedTuple):
    whole: Future
    brief: Future  # the digest, or the whole again


class Link:
    """Pins tasks to workers, watches for the workers to vanish, and owns every future.

    Unpinned tasks drift away from their data, and a pinned task whose worker dies never ends
    and never fails. So every wait keeps an eye on the list of workers.
    """

    def __init__(self, client: Client, patience: float, time_limit: float) -> None:
        if not isinstance(client, Client) or client.asynchronous:
            raise TypeError(f"client must be a blocking distributed.Client, not {client!r}.")
        if client.status != "running":
            raise ValueError(f"the client is {client.status}; it must be running.")
        self.client: Any = client
        self.roster = Roster(client, patience)
        self.patience, self.deadline = patience, perf_counter() + time_limit
        self._held: set[Future] = set()
        self._spent: list[Future] = []
        self._closed = False
        self._token, self._serial = secrets.token_hex(6), count()

    def await_workers(self) -> dict[str, int]:
        """The threads of each usable worker, once there is one."""
        if workers := self.roster.workers():
            return workers
        began = perf_counter()
        demand = self._hold(self.client.submit(int, key=self._key("demand")))  # for `adapt`
        while not (workers := self.roster.workers(fresh=True)):
            if (now := perf_counter()) >= min(began + self.patience, self.deadline):
                raise NoWorkers(f"The cluster had no workers for {now - began:.0f} s.")
            sleep(0.1)
        self.release([demand])
        return workers

    def hurry(self) -> None:
        """From now on, wait briefly for answers and not at all for workers."""
        self.patience, self.roster.cutoff = 0.0, perf_counter() + GRACE

    def submit(
        self, function: Function, calls: Sequence[Call], digest: Function | None = None
    ) -> list[Sent]:
        """Start `function` on each call's worker, and then any `digest` on its result."""
        workers = [worker for worker, _ in calls]

        # A client holds back for 10 ms whatever follows a message. From its own event loop, all
        # these tasks and the release of the last ones leave as one.
        async def together() -> list[Sent]:
            spent, self._spent = self._spent, []
            self.release(spent)
            wholes = self._pin(function, workers, [args for _, args in calls])
            briefs = self._pin(digest, workers, [[whole] for whole in wholes]) if digest else wholes
            return list(map(Sent, wholes, briefs))

        return self._wait(together(), workers)

    def compute(self, arrays: Sequence[Any], worker: str) -> list[Future]:
        """Compute Dask arrays, on `worker` if it lasts."""
        self.roster.check()
        options = {"workers": [worker], "allow_other_workers": True}
        return [self._hold(self.client.compute(array, **options)) for array in arrays]

    def scatter(self, values: Sequence[tuple[str, Any]]) -> list[Future]:
        """Put each value on its worker."""

        async def put(worker: str, value: Any) -> Future:
            key = self._key("data")
            sent = await self.client.scatter(
                {key: value}, workers=[worker], timeout=PAUSE + 4 * POLL, asynchronous=True
            )
            return self._hold(sent[key])

        async def put_all() -> list[Future]:
            return await asyncio.gather(*(put(worker, value) for worker, value in values))

        workers = {worker for worker, _ in values}
        try:
            return self._wait(put_all(), workers)
        except OSError as error:  # the scheduler may not know yet whose connection broke
            sleep(POLL)
            raise Lost(self.roster.missing(workers) or workers) from error

    def gather(self, futures: Sequence[Future], workers: Collection[str]) -> list[Any]:
        """The results of futures that depend on `workers`. Raises any member's error."""

        async def fetch() -> Any:
            return await self.client.gather(list(futures), asynchronous=True)

        results = self._wait(fetch(), workers)
        for result in results:
            if isinstance(result, Failure):
                raise result.error
        return results

    def release(self, futures: Iterable[Future]) -> None:
        for future in futures:
            self._held.discard(future)
            future.release()

    def release_later(self, futures: Iterable[Future]) -> None:
        """Release these when the next tasks are submitted.

        Each time that all the tasks of one name have gone, the scheduler keeps a record of them
        for good. While rounds overlap, its memory does not grow with their number.
        """
        self._spent += futures

    def close(self) -> None:
        """Release everything, and wait a moment for the scheduler to have dropped it."""
        self._closed = True
        futures = list(self._held)
        keys = [future.key for future in futures]
        self.release(futures)

        async def dropped() -> None:
            async with asyncio.timeout(2.0):
                while any((await self.client.scheduler.who_has(keys=keys)).values()):
                    await asyncio.sleep(0.002)

        if keys:
            with suppress(Exception):
                self.roster.start(dropped()).result(2.0)

    def _pin(self, function: Function, workers: list[str], args: list[list[Any]]) -> list[Future]:
        # One graph for all: the scheduler spends time on each, and keeps a note of it for good.
        homes = {self._key(function.__name__): [worker] for worker in workers}
        with annotate(workers=homes.get):
            futures = self.client.map(partial(apply, function), args, key=list(homes))
        return [self._hold(future) for future in futures]

    def _hold(self, future: Future) -> Future:
        self._held.add(future)
        if self._closed:  # it comes from a wait that was given up
            self.release([future])
        return future

    def _key(self, name: str) -> str:
        # The scheduler keeps every distinct key prefix; it ends a prefix at a leading digit.
        return f"commonpoint-{name}-0{self._token}-{next(self._serial)}"

    def _wait(self, work: Coroutine[Any, Any, Any], workers: Collection[str]) -> Any:
        # Work that is given up is left to end by itself. Cancelling a gather can break the
        # client's other gathers, and cancelling a scatter leaves data that nobody owns.
        pending = self.roster.start(work)
        while not threads.wait([pending], POLL).done:
            if missing := self.roster.missing(workers):
                raise Lost(missing)
        try:
            return pending.result()
        except (Exception, *LOSSES) as error:  # Dask has many ways to say that a worker has gone
            if (missing := self.roster.missing(workers)) or isinstance(error, LOSSES):
                raise Lost(missing or workers) from error
            raise
