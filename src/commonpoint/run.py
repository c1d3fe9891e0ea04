"""The one loop. It alone stops, times, reports and checkpoints."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from commonpoint import deadline
from commonpoint.arrays import Array, norm
from commonpoint.errors import BrokenPromise, EmptyMember, InnerStall, MemberError, NoWorkers
from commonpoint.history import History
from commonpoint.members.part import NOBODY, Worst
from commonpoint.methods import prices
from commonpoint.methods.auto import Auto
from commonpoint.methods.base import Infeasible, Iterate, Method, Saved, Task
from commonpoint.methods.measure import Evaluations, Residual
from commonpoint.monitor.audience import Audience
from commonpoint.monitor.events import Tick
from commonpoint.names import Names
from commonpoint.result import Result, State, Status

if TYPE_CHECKING:
    from commonpoint.files.checkpoint import Checkpoint

TICK = 0.05  # the fewest seconds between reports
GRACE = 0.25  # seconds past the time limit after which a step is cut short
DECIDED = (Status.CONVERGED, Status.INFEASIBLE)
UNKNOWN = Worst(math.nan, NOBODY)


class Run:
    """Draws iterates from a method until one of them, or a limit, ends the run."""

    def __init__(
        self,
        task: Task,
        start: Array,
        method: Method,
        max_iter: int | None,
        time_limit: float,
        callback: Callable[[State], object] | None,
        audience: Audience,
        checkpoint: "Checkpoint | None",
    ) -> None:
        self.task, self.start, self.method = task, start, method
        self.max_iter, self.time_limit = max_iter, time_limit
        self.callback, self.audience, self.checkpoint = callback, audience, checkpoint
        self.names = Names(task.problem)
        self.began = perf_counter()
        self.nit, self.history = 0, History()
        self.latest = Iterate(task.x0, UNKNOWN, False, method.name, {})
        if checkpoint is not None and checkpoint.stored is not None:
            self.nit, self.history, self.latest = checkpoint.stored
        self.best = self.answer = self.latest
        self.earlier = self.history.rows[-1][1] if self.history.rows else 0.0  # seconds
        self.stall = ""  # why the method gave up
        self.reachable = False  # the members can be asked
        self.evidence: dict[str, Any] = {}

    def finish(self) -> Result:
        try:
            status, message = self._outcome()
        finally:  # whatever went wrong, the work so far is kept
            if self.checkpoint is not None and self.latest.saved:
                self.checkpoint.save(self.nit, self.history, self.latest)
        return self._result(status, message)

    def _outcome(self) -> tuple[Status, str]:
        try:
            self.task.executor.open()
            if self.checkpoint is not None:
                self.checkpoint.verify()
            self.reachable = True
            with deadline.within(self.time_limit + GRACE - (perf_counter() - self.began)):
                return self._attempts()
        except deadline.OutOfTime:
            return self._out_of_time()
        except KeyboardInterrupt:
            return Status.INTERRUPTED, "The run was interrupted."
        except NoWorkers as error:
            self.reachable = False
            late = perf_counter() - self.began >= self.time_limit
            return Status.TIME_LIMIT if late else Status.INTERRUPTED, str(error)
        except EmptyMember as error:
            self.reachable = False
            self.evidence = {"conflict": self.names.all([error.ref or NOBODY]), "radius": math.inf}
            return Status.INFEASIBLE, f"{self.evidence['conflict'][0]} is empty: {error}."
        except Infeasible as proof:
            conflict = self.names.all(proof.refs)
            self.evidence = {"conflict": conflict, "radius": proof.radius}
            listed = ", ".join(conflict[:12])
            listed += f" and {len(conflict) - 12} more" if len(conflict) > 12 else ""
            return Status.INFEASIBLE, (
                f"These members conflict: {listed}. "
                f"No solution lies within {proof.radius:.2g} of the start."
            )
        except InnerStall as error:
            return Status.STALLED, f"No further progress: {error}"
        except MemberError as error:
            if self.nit:
                error.args = (f"{str(error).rstrip('.')} (at iteration {self.nit}).",)
            raise

    def _attempts(self) -> tuple[Status, str]:
        """Any solution will do even from a member that breaks its promise, since it is verified."""
        try:
            return self._loop(self.latest.saved)
        except BrokenPromise as error:
            if self.task.nearest:
                remedy = "If any solution will do, pass nearest=False."
                error.args = (f"{error} {remedy}",)
                raise
            broken = error
        self.task.executor.lenient = True
        self.nit += bool(self.history.rows)
        try:
            status, message = self._loop({})
        except (Infeasible, MemberError):
            raise broken from None
        if status is Status.STALLED or (status is Status.MAX_ITER and self.max_iter is None):
            raise broken
        if status is Status.CONVERGED:
            warning = f"{broken} The residual of x is verified, but there may be other solutions."
            warnings.warn(warning, RuntimeWarning, stacklevel=5)
            message = f"{message} {warning}"
        return status, message

    def _out_of_time(self) -> tuple[Status, str]:
        seconds = perf_counter() - self.began
        return Status.TIME_LIMIT, f"Stopped after {seconds:.3g} s; raise time_limit to go on."

    def _loop(self, saved: Saved) -> tuple[Status, str]:
        task, history, watch = self.task, self.history, self.task.executor.stopwatch
        max_iter = self.method._default_max_iter(task) if self.max_iter is None else self.max_iter
        first, reported = self.nit, -math.inf
        bias = 1.0  # by how much the method has been found to understate the residual
        if watch is not None:
            watch.start()
        for nit, iterate in enumerate(self._iterates(saved), first):
            self.nit, self.latest, self.answer = nit, iterate, iterate
            x, residual, now = iterate.x, iterate.worst.residual, perf_counter() - self.began
            distance = norm(x - task.x0)
            history.add((nit, self.earlier + now, residual, distance))
            if nit == first:
                # A run that wanders off must not loosen its own tolerance by making ‖x‖ large.
                task.horizon = 1e3 * (task.start_size + distance + history.rows[0][2]) or math.inf
            if not residual >= self.best.worst.residual:
                self.best = iterate
            if watch is not None:
                watch.lap()
            if self.audience and now - reported >= TICK:
                reported = now
                self._report(distance)
            if self.checkpoint is not None and self.checkpoint.due():
                self.checkpoint.save(nit, history, iterate)
            stop = self.callback is not None and nit > first and self._call_back(distance)

            interim = iterate.error is not None and not np.isfinite(iterate.error).all()
            if task.tol and not interim and (iterate.optimal or not task.nearest):
                threshold = task.tol * task.scale(x, distance)
                if residual * bias <= threshold:
                    if (measured := self._measure()) <= threshold:
                        message = f"The residual is {measured:.2g}, within tolerance."
                        return Status.CONVERGED, message
                    bias = measured / residual if residual else bias
            if stop:
                return Status.INTERRUPTED, "The callback ended the run."
            if nit >= max_iter:
                return Status.MAX_ITER, f"Stopped after {nit:,} updates; raise max_iter to go on."
            if now >= self.time_limit:
                return self._out_of_time()
        return Status.STALLED, f"No further progress: {self.stall}."

    def _iterates(self, saved: Saved) -> Iterator[Iterate]:
        self.stall = (yield from self.method._iterates(self.task, saved)).reason
        while not self.task.tol and self.max_iter is not None:  # a count was asked for
            x = self.best.x
            worst = self.task.executor.round(Residual(x, self.task.length(x)))
            yield self.best._replace(worst=worst, exact=True)

    def _measure(self) -> float:
        """The residual of the answer, never taken on a method's word."""
        if not self.answer.exact:
            x = self.answer.x
            worst = self.task.executor.round(Residual(x, self.task.length(x)))
            self.answer = self.answer._replace(worst=worst, exact=True)
        return self.answer.worst.residual

    def _point(self) -> Array:
        """The answer in the user's coordinates. Entries that never moved are the start's own."""
        u = self.answer.x
        x = np.where(u == self.task.x0, self.start.ravel(), self.task.space.outward(u))
        return x.reshape(self.start.shape)

    def _call_back(self, distance: float) -> bool:
        assert self.callback is not None
        latest = self.latest
        state = State(self._point(), self.nit, latest.worst.residual, distance, latest.method)
        verdict = self.callback(state)
        return isinstance(verdict, bool | np.bool_) and bool(verdict)

    def _report(self, distance: float) -> None:
        (residual, ref), watch = self.answer.worst, self.task.executor.stopwatch
        tick = Tick(
            nit=self.nit,
            elapsed=perf_counter() - self.began,
            method=self.answer.method,
            residual=float(residual),
            threshold=self.task.tol * self.task.scale(self.answer.x, distance),
            distance=distance,
            furthest=self.names.of(ref),
            timing=None if watch is None else watch.timing(),
        )
        self.audience.update(tick)

    def _multipliers(self) -> dict[str, Array]:
        task, answer = self.task, self.answer
        if not prices.has_priced_sets(task):
            return prices.of_inequalities(task, answer.x)
        if answer.prices is None and task.nearest:  # its method works without them
            again = replace(task, guess=answer.x, prices=None)
            answer = next((each for each in Auto()._iterates(again, {}) if each.optimal), answer)
        return {} if answer.prices is None else prices.of_sets(task, answer.prices())

    def _result(self, status: Status, message: str) -> Result:
        executor, evaluations = self.task.executor, 0
        abandoned = self.best.method != self.latest.method
        if status is Status.STALLED or (abandoned and status not in DECIDED):
            self.answer = self.best
            message += " x is the best point found."
        elif status is Status.INTERRUPTED:
            message += " x is the latest point."
        if self.reachable:
            late = status in (Status.TIME_LIMIT, Status.INTERRUPTED)
            with (
                suppress(KeyboardInterrupt, NoWorkers, EmptyMember, InnerStall, deadline.OutOfTime),
                deadline.within(2 * GRACE if late else math.inf),
            ):
                self._measure()
                if status is Status.CONVERGED:
                    self.evidence["multipliers"] = self._multipliers()
                if self.task.cards("set", "sublevel", "vi", "map"):
                    evaluations = executor.round(Evaluations())
        distance = norm(self.answer.x - self.task.x0)
        if self.audience and self.history.rows:
            self._report(distance)
        return Result(
            x=self._point(),
            status=status,
            message=message,
            nit=self.nit,
            residual=float(self.answer.worst.residual),
            distance=distance,
            method=self.answer.method,
            history=self.history.columns(),
            time=perf_counter() - self.began,
            rounds=executor.rounds,
            evaluations=evaluations,
            **self.evidence,
            **({} if executor.stopwatch is None else executor.stopwatch.summary()),
        )
