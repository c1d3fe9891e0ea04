"""Sets with no formula for their projection: an inner solve finds it."""

import math
from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np

from commonpoint.arrays import Array, Matrix, Shape, Slabs, is_dask, real
from commonpoint.sets.base import ConvexSet, Projector, joined
from commonpoint.sets.box import Box


class Implicit(ConvexSet):
    """The intersection of `_members`."""

    def _members(self) -> list[ConvexSet]:
        return [self]

    def _projector(self, shape: Shape, w: Array | None) -> Projector:
        from commonpoint.nested import InnerProjection  # the solver is built on the sets

        return InnerProjection(self._members(), shape, w)

    def _distance(self, x: Array) -> float:
        from commonpoint.nested import InnerProjection

        return InnerProjection(self._members(), x.shape, None).violation(x.ravel())


class Intersection(Implicit):
    """What a list stands for as the set of a VI."""

    def __init__(self, members: list[ConvexSet]) -> None:
        self.members = members

    def _members(self) -> list[ConvexSet]:
        return self.members

    def _slabs(self, shape: Shape) -> list[Slabs] | None:
        pieces = ((member._slabs(shape), slice(None)) for member in self.members)
        return joined(pieces, math.prod(shape))


class Family(Implicit):
    """Many sets of one kind, held in arrays with a row each."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def _arrays(self) -> tuple[Matrix, ...]:
        """The matrix, then the vectors, in the constructor's order."""

    def _per_row(self, value: Any, name: str) -> Matrix:
        if np.isnan(self.__len__()):
            raise ValueError("the number of rows is unknown; call compute_chunk_sizes() first.")
        array = value if is_dask(value) else real(value, name)
        if array.shape not in ((), (1,), (len(self),), (len(self), 1)):
            raise ValueError(f"{name} has shape {array.shape} but there are {len(self)} rows.")
        return np.broadcast_to(array.ravel(), (len(self),))


def as_one_set(given: ConvexSet | Iterable[ConvexSet] | None) -> ConvexSet:
    """The set that a VI's argument stands for."""
    listed: list[Any] = list(given) if isinstance(given, Iterable) else [given]
    if given is None or not listed:
        return Box()
    for member in listed:
        if not isinstance(member, ConvexSet):
            raise TypeError(f"set must be a set or a list of sets, not {type(member).__name__}.")
    return listed[0] if len(listed) == 1 else Intersection(listed)
