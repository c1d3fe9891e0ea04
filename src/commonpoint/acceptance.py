"""Whether a point is an answer, and whether a conflict is proved.

Methods and members offer evidence. Every tolerance by which it is judged stands here, with its
reason, and none depends on the units of the problem.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from commonpoint.arrays import EPS, Array, Mask, norm

# Rounding

# A sum of a few terms is off by about this much of their sizes.
ROUNDING = 8 * EPS
# Roundings that go into a computed point: an error of so many is not held against it.
ROUNDINGS = 30
# A function is taken to be this precise until its dtype or its noise shows otherwise. Noise
# below the first figure cannot stop a run; above the second it is no noise, but the function.
NOTICEABLE_NOISE, WORST_PRECISION = 1e-11, 1e-3
# No residual below so many times a function's precision can be asked for.
NOISE_MARGIN = 20
# A move this small beside the largest is 0, or else a decaying tail would be chased for ever.
NEGLIGIBLE = 1e-17
# A point that solves its problem to rounding is the best to be had. But it is no answer if
# rounding leaves it uncertain by more than this share of its size.
MOST_UNCERTAINTY = 1e-3

# Errors

# The error aimed at is tol to this power, since on a curved boundary it cannot match the residual.
AIM_POWER, FINEST_AIM = 3 / 4, 1e-7
# And the most that `converged` allows, when a method can do no better: 1e-5 at the default.
# It is at least the root of the precision, which is all that a curved boundary leaves.
LIMIT_POWER, FINEST_LIMIT = 5 / 8, 1e-6
# A direction in which the members are flatter than tol hides its error from the residual. In so
# few unknowns it is cheap to rule that out: by a second solve, or by a residual of tol^DEEP_POWER.
FEW_UNKNOWNS, DEEP_POWER = 200, 7 / 4
# An entry that moves so many times less than another may be in a problem of its own.
APART = 300
# Among many entries some are that small by chance. Those apart lie below a gap of this ratio.
GAP = 10
# Rows are met to this share of their own terms, or else a slower, exact solver takes over.
OWN_TERMS = 1e-10
# A run that wanders off must not loosen its own tolerance: ‖x‖ counts up to so many times the
# sizes that the run began with.
HORIZON = 1e3
# A start that all but solves the problem moves too little to show its size. The way to the members'
# first bend or corner shows it instead, if that is at least so many times the move. Only a share of
# that way counts, since the bend may be a bound that was set far off on purpose.
ROOMY, ROOM_SHARE = 1e4, 0.01
# A bend changes a residual's slope by this much.
BEND = 0.05
# A cut's normal is a difference of close vectors. The estimate of its error is this pessimistic.
NORMAL_PESSIMISM = 10
# The root of the residual bounds the error of `cuts`, and is seldom less than this many times it.
ROOT_PESSIMISM = 4
# Secants show only some directions, so the conditioning that they show errs low.
UNSEEN_CONDITIONING = 2
# A row that NNLS leaves violated by this share of the move shows that it has failed.
FAILED_PROJECTION = 1e-3

# The end of Tikhonov's path, in multiples of the error aimed at.

# Two extrapolations differ by about the error of the first, and the second is far better.
PATH_AGREEMENT = 5
# Extrapolation from further than this cannot be trusted to be on the path's last straight piece.
PATH_LAST_MOVE = 1e3
# The last solve, with no regularisation, may move so far from where they point.
PATH_DRIFT = 10
# If its end is refused, the path is followed on until the error is this much smaller.
PATH_RETRY = 0.05

# Solution sets

# A slack or multiplier counts as more than 0 from so many times its rounding error. Taking a
# zero for more would leave solutions out; the opposite mistake admits only rounding error.
CLEAR = 10
# A smaller pivot of a scaled matrix may be the rounding error of a zero.
RANK = 1e-13
# What is left of a random vector, after three projections onto a null space that is not there.
NO_NULL_SPACE = 1e-6
# The share of a probe's length by which a linear model may misplace the solution. A kink gives
# about 1, and curvature about the probe's relative length.
SMOOTH = 0.1
# An inequality with less room than this, in its own unit, is an equation in disguise.
THIN = 1e-8
# A scaled Jacobian with a larger error says nothing of where else solutions lie.
ROUGHEST_JACOBIAN = 1e-3

# Conflicts

# A proof must exclude so many times the sizes in the problem, and not just a neighbourhood.
PROOF_REACH = 10
# Normals that cancel, in a basis of the simplex method, do so to this share of their terms.
CANCELLED = 1e-11
# Tangents and cuts from functions come with errors that are only estimated. A conflict among
# them must be at least this share of the scale.
INEXACT_GAP = 1e-6
# Pulls that cancel to the first share of their sizes are at rest; to the second, in conflict.
PULLS_AT_REST, PULLS_OPPOSED = 1e-6, 1e-10
# Residuals that cancel to this share are a disagreement, and no error in the point.
DISAGREEMENT = 1e-3
# A conflict of fewer than so many roundings may come from the arithmetic that made the data.
DATA_ROUNDINGS = 1e3
# Haugazeau's half-spaces are parallel to rounding. They conflict if the step is this much more.
OPPOSED_STEP = 1e6

# Solves inside a solve

# The residual that a projection onto an intersection aims at, and the one that will do. Sets that
# conflict by less than the second are not called empty, since the user did not ask for more.
INNER_AIM, INNER_ACCEPTABLE = 1e-14, 1e-9
# The noise that such a projection leaves in a residual, once a long step has magnified it.
INNER_NOISE = 3e-11

# Promises

# By so much an operator may fail to be monotone, a map its κ, or f to be convex, before it is
# accused. That allows for single precision.
PROMISE_MARGIN = 1e-6


class Evidence(NamedTuple):
    """What a method knows of the distance from its point to the answer."""

    error: float  # an estimate, without `noise`; infinite if it has none yet
    entries: Array | None = None  # the same for each entry
    noise: Array | None = None  # what rounding in the problem's own numbers may add to each
    exact: bool = False  # every optimality condition was checked against its own terms
    final: bool = False  # further steps would not lower the estimate
    shallow: bool = False  # the method cannot bring the residual down to rounding error

    @property
    def total(self) -> float:
        return self.error + (0.0 if self.noise is None else norm(self.noise))


NO_EVIDENCE = Evidence(math.inf)


def apart(moves: Array) -> Mask:
    """The entries that may be in a problem of their own, far smaller than the rest."""
    small = moves < moves.max() / APART
    if len(moves) <= FEW_UNKNOWNS or not small.any():
        return small
    ordered = np.sort(moves[moves > 0])
    gaps = np.flatnonzero(ordered[1:] > GAP * ordered[:-1])
    return small & (moves <= ordered[gaps[-1]] if gaps.any() else moves == 0)


def neglected(moves: Array, bounds: Array) -> Array:
    """Of bounds on the entries' errors, those that count: a search by norms may pass them by."""
    return bounds * (apart(moves) | (GAP * bounds > moves))


class Conflict(NamedTuple):
    """Constraints whose weighted sum reads gap ≤ ⟨v, r⟩ for every solution v.

    The lengths are measured in the entries that those constraints involve.
    """

    gap: float
    certificate_residual: float  # ‖r‖
    size: float  # of the start and the constraints' bounds
    scale: float
    uncertainty: float  # how far the constraints may be from where they were computed to be
    inexact: bool  # some are tangents, or cuts from functions


@dataclass
class Criteria:
    """What is asked of a point, in a run from `x0` in flat Euclidean coordinates."""

    x0: Array
    asked: float  # the user's tolerance
    precision: float = field(default=EPS, init=False)  # of the least precise function
    horizon: float = field(default=math.inf, init=False)
    extent: Array | float = field(default=0.0, init=False)  # each entry's way to the first bend
    span: float = field(default=0.0, init=False)  # the length of that

    def __post_init__(self) -> None:
        self.start_size = norm(self.x0)
        self.settle_for(EPS)

    def settle_for(self, precision: float) -> None:
        self.precision = precision
        floor = NOISE_MARGIN * precision if precision > EPS and self.asked else 0.0
        self.tol = max(self.asked, floor)
        self.accuracy = max(self.tol**AIM_POWER, FINEST_AIM)
        self.entry_accuracy = max(self.asked**LIMIT_POWER, FINEST_LIMIT, self.accuracy)
        self.limit = max(self.entry_accuracy, math.sqrt(precision))

    def set_horizon(self, x: Array, residual: float) -> None:
        self.horizon = HORIZON * (self.start_size + norm(x - self.x0) + residual) or math.inf
        uncertainty = DATA_ROUNDINGS * EPS * np.abs(self.x0)
        if norm(x - self.x0) + residual <= norm(
            uncertainty
        ):  # the start may be an answer, as computed
            self.set_extent(uncertainty / self.accuracy)

    def set_extent(self, extent: Array | float) -> None:
        self.extent, self.span = extent, float(np.linalg.norm(extent))

    def measures(self, x: Array, distance: float | None = None) -> tuple[float, float]:
        """The size of x, and its scale: no more than the distance moved, so no origin matters."""
        distance, own = norm(x - self.x0) if distance is None else distance, norm(x)
        size = min(max(own, min(1.0, distance)), self.horizon)
        return size, min(size, max(distance, self.span, self.precision / self.accuracy * own))

    def scale(self, x: Array, distance: float | None = None) -> float:
        """What errors are relative to."""
        return self.measures(x, distance)[1]

    def length(self, x: Array) -> float:
        """A positive length that is typical of the problem near `x`."""
        return self.measures(x)[0] or 1.0

    def rounding(self, x: Array) -> float:
        """The error that comes with computing `x` from the start."""
        return 4 * self.precision * (norm(x) + self.start_size)

    def threshold(self, x: Array, distance: float | None = None) -> float:
        """The largest residual that an answer may have."""
        size, scale = self.measures(x, distance)
        floor = max(ROUNDINGS * self.precision * size, self.accuracy * self.span)
        return min(self.tol * size, self.tol * scale + floor)

    def is_out_of_reach(self, residual: float, distance: float) -> bool:
        """A short cut: no point at this distance from the start has so large a threshold."""
        return residual > self.tol * (self.start_size + distance)

    def is_remote(self, residual: float, distance: float) -> bool:
        """Another: the residual alone is more than any error that could be allowed."""
        return residual > max(self.limit, self.tol) * (self.start_size + distance)

    def allowance(self, x: Array, final: bool = False) -> float:
        """The largest error that an answer may have."""
        share = self.limit if final else self.accuracy
        return share * self.scale(x) + ROUNDINGS / 4 * self.rounding(x)

    def entry_allowance(self, x: Array, pulls: Array | float, final: bool) -> Array:
        """The same for each entry, whose own scale is its move, or the members' pull on it."""
        sizes, own = np.abs(x) + np.abs(self.x0), np.maximum(np.abs(x - self.x0), pulls)
        own = np.maximum(own, self.extent)
        share = max(self.limit / 4 * final, self.entry_accuracy)
        return share * own + ROUNDINGS * self.precision * sizes + NEGLIGIBLE * own.max()

    def is_small(self, x: Array, evidence: Evidence, final: bool) -> bool:
        if not evidence.error <= self.allowance(x, final or evidence.final):
            return False
        if evidence.noise is None:
            return True
        return norm(evidence.noise) <= MOST_UNCERTAINTY * max(norm(x), norm(x - self.x0))

    def is_deep(self, x: Array, residual: float, final: bool, nested: bool) -> bool:
        """Whether the residual is too small to hide an error in any direction."""
        if x.size > FEW_UNKNOWNS:
            return True
        rounding = self.rounding(x) * (ROUNDINGS if final else 1)
        rounding += INNER_NOISE * self.length(x) * (final and nested)
        return residual <= self.tol**DEEP_POWER * self.scale(x) + rounding

    def widening(self, conflict: Conflict) -> float:
        """How far constraints that conflict within the tolerance may be widened; otherwise 0."""
        rounding = 4 * self.precision * (conflict.size + conflict.gap)
        tol = self.tol if self.asked != INNER_AIM else max(self.tol, INNER_ACCEPTABLE)
        allowed = max(tol * conflict.scale, DATA_ROUNDINGS * 4 * EPS * conflict.size, rounding)
        if conflict.gap >= 0.99 * allowed:
            return 0.0
        return min(2 * conflict.gap + rounding, (conflict.gap + allowed) / 2)

    def radius(self, conflict: Conflict) -> float:
        """The distance from the start within which it proves there is no solution; otherwise 0."""
        gap = conflict.gap - CLEAR * conflict.uncertainty
        noise = NOISE_MARGIN * self.precision * conflict.size
        if conflict.inexact and gap < max(INEXACT_GAP * conflict.scale, noise):
            return 0.0
        radius = gap / (conflict.certificate_residual + 4 * EPS) - conflict.size
        return radius if self.is_far(radius, conflict.size) else 0.0

    @staticmethod
    def is_far(radius: float, size: float) -> bool:
        return radius > PROOF_REACH * size
