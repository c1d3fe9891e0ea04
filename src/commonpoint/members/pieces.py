"""Cutting a problem into pieces, and preparing a piece wherever it has been sent."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from commonpoint.arrays import Indices, Matrix, computed, is_dask, spread
from commonpoint.errors import Blame
from commonpoint.maps import FixedPoint
from commonpoint.members.balls import BallRows
from commonpoint.members.family import Numbering
from commonpoint.members.fixed import Map
from commonpoint.members.inequality import Inequality
from commonpoint.members.part import Part
from commonpoint.members.rows import Rows
from commonpoint.members.single import Level, Projected
from commonpoint.names import Names
from commonpoint.problem import VI, Lazy, Problem, check_kind
from commonpoint.sets import Ball, Balls, Box, Halfspace, Hyperplane, Linear, Sublevel
from commonpoint.sets.ball import checked_balls
from commonpoint.sets.intersection import Family
from commonpoint.sets.linear import checked_rows
from commonpoint.space import Space


@dataclass(frozen=True)
class Piece:
    """All that is needed to make one part."""

    member: Any  # a single member, or the class of the family that `arrays` are rows of
    index: int
    name: str
    arrays: tuple[Matrix, ...] = ()
    first: int = 0  # the family's row that `arrays` begin with
    singles: Indices | None = None  # the single sets that the rows stand for
    key: int = 0

    @property
    def group(self) -> str:
        """Which of the problem's lists it comes from."""
        return self.name.partition("[")[0]

    @property
    def numbers(self) -> int:
        return self.arrays[0].size if self.arrays else 0

    @property
    def deferred(self) -> bool:
        """Whether `arrays` are Dask arrays, still to be computed."""
        return any(map(is_dask, self.arrays))

    def rows(self, start: int, stop: int) -> "Piece":
        return replace(
            self,
            arrays=tuple(array[start:stop] for array in self.arrays),
            first=self.first + start,
            singles=None if self.singles is None else self.singles[start:stop],
        )


def cut_up(problem: Problem, space: Space, count: int = 1, most: float = math.inf) -> list[Piece]:
    """The problem's pieces. Its families make about `count`, with at `most` so many numbers each.

    A family backed by a Dask array makes one a chunk.
    """
    whole = list(_whole_pieces(problem, space))
    total = sum(piece.numbers for piece in whole if not piece.deferred) or 1
    pieces = []
    for piece in whole:
        if not piece.arrays:
            pieces.append(piece)
            continue
        rows = piece.arrays[0].shape[0]
        if is_dask(piece.arrays[0]):
            edges = np.cumsum([0, *piece.arrays[0].chunks[0]]).tolist()
        else:
            slices = max(1, round(count * piece.numbers / total), math.ceil(piece.numbers / most))
            edges = [rows * i // slices for i in range(slices + 1)]
        spans = [(a, b) for a, b in pairwise(edges) if a < b]
        pieces += [piece] if len(spans) == 1 else [piece.rows(a, b) for a, b in spans]
    return [replace(piece, key=key) for key, piece in enumerate(pieces)]


def prepare(piece: Piece, space: Space) -> Part:
    with Blame(piece.name, (piece.index, -1)):
        part = _build(piece, space)
    part.key, part.name, part.ref = piece.key, piece.name, (piece.index, -1)
    return part


def _build(piece: Piece, space: Space) -> Part:
    member = piece.member
    if isinstance(member, Lazy):
        member = member._load()
        check_kind(member, piece.group, "what the loader returned")
        piece = _piece(member, piece.index, piece.name)
    # On a cluster, Dask has already done this for any array that the client knew of.
    arrays = computed(piece.arrays)
    numbering = Numbering(piece.index, piece.first, piece.singles)
    part: Part
    if arrays and not arrays[0].shape[0]:  # a loader's empty shard
        part = Projected(Box(), space)
    elif piece.member is Linear:
        part = Rows(*checked_rows(arrays, piece.first), space, numbering)
    elif piece.member is Balls:
        part = BallRows(*checked_balls(arrays, piece.first), space, numbering)
    elif isinstance(member, VI):
        part = Inequality(member, space)
    elif isinstance(member, FixedPoint):
        part = Map(member, space)
    elif isinstance(member, Sublevel):
        part = Level(member, space)
    else:
        part = Projected(member, space)
    return part


def _piece(member: Any, index: int, name: str) -> Piece:
    if isinstance(member, Family):
        return Piece(Linear if isinstance(member, Linear) else Balls, index, name, member._arrays())
    return Piece(member, index, name)


def _whole_pieces(problem: Problem, space: Space) -> Iterator[Piece]:
    """A piece a member, but all single balls in one, and all single half-spaces in another."""
    names = Names(problem)
    batches: dict[type, list[tuple[Any, ...]]] = {Balls: [], Linear: []}
    for index, member in enumerate(names.members):
        name = names.of((index, -1))
        with Blame(name):
            if type(member) is Ball:
                center = spread(member.center, space.shape, "center")
                batches[Balls].append((index, center, member.radius))
            elif type(member) in (Halfspace, Hyperplane):
                a = spread(member.a, space.shape, "a")
                batches[Linear].append((index, a, *member._limits()))
            else:
                yield _piece(member, index, name)
    for family, batch in batches.items():
        if batch:
            singles, *arrays = map(np.array, zip(*batch, strict=True))
            first = batch[0][0]
            yield Piece(family, first, names.of((first, -1)), tuple(arrays), singles=singles)
