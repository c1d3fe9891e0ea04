"""The types that a problem file may name, and the kind of value that each key takes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from commonpoint import operators, sets
from commonpoint.formats.tables.rows import Expect
from commonpoint.maps import FixedPoint
from commonpoint.problem import VI


class Kind(Enum):
    NUMBER = auto()
    VECTOR = auto()  # one entry for each row of a matrix
    POINT = auto()  # shaped like the point
    DENSE = auto()  # a matrix that is used dense
    DENSE_SQUARE = auto()
    MATRIX = auto()  # a matrix that stays sparse if it is
    SQUARE = auto()  # the same, with a row for each column
    NAMES = auto()
    SETS = auto()
    IMAGE = auto()  # sets in another space than the point's
    FACTORS = auto()
    OPERATOR = auto()


@dataclass(frozen=True)
class Type:
    """A constructor, its keys, and the kind of point that it suggests."""

    build: Callable[..., Any]
    required: dict[str, Kind] = field(default_factory=dict)
    optional: dict[str, Kind] = field(default_factory=dict)
    point: Expect = None


SETS = {
    "ball": Type(sets.Ball, {"center": Kind.POINT, "radius": Kind.NUMBER}),
    "balls": Type(sets.Balls, {"centers": Kind.DENSE, "radii": Kind.VECTOR}, point="vector"),
    "box": Type(sets.Box, {}, {"lower": Kind.POINT, "upper": Kind.POINT}),
    "ellipsoid": Type(sets.Ellipsoid, {"Q": Kind.DENSE_SQUARE}, {"center": Kind.POINT}, "vector"),
    "halfspace": Type(sets.Halfspace, {"a": Kind.POINT, "b": Kind.NUMBER}),
    "hyperplane": Type(sets.Hyperplane, {"a": Kind.POINT, "b": Kind.NUMBER}),
    "l1_ball": Type(sets.L1Ball, {"radius": Kind.NUMBER}),
    "linear": Type(
        sets.Linear,
        {"A": Kind.MATRIX},
        {"lower": Kind.VECTOR, "upper": Kind.VECTOR, "names": Kind.NAMES},
        "vector",
    ),
    "preimage": Type(sets.Preimage, {"A": Kind.MATRIX, "set": Kind.IMAGE}, point="vector"),
    "product": Type(sets.Product, {"factors": Kind.FACTORS}),
    "psd_cone": Type(sets.PSDCone, {}, {"floor": Kind.NUMBER}, "matrix"),
    "second_order_cone": Type(sets.SecondOrderCone, point="vector"),
    "simplex": Type(sets.Simplex, {}, {"total": Kind.NUMBER}),
    "unit_diagonal": Type(sets.UnitDiagonal, point="matrix"),
}
OPERATORS = {"affine": Type(operators.Affine, {"M": Kind.SQUARE}, {"q": Kind.VECTOR}, "vector")}
INEQUALITY = Type(VI, {"operator": Kind.OPERATOR}, {"set": Kind.SETS, "lipschitz": Kind.NUMBER})
MAP = Type(FixedPoint, {"map": Kind.OPERATOR}, {"kappa": Kind.NUMBER})
NEED_CODE = ("custom", "sublevel")
