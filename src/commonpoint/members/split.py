"""Large sets in pieces: the row blocks of a `Preimage`, and runs of the factors of a `Product`.

The pieces are terms, which may be on workers. The set itself stays where its method runs.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from commonpoint.base.arrays import Array, Matrix, check_columns, precision_of
from commonpoint.linalg.gram import gram, gram_seconds
from commonpoint.members.answers import Products
from commonpoint.members.blocks import products, squared_lengths
from commonpoint.members.card import Card
from commonpoint.members.part import Resident
from commonpoint.members.terms import Job, Terms
from commonpoint.model.space import Space
from commonpoint.sets import Product
from commonpoint.sets.preimage import checked_matrix


class RowBlock(Resident):
    kind = "term"

    def __init__(self, given: Matrix, space: Space) -> None:
        self.A, self.precision = checked_matrix(given), precision_of(given)
        check_columns(self.A, "it", space.shape)
        self.times, self.transposed = products(self.A)

    def card(self) -> Card:
        return super().card()._replace(numbers=getattr(self.A, "size", 0))


class SplitMatrix:
    """The matrix of all the row blocks. Each product with it is one round."""

    def __init__(self, terms: Terms, columns: int) -> None:
        self.terms = terms
        found = self._ask(_Describe()).by_row
        counts, numbers, seconds, precisions = np.reshape(
            [found[k] for k in sorted(found)], (-1, 4)
        ).T
        ends = np.cumsum(counts).astype(int)
        self.slices = dict(
            zip(sorted(found), map(slice, ends - counts.astype(int), ends), strict=True)
        )
        self.shape, self.size = (int(ends[-1]), columns), int(numbers.sum())
        self.gram_seconds, self.precision = float(seconds.sum()), float(precisions.max())

    def times(self, x: Array) -> Array:
        return self._ask(_Times(x)).joined()[0]

    def transposed(self, y: Array) -> Array:
        return self._ask(_Transposed(), y).joined()[1]

    def there_and_back(self, x: Array, shift: Array) -> tuple[Array, Array]:
        """v = Ax + shift, and Aᵀv."""
        return self._ask(_ThereAndBack(x), shift).joined()

    def squared_lengths(self, column_scales: Array) -> Array:
        return self._ask(_Lengths(column_scales)).joined()[0]

    def gram(self, rows: Array | float, columns: Array | None) -> Matrix:
        return self._ask(_Gram(columns), np.broadcast_to(rows, self.shape[0])).total

    def _ask(self, job: Job[Products], by_row: Array | None = None) -> Products:
        own = {} if by_row is None else {key: by_row[at] for key, at in self.slices.items()}
        return self.terms(job, own)


def gram_of(A: Matrix | SplitMatrix, rows: Array | float, columns: Array | None) -> Matrix:
    """As `gram`, for a matrix that may be split."""
    return A.gram(rows, columns) if isinstance(A, SplitMatrix) else gram(A, rows, columns)


class _OfBlocks(Job[Products]):
    def products(self, block: RowBlock, own: Any) -> tuple[Array | None, Array | None]:
        raise NotImplementedError

    def of(self, term: Resident, own: Any) -> Products:
        if not isinstance(term, RowBlock):
            return Products({})
        return Products.of(term.key, *self.products(term, own))

    def merge(self, answers: Iterable[Products]) -> Products:
        return Products.merged(answers)


class _Describe(_OfBlocks):
    def products(self, block: RowBlock, own: None) -> tuple[Array, None]:
        A = block.A
        return np.array([A.shape[0], block.card().numbers, gram_seconds(A), block.precision]), None


@dataclass
class _Times(_OfBlocks):
    x: Array

    def products(self, block: RowBlock, own: None) -> tuple[Array, None]:
        return block.times(self.x), None


class _Transposed(_OfBlocks):
    def products(self, block: RowBlock, own: Array) -> tuple[None, Array]:
        return None, block.transposed(own)


@dataclass
class _ThereAndBack(_OfBlocks):
    x: Array

    def products(self, block: RowBlock, own: Array) -> tuple[Array, Array]:
        image = block.times(self.x) + own
        return image, block.transposed(image)


@dataclass
class _Lengths(_OfBlocks):
    column_scales: Array

    def products(self, block: RowBlock, own: None) -> tuple[Array, None]:
        return squared_lengths(block.A, self.column_scales), None


@dataclass
class _Gram(_OfBlocks):
    columns: Array | None

    def products(self, block: RowBlock, own: Array) -> tuple[None, Matrix]:
        return None, gram(block.A, own, self.columns)


class Run(NamedTuple):
    """Consecutive factors of a product, and the entries that they constrain."""

    product: Product
    start: int
    stop: int
    weighted: bool  # by the problem's weights, which the set of a `Preimage` is not


class Factors(Resident):
    kind = "term"

    def __init__(self, run: Run, space: Space) -> None:
        self.where = slice(run.start, run.stop)
        w = space.weights[self.where] if run.weighted and space.weights is not None else None
        self.project = run.product._projector((run.stop - run.start,), w)


class SplitProjector:
    """The projection onto a product whose runs of factors are terms."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        self.slices = {key: slice(*ends) for key, ends in terms(_Project(), {}).by_row.items()}

    def __call__(self, x: Array) -> Array:
        return self.terms(_Project(), {key: x[at] for key, at in self.slices.items()}).joined()[0]


class _Project(Job[Products]):
    """With no argument, a run tells where it lies."""

    def of(self, term: Resident, own: Array | None) -> Products:
        if not isinstance(term, Factors):
            return Products({})
        ends = np.array([term.where.start, term.where.stop])
        return Products({term.key: ends if own is None else term.project(own)})

    def merge(self, answers: Iterable[Products]) -> Products:
        return Products.merged(answers)
