"""The one loop. It alone stops, times, reports and checkpoints."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from commonpoint import deadline
from commonpoint.arrays import Array, norm
from commonpoint.calibration import learn_dtypes, learn_extent, learn_noise
from commonpoint.errors import BrokenPromise, EmptyMember, InnerStall, MemberError, NoWorkers
from commonpoint.history import History
from commonpoint.judge import Judge, measured, solution
from commonpoint.members.part import NOBODY, Worst
from commonpoint.methods import prices
from commonpoint.methods.auto import Auto
from commonpoint.methods.base import Infeasible, Iterate, Method, Saved, Task, concluding
from commonpoint.monitor.audience import Audience
from commonpoint.monitor.events import Tick
from commonpoint.names import Names
from commonpoint.result import Result, State, Status

if TYPE_CHECKING:
    from commonpoint.storage.checkpoint import Checkpoint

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
        self.opening = True  # no iterate has come yet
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
            self.task.executor.open(self.audience.waiting)
            if self.checkpoint is not None:
                self.checkpoint.verify(self.task)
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
            return self._at_its_precision(self.latest.saved)
        except BrokenPromise as error:
            if self.task.nearest:
                error.args = (f"{error} If any solution will do, pass nearest=False.",)
                raise
            broken = error
        self.task.executor.trust = self.task.executor.trust._replace(lenient=True)
        try:
            status, message = self._at_its_precision({})
        except (Infeasible, MemberError):
            raise broken from None
        if status is Status.STALLED or (status is Status.MAX_ITER and self.max_iter is None):
            raise broken
        if status is Status.CONVERGED:
            warning = f"{broken} The residual of x is verified, but there may be other solutions."
            warnings.warn(warning, RuntimeWarning, stacklevel=5)
            message = f"{message} {warning}"
        return status, message

    def _at_its_precision(self, saved: Saved) -> tuple[Status, str]:
        """Noise that no dtype announces looks like a stall or a conflict, so rule it out."""
        task = self.task
        try:
            status, message = self._loop(saved)
        except (Infeasible, InnerStall) as error:
            if isinstance(error, Infeasible) and self._is_refuted():
                return Status.STALLED, "No further progress: rounding has spoilt its half-spaces."
            if not learn_noise(task, self.best.x):
                raise
        else:
            again = status is Status.STALLED and (
                learn_noise(task, self.best.x) or learn_extent(task, self.best)
            )
            if not (again or (status is Status.CONVERGED and learn_dtypes(task))):
                return status, message
        return self._loop({})

    def _is_refuted(self) -> bool:
        """A method that knows nothing of its errors has its conflicts checked, like its points."""
        task = self.task
        doubtful = self.latest.audited and bool(task.cards("vi"))
        return doubtful and solution(task.varied(task.x0, task.x0), Auto()) is not None

    def _out_of_time(self) -> tuple[Status, str]:
        seconds = perf_counter() - self.began
        return Status.TIME_LIMIT, f"Stopped after {seconds:.3g} s; raise time_limit to go on."

    def _loop(self, saved: Saved) -> tuple[Status, str]:
        task, history, watch = self.task, self.history, self.task.executor.stopwatch
        max_iter = self.method._default_max_iter(task) if self.max_iter is None else self.max_iter
        judge, reported, opening = Judge(task), -math.inf, self.opening
        if watch is not None and opening:
            watch.start()
        for nit, iterate in enumerate(self._iterates(saved), self.nit + (not opening)):
            if iterate.method != self.latest.method or self.latest.last:
                judge.restart()
            self.nit, self.latest, self.answer, self.opening = nit, iterate, iterate, False
            x, residual, now = iterate.x, iterate.worst.residual, perf_counter() - self.began
            distance = norm(x - task.x0)
            history.add((nit, self.earlier + now, residual, distance))
            if opening:
                task.set_horizon(x, history.rows[0][2])
            if not (iterate.tentative or residual >= self.best.worst.residual):
                self.best = iterate
            if watch is not None:
                watch.lap()
            if self.audience and now - reported >= TICK:
                reported = now
                self._report(distance)
            if self.checkpoint is not None and self.checkpoint.due():
                self.checkpoint.save(nit, history, iterate)
            stop = self.callback is not None and not opening and self._call_back(distance)
            opening = False

            if task.tol and (answer := judge.accepted(iterate, distance, nit >= max_iter)):
                self.answer = answer
                return Status.CONVERGED, self._verdict()
            if stop:
                return Status.INTERRUPTED, "The callback ended the run."
            if nit >= max_iter:
                return Status.MAX_ITER, f"Stopped after {nit:,} updates; raise max_iter to go on."
            if now >= self.time_limit:
                return self._out_of_time()
        return Status.STALLED, f"No further progress: {self.stall}."

    def _iterates(self, saved: Saved) -> Iterator[Iterate]:
        task = self.task
        iterates = concluding(self.method._iterates(task, saved))
        first = next(iterates)
        if learn_dtypes(task):
            iterates = concluding(self.method._iterates(task, saved))
            first = next(iterates)
        yield first
        self.stall = (yield from iterates).reason
        while not task.tol and self.max_iter is not None:  # a count was asked for
            yield measured(task, self.best._replace(exact=False))

    def _verdict(self) -> str:
        task, answer = self.task, self.answer
        message = f"The residual is {answer.worst.residual:.2g}, within tolerance."
        if task.tol > task.asked:
            kind = "single precision" if 1e-8 < task.precision < 1e-6 else "limited precision"
            message = (
                f"The residual is {answer.worst.residual:.2g}. A function has {kind} "
                f"({task.precision:.0e}), so the tolerance was raised to {task.tol:.0e}."
            )
        if answer.evidence and answer.evidence.total > 2 * task.allowance(answer.x, final=True):
            message += f" Rounding leaves x uncertain by {answer.evidence.total:.0e}."
        return message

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
            threshold=self.task.threshold(self.answer.x, distance),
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
            answer = solution(task.varied(task.x0, guess=answer.x), Auto()) or answer
        return {} if answer.prices is None else prices.of_sets(task, answer.prices())

    def _result(self, status: Status, message: str) -> Result:
        executor = self.task.executor
        abandoned = self.best.method != self.latest.method
        if status is Status.STALLED or (abandoned and status not in DECIDED):
            self.answer = self.best
            message += " x is the best point found."
        elif status is Status.INTERRUPTED:
            gap = "\n" if "\n" in message else " "  # a job's log may come before
            message += f"{gap}x is the latest point." if self.nit else f"{gap}x is only the start."
        if self.reachable:
            late = status in (Status.TIME_LIMIT, Status.INTERRUPTED)
            with (
                suppress(KeyboardInterrupt, NoWorkers, EmptyMember, InnerStall, deadline.OutOfTime),
                deadline.within(2 * GRACE if late else math.inf),
            ):
                self.answer = measured(self.task, self.answer)
                if status is Status.CONVERGED:
                    self.evidence["multipliers"] = self._multipliers()
        distance = norm(self.answer.x - self.task.x0)
        meets = self.answer.worst.residual <= self.task.rounding(self.answer.x)
        if status is Status.STALLED and meets and self.task.nearest:
            message += f" It meets every member and is {distance:.2g} from the start."
        evidence = self.answer.evidence
        error = evidence.total if evidence and status is not Status.INFEASIBLE else math.inf
        if self.audience and self.history.rows:
            self._report(distance)
        return Result(
            x=self._point(),
            status=status,
            message=message,
            nit=self.nit,
            residual=float(self.answer.worst.residual),
            distance=distance,
            error=error if error < math.inf else math.nan,
            method=self.answer.method,
            history=self.history.columns(),
            time=perf_counter() - self.began,
            rounds=executor.rounds + executor.term_rounds,
            _labels=self.task.problem._axes,
            evaluations=executor.evaluations(),
            **self.evidence,
            **({} if executor.stopwatch is None else executor.stopwatch.summary()),
        )
