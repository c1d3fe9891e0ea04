"""The table reader beside `numpy.loadtxt`, which gets the layout for nothing."""

import logging
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.output import duration, heading, row, times
from benchmarks.race import interleaved, ratio, timed
from commonpoint.formats.load import load_array

SHAPES = ((10_000, 100), (100_000, 100), (1_000_000, 1), (10, 100_000))


def _peak(read: Callable[[], object]) -> int:
    tracemalloc.start()
    read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _measure(path: Path, shape: tuple[int, int], style: str, labelled: bool) -> None:
    values = np.random.default_rng(0).uniform(1, 9, shape)
    header = ",".join(["", *(f"c{j}" for j in range(shape[1]))]) * labelled
    table = np.column_stack([np.arange(shape[0]), values]) if labelled else values
    np.savetxt(
        path, table, ["r%d"] * labelled + [style] * shape[1], ",", header=header, comments=""
    )
    layout = {"skiprows": 1, "usecols": range(1, shape[1] + 1)} if labelled else {}
    reads = {
        "ours": lambda: load_array(str(path)).values,
        "NumPy": lambda: np.loadtxt(path, delimiter=",", ndmin=2, **layout),
    }
    assert np.array_equal(*(read() for read in reads.values()))
    seconds = interleaved({name: lambda r=read: timed(r) for name, read in reads.items()}, 3)
    what = f"{shape[0]:,} × {shape[1]:,}, like `{style % 1.234}`" + ", labelled" * labelled
    spent = (duration(median(each)) for each in seconds.values())
    slower, larger = ratio(*seconds.values()), _peak(reads["ours"]) / _peak(reads["NumPy"])
    row(what, f"{path.stat().st_size / 1e6:.0f} MB", *spent, times(slower), times(larger))


def run(plots: Path) -> None:
    logging.getLogger("commonpoint.files").setLevel(logging.ERROR)
    heading("Table", "File", "commonpoint", "`loadtxt`", "Time", "Memory")
    with TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for shape in SHAPES:
            _measure(path, shape, "%.3f", labelled=False)
        _measure(path, SHAPES[0], "%.18e", labelled=False)
        _measure(path, SHAPES[0], "%.3f", labelled=True)
