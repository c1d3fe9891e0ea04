"""What a solve returns."""

import os
from typing import TYPE_CHECKING, Any

from commonpoint.monitor.summary import as_html, as_text
from commonpoint.record import Record, State, Status
from commonpoint.storage.results import load_record, save_record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Result", "State", "Status"]


class Result(Record):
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

    def to_pandas(self) -> Any:
        """`x` as a Series or a DataFrame, with the start's labels, or else those of the data."""
        try:
            import pandas
        except ImportError:
            raise ImportError("to_pandas needs pandas: pip install pandas.") from None
        if self.x.ndim > 2:
            raise ValueError(f"x has {self.x.ndim} dimensions, and pandas holds at most two.")
        axes = [pandas.Index(a) if isinstance(a, tuple) else a for a in self._labels]
        if self.x.ndim == 2:
            return pandas.DataFrame(self.x.copy(), *axes)
        return pandas.Series(self.x.flatten(), *axes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every field to exactly `path`, atomically, as an `.npz` file with no pickle."""
        save_record(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Result":
        """Read what `save` wrote. Any other file, or a damaged one, raises a ValueError."""
        return load_record(path, Result)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the residual and the distance from the start against the iteration.

        With a `path`, also save the figure in the format that its suffix names.
        """
        from commonpoint.monitor.plots import plot_result  # Matplotlib is slow to load

        return plot_result(self, path)

    def __repr__(self) -> str:
        return (
            f"<Result {self.status}: method={self.method!r}, nit={self.nit}, "
            f"residual={self.residual:.3g}, distance={self.distance:.8g}>"
        )

    def __str__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)
