"""What a solve returns, and what a callback sees on the way."""

import math
import os
from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING

from commonpoint.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Status(StrEnum):
    """Why a run ended."""

    CONVERGED = "converged"
    INFEASIBLE = "infeasible"
    STALLED = "stalled"
    MAX_ITER = "max_iter"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"


@dataclass(frozen=True)
class State:
    """The point after `nit` updates. `residual` is the method's running estimate."""

    x: Array
    nit: int
    residual: float
    distance: float
    method: str


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a solve.

    Attributes:
        x: The point, in the shape of the start.
        status: Why the run ended.
        message: The same in words, with what to try next.
        nit: Updates made.
        residual: The largest violation of any member, measured at `x`.
        distance: The distance from the start to `x`.
        method: The method that produced `x`.
        history: Arrays `nit`, `time`, `residual` and `distance`, of one length. Long runs
            are thinned evenly.
        time: Seconds taken, placement on the cluster included.
        rounds: How often the members were asked about a point.
        evaluations: The most calls made to any one operator, map or user function.
        conflict: If infeasible, the members that cannot hold together.
        radius: If infeasible, no solution lies within this distance of the start.
        workers: Worker threads in use at the end; 0 without a cluster.
        serial_time: T_s, the seconds that one process would need for the timed rounds.
        parallel_time: T_p, the seconds that the cluster took for them.
        speedup_note: Why the cluster was slower than one process, if it was.
        multipliers: If converged, by place such as "sets[0]" or "vis[0].set[1]": a number for each
            row of a `Linear` or entry of a `Box`, positive at an upper bound and negative at a
            lower. Only a problem of such sets alone, and an inequality on such sets, has them.
        error: An estimate of the distance from `x` to the answer, or with `nearest=False` to some
            solution. NaN if there is none.
    """

    x: Array
    status: Status
    message: str
    nit: int
    residual: float
    distance: float
    method: str
    history: dict[str, Array] = field(default_factory=dict)
    time: float = 0.0
    rounds: int = 0
    evaluations: int = 0
    conflict: tuple[str, ...] = ()
    radius: float | None = None
    workers: int = 0
    serial_time: float | None = None
    parallel_time: float | None = None
    speedup_note: str = ""
    multipliers: dict[str, Array] = field(default_factory=dict)
    error: float = math.nan

    @property
    def success(self) -> bool:
        """Whether the status is `converged`."""
        return self.status is Status.CONVERGED

    @property
    def speedup(self) -> float | None:
        """The measured T_s / T_p, or None without a cluster."""
        if self.serial_time is None or not self.parallel_time:
            return None
        return self.serial_time / self.parallel_time

    # The modules below import this one, and Matplotlib is slow to load: hence the late imports.

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every field to exactly `path`, atomically, as an `.npz` file with no pickle."""
        from commonpoint.storage.results import save_result

        save_result(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Result":
        """Read what `save` wrote. Any other file, or a damaged one, raises a ValueError."""
        from commonpoint.storage.results import load_result

        return load_result(path)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the residual and the distance from the start against the iteration.

        With a `path`, also save the figure in the format that its suffix names.
        """
        from commonpoint.monitor.plots import plot_result

        return plot_result(self, path)

    def __repr__(self) -> str:
        return (
            f"<Result {self.status}: method={self.method!r}, nit={self.nit}, "
            f"residual={self.residual:.3g}, distance={self.distance:.8g}>"
        )

    def __str__(self) -> str:
        from commonpoint.monitor.summary import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from commonpoint.monitor.summary import as_html

        return as_html(self)
