"""Products with the unit rows B of all the polyhedra, wherever those are. Each takes one round."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from commonpoint.base.arrays import Array, Mask, Matrix, stack_rows
from commonpoint.execution.executor import ByPart, Query
from commonpoint.members.answers import NOBODY, Products, Ref
from commonpoint.members.card import Card
from commonpoint.members.face import packed
from commonpoint.members.rows import Rows
from commonpoint.members.single import Projected
from commonpoint.methods.dual.multipliers import DualVector

# A submatrix with no more entries is fetched. Products with it then take less time than a round
# with no work in it, and sending it costs only a few rounds.
FETCHED = 300_000


class AllRows:
    """lower ≤ Bx ≤ upper, for the members that have multipliers in `dual`."""

    def __init__(self, dual: DualVector) -> None:
        self.dual, self.skipped = dual, dual.eliminated.member
        self.lower, self.upper = self.ask(_Bounds(self.skipped))[0].T.copy()

    def times(self, x: Array) -> Array:
        return self.ask(_Values(self.skipped, x))[0]

    def transposed(self, y: Array) -> Array:
        return self.ask(_Combination(self.skipped), self.dual.by_part(y))[1]

    def ref(self, row: int) -> Ref:
        """Whose row this is. A part that stands for several single sets gives the first."""
        for card in self.dual.cards:
            if row < (where := self.dual.slices[card.key]).stop:
                return card.member, card.first + row - where.start if card.has_multipliers else -1
        return NOBODY

    def ask(self, query: "_OfRows", own: dict[int, Any] | None = None) -> tuple[Array, Array]:
        return self.dual.task.executor.round(query, own).joined()


class Submatrix:
    """G, the `active` rows of B in the `free` columns. If large, it stays with the members."""

    def __init__(self, rows: AllRows, active: Mask, free: Mask) -> None:
        self.rows, self.columns = rows, packed(free)
        self.parts: list[tuple[int, bytes, slice]] = []
        start = 0
        for key, where in rows.dual.slices.items():
            stop = start + int(np.count_nonzero(active[where]))
            self.parts.append((key, packed(active[where]), slice(start, stop)))
            start = stop
        self.uses = 0  # calls that multiply by it
        # Nearly the diagonal of GGᵀ, but never 0.
        self.diagonal, [entries] = self._ask(_Describe(rows.skipped, self.columns), active)
        self.fetched: tuple[Matrix, Matrix] | None = None  # G and Gᵀ
        if entries <= FETCHED:
            own = {key: bits for key, bits, _ in self.parts}
            found = rows.dual.task.executor.round(_Fetch(self.columns), own)
            G = stack_rows([found[key] for key in own], int(np.count_nonzero(free)))
            self.fetched = G, G.T

    def transposed(self, amounts: Array) -> Array:
        self.uses += 1
        if self.fetched:
            return self.fetched[1] @ amounts
        return self._ask(_FaceCombination(self.rows.skipped, self.columns), amounts)[1]

    def there_and_back(self, v: Array, kept: Mask) -> tuple[Array, Array]:
        """u = Gv, and Gᵀ(u / diagonal) over the `kept` rows."""
        self.uses += 1
        if self.fetched:
            image = self.fetched[0] @ v
            return image, self.fetched[1] @ (kept * image / self.diagonal)
        return self._ask(_ThereAndBack(self.rows.skipped, self.columns, v), kept)

    def _ask(self, query: "_OfRows", by_row: Array | Mask) -> tuple[Array, Array]:
        return self.rows.ask(query, {key: (bits, by_row[at]) for key, bits, at in self.parts})


@dataclass
class _Fetch(ByPart[Matrix]):
    columns: bytes
    steady = False

    def ask(self, part: Rows | Projected, own: bytes | None) -> dict[int, Matrix]:
        return {} if own is None else {part.key: part.as_rows.face(own, self.columns).matrix()}


@dataclass
class _OfRows(Query[Products]):
    skipped: int  # the member that the client projects onto

    def of(self, rows: Rows, own: Any) -> tuple[Array | None, Array | None]:
        raise NotImplementedError

    def concerns(self, card: Card) -> bool:
        return super().concerns(card) and card.member != self.skipped

    def ask(self, part: Rows | Projected, own: Any) -> Products:
        if part.ref[0] == self.skipped:
            return Products({})
        return Products.of(part.key, *self.of(part.as_rows, own))

    def merge(self, answers: Iterable[Products]) -> Products:
        return Products.merged(answers)


class _Bounds(_OfRows):
    def of(self, rows: Rows, own: None) -> tuple[Array, None]:
        return np.column_stack(rows.unit_bounds), None


@dataclass
class _Values(_OfRows):
    x: Array

    def of(self, rows: Rows, own: None) -> tuple[Array, None]:
        return rows.values(self.x), None


class _Combination(_OfRows):
    def of(self, rows: Rows, own: Array) -> tuple[None, Array]:
        return None, rows.combine(own)


@dataclass
class _OfFace(_OfRows):
    """Each part gets its active rows, packed, and a vector with an entry for each of those."""

    columns: bytes


class _Describe(_OfFace):
    """The diagonal, and the number of entries."""

    steady = False

    def of(self, rows: Rows, own: tuple[bytes, Any]) -> tuple[Array, Array]:
        face = rows.face(own[0], self.columns)
        return face.diagonal, np.array([face.A.size])


class _FaceCombination(_OfFace):
    def of(self, rows: Rows, own: tuple[bytes, Array]) -> tuple[None, Array]:
        return None, rows.face(own[0], self.columns).transposed(own[1])


@dataclass
class _ThereAndBack(_OfFace):
    v: Array

    def of(self, rows: Rows, own: tuple[bytes, Mask]) -> tuple[Array, Array]:
        face = rows.face(own[0], self.columns)
        image = face.times(self.v)
        return image, face.transposed(own[1] * image / face.diagonal)
