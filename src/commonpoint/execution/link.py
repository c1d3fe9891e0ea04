"""The client's line to the cluster. No wait here is for ever."""

import asyncio
import math
import secrets
from collections.abc import Callable, Collection, Coroutine, Sequence
from concurrent import futures as threads
from contextlib import suppress
from itertools import count
from time import perf_counter, sleep
from typing import Any

from distributed import Client, Future, KilledWorker
from distributed.comm import CommClosedError

from commonpoint.errors import NoWorkers
from commonpoint.execution.block import Failure

POLL = 0.5  # seconds between looks at the list of workers
PAUSE = 20.0  # seconds after which a paused worker counts as gone
LOSSES = (threads.CancelledError, asyncio.CancelledError, KilledWorker, CommClosedError)


class Lost(Exception):
    """Work or data vanished from these workers."""

    def __init__(self, workers: Collection[str]) -> None:
        self.workers = set(workers)


class Link:
    """Pins tasks to workers, and watches for the workers to vanish.

    Unpinned tasks drift away from their data, and a pinned task whose worker dies never ends
    and never fails. So every wait keeps an eye on the list of workers.
    """

    def __init__(self, client: Client, patience: float, time_limit: float) -> None:
        if not isinstance(client, Client) or client.asynchronous:
            raise TypeError(f"client must be a blocking distributed.Client, not {client!r}.")
        if client.status != "running":
            raise ValueError(f"the client is {client.status}; it must be running.")
        self.client: Any = client
        self.patience, self.deadline = patience, perf_counter() + time_limit
        self._workers: dict[str, int] = {}
        self._paused: dict[str, float] = {}
        self._looked = -math.inf
        # The scheduler keeps every distinct key prefix; it ends a prefix at a leading digit.
        self._keys = (f"0{token}-{i}" for token in [secrets.token_hex(6)] for i in count())

    def workers(self, fresh: bool = False) -> dict[str, int]:
        """The threads of each usable worker."""
        now = perf_counter()
        if fresh or now - self._looked >= POLL:
            present, running = self._ask(self._census)
            self._paused = {w: self._paused.get(w, now) for w in present if w not in running}
            gone = {w for w, since in self._paused.items() if now - since > PAUSE}
            self._workers = {w: n for w, n in sorted(present.items()) if w not in gone}
            self._looked = perf_counter()
        return self._workers

    def await_workers(self) -> dict[str, int]:
        if self.workers():
            return self._workers
        began = perf_counter()
        demand = self.client.submit(int, key=self._key("demand"))  # wakes an adaptive cluster
        try:
            while not self.workers(fresh=True):
                if (now := perf_counter()) >= min(began + self.patience, self.deadline):
                    raise NoWorkers(f"The cluster had no workers for {now - began:.0f} s.")
                sleep(0.1)
        finally:
            demand.release()
        return self._workers

    def submit(self, name: str, worker: str, function: Callable[..., Any], *args: Any) -> Future:
        self._check_client()
        return self.client.submit(function, *args, key=self._key(name), workers=[worker])

    def compute(self, arrays: Sequence[Any], worker: str) -> list[Future]:
        """Compute Dask arrays, on `worker` if it lasts."""
        return [self.client.compute(a, workers=[worker], allow_other_workers=True) for a in arrays]

    def scatter(self, values: Sequence[tuple[str, Any]]) -> list[Future]:
        """Put each value on its worker."""

        async def send() -> Any:
            options = {"timeout": 2 * POLL, "asynchronous": True}
            sends = (
                self.client.scatter({self._key("data"): value}, workers=[worker], **options)
                for worker, value in values
            )
            return await asyncio.gather(*sends)

        workers = {worker for worker, _ in values}
        try:
            return [future for sent in self._wait(send(), workers) for future in sent.values()]
        except OSError as error:  # which covers a time-out
            raise Lost(self._missing(workers) or workers) from error

    def gather(self, futures: Sequence[Future], workers: Collection[str]) -> list[Any]:
        """The results of futures that depend on `workers`. Raises any member's error."""

        async def fetch() -> Any:
            return await self.client.gather(list(futures), asynchronous=True)

        results = self._wait(fetch(), workers)
        for result in results:
            if isinstance(result, Failure):
                raise result.error
        return results

    def forget(self, futures: Collection[Future]) -> None:
        """Release futures, and wait a moment for the scheduler to have dropped them."""
        keys = [future.key for future in futures]
        for future in futures:
            future.release()

        async def dropped() -> None:
            while any((await self.client.scheduler.who_has(keys=keys)).values()):
                await asyncio.sleep(0.002)

        if keys and self.client.status == "running":
            pending = self._start(dropped())
            with suppress(Exception):
                pending.result(2.0)
            pending.cancel()

    def _key(self, name: str) -> str:
        return f"commonpoint-{name}-{next(self._keys)}"

    async def _census(self) -> Any:
        scheduler = self.client.scheduler
        return await scheduler.ncores(), await scheduler.ncores_running()

    def _missing(self, workers: Collection[str]) -> set[str]:
        return set(workers) - self.workers(fresh=True).keys()

    def _check_client(self) -> None:
        if self.client.status != "running":
            raise NoWorkers("The connection to the scheduler was lost.")

    def _start(self, work: Coroutine[Any, Any, Any]) -> "threads.Future[Any]":
        return asyncio.run_coroutine_threadsafe(work, self.client.loop.asyncio_loop)

    def _ask(self, question: Callable[[], Coroutine[Any, Any, Any]]) -> Any:
        self._check_client()
        pending, began = self._start(question()), perf_counter()
        try:
            while not threads.wait([pending], POLL).done:
                self._check_client()
                if perf_counter() - began > max(self.patience, 30):
                    raise NoWorkers("The scheduler has stopped answering.")
            return pending.result()
        except (OSError, AttributeError, *LOSSES) as error:  # a closing client drops `scheduler`
            raise NoWorkers("The connection to the scheduler was lost.") from error
        finally:
            pending.cancel()

    def _wait(self, work: Coroutine[Any, Any, Any], workers: Collection[str]) -> Any:
        pending = self._start(work)
        try:
            while not threads.wait([pending], POLL).done:
                if missing := self._missing(workers):
                    raise Lost(missing)
            return pending.result()
        except LOSSES as error:
            raise Lost(self._missing(workers) or workers) from error
        finally:
            pending.cancel()
