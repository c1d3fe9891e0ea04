"""Cutting a problem into pieces, each of which can be sent to a worker."""

import math
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from typing import Any, Literal

import numpy as np

from commonpoint.base.arrays import (
    Indices,
    Matrix,
    is_dask,
    is_in_blocks,
    is_operator,
    spread,
    stack_rows,
)
from commonpoint.base.errors import Blame
from commonpoint.members.split import Run
from commonpoint.model.merging import Absorbed
from commonpoint.model.names import Names
from commonpoint.model.problem import VI, Problem
from commonpoint.model.space import Space
from commonpoint.model.wishes import Compromise
from commonpoint.operators import Affine, Separable, Sum
from commonpoint.sets import (
    Ball,
    Balls,
    Box,
    Halfspace,
    Hyperplane,
    L1Ball,
    L21Ball,
    Linear,
    Preimage,
    Product,
    Soft,
)
from commonpoint.sets.intersection import Family

FEWEST_COSTLY = 4  # factors that are projected onto one at a time, for a product to be shared


@dataclass
class Piece:
    """All that is needed to make one part."""

    member: Any  # a single member, or the class of the family that `arrays` are rows of
    index: int
    name: str
    arrays: tuple[Matrix, ...] = ()
    first: int = 0  # the family's row that `arrays` begin with
    singles: Indices | None = None  # the single sets that the rows stand for
    key: int = 0
    checked: bool = False  # `arrays` need no checks but those of their matrix's entries
    term: Literal["", "value", "rows", "factors"] = ""  # what it holds of a shared member
    split: bool = False  # a set that could stay whole is to be shared

    @property
    def group(self) -> str:
        """Which of the problem's lists it comes from, or "terms"."""
        if isinstance(self.member, VI):
            return "vis"
        return "terms" if self.term else self.name.partition("[")[0]

    @property
    def shared(self) -> bool:
        """Whether the member comes in terms."""
        operator = self.member.operator if isinstance(self.member, VI) else None
        return (
            self.split
            or isinstance(self.member, Compromise)
            or isinstance(operator, Sum)
            or _is_chunked(operator)
        )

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


def cut_up(
    problem: Problem,
    space: Space,
    count: Callable[[int], int] = lambda _: 1,
    most: float = math.inf,
) -> list[Piece]:
    """The problem's pieces. Its families make about `count(their numbers)`, of at `most` so many.

    A family backed by a Dask array makes one a chunk.
    """
    whole = list(_whole_pieces(problem, space))
    total = sum(piece.numbers for piece in whole if not piece.deferred) or 1
    pieces = []
    for piece in whole:
        slices = max(
            1, round(count(total) * piece.numbers / total), math.ceil(piece.numbers / most)
        )
        pieces += _sliced(piece, slices)
    for key, piece in enumerate(pieces):
        piece.key = key
    return pieces


def terms_of(piece: Piece, space: Space, count: int = 1) -> Iterator[Piece]:
    """The terms of a shared member. A matrix at hand, or a product, makes about `count`."""
    if isinstance(piece.member, Compromise):
        return _wishes(piece, count)
    if isinstance(piece.member, VI) and not isinstance(piece.member.operator, Separable):
        return _operators(piece, space)
    return chain(_row_blocks(piece, space, count), _runs(piece, space, count))


def costly_product(member: Any) -> Product | None:
    """The member, or the set of a `Preimage`, if it is a product that is worth sharing."""
    if isinstance(member, Preimage) and not isinstance(member.A, list):
        member = member.set
    return member if type(member) is Product and member._costly() >= FEWEST_COSTLY else None


def matrix_of(member: Any) -> Matrix:
    """The A of a `Preimage` or of a `Separable` operator, whose rows may be shared; or None."""
    holder = member.operator if isinstance(member, VI) else member
    return holder.A if isinstance(holder, Preimage | Separable) else None


def _row_blocks(piece: Piece, space: Space, count: int) -> Iterator[Piece]:
    whole, A = Piece(Preimage, piece.index, piece.name, term="rows"), matrix_of(piece.member)
    if isinstance(A, list):
        for i, block in enumerate(A):
            yield replace(whole, member=block, name=f"{piece.name}: A[{i}]")
    elif is_operator(A):
        yield replace(whole, member=A)
    elif A is not None:
        yield from _sliced(replace(whole, arrays=(A,)), count)


def _runs(piece: Piece, space: Space, count: int) -> Iterator[Piece]:
    if (product := costly_product(piece.member)) is None:
        return
    own = product is piece.member
    with Blame(piece.name):
        runs = list(product._split(space.shape if own else piece.member._image, count))
    for run in runs:
        yield Piece(Run(*run, weighted=own), piece.index, piece.name, term="factors")


def _operators(piece: Piece, space: Space) -> Iterator[Piece]:
    operator = piece.member.operator
    named = {piece.name: operator}
    if isinstance(operator, Sum):
        named = {f"{piece.name}.terms[{i}]": term for i, term in enumerate(operator.terms)}
    for name, term in named.items():
        if _is_chunked(term):
            with Blame(name):
                term._check(space.shape)
            arrays = term.M, np.broadcast_to(term.q, space.size)
            yield from _sliced(Piece(Affine, piece.index, name, arrays, term="value"), 1)
        else:
            yield Piece(term, piece.index, name, term="value")


def _wishes(piece: Piece, count: int) -> Iterator[Piece]:
    whole = []
    for place, wish in zip(piece.member._places, piece.member.wishes, strict=True):
        arrays = wish.set._arrays() if isinstance(wish.set, Linear) else ()
        # A slice of rows travels without the whole matrix.
        light = Soft(Box(), wish.weight) if arrays else wish
        whole.append(Piece(light, piece.index, f"{place} (Soft)", arrays, term="value"))
    total = sum(each.numbers for each in whole if not each.deferred) or 1
    for each in whole:
        yield from _sliced(each, max(1, round(count * each.numbers / total)))


def _sliced(piece: Piece, slices: int) -> list[Piece]:
    if not piece.arrays or (slices == 1 and not piece.deferred and piece.numbers):
        return [piece]
    if is_dask(piece.arrays[0]):
        edges = np.cumsum([0, *piece.arrays[0].chunks[0]]).tolist()
    else:
        edges = [piece.arrays[0].shape[0] * i // slices for i in range(slices + 1)]
    spans = [(a, b) for a, b in pairwise(edges) if a < b]
    return [piece] if len(spans) == 1 else [piece.rows(a, b) for a, b in spans]


def _is_chunked(operator: object) -> bool:
    return isinstance(operator, Affine) and is_dask(operator.M)


def piece_of(member: Any, index: int, name: str, space: Space) -> Piece:
    if isinstance(member, Preimage):
        member._check(space.shape)
        if (arrays := _as_rows(member, space)) is not None:
            return Piece(Preimage, index, name, arrays)
        return Piece(member, index, name, split=is_in_blocks(member.A))
    if isinstance(member, Family):
        kind, arrays = Linear if isinstance(member, Linear) else Balls, member._arrays()
        return Piece(kind, index, name, arrays, checked=not any(map(is_dask, arrays)))
    summed = isinstance(member, VI) and isinstance(member.operator, Sum)
    if summed and (affine := member.operator._as_affine()):
        member = copy(member)
        member.operator = affine
    return Piece(member, index, name, split=is_in_blocks(matrix_of(member)))


def _as_rows(member: Preimage, space: Space) -> tuple[Matrix, ...] | None:
    """The preimage of a polyhedron as rows and their bounds, unless it needs further variables."""
    if type(member.set) is Box and is_dask(member.A):
        return member._as_linear()
    # The rows of these two need such variables, and are dear even to write down.
    slabs = None if isinstance(member.set, L1Ball | L21Ball) else member._slabs(space.shape)
    if not slabs or any(block.A.shape[1] > space.size for block in slabs):
        return None
    matrices, lower, upper = zip(*slabs, strict=True)
    return stack_rows(matrices, space.size), np.concatenate(lower), np.concatenate(upper)


def _whole_pieces(problem: Problem, space: Space) -> Iterator[Piece]:
    """One piece for each member, but one for all single balls and one for all half-spaces."""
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
            elif type(member) is not Absorbed:
                yield piece_of(member, index, name, space)
    for family, batch in batches.items():
        if batch:
            singles, *arrays = map(np.array, zip(*batch, strict=True))
            first = batch[0][0]
            yield Piece(family, first, names.of((first, -1)), tuple(arrays), singles=singles)
