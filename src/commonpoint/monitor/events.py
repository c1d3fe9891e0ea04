"""What the solver tells those who watch it."""

from dataclasses import dataclass
from typing import Protocol

from commonpoint.record import Record, Timing


@dataclass(frozen=True)
class Tick:
    """One iteration. Fast runs report about twenty a second, not every one."""

    nit: int
    elapsed: float
    method: str
    residual: float  # may be 0
    threshold: float  # the residual that counts as converged; 0 if tol is 0
    distance: float
    furthest: str  # the most violated member, or ""
    timing: Timing | None  # None without a cluster


class Listener(Protocol):
    """Watches one run. One that raises is dropped with a warning, and the run goes on."""

    def update(self, tick: Tick) -> None: ...

    def waiting(self, reason: str) -> None:
        """The run waits for workers; with no reason, it has stopped waiting."""

    def close(self, result: Record | None) -> None:
        """The run has ended; with no result, by an exception."""
