"""What runs on a worker: building a block, and answering a query from blocks."""

import pickle
import traceback
from collections.abc import Iterator, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from commonpoint.arrays import Matrix, is_dask
from commonpoint.errors import Blame, EmptyMember, MemberError
from commonpoint.execution.executor import Own, Query
from commonpoint.members.part import Card, Part
from commonpoint.members.pieces import Piece, prepare
from commonpoint.space import Space


class Parcel:
    """Pieces on their way to a worker, less their Dask arrays.

    They are pickled here and not by Dask, so that one that cannot travel is named.
    """

    def __init__(self, pieces: Sequence[Piece], space: Space) -> None:
        self.space = space
        self.packed = [self._pack(piece) for piece in pieces]

    @staticmethod
    def _pack(piece: Piece) -> tuple[str, bytes, list[Any]]:
        bare = replace(piece, arrays=tuple(None if is_dask(a) else a for a in piece.arrays))
        buffers: list[pickle.PickleBuffer] = []
        try:
            header = cloudpickle.dumps(bare, protocol=5, buffer_callback=buffers.append)
        except Exception as error:
            raise MemberError(
                f"{piece.name}: it cannot be sent to a worker ({error}); build it there with Lazy."
            ) from error
        return piece.name, header, [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]

    def unpack(self, computed: Iterator[Matrix]) -> Iterator[Piece]:
        for name, header, buffers in self.packed:
            with Blame(f"{name}: a worker cannot load it"):
                piece = pickle.loads(header, buffers=buffers)
            arrays = tuple(next(computed) if a is None else a for a in piece.arrays)
            yield replace(piece, arrays=arrays)


class Failure(NamedTuple):
    """A member's error. It comes back as a value, so that it is told apart from a lost worker."""

    error: Exception

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        error.add_note("On the worker:\n" + "".join(traceback.format_exception(error)))
        return cls(error)


class Block:
    """Parts that live together on a worker."""

    def __init__(self, parts: list[Part]) -> None:
        self.parts = parts

    def __sizeof__(self) -> int:  # for Dask's accounts of memory
        return sum(8 * part.card().numbers + 1000 for part in self.parts)


class Message:
    """A query, and what single parts are told. Dask does not look inside a plain object."""

    def __init__(self, query: Query[Any], own: Own) -> None:
        self.query, self.own = query, own

    @property
    def nbytes(self) -> int:
        values = *vars(self.query).values(), *self.own.values()
        return sum(getattr(value, "nbytes", 8) for value in values)


class Reply(NamedTuple):
    answer: Any
    seconds: list[float]  # by block


def build(parcel: Parcel, *computed: Matrix) -> Block | Failure:
    try:
        return Block([prepare(piece, parcel.space) for piece in parcel.unpack(iter(computed))])
    except (MemberError, EmptyMember) as error:
        return Failure.of(error)


def describe(block: Block | Failure) -> list[Card] | Failure:
    return block if isinstance(block, Failure) else [part.card() for part in block.parts]


def answer(message: Message, *blocks: Block) -> Reply | Failure:
    query, seconds = message.query, []

    def answers() -> Iterator[Any]:
        for block in blocks:
            began = perf_counter()
            yield from query.answers(block.parts, message.own)
            seconds.append(perf_counter() - began)

    try:
        return Reply(query.merge(answers()), seconds)
    except (MemberError, EmptyMember) as error:
        return Failure.of(error)


def without_point(reply: Reply | Failure) -> Reply | Failure:
    if isinstance(reply, Failure):
        return reply
    return reply._replace(answer=reply.answer._replace(point=None))
