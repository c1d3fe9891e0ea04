"""What a prepared member can be asked, and the forms of its answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from commonpoint.arrays import EPS, Array, Indices, Matrix, norm
from commonpoint.calls import Guarded

Kind = Literal["rows", "balls", "set", "sublevel", "vi", "map", "term"]
MEMBER_KINDS: frozenset[Kind] = frozenset({"rows", "balls", "set", "sublevel", "vi", "map"})
Structure = Literal["", "matrix", "jacobian", "function"]
Ref = tuple[int, int]  # a member's place in sets + vis + maps, and a row of it or -1
NOBODY: Ref = (-1, -1)


class Trust(NamedTuple):
    """What a run has learnt of the user's functions."""

    precision: float = EPS
    lenient: bool = False  # operators and maps are no longer held to their promises


class Card(NamedTuple):
    """What the client knows of a part."""

    key: int
    member: int
    kind: Kind
    rows: int = 0  # how many rows or balls describe it exactly; 0 if none do
    numbers: int = 0  # how many numbers those hold
    duals: int = 0  # the length of its multiplier
    kappa: float = 0.0
    asymptotic: bool = False
    repeated: bool = False  # its n-th power costs n calls
    first: int = 0  # the row of its family that it begins with
    priced: bool = False  # it is a `Box` or part of a `Linear`, so users get its multipliers
    nested: bool = False  # projecting onto its set takes a solve
    structure: Structure = ""  # what Newton's method has to work with; "" unless K is a polyhedron
    exacting: bool = False  # its set asks more of an answer than a small residual


class Worst(NamedTuple):
    """The largest violation, and whose it is."""

    residual: float
    ref: Ref


class Pull(NamedTuple):
    """Every solution v has ⟨vector, x − v⟩ ≥ depth ≥ 0."""

    worst: Worst
    vector: Array
    depth: float
    noise: float  # the rounding error in `vector`
    step: float = 0.0  # the step that an inequality used
    force: float = 0.0  # and step·‖A(x)‖


class Cuts(NamedTuple):
    """Slabs lower ≤ normals·v ≤ upper that hold every solution. The normals are unit vectors."""

    normals: Matrix  # dense, or in compressed rows
    lower: Array
    upper: Array
    tilt: Array  # the rounding error in a normal
    exact: Array  # 1 for a row of the problem itself, 0 for a tangent
    refs: Indices

    @classmethod
    def one(cls, normal: Array, upper: float, tilt: float, ref: Ref) -> "Cuts":
        """A single tangent."""
        low, high, tilts, exact = np.array([[-np.inf], [upper], [tilt], [0.0]])
        return cls(normal[None], low, high, tilts, exact, np.array([ref]))


class Spheres(NamedTuple):
    """Balls that hold every solution."""

    centers: Array
    radii: Array
    refs: Indices


class Offer(NamedTuple):
    """The constraints that matter most near a point."""

    worst: Worst
    cuts: Cuts | None = None
    spheres: Spheres | None = None
    step: float = 0.0


class Multiplier(NamedTuple):
    """A new multiplier y: it is normal to the set at a point near x."""

    worst: Worst  # at least the distance to the set
    y: Array
    force: Array  # y as a vector of the space


class Resident:
    """What an executor holds: a part, or a term of an operator. It can be rebuilt anywhere."""

    kind: Kind
    key: int
    name: str
    ref: Ref
    given: Any  # the member, unless it is a family
    functions: Sequence[Guarded] = ()
    trust = Trust()

    def card(self) -> Card:
        return Card(self.key, self.ref[0], self.kind)

    def adopt(self, trust: Trust) -> None:
        self.trust = trust


class Part(Resident, ABC):
    """A member, or a slice of a family, in the methods' coordinates.

    An inequality's `step` comes from the caller; 0 asks for a new estimate. `length` is the
    problem's scale.
    """

    def dtype_precision(self) -> float:
        return max((function.precision for function in self.functions), default=EPS)

    def rounding(self, x: Array) -> float:
        """How far rounding may move a point that a user's function computes from `x`."""
        return 2 * self.trust.precision * norm(x)

    def residuals(self, x: Array, length: float) -> Callable[[Array], Array]:
        """For points near `x`, a vector that is 0 exactly where the member holds."""
        return lambda point: self.pull(point, length, 0.0).vector

    @abstractmethod
    def pull(self, x: Array, length: float, step: float) -> Pull: ...

    def careful_pull(self, x: Array, length: float, step: float) -> Pull:
        """A dearer pull that varies more smoothly with x, if there is one."""
        return self.pull(x, length, step)

    def quick_pull(self, x: Array, length: float, step: float) -> Pull:
        """A cheaper pull with the same zeros, if there is one. It may prove nothing."""
        return self.pull(x, length, step)

    def worst(self, x: Array, length: float) -> Worst:
        return self.pull(x, length, 0.0).worst

    def violated(self, x: Array, worst: Worst) -> list[Ref]:
        """The members in this part that x violates, given the worst of them."""
        return [worst.ref]

    def offer(self, x: Array, length: float, step: float, count: int) -> Offer:
        """At most `count` constraints, the most violated first in line."""
        pull = self.pull(x, length, step)
        size = norm(pull.vector)
        if size <= pull.noise:
            return Offer(pull.worst, step=pull.step)
        tilt, depth = pull.noise / size, pull.depth / size - pull.noise
        normal = pull.vector / size
        cut = Cuts.one(normal, normal.dot(x) - depth, tilt, self.ref)
        return Offer(pull.worst, cut, step=pull.step)


class SetPart(Part):
    """A part that stands for sets."""

    @abstractmethod
    def furthest(self, x: Array) -> tuple[Worst, Array]:
        """The set furthest from `x`, the first of equals, and the projection onto it."""

    @abstractmethod
    def ascend(self, x: Array, y: Array, step: float) -> Multiplier:
        """One proximal gradient step on the dual, from the multiplier `y`."""


def rounding(x: Array) -> float:
    """How far rounding may move a point computed from `x`."""
    return 2 * EPS * norm(x)


def largest(values: Array, count: int) -> Indices:
    """The places of the `count` largest values, in order of place."""
    if count >= len(values):
        return np.arange(len(values))
    if len(values) > 100 * count:  # a sample's threshold rules out most in one cheap pass
        places = np.flatnonzero(values >= np.partition(values[::16], -count)[-count])
        return places[np.sort(np.argpartition(values[places], -count)[-count:])]
    return np.sort(np.argpartition(values, -count)[-count:])


def worse(a: Worst, b: Worst) -> Worst:
    """The larger violation; of equals, the one that comes first in the problem."""
    return a if a.residual > b.residual or (a.residual == b.residual and a.ref < b.ref) else b


SATISFIED = Worst(0.0, NOBODY)
