"""A problem from a file of either format."""

import os
import re
from pathlib import Path
from typing import Any

from commonpoint.arrays import Array
from commonpoint.formats.limit import DEFAULT_MAX_SIZE, Limit
from commonpoint.formats.load import suffix_of
from commonpoint.formats.messages import at
from commonpoint.formats.mps import read_mps
from commonpoint.formats.question import Question
from commonpoint.formats.source import decode, read_bytes
from commonpoint.formats.toml import read_toml
from commonpoint.problem import Problem

_ARRAY_SUFFIXES = (".csv", ".tsv", ".npy", ".npz", ".mat", ".mtx")


def read_problem(
    path: str | os.PathLike[str], *, start: Any = None, max_size: float = DEFAULT_MAX_SIZE
) -> tuple[Problem, Array]:
    """Read a TOML problem file or an MPS model, for `solve(*read_problem(path))`.

    Nothing in a file is unpickled or run. What was assumed or left out, such as a header or a
    model's objective, is logged as a warning to `commonpoint.files`.

    Args:
        path: The file, plain or gzipped.
        start: An array, a file's name, or one number for every entry. It replaces the start in
            a problem file, and the origin for an MPS model.
        max_size: The most bytes that one unpacked file or one array may take.

    Returns:
        The problem and the start.

    Raises:
        ValueError: A file is missing, damaged, ambiguous or too large. The message says where.
    """
    if not max_size > 0:
        raise ValueError(f"max_size is {max_size}; it must be a positive number of bytes.")
    question = read_question(Path(path), start, Limit(max_size))
    return question.problem, question.start.values


def read_question(path: Path, start: object, limit: Limit) -> Question:
    suffix = suffix_of(path)
    with at(path):
        if suffix in _ARRAY_SUFFIXES:
            raise ValueError("this is an array, not a problem; name it in a TOML problem file.")
        if suffix == ".lp":
            raise ValueError("the LP format is not read; export the model as MPS.")
        text = decode(read_bytes(path, limit))
    # Netlib's models have no suffix, and others have .qps or .sif.
    is_mps = suffix == ".mps" or (suffix != ".toml" and re.search(r"^ROWS\s*$", text, re.MULTILINE))
    start = os.fspath(start) if isinstance(start, os.PathLike) else start
    return (read_mps if is_mps else read_toml)(path, text, start, limit)
